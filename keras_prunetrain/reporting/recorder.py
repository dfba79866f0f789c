"""Keeping the run log while a model trains."""

import statistics
import time
from typing import Any

import numpy as np

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.internals.graft import Network
from keras_prunetrain.reporting.inference import compare_speed
from keras_prunetrain.reporting.run_log import FORMAT, VERSION
from keras_prunetrain.sparsity.plan import Plan, Prunable


class Recorder:
    """Builds `log`, the dict that is stored as run.json.

    Attributes:
        mid_line: Whether a progress bar has left the cursor inside a line.
    """

    def __init__(self, graph: Prunable, settings: dict[str, Any], verbose: bool) -> None:
        self.mid_line = False
        self._verbose = verbose
        self._after_rebuild: list[float] | None = None
        self._dense_network = Network.of(graph.model)
        self._dense = Cost.of(graph)
        self._input_sizes = [tensor.size[1:] for tensor in graph.flat.inputs]
        writers = _writers(graph)
        self._kernel_shapes = {name: b.variable.shape for name, b in writers.items()}
        # For each layer, which of its original channels each present one is.
        self._origins = {name: list(range(len(b.ids))) for name, b in writers.items()}
        self.log: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "name": graph.model.name,
            "method": "prunetrain",
            "dataset": None,
            "settings": settings,
            "replicas": graph.model.distribute_strategy.num_replicas_in_sync,
            "coefficient": None,
            "threshold": settings["threshold"],
            "wall_seconds": 0.0,
            "epochs": [],
            "rebuilds": [],
            "layers": [
                {"name": name, "before": len(ids), "after": len(ids), "peaks": []}
                | {"channel_density": 1.0, "weight_density": 1.0}
                for name, ids in self._origins.items()
            ],
            "inference": None,
            "gating": None,
        }
        self._open_epoch()

    def _open_epoch(self) -> None:
        self._started = time.perf_counter()
        self._step_seconds: list[float] = []
        self._totals = {"seconds": 0.0, "steps": 0, "examples": 0, "training_flops": 0.0}

    def stepped(self, seconds: float, examples: int, cost: Cost) -> None:
        self._step_seconds.append(seconds)
        if self._after_rebuild is not None:
            self._after_rebuild.append(seconds)
            if len(self._after_rebuild) == 2:
                # A new graph is optimized in its first step, which is part of a rebuild's cost.
                first, second = self._after_rebuild
                self.log["rebuilds"][-1]["seconds"] += max(0.0, first - second)
                self._after_rebuild = None
        self._totals["steps"] += 1
        self._totals["examples"] += examples
        self._totals["training_flops"] += examples * cost.training_flops

    def narrow(self, graph: Prunable, plan: Plan) -> None:
        keep, removed = plan.keep(graph), plan.removed_calls(graph)
        for name, binding in _writers(graph).items():
            mask = keep[binding.ids] & (binding.call not in removed)
            self._origins[name] = np.array(self._origins[name])[mask].tolist()
        for layer in self.log["layers"]:
            layer["after"] = len(self._origins[layer["name"]])

    def rebuilt(self, epoch: float, seconds: float, cost: Cost, removed: list[str]) -> None:
        ratio, self._after_rebuild = cost.macs / self._dense.macs, []
        self.log["rebuilds"].append(
            {"epoch": epoch, "seconds": seconds, "flops_ratio": ratio}
            | {"params": cost.params, "removed_layers": removed}
        )
        if self._verbose:
            print(
                "\n" * self.mid_line + f"PruneTrain: rebuilt at epoch {epoch:.2f}: {ratio:.1%} of "
                f"the FLOPs, {cost.params:,} parameters, {len(removed)} layers removed, "
                f"{seconds:.1f} s",
                flush=True,
            )

    def close_epoch(
        self, epoch: int, logs: dict[str, Any], graph: Prunable, cost: dict[str, Any], scale: float
    ) -> None:
        writers = _writers(graph)
        for layer in self.log["layers"]:
            self._describe(layer, writers.get(layer["name"]))
        totals = self._totals_so_far()
        self.log["wall_seconds"] += totals["seconds"]
        self.log["epochs"].append(
            {
                "epoch": epoch,
                "logs": {name: float(x) for name, x in logs.items() if np.ndim(x) == 0},
                **totals,
                "step_seconds": statistics.median(self._step_seconds)
                if self._step_seconds
                else None,
                "batch_size": cost["batch_size"],
                "learning_rate_scale": scale,
                "dense_training_flops": totals["examples"] * self._dense.training_flops,
                "cost": cost,
            }
        )
        self._open_epoch()

    def _totals_so_far(self) -> dict[str, Any]:
        seconds = self._totals["seconds"] + time.perf_counter() - self._started
        return {**self._totals, "seconds": seconds}

    def _describe(self, layer: dict[str, Any], binding: Binding | None) -> None:
        peaks: list[float | None] = [None] * layer["before"]
        layer.update(channel_density=0.0, weight_density=0.0)
        if binding is not None:
            shape, threshold = self._kernel_shapes[layer["name"]], self.log["threshold"]
            kernel = np.abs(binding.variable.numpy()).reshape(-1, *binding.variable.shape[-2:])
            pairs = kernel.max(0)
            largest = pairs.max(0 if binding.axis == len(shape) - 1 else 1)
            for origin, peak in zip(self._origins[layer["name"]], largest.tolist(), strict=True):
                peaks[origin] = float(f"{peak:.3g}")
            live = pairs >= threshold
            layer.update(
                channel_density=float(live.any(1).sum() * live.any(0).sum() / np.prod(shape[-2:])),
                weight_density=float(np.count_nonzero(kernel >= threshold) / np.prod(shape)),
            )
        layer["peaks"].append(peaks)

    def complete_log(self, model: Any) -> dict[str, Any]:
        """The log, with inference speed measured if it hasn't been."""
        if self.log["inference"] is None:
            dense = self._dense_network.as_model()
            self.log["inference"] = compare_speed(dense, model, self._input_sizes)
        return self.log

    def get_state(self) -> dict[str, Any]:
        return {"log": self.log, "origins": self._origins, "totals": self._totals_so_far()}

    def set_state(self, state: dict[str, Any]) -> None:
        # Layers that Keras names itself may be numbered differently in this process.
        self._origins = dict(zip(self._origins, state["origins"].values(), strict=True))
        self.log = state["log"]
        for layer, name in zip(self.log["layers"], self._origins, strict=True):
            layer["name"] = name
        self._open_epoch()
        self._totals = state["totals"]


def _writers(graph: Prunable) -> dict[str, Binding]:
    return {binding.call.name: binding for binding in graph.with_role("writes")}
