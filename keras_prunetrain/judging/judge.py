"""The one answer to "did that help?"."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.backends import Feed, gather, scorer, sum_over_workers, worker_count
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.head import Head, find_head
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import overrides
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.examples import Draw, Examples
from keras_prunetrain.judging.head_fit import PRIORS, HeadFit
from keras_prunetrain.judging.sample import Sample
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.surgery.architecture import Architecture

# A new head is fitted to this many examples for each of its outputs, but to no more than that share
# of the run's, and then within this range.
EXAMPLES_FOR_AN_OUTPUT = 32
HEAD_SHARE_OF_RUN = 1 / 6
HEAD_EXAMPLES = (1024, 8192)
# One that answers for each pixel or token needs fewer, but this many.
FEWEST_EXAMPLES = 96
# The most that their features and labels may take.
FEATURE_BYTES = 96 * 2**20
# A model that needs no fitting is scored on this many.
SCORED_EXAMPLES = 256
# A cut is fitted to this many, less a quarter that it is judged on.
CUT_EXAMPLES = 640
# Weights that explain this share of the loss already suit the task.
SUITED = 0.5


class Score(NamedTuple):
    """Each array has the user's loss, and then that of each output if there are several.

    Attributes:
        losses: The model's.
        blind: Those of a model that gives one answer to every example.
    """

    losses: np.ndarray
    blind: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, count: float) -> "Score":
        """From the sum over examples of `judged_losses`."""
        return cls(sums[0] / count, np.fmin.reduce(sums[1:]) / count)

    @property
    def explained(self) -> np.ndarray:
        """The share of the blind loss that the model saves."""
        gain = self.blind - self.losses
        return np.divide(gain, abs(self.blind), np.ones_like(gain), where=self.blind != 0)


class Judge:
    """Scores a model by the user's loss and weights, on examples that it wasn't fitted to.

    It serves the moves before one `fit`'s first step. All workers must call it together, and they
    get the same answers, or the same `Doubt`.

    Attributes:
        latest: The score of the model as it stands, if that is known.
    """

    def __init__(
        self,
        architecture: Architecture,
        graph: Prunable,
        feed: Feed | None,
        spec: FitSpec,
        is_fast: bool,
    ) -> None:
        self._architecture, self.graph, self._feed, self._spec = architecture, graph, feed, spec
        self._is_fast, self._strategy = is_fast, strategy_of(graph.model)
        self.batch_size = max(spec.batch_size // self._strategy.num_replicas_in_sync, 4)
        self._total = partial(sum_over_workers, self._strategy)
        self._fits: dict[Any, HeadFit] = {}
        self.latest: Score | None = None

    @cached_property
    def new_head(self) -> Head | None:
        """The untrained head that the model began with. A draw notes it before any move acts."""
        return find_head(self.graph)

    @cached_property
    def sample(self) -> Sample:
        spec, size = self._spec, CUT_EXAMPLES
        if (head := self.new_head) is not None:
            run = len(spec.epochs) * (spec.steps or np.inf) * spec.batch_size
            wanted = min(EXAMPLES_FOR_AN_OUTPUT * head.outputs, HEAD_SHARE_OF_RUN * run)
            wanted = np.clip(wanted, *HEAD_EXAMPLES) / worker_count(self._strategy)
            # Neighbouring positions tell much the same, so they count only by their root.
            wanted = max(wanted / head.positions**0.5, FEWEST_EXAMPLES)
            size = int(min(wanted, FEATURE_BYTES / (4 * (head.features + head.outputs))))
        return Sample(self.graph, self._feed, spec, max(size, 1))

    @contextmanager
    def together(self) -> Iterator[None]:
        """For a block in which each worker looks at its own data. One's doubt is everyone's."""
        try:
            yield
        except Doubt:
            gather(self._strategy, True)
            raise
        if gather(self._strategy, False).any():
            raise Doubt("another worker's examples speak against it")

    def draw(self, most: float = np.inf, is_bounded: bool = True) -> Draw:
        """Of about `most` examples. If it `is_bounded`, of no more than a head needs."""
        if overrides(self.graph.model, "train_step"):
            raise Doubt("the model has its own `train_step`, whose loss can't be judged")
        with self.together():
            draw = self.sample.draw(int(min(most, self.sample.size if is_bounded else most)))
        return Draw(draw.whole, draw.folds[: int(gather(self._strategy, len(draw.folds)).min())])

    def head_fit(self, graph: Prunable, head: Head, draw: Draw) -> HeadFit:
        """For the model as it is now. Moves share it, and so the passes over the examples."""
        if (record := self._architecture.record) not in self._fits:
            with doubting("the loss can't be worked out from the head's features alone"):
                sizes = self.batch_size, self._is_fast
                self._fits[record] = HeadFit(graph, head, draw.whole, *sizes, self._total)
        return self._fits[record]

    def score(self, graph: Prunable, most: int = SCORED_EXAMPLES) -> Score:
        """Of the model as it stands."""
        draw = self.draw(most)
        examples = draw.whole if len(draw.folds) > 1 else draw.folds[0][1]
        size, score = min(self.batch_size, len(examples)), scorer(graph, self._is_fast)
        with doubting("the model's loss can't be worked out outside its training step"):
            losses = np.mean([score(chunk.batch()) for chunk in examples.chunks(size)], 0, float)
        (count,) = self._total(np.array([len(examples)], float))
        return Score.of(self._total(len(examples) * losses), count)

    def score_features(self, graph: Prunable, draw: Draw) -> Score:
        """The same, but with a head that is fitted for the purpose if the model's own is new."""
        if (head := find_head(graph)) is None:
            return self.score(graph, len(draw.whole))
        fitter, weight = self.head_fit(graph, head, draw), self.sample.mean_weight

        def losses(fitted: Examples, held: Examples) -> np.ndarray:
            return fitter.losses(held, fitter.fit(fitted, PRIORS[0], weight))

        return self.score_fits(draw, losses, np.inf)

    def forget_features(self) -> None:
        """Call it when the body's weights have changed."""
        self._fits.clear()

    def score_fits(
        self, draw: Draw, losses: Callable[[Examples, Examples], np.ndarray], enough: float
    ) -> Score:
        """Over the folds of `draw`, until `enough` examples are judged.

        `losses` gets the examples that it may fit to, and gives the `judged_losses` of the others.
        """
        sums: Any = 0.0
        count = 0.0
        for fitted, held in draw.folds:
            sums += self._total(len(held) * losses(fitted, held))
            count += self._total(np.array([len(held)], float))[0]
            if count >= enough:
                break
        return Score.of(sums, count)
