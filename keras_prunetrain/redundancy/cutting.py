"""From some examples to a plan for a trained network, and the weights that go with it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import (
    as_silenced,
    forward_kernels,
    model_losses,
    outputs_and_rows,
    stateless,
    sum_over_workers,
    worker_count,
)
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import doubting
from keras_prunetrain.judging.moments import Moments, followed, measure_moments, training_norms
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.redundancy.candidates import candidates
from keras_prunetrain.redundancy.examples import CutExamples
from keras_prunetrain.redundancy.order import channel_costs
from keras_prunetrain.redundancy.refit import Values, refitted, regressed, silenced
from keras_prunetrain.redundancy.statistics import Statistics, gather_statistics


@dataclass(frozen=True)
class Trial:
    """A plan, the scores that led to it, the weights for it, and its held-out loss with those.

    The weights have the present shapes, and read nothing that the plan removes.
    """

    scores: Scores
    plan: Plan
    values: Values
    loss: float
    is_refitted: bool = True


class Redundancy:
    """What one pass over some examples shows of a model. It changes no variable.

    All workers must call it together, and they get the same answers, or the same `Doubt`.

    Args:
        graph: The model's.
        examples: Their labels are used only to judge by, if at all.
        is_fast: Whether to use the fast kernels.
        is_learning: Whether training will follow, from a head that is still random.
    """

    def __init__(
        self, graph: Prunable, examples: CutExamples, is_fast: bool, is_learning: bool = False
    ) -> None:
        self._is_learning = is_learning
        self.graph, self.examples, self._is_fast = graph, examples, is_fast
        self._strategy = strategy_of(graph.model)
        self._total = partial(sum_over_workers, self._strategy)
        self._compared: dict[tuple[Plan, ...], Trial] = {}

    @cached_property
    def _statistics(self) -> Statistics:
        with forward_kernels(self.graph, self._is_fast):
            return gather_statistics(self.graph, self.examples.inputs(), self._total)

    @cached_property
    def _costs(self) -> np.ndarray:
        return channel_costs(self.graph, self._statistics)

    def uncut_loss(self) -> float:
        """That of the model as it stands. It takes no statistics."""
        return self._loss(Plan(), [])

    def best_refitted(self, planner: Callable[[Scores], Plan]) -> Trial:
        """Of the plans that `planner` makes of a few kinds of scores, that with the lowest loss."""
        plans: dict[Plan, Scores] = {}
        for scores in candidates(self.graph, self._costs, self._is_learning):
            plans.setdefault(planner(scores), scores)
        if (key := tuple(plans)) not in self._compared:
            trials = (self._trial(scores, plan) for plan, scores in plans.items())
            self._compared = {key: min(trials, key=lambda trial: trial.loss)}
        return self._compared[key]

    def best(
        self, planner: Callable[[Scores], Plan], final: Callable[[Scores], Plan] | None = None
    ) -> Trial:
        """The same, but the weights are refitted only if that does better than leaving them.

        `final` plans again with the best one's scores, and may take longer over it.
        """
        trial = self.best_refitted(planner)
        if final is not None and (plan := final(trial.scores)) != trial.plan:
            trial = self._trial(trial.scores, plan)
        values = silenced(self.graph, trial.plan, [])
        loss = self._loss(trial.plan, values)
        return trial if trial.loss < loss else Trial(trial.scores, trial.plan, values, loss, False)

    def _trial(self, scores: Scores, plan: Plan) -> Trial:
        values = silenced(self.graph, plan, refitted(self.graph, plan, self._statistics.inputs))
        if self._moments:
            # Estimates vary less than what they stand for, which adds up from layer to layer.
            with self._running(plan, values):
                found = self._measure_moments(self._moments)
            values = silenced(self.graph, plan, [*values, *followed(self._moments, found)])
        return Trial(scores, plan, values, self._loss(plan, values))

    def polished(self, trial: Trial) -> Trial:
        """With the last kernel fitted to what it now gets, if that helps. It costs another pass."""
        last, targets = self._statistics.inputs[-1:], self._statistics.last_rows
        if targets is None or last[0].reader.binding.call in trial.plan.removed_calls(self.graph):
            return trial
        with self._running(trial.plan, trial.values):
            run = outputs_and_rows(self.graph, last[0].reader, last[0].most)
            rows = np.concatenate([x for batch in self.examples.inputs() for x in run(batch)[1]])
        own = regressed(last[0], trial.plan.keep(self.graph), rows, targets, self._total)
        values = silenced(self.graph, trial.plan, [*trial.values, *own])
        loss = self._loss(trial.plan, values)
        return replace(trial, values=values, loss=loss) if loss < trial.loss else trial

    @cached_property
    def _moments(self) -> list[Moments]:
        return self._measure_moments(None)

    def _measure_moments(self, like: list[Moments] | None) -> list[Moments]:
        norms = training_norms(self.graph) if like is None else [x.norm for x in like]
        own = self.examples.fitted, self.examples.batch_size, self._is_fast
        return measure_moments(
            self.graph, norms, *own, training=False, like=like, effort=self.examples.effort
        )

    @contextmanager
    def _running(self, plan: Plan, values: Values) -> Iterator[None]:
        """In the block, the model answers as if it had `values` and `plan` were carried out."""
        with (
            doubting("the model can't be run outside its training step"),
            forward_kernels(self.graph, self._is_fast),
            as_silenced(Switches(self.graph), plan),
            keras.StatelessScope(values),
        ):
            yield

    def _loss(self, plan: Plan, values: Values) -> float:
        """The user's, or else the outputs' squared change as a share of their variance."""
        held, model = self.examples.held, self.graph.model
        if self.examples.has_loss:
            with self._running(plan, values):
                score = stateless(model, partial(model_losses, model))
                chunks = held.chunks(min(self.examples.batch_size, len(held)))
                loss = np.mean([np.asarray(score(chunk.batch()))[0, 0] for chunk in chunks])
        else:
            pairs = zip(self._outputs(plan, values), self._dense_outputs, strict=True)
            loss = np.mean([np.square(new - old).mean() / (old.var() or 1) for new, old in pairs])
        loss = self._total(np.array([loss], float))[0] / worker_count(self._strategy)
        return float(loss) if np.isfinite(loss) else np.inf

    @cached_property
    def _dense_outputs(self) -> list[np.ndarray]:
        return self._outputs(Plan(), [])

    def _outputs(self, plan: Plan, values: Values) -> list[np.ndarray]:
        held, size = self.examples.held, self.examples.batch_size
        with self._running(plan, values):
            run = outputs_and_rows(self.graph)
            each: Any = [run(x)[0] for x, *_ in held.pool.batches(held.indices, size)]
        return [np.concatenate(list(map(np.ravel, column))) for column in zip(*each, strict=True)]
