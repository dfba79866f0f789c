"""Keeping the run log while a model trains."""

import statistics
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.saving.formats import RUN_LOG
from keras_prunetrain.surgery.precision import precision_of

# As `Architecture.origins`.
Origins = Mapping[tuple[int, int], np.ndarray]


class Recorder:
    """Builds `log`, the dict that is stored as run.json.

    Attributes:
        mid_line: Whether a progress bar has left the cursor inside a line.
    """

    def __init__(
        self, graph: Prunable, origins: Origins, settings: dict[str, Any], verbose: bool
    ) -> None:
        self.mid_line = False
        self._verbose = verbose
        self._after_rebuild: list[tuple[float, int]] | None = None
        self._offset = 0
        self._dense = Cost.of(graph)
        writers = _writers(graph)
        self._kernel_shapes = {k: _filters_last(b).shape for k, b in writers.items()}
        self._axes = {name: (id(b.variable), b.axis) for name, b in writers.items()}
        self._first = {
            name: origins.get(self._axes[name], np.arange(len(b.ids)))
            for name, b in writers.items()
        }
        self._origins = origins
        self.log: dict[str, Any] = {
            **RUN_LOG.header,
            "name": graph.model.name,
            "method": "prunetrain",
            "dataset": None,
            "settings": settings,
            "replicas": strategy_of(graph.model).num_replicas_in_sync,
            "coefficient": None,
            "threshold": settings["threshold"],
            "wall_seconds": 0.0,
            "epochs": [],
            "rebuilds": [],
            "layers": [_layer(name, len(ids)) for name, ids in self._first.items()],
            "inference": None,
            "gating": None,
        }
        self._open_epoch()

    def _open_epoch(self) -> None:
        self._started = time.perf_counter()
        self._step_seconds: list[float] = []
        self._totals = {"seconds": 0.0, "steps": 0, "examples": 0, "training_flops": 0.0}

    def open_fit(self, first_epoch: int, cost: dict[str, Any]) -> None:
        """The log's epochs count on, also where a later `fit` starts again from 0."""
        epochs = self.log["epochs"]
        self._offset = max(0, epochs[-1]["epoch"] + 1 - first_epoch) if epochs else 0
        self.log.setdefault("dense", cost)
        self._open_epoch()

    def stepped(self, times: list[tuple[float, int]], examples: int, cost: Cost) -> None:
        """`times` has the seconds and the steps of each call."""
        self._step_seconds += [seconds / steps for seconds, steps in times]
        if self._after_rebuild is not None:
            self._after_rebuild += times[:2]
            if len(self._after_rebuild) >= 2:
                # A new graph is optimized in its first step, which is part of a rebuild's cost.
                (first, steps), (second, more) = self._after_rebuild[:2]
                self.log["rebuilds"][-1]["seconds"] += max(0.0, first - second / more * steps)
                self._after_rebuild = None
        self._totals["steps"] += sum(steps for _, steps in times)
        self._totals["examples"] += examples
        self._totals["training_flops"] += examples * cost.training_flops

    def _left(self, name: str) -> np.ndarray:
        """Which of the dense model's channels a layer has now."""
        return self._origins.get(self._axes[name], self._first[name])

    def rebuilt(
        self, epoch: float | None, seconds: float, cost: Cost, origins: Origins, line: str | None
    ) -> None:
        """Without `epoch`, the change came after the last one in the log. `line` describes it."""
        if epoch is None:
            epoch = self.log["epochs"][-1]["epoch"] + 1 if self.log["epochs"] else 0
        else:
            epoch += self._offset
        self._origins, self.log["inference"] = origins, None
        removed = []
        for layer in self.log["layers"]:
            width = len(self._left(layer["name"]))
            removed += [layer["name"]] if layer["after"] and not width else []
            layer["after"] = width
        ratio, self._after_rebuild = cost.macs / self._dense.macs, []
        self.log["rebuilds"].append(
            {"epoch": epoch, "seconds": seconds, "flops_ratio": ratio}
            | {"params": cost.params, "removed_layers": removed}
        )
        gone = sum(not layer["after"] for layer in self.log["layers"])
        earlier = self.log.get("earlier_flops_ratio")
        whole = "" if earlier is None else f" ({earlier * ratio:.1%} of the original's)"
        if line is not None:
            return self.remark(f"{line}: {ratio:.1%} of the FLOPs{whole}")
        self.say(
            f"rebuilt at epoch {epoch:.2f}: {ratio:.1%} of the FLOPs{whole}, {cost.params:,} "
            f"parameters, {gone} layers removed, {seconds:.1f} s"
        )

    def remark(self, line: str) -> None:
        """Prints and keeps what was done or measured, unless it has been said."""
        if line not in self.log.setdefault("remarks", []):
            self.log["remarks"].append(line)
            self.say(line)

    def say(self, line: str) -> None:
        if self._verbose:
            print("\n" * self.mid_line + f"PruneTrain: {line}", flush=True)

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
                "epoch": epoch + self._offset,
                "logs": {name: float(x) for name, x in logs.items() if np.ndim(x) == 0},
                **totals,
                "step_seconds": statistics.median(self._step_seconds)
                if self._step_seconds
                else None,
                "batch_size": cost["batch_size"],
                "learning_rate_scale": scale,
                "precision": precision_of(graph.model),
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
            kernel = np.abs(_filters_last(binding))
            pairs = kernel.reshape(-1, *kernel.shape[-2:]).max(0)
            largest = pairs.max(0)
            by_origin = dict(zip(self._left(layer["name"]), largest.tolist(), strict=True))
            peaks = [
                float(f"{by_origin[origin]:.3g}") if origin in by_origin else None
                for origin in self._first[layer["name"]]
            ]
            live = pairs >= threshold
            layer.update(
                channel_density=float(live.any(1).sum() * live.any(0).sum() / np.prod(shape[-2:])),
                weight_density=float(np.count_nonzero(kernel >= threshold) / np.prod(shape)),
            )
        layer["peaks"].append(peaks)

    def get_state(self) -> dict[str, Any]:
        return {"log": self.log, "totals": self._totals_so_far()}

    def set_state(self, state: dict[str, Any], origins: Origins) -> None:
        self.log, self._origins = state["log"], origins
        # Layers that Keras names itself may be numbered differently in this process. And a log of
        # checkpoint version 1 lacks those within the user's own layers.
        stored, layers = self.log["layers"], []
        for index, (name, ids) in enumerate(self._first.items()):
            is_due = len(stored) == len(self._first) - index
            if (
                stored
                and stored[0]["before"] == len(ids)
                and (is_due or "/" not in name or stored[0]["name"] == name)
            ):
                layers.append({**stored.pop(0), "name": name})
            else:
                layers.append(_layer(name, len(ids), len(self.log["epochs"])))
        self.log["layers"] = layers
        self._open_epoch()
        self._totals = state["totals"]


def _layer(name: str, width: int, unseen_epochs: int = 0) -> dict[str, Any]:
    entry = {
        "name": name,
        "before": width,
        "after": width,
        "peaks": [[None] * width] * unseen_epochs,
    }
    return entry | {"channel_density": 1.0, "weight_density": 1.0}


def _writers(graph: Prunable) -> dict[str, Binding]:
    return {binding.name: binding for binding in graph.with_role("writes")}


def _filters_last(binding: Binding) -> np.ndarray:
    return np.atleast_2d(np.moveaxis(binding.variable.numpy(), binding.axis, -1))
