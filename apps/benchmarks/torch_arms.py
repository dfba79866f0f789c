"""The arms that run on PyTorch, with the Keras arms' data, recipe and precision."""

import copy
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch_pruning

from benchmarks import torch_networks
from benchmarks.job import WARM_UP, Job, peak_memory

# Torch-Pruning prunes once, at the point by which our budget is reached.
PRUNE_AT = 0.2


def run(job: Job) -> dict[str, Any]:
    if job.validation_fraction:
        raise ValueError("The PyTorch arms aren't tuned, and have no validation split.")
    torch.manual_seed(job.seed)
    with np.load(job.data) as file:
        x, y, test_x, test_y = (torch.from_numpy(file[key]) for key in file.files)
    pixels = x[:2000].float()
    mean, std = pixels.mean((0, 1, 2)), pixels.std((0, 1, 2))

    def prepare(images: Any) -> Any:
        return ((images - mean) / std).permute(0, 3, 1, 2)  # Channels stay last in memory.

    model = torch_networks.build(job.network, x.shape[-1], int(y.max()) + 1)
    model = model.to(memory_format=torch.channels_last)
    example = prepare(x[:1])
    dense_macs = macs(model, example)
    autocast = torch.autocast("cpu", torch.bfloat16, job.precision == "mixed_bfloat16")
    steps = round(job.epochs * math.ceil(len(x) / job.batch_size))
    if pruning := job.arm == "torch_pruning":
        cut = _cut_for(model, example, job.target_flops)

    started = time.perf_counter()
    optimizer = _sgd(model)
    for step, (images, labels) in zip(range(steps), _batches(x, y, job), strict=False):
        if pruning and step == int(PRUNE_AT * steps):
            _prune(model, example, *cut)
            optimizer = _sgd(model.train().to(memory_format=torch.channels_last))
        decays = (step >= 0.5 * steps) + (step >= 0.75 * steps)
        warmth = min(1.0, (step + 1) / (WARM_UP * steps))
        optimizer.param_groups[0]["lr"] = job.learning_rate * warmth * 0.1**decays
        with autocast:
            loss = torch.nn.functional.cross_entropy(model(prepare(images)), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    result = {"seconds": time.perf_counter() - started, "peak_memory": peak_memory()}

    with torch.no_grad(), autocast:
        guesses = torch.cat([model.eval()(prepare(part)).argmax(1) for part in test_x.split(250)])
    result["accuracy"] = (guesses == test_y).float().mean().item()
    result["flops_ratio"] = macs(model, example) / dense_macs
    return result


def _sgd(model: Any) -> Any:
    return torch.optim.SGD(model.parameters(), 0.0, momentum=0.9, weight_decay=5e-4)


def _batches(x: Any, y: Any, job: Job) -> Iterator[tuple[Any, Any]]:
    """Shuffled epochs, each image padded by 4, cropped and flipped on its own."""
    rows, columns = torch.arange(x.shape[1]), torch.arange(x.shape[2])
    while True:
        for chosen in torch.randperm(len(x)).split(job.batch_size):
            images, count = x[chosen], len(chosen)
            if job.augment == "crop_flip":
                padded = torch.nn.functional.pad(images, (0, 0, 4, 4, 4, 4))
                top, left = torch.randint(0, 9, (2, count, 1))
                across = torch.where(torch.rand(count, 1) < 0.5, columns, columns.flip(0)) + left
                index = torch.arange(count)[:, None, None]
                images = padded[index, (rows + top)[:, :, None], across[:, None, :]]
            yield images, y[chosen]


def _prune(model: Any, example: Any, ratio: float, block: int) -> None:
    importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)
    torch_pruning.pruner.BasePruner(
        model, example, importance, pruning_ratio=ratio, ignored_layers=[model[-1]], round_to=block
    ).step()


def _cut_for(model: Any, example: Any, flops_ratio: float) -> tuple[float, int]:
    """The share of channels to remove, and the largest (fastest) block that gets near the FLOPs."""
    dense = macs(model, example)

    def miss(ratio: float, block: int) -> tuple[float, float]:
        trial = copy.deepcopy(model)
        _prune(trial, example, ratio, block)
        return abs(macs(trial, example) / dense - flops_ratio), ratio

    for block in (16, 8, 4):
        gap, ratio = min(miss(n / 32, block) for n in range(4, 24))
        if gap < 0.03:
            break
    return ratio, block


def macs(model: Any, example: Any) -> float:
    """Counted as ours are: convolutions and dense layers only."""
    counts: list[int] = []

    def count(layer: Any, inputs: Any, outputs: Any) -> None:
        counts.append(layer.weight.numel() * outputs[0, 0].numel())

    kernels = [m for m in model.modules() if isinstance(m, torch.nn.Conv2d | torch.nn.Linear)]
    hooks = [layer.register_forward_hook(count) for layer in kernels]
    with torch.no_grad():
        model.eval()(example)
    model.train()
    for hook in hooks:
        hook.remove()
    return float(sum(counts))
