"""The arms that run on PyTorch, with the Keras arms' weights, batches, recipe and precision."""

import copy
import pickle
import time
from pathlib import Path
from typing import Any

import torch
import torch_pruning
from torch_pruning import importance

from benchmarks.images import Images
from benchmarks.torch_twin import Twin
from benchmarks.trial import ALLOWANCE, Clock, Trial, peak_memory

_IMPORTANCES = {
    "magnitude": importance.GroupMagnitudeImportance,
    "taylor": importance.GroupTaylorImportance,
    "lamp": importance.LAMPImportance,
}
# Taylor importance gets the gradients of this many steps.
WATCHED_STEPS = 10


def run(trial: Trial, outline: Path, turns: Any = None) -> dict[str, Any]:
    """The arm's figures; none if its knob can't give so few FLOPs."""
    imported = peak_memory()
    images = Images(trial, trial.work.image_size)
    stored = pickle.loads(outline.read_bytes())
    model = Twin(stored.calls).to(memory_format=torch.channels_last)
    example = torch.zeros(1, *images.shape)
    dense_macs = macs(model, example)
    autocast = torch.autocast("cpu", torch.bfloat16, trial.precision == "mixed_bfloat16")
    prune_at = float(trial.knob.split()[-1]) if trial.arm == "torch_pruning" else None
    watched: list[list[Any]] = []

    clock, optimizer = Clock(trial, imported, turns), _optimizer(model, trial)
    clock.leave_out(-stored.seconds, 0)
    for x, y in images.training():
        optimizer.param_groups[0]["lr"] = clock.learning_rate
        with autocast:
            loss = torch.nn.functional.cross_entropy(model(torch.tensor(x)), torch.tensor(y))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        clock.stepped()
        if clock.done >= 1:
            break
        if prune_at is not None:
            watched = [*watched[1 - WATCHED_STEPS :], [p.grad for p in model.parameters()]]
            if clock.done >= prune_at:
                gradients = [sum(group) for group in zip(*watched, strict=True)]
                model = _pruned_to_fit(model, example, gradients, trial, clock)
                if model is None:
                    return {}
                model.freeze(stored.front if trial.is_frozen else [])
                optimizer, prune_at = _optimizer(model, trial), None
    result = clock.figures()

    with torch.no_grad(), autocast:
        right = [
            model.eval()(torch.tensor(x)).argmax(1) == torch.tensor(y) for x, y in images.scored()
        ]
    result["accuracy"] = torch.cat(right).float().mean().item()
    result["flops_ratio"] = macs(model, example) / dense_macs
    return result


def _optimizer(model: Any, trial: Trial) -> Any:
    if trial.work.is_pretrained:
        return torch.optim.Adam(model.parameters(), 0.0, eps=1e-7, fused=True)
    return torch.optim.SGD(model.parameters(), 0.0, 0.9, weight_decay=5e-4, nesterov=True)


def _pruned_to_fit(
    model: Any, example: Any, gradients: list[Any], trial: Trial, clock: Clock
) -> Any:
    """The least pruning that fits the FLOPs, if any. The search for it isn't charged to the arm."""
    started, cpu_started = time.perf_counter(), time.process_time()
    limit = ALLOWANCE * trial.flops * macs(model, example)
    fitting: list[tuple[float, float, int]] = []
    for block in (16, 8, 4, 1):
        # Torch-Pruning leaves a layer whole when rounding would empty it, as it does a thin one.
        if fitting and block < 8:
            break
        low, high = 0.0, 0.95
        for _ in range(7):
            ratio = (low + high) / 2
            left = macs(_pruned(model, example, gradients, trial.setting, ratio, block), example)
            low, high = (low, ratio) if left <= limit else (ratio, high)
            # Whole vectors are faster, and are preferred unless they waste much of the budget.
            fitting += [(left * (1.1 if block == 16 else 1), ratio, block)] * (left <= limit)
    clock.leave_out(time.perf_counter() - started, time.process_time() - cpu_started)
    return _pruned(model, example, gradients, trial.setting, *max(fitting)[1:]) if fitting else None


def _pruned(
    model: Any, example: Any, gradients: list[Any], knob: str, ratio: float, block: int
) -> Any:
    kind, scope, *reach, _ = knob.split()
    model = copy.deepcopy(model).eval()
    for parameter, gradient in zip(model.parameters(), gradients, strict=True):
        parameter.grad = gradient.clone()
    torch_pruning.pruner.BasePruner(
        model,
        example,
        _IMPORTANCES[kind](),
        global_pruning=scope == "global",
        pruning_ratio=ratio,
        max_pruning_ratio=0.9,
        ignored_layers=[model.parts[-1], *(model.unactivated() if reach == ["inner"] else [])],
        round_to=block,
    ).step()
    model.zero_grad()
    return model.train().to(memory_format=torch.channels_last)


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
