"""The policy of `max_drop`: small cuts, each made only once the one before has held."""

from collections.abc import Sequence
from typing import Any

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy import constants
from keras_prunetrain.policy.budget import Budget
from keras_prunetrain.policy.limits import Limit, Limits
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import ScoreTotals
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.policy.timeline import Stage, Timeline
from keras_prunetrain.settings import Settings

ADVICE = "Train for longer, try another learning rate, or allow a larger drop."


class Rounds(Budget):
    """A round cuts, and trains to recover. Between rounds, it is given a verdict.

    Args:
        epochs: Those of this `fit`.
        steps: The steps in one of them, if known.
        may_stop_early: Whether `epochs` is only a ceiling.
    """

    penalty_scale = constants.EASED_PENALTY
    prunes = cuts = True
    aims_at_limits = False

    def __init__(
        self,
        graph: Prunable,
        settings: Settings,
        timeline: Timeline,
        dense: Cost,
        others: Sequence[Limit],
        epochs: range,
        steps: int | None,
        may_stop_early: bool,
    ) -> None:
        span, count = timeline.end - timeline.begin, constants.ROUNDS
        if settings.interval is not None:
            count = int(span / settings.interval + 1e-9)
        elif steps is not None:
            count = min(count, int(span * steps / constants.LEAST_ROUND_STEPS))
        self._count = max(count, 1)
        self.recovery = span / self._count
        if may_stop_early and settings.interval is None:
            self.recovery = min(self.recovery, constants.EPOCHS_UNDER_A_CEILING)
        edges = [round(timeline.begin + i * self.recovery, 9) for i in range(self._count + 1)]
        self._end = min(edges[-1], epochs.stop)
        self._verdicts = sorted(
            x for x in {timeline.start, *edges, epochs.stop} if x <= epochs.stop
        )
        self._leaves = 0.0  # Set by the first round that cuts, once every limit is measured.
        self._misses = 0
        share = settings.target_flops
        super().__init__(graph, settings, timeline, dense, share, True, others)

    def start_over(self, graph: Prunable, position: float) -> None:
        self._stages, self._done, self._first_cost = (), 0, 0.0
        self.attach(graph)

    def awaits_cut(self, position: float) -> bool:
        return self.is_active and position < self._end

    def next_event(self, position: float) -> float:
        return min([super().next_event(position), *self._verdicts[:1]])

    def wants_verdict(self, position: float) -> bool:
        return bool(self._verdicts) and position >= self._verdicts[0]

    def judge(self, position: float, holds: bool, is_smaller: bool) -> bool:
        """Returns whether to go back to the last network that held.

        Args:
            position: Where the run is.
            holds: Whether the metric is within its limit.
            is_smaller: Whether there has been a cut since that network.
        """
        self._verdicts = [verdict for verdict in self._verdicts if verdict > position]
        if holds and is_smaller and not self._misses:
            bolder = max(self._leaves**constants.BOLDER, constants.LEAST_LEAVES)
            self._leaves = min(self._leaves, bolder)
        self._misses = self._misses + 1 if is_smaller and not holds else 0
        if self._misses < constants.PATIENCE:
            return not holds and position >= self._end
        self._leaves, self._misses = self._leaves**0.5, 0
        return True

    def cut_again(self, position: float) -> None:
        """Begins a round, if there is one left."""
        if self.halted or self.stage or not self.timeline.begin <= position < self._end:
            return
        if not self._leaves:  # Any other limits should be reached half way.
            needed = [x.allowed / x.objective.cost(self.graph) for x in self.limits.each]
            usual = constants.FIRST_LEAVES ** (constants.ROUNDS / self._count)
            self._leaves = min(
                [max(usual, constants.LEAST_LEAVES), *(x ** (2 / self._count) for x in needed)]
            )
        length = self._verdicts[0] - position
        choice, cut = (position + x * length for x in (constants.ROUND_CHOICE, constants.ROUND_CUT))
        self._stages, self._done = (Stage(position, choice, cut),), 0
        self.totals = ScoreTotals(Switches(self.graph))

    def begin_anew(self, position: float) -> None:
        """After a cut that is known to hold, and so needs no round of its own."""
        self._leaves = 0.0
        self.cut_again(position)

    def choose(self) -> Plan:
        return self.leaving(self._leaves)

    def leaving(self, leaves: float) -> Plan:
        """The plan that leaves this share of both the weights and the FLOPs."""
        cost = self.cost
        size = Limit.on_weights(leaves, leaves * cost.weight_bytes, cost.weight_bytes)
        limits = Limits([size, Limit.on_flops(leaves, cost.macs or 1)], self.settings.round_to)
        return limits.plan(self.graph, self._scores(), self.silenced, may_skip=False)

    def shortfall(self, position: float) -> str | None:
        drop = f"max_drop={self.settings.max_drop!r}"
        return self._nothing_removed(f"no smaller network held {drop}. {ADVICE}")

    def get_state(self) -> dict[str, Any]:
        rounds = {"verdicts": self._verdicts, "leaves": self._leaves, "misses": self._misses}
        return {**super().get_state(), "rounds": {**rounds, "end": self._end}}

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        super().set_state(state, graph)
        rounds = state["rounds"]
        self._verdicts, self._leaves, self._misses = map(
            rounds.get, ("verdicts", "leaves", "misses")
        )
        self._end = rounds["end"]
