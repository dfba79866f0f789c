"""A Keras network in PyTorch, layer for layer and with the same weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

# A layer's class, its name, the names of those that feed it, its config and its weights.
Call = tuple[str, str, list[str], dict[str, Any], list[np.ndarray]]


class Twin(nn.Module):
    """Takes images with their channels last, as Keras does, and keeps them so in memory."""

    def __init__(self, calls: list[Call]) -> None:
        super().__init__()
        self.wiring = [(name, sources) for _, name, sources, _, _ in calls]
        self.parts = nn.ModuleList(_MAKERS[kind](config, w) for kind, _, _, config, w in calls)

    def forward(self, images: Any) -> Any:
        values = {self.wiring[0][1][0]: images.permute(0, 3, 1, 2)}
        for (name, sources), part in zip(self.wiring, self.parts, strict=True):
            values[name] = part(*(values[source] for source in sources))
        return values[name]

    def freeze(self, names: list[str]) -> None:
        for (name, _), part in zip(self.wiring, self.parts, strict=True):
            part.requires_grad_(name not in names)

    def unactivated(self) -> list[Any]:
        """The convolutions with no ReLU after their norm: those that write a residual stream."""
        parts = {name: part for (name, _), part in zip(self.wiring, self.parts, strict=True)}
        source = {name: sources[0] for name, sources in self.wiring}
        relus = [name for name, part in parts.items() if isinstance(part, nn.ReLU | nn.ReLU6)]
        activated = {source[source[name]] for name in relus}
        return [p for n, p in parts.items() if isinstance(p, _Convolution) and n not in activated]


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *inputs: Any) -> Any:
        return self.function(*inputs)


class _Convolution(nn.Module):
    """At a stride, `"same"` padding puts the odd pixel at the end."""

    def __init__(self, config: dict[str, Any], kernel: np.ndarray, groups: int) -> None:
        super().__init__()
        filters, channels, self.size, _ = kernel.shape
        self.stride = config["strides"][0]
        self.is_padded = config["padding"] == "same"
        margin = self.size // 2 if self.stride == 1 and self.is_padded else 0
        self.inner = nn.Conv2d(
            channels * groups, filters, self.size, self.stride, margin, groups=groups, bias=False
        )
        self.inner.weight.data = torch.tensor(kernel)

    def forward(self, x: Any) -> Any:
        total = self.size - (x.shape[-1] % self.stride or self.stride)
        if self.is_padded and self.stride > 1 and total > 0:
            x = nn.functional.pad(x, (total // 2, total - total // 2) * 2)
        return self.inner(x)


def _batch_norm(config: dict[str, Any], weights: list[np.ndarray]) -> Any:
    norm = nn.BatchNorm2d(len(weights[0]), config["epsilon"], 1 - config["momentum"])
    slots = norm.weight, norm.bias, norm.running_mean, norm.running_var
    for slot, value in zip(slots, weights, strict=True):
        slot.data = torch.tensor(value)
    return norm


def _dense(config: dict[str, Any], weights: list[np.ndarray]) -> Any:
    linear = nn.Linear(*weights[0].shape)
    linear.weight.data, linear.bias.data = (
        torch.tensor(weights[0].T.copy()),
        torch.tensor(weights[1]),
    )
    return linear


def _rescaling(config: dict[str, Any], weights: list[np.ndarray]) -> Any:
    scale, offset = (torch.tensor(config[key]).reshape(-1, 1, 1) for key in ("scale", "offset"))
    return _Function(lambda x: x * scale + offset)


_MAKERS: dict[str, Callable[[dict[str, Any], list[np.ndarray]], Any]] = {
    "Activation": lambda config, w: {"relu": nn.ReLU}[config["activation"]](True),
    "Add": lambda config, w: _Function(torch.add),
    "BatchNormalization": _batch_norm,
    "Conv2D": lambda config, w: _Convolution(config, w[0].transpose(3, 2, 0, 1), 1),
    "Dense": _dense,
    "DepthwiseConv2D": lambda c, w: _Convolution(c, w[0].transpose(2, 3, 0, 1), w[0].shape[2]),
    "GlobalAveragePooling2D": lambda c, w: nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
    "MaxPooling2D": lambda config, w: nn.MaxPool2d(config["pool_size"], config["strides"]),
    "ReLU": lambda config, w: nn.ReLU6(True) if config["max_value"] else nn.ReLU(True),
    "Rescaling": _rescaling,
    "ZeroPadding2D": lambda config, w: nn.ZeroPad2d((*config["padding"][1], *config["padding"][0])),
}
