"""The examples that a cut is fitted to, and those that it is judged on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.backends import worker_count
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.examples import FOLDS, Examples
from keras_prunetrain.judging.judge import CUT_EXAMPLES, Judge
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.policy.plan import Prunable

# With no training to follow, a cut gets this many times the examples.
THOROUGH_FACTOR = 3
# A plain vector is only one row for each kernel and costs little, so it takes this many times more.
VECTOR_FACTOR = 8
# A gradient is taken for up to this many at a time.
BATCH_SIZE = 32


@dataclass(frozen=True)
class CutExamples:
    """`fitted` give the statistics, and plans are compared on `held`.

    Attributes:
        has_loss: Whether the user's loss can be worked out there.
        effort: How many times the usual number of examples to use.
    """

    fitted: Examples
    held: Examples
    batch_size: int
    has_loss: bool
    effort: int = 1

    def inputs(self) -> Iterator[Any]:
        """Those of `fitted`, in the same batches each time. A short last one would cost a trace."""
        order = np.random.default_rng(0).permutation(self.fitted.indices)
        count = len(order) // self.batch_size * self.batch_size or len(order)
        return (x for x, *_ in self.fitted.pool.batches(order[:count], self.batch_size))

    @classmethod
    def of_fit(cls, judge: Judge) -> "CutExamples":
        """Where the judge can't score the loss, the inputs alone will do."""
        with judge.together():
            pool = judge.sample.pool
            if pool.share != 1 and pool.shapes is None and judge.sample.is_ordered:
                raise Doubt("the data is in some order, and only its first batches are at hand")
        factor = _factor(judge.graph)
        wanted = factor * CUT_EXAMPLES / worker_count(strategy_of(judge.graph.model))
        try:
            draw = judge.draw(wanted, is_bounded=False)
        except Doubt:
            with judge.together():
                return cls.of_pool(judge.graph, pool, judge.batch_size)
        has_loss = find_head(judge.graph) is None  # That of a random head says nothing.
        return cls(*draw.folds[0], min(judge.batch_size, BATCH_SIZE) * factor, has_loss)

    @classmethod
    def of_pool(
        cls, graph: Prunable, pool: Pool, batch_size: int = BATCH_SIZE, is_thorough: bool = False
    ) -> "CutExamples":
        if pool.count < 2 * FOLDS:
            raise Doubt("there are too few examples")
        factor, effort = _factor(graph), THOROUGH_FACTOR if is_thorough else 1
        chosen = np.random.default_rng(0).permutation(pool.count)[: effort * factor * CUT_EXAMPLES]
        count = min(len(chosen), factor * CUT_EXAMPLES) // FOLDS
        held, fitted = (Examples(pool, x, None) for x in np.split(chosen, [count]))
        return cls(fitted, held, min(batch_size, BATCH_SIZE) * factor, False, effort)


def _factor(graph: Prunable) -> int:
    is_flat = all(len(x.size) <= 2 for call in graph.calls for x in call.outputs)
    return VECTOR_FACTOR if is_flat else 1
