"""The group lasso over a whole model, and the calibration of its coefficient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.sparsity.group_lasso import GroupLasso


def calibrate(penalty_ratio: float, loss: float, lasso: float) -> float:
    """The coefficient that makes the penalty `penalty_ratio` of the total loss."""
    if not (lasso > 0 and math.isfinite(loss * lasso)):
        return 0.0
    return penalty_ratio * abs(loss) / ((1 - penalty_ratio) * lasso)


class Penalty:
    """The groups of a model that are penalized: those of trainable kernels that could go."""

    def __init__(self, graph: ChannelGraph) -> None:
        self._kernels: dict[int, tuple[Any, dict[str, Any]]] = {}
        for binding in graph.with_role("reads", "writes"):
            variable = binding.variable
            if variable.trainable and not graph.pinned[binding.ids].all():
                sides = {"input_groups": False, "output_groups": False, "groups": binding.groups}
                _, sides = self._kernels.setdefault(id(variable), (variable, sides))
                last = binding.axis == len(variable.shape) - 1
                sides["output_groups" if last else "input_groups"] = True

    def value(self) -> float:
        """The sum of the groups' norms, without the coefficient."""
        return sum(float(GroupLasso(1.0, **sides)(v)) for v, sides in self._kernels.values())

    @contextmanager
    def attached(self, coefficient: Any) -> Iterator[None]:
        """Adds the penalty to the kernels' own regularizers for the length of a block.

        The block is the tracing of the training step, so validation, saved files and a model
        whose `fit` was interrupted never see the penalty.
        """
        own = [(variable, variable.regularizer) for variable, _ in self._kernels.values()]
        try:
            for variable, sides in self._kernels.values():
                variable.regularizer = _sum(variable.regularizer, GroupLasso(coefficient, **sides))
            yield
        finally:
            for variable, regularizer in own:
                variable.regularizer = regularizer


def _sum(first: Any, second: Any) -> Any:
    return second if first is None else lambda weights: first(weights) + second(weights)
