"""The benchmark's networks in PyTorch, layer for layer."""

from typing import Any

from torch import nn

_VGG: dict[str, list[tuple[int, ...]]] = {
    "vgg11": [(64,), (128,), (256, 256), (512, 512), (512, 512)],
    "small_vgg": [(32,), (64,), (128,), (128,)],
}
_RESNET_BLOCKS = {"resnet20": 3, "resnet32": 5}


def _conv_norm(inputs: int, width: int, size: int = 3, stride: int = 1) -> Any:
    convolution = nn.Conv2d(inputs, width, size, stride, size // 2, bias=False)
    nn.init.kaiming_normal_(convolution.weight, mode="fan_out")
    return nn.Sequential(convolution, nn.BatchNorm2d(width))


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        stride = 1 if inputs == width else 2
        self.branch = nn.Sequential(
            _conv_norm(inputs, width, stride=stride), nn.ReLU(True), _conv_norm(width, width)
        )
        self.shortcut = nn.Identity() if stride == 1 else _conv_norm(inputs, width, 1, stride)

    def forward(self, x: Any) -> Any:
        return (self.branch(x) + self.shortcut(x)).relu_()


def build(name: str, channels: int, classes: int) -> Any:
    stack = []
    if name in _VGG:
        for stage in _VGG[name]:
            for width in stage:
                stack += [_conv_norm(channels, width), nn.ReLU(True)]
                channels = width
            stack.append(nn.MaxPool2d(2))
    else:
        stack, channels = [_conv_norm(channels, 16), nn.ReLU(True)], 16
        for width in (16, 32, 64):
            for _ in range(_RESNET_BLOCKS[name]):
                stack.append(_Block(channels, width))
                channels = width
    logits = nn.Linear(channels, classes)
    nn.init.xavier_uniform_(logits.weight)  # Keras's defaults.
    nn.init.zeros_(logits.bias)
    return nn.Sequential(*stack, nn.AdaptiveAvgPool2d(1), nn.Flatten(), logits)
