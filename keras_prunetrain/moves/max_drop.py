"""`max_drop`: each network is judged by its validation metric, and the last that held is kept."""

import math
import time
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, cast

from keras_prunetrain.amounts import parse_drop
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import SUITED, Judge
from keras_prunetrain.judging.metric import Reading, read_metric
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.moves.base import Scene
from keras_prunetrain.moves.redundant_cut import RedundantCut
from keras_prunetrain.policy.objective import WEIGHT_BYTES
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.rounds import ADVICE, Rounds
from keras_prunetrain.saving.weights import record_of
from keras_prunetrain.surgery.record import fingerprint

# The smallest network that passes has usually had luck with the validation data. So its drop must
# be within the limit by this many standard errors.
MARGIN = 1.5
# Of a stream, this many examples are kept to tell that error by.
KEPT_EXAMPLES = 2**16
# The shares of the network that are tried with no training, by bisection.
CURVE = (0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2)


class MaxDrop(RedundantCut):
    """Gives each round its cut and its verdict. `kept` is the smallest network that held."""

    name = "max_drop"
    _has_begun = False

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        return scene.settings.max_drop is not None

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        if scene.spec.validation is None:
            raise ValueError(
                "`max_drop` needs validation data to judge each cut by. Pass `validation_data` or "
                "`validation_split` to `fit`."
            )
        self._validation, self._drop = scene.spec.validation, parse_drop(scene.settings.max_drop)
        self._rounds = cast(Rounds, scene.policy)
        self._figure: Reading | None = None

    @cached_property
    def _pool(self) -> Pool | None:
        """Every network is compared with the first on these, in whichever order a stream comes."""
        given = self._validation()
        if isinstance(given["x"], Iterator) and not given.get("steps"):
            raise ValueError(
                "`max_drop` reads the validation data many times, and a generator ends after one. "
                "Pass arrays or a dataset, or let it repeat and pass `validation_steps`."
            )
        try:
            return Pool.of_validation(given, KEPT_EXAMPLES)
        except Doubt as doubt:
            self.scene.recorder.remark(f"max_drop leaves no margin for chance, as {doubt}")
            return None

    def _read(self, mixed_up: bool = False, plan: Plan | None = None) -> Reading:
        cut = None if plan is None else (self.policy.graph, plan)
        if reading := read_metric(self.scene.model, self._validation(), self._pool, mixed_up, cut):
            return reading
        raise _no_metric("this model has none")

    def _first_figure(self) -> Reading:
        """Where the metric doesn't say which way is better, wrong labels show it."""
        figure = self._read()
        if not math.isfinite(figure.value):
            raise ValueError(f"`max_drop` can't hold a val_{figure.name} of {figure.value}.")
        if figure.rises is not None:
            return figure
        worse = self._read(mixed_up=True).value
        if math.isclose(worse, figure.value, rel_tol=1e-5, abs_tol=1e-7):
            raise _no_metric(f"'{figure.name}' doesn't say that")
        return figure._replace(rises=figure.value > worse)

    def at_start(self, judge: Judge) -> None:
        """Raises, before the first step, what a later verdict would."""
        if self.scene.spec.epochs.start < self.policy.timeline.start:
            self._first_figure()
        elif (head := find_head(self.policy.graph)) and (
            head.is_surely_new or not self._works(judge)
        ):
            raise ValueError(
                "`max_drop` needs a model that already does the task, and this one's head is "
                "untrained and couldn't be fitted. Train it first, or pass `dense_epochs`."
            )
        super().at_start(judge)

    def _cut(self) -> None:
        """The first cut is the deepest that holds with no training, if there is one."""
        if self._has_begun:
            return super()._cut()
        started, redundancy, rounds = time.perf_counter(), self._measure(), self._rounds
        self._has_begun, shares, deepest = True, list(CURVE), None
        while shares:
            share = shares[middle := len(shares) // 2]
            trial = redundancy.polished(self._best(redundancy, partial(rounds.leaving, share)))
            with self.scene.assigning(trial.values, undoes=True):
                holds = bool(trial.plan) and self._holds(trial.plan)
            deepest, shares = (trial, shares[middle + 1 :]) if holds else (deepest, shares[:middle])
        if deepest is None:
            return self._carry_out(redundancy, self._best(redundancy, rounds.choose), started)
        position = rounds.stage.start if rounds.stage else 0.0
        self._carry_out(redundancy, deepest, started)
        self.kept = self.scene.model.get_weights()
        rounds.begin_anew(position)

    def _works(self, judge: Judge) -> bool:
        try:
            return bool(judge.score(self.policy.graph).explained[0] >= SUITED)
        except Doubt:
            return False

    def at_decision(self, position: float) -> None:
        rounds, scene = self._rounds, self.scene
        if not rounds.wants_verdict(position):
            return
        scene.settle()
        if holds := self._holds():
            self.kept = scene.model.get_weights()
        if goes_back := rounds.judge(
            position, holds, record_of(self.kept) != scene.architecture.record
        ):
            self._go_back()
        if holds or goes_back:
            rounds.cut_again(position)

    def _holds(self, plan: Plan | None = None) -> bool:
        """Of the model, or of what `plan` would leave of it."""
        recorder, before = self.scene.recorder, self._figure
        if before is None:
            now = self._figure = self._first_figure()
            recorder.log.setdefault("before_cut", {"metric": now.name, "value": now.value})
            holds, verdict = True, "is the figure to hold"
        else:
            now = self._read(plan=plan)
            rises = now.rises if before.rises is None else before.rises
            drop = (before.value - now.value) * (1 if rises else -1)
            margin = MARGIN * now.standard_error(before)
            holds = drop + margin <= self._drop + 1e-6
            verdict = (
                f"{'holds' if holds else 'does not hold'} against {before.value:.4f}, with "
                f"{margin:.4f} left for chance"
            )
        recorder.say(f"val_{now.name} of {now.value:.4f} at {self._size(plan)} {verdict}")
        return holds

    def _size(self, plan: Plan | None = None) -> str:
        size = (
            WEIGHT_BYTES.cost(self.policy.graph, plan)
            if plan
            else variable_bytes(self.scene.model.weights)
        )
        return f"{size / 1e6:.3g} MB"

    def _go_back(self) -> None:
        self.scene.architecture.in_budget = record_of(self.kept)
        self.scene.model.set_weights(self.kept)
        self.scene.recorder.say(f"back to the last network that held, of {self._size()}")
        self.scene.follow()

    def at_end(self) -> str | None:
        """The final weights are judged too, as averaging or another callback may have set them."""
        scene = self.scene
        is_new = self.kept and fingerprint(self.kept) != fingerprint(scene.model.get_weights())
        if is_new and not self._holds():
            self._go_back()
        graph, exact = self.policy.graph, (x for x in self.policy.limits.each if not x.is_estimate)
        missed = [str(limit) for limit in exact if limit.is_over(graph)]
        missed += [str(gauge.limit) for gauge in scene.gauges if gauge.fill(graph, Plan()) > 1]
        if not missed:
            return None
        drop = scene.settings.max_drop
        return f"No network that held max_drop={drop!r} met {' and '.join(missed)}. {ADVICE}"

    def get_state(self) -> Any:
        figure = self._figure._asdict() if self._figure else {}
        return {**figure, "is_on": self._is_on, "has_begun": self._has_begun}

    def set_state(self, state: Any) -> None:
        figure = dict(state or {})
        self._is_on, self._has_begun = (figure.pop(x, False) for x in ("is_on", "has_begun"))
        self._figure = Reading(**figure) if figure else None


def _no_metric(found: str) -> ValueError:
    return ValueError(
        f"`max_drop` needs a first metric that says whether it should rise or fall; {found}. "
        'Compile with one of Keras\'s first, as in metrics=["accuracy"].'
    )
