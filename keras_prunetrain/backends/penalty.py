"""The group lasso over a whole model, and the calibration of its coefficient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends.group_lasso import GroupLasso
from keras_prunetrain.backends.primitives import stateless
from keras_prunetrain.graph.channels import ChannelGraph


@dataclass(frozen=True)
class Penalized:
    """A kernel's `own` regularizer, if any, plus `lassos`, each with the axis it wants last."""

    own: Any
    lassos: list[tuple[GroupLasso, int]]

    def __call__(self, kernel: Any) -> Any:
        move = keras.ops.moveaxis
        terms = [f(kernel if at == -1 else move(kernel, at, -1)) for f, at in self.lassos]
        first, *others = terms if self.own is None else [self.own(kernel), *terms]
        return sum(others, first)

    @property
    def only_lasso(self) -> GroupLasso | None:
        """The lasso of an ungrouped kernel whose channels are on its last two axes."""
        (lasso, axis), *others = self.lassos
        return lasso if not others and axis == -1 and lasso.groups == 1 else None


class Penalty:
    """The groups of a model that are penalized: those of trainable kernels that could go."""

    def __init__(self, graph: ChannelGraph) -> None:
        self._kernels: dict[int, tuple[Any, dict[int, int]]] = {}
        for binding in graph.with_role("reads", "writes"):
            variable = binding.variable
            if (
                variable.trainable
                and len(variable.shape) > 1
                and not graph.pinned[binding.ids].all()
            ):
                _, axes = self._kernels.setdefault(id(variable), (variable, {}))
                axes[binding.axis - len(variable.shape)] = binding.groups

    def value(self) -> float:
        """The sum of the groups' norms, without the coefficient."""
        # On the host, as a device would compile each operation for each shape.
        total = 0.0
        for variable, axes in self._kernels.values():
            kernel = variable.numpy().astype("float32", copy=False)
            for lasso, axis in _lassos(1.0, axes):
                norms = lasso.norms(np.moveaxis(kernel, axis, -1), np)[1]
                total += sum(float(each.sum()) for each in norms)
        return total

    @contextmanager
    def attached(self, coefficient: Any) -> Iterator[None]:
        """Adds the penalty to the kernels' own regularizers for the length of a block.

        The block is the tracing of the training step, so validation, saved files and a model
        whose `fit` was interrupted never see the penalty.
        """
        own = [(variable, variable.regularizer) for variable, _ in self._kernels.values()]
        try:
            for variable, axes in self._kernels.values():
                variable.regularizer = Penalized(variable.regularizer, _lassos(coefficient, axes))
            yield
        finally:
            for variable, regularizer in own:
                variable.regularizer = regularizer


class Calibration:
    """Finds the coefficient from the first step, which runs without the penalty.

    Make it before that step, as it needs the initial weights.
    """

    def __init__(self, graph: ChannelGraph, penalty_ratio: float) -> None:
        self._ratio = penalty_ratio
        self._lasso = Penalty(graph).value() if penalty_ratio else 0.0
        weights = [v for v in graph.model.trainable_weights if v.regularizer is not None]
        total = stateless(graph.model, lambda: sum(v.regularizer(v) for v in weights))
        self._regularization = float(total()) if self._lasso and weights else 0.0

    def coefficient(self, logs: Any) -> float:
        """What makes the penalty `penalty_ratio` of its sum with the task's loss."""
        if not self._lasso:
            return 0.0
        names = sorted((name for name in logs if "loss" in name), key=len)
        if not names:
            raise ValueError(
                "The penalty is calibrated from the first step's loss, so `train_step` must "
                f'return a dict with a "loss" entry. Received: {list(logs)}'
            )
        loss = abs(float(np.mean(logs[names[0]])) - self._regularization)
        coefficient = self._ratio * loss / ((1 - self._ratio) * self._lasso)
        return coefficient if math.isfinite(coefficient) else 0.0


def _lassos(coefficient: Any, axes: dict[int, int]) -> list[tuple[GroupLasso, int]]:
    """For a kernel's (negative) axes and their groups: lassos, each with the axis it wants last."""
    if set(axes) <= {-2, -1}:
        return [(GroupLasso(coefficient, -2 in axes, -1 in axes, max(axes.values())), -1)]
    return [(GroupLasso(coefficient, input_groups=False), axis) for axis in axes]
