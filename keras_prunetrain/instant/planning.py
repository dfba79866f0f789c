"""A plan that meets a budget outside any `fit`."""

from functools import partial

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.trained import has_been_trained
from keras_prunetrain.measuring.bench import Bench
from keras_prunetrain.measuring.gauges import limits_for, measured_plan
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.importance import importance
from keras_prunetrain.policy.limits import Limit, Limits
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores, ScoreTotals
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.redundancy.cutting import Redundancy, Trial
from keras_prunetrain.settings import Settings


class Planner:
    """Raises if the budget in `settings` can't be reached, unless it `is_lenient`."""

    def __init__(
        self, graph: Prunable, settings: Settings, runtime: Runtime, is_lenient: bool = False
    ) -> None:
        dense, share = Cost.of(graph), settings.target_flops
        bench = Bench(graph.model, runtime, lambda: None, settings.target_latency is not None)
        flops = [Limit.on_flops(share, dense.macs or 1)] if share else []
        others, self._gauges = limits_for(settings, dense, bench)
        self._graph, self._settings = graph, settings
        self._limits = Limits([*flops, *others], settings.round_to)
        if not is_lenient:
            self._limits.require_reachable(graph)
        for gauge in self._gauges:
            gauge.prepare(graph, self._limits.smallest(graph), is_lenient)

    def _estimated(self, scores: Scores, may_skip: bool = False) -> Plan:
        return self._limits.plan(self._graph, scores, Plan(), may_skip)

    def _measured(self, scores: Scores, may_skip: bool = False) -> Plan:
        choose = partial(self._estimated, scores, may_skip)
        return measured_plan(self._gauges, self._limits, self._graph, choose)[0]

    def by_weights(self) -> Plan:
        graph, given = self._graph, self._settings.pretrained
        scores = importance(ScoreTotals(Switches(graph)).scores(), graph)
        return self._measured(scores, not (has_been_trained(graph) if given is None else given))

    def by_redundancy(self, redundancy: Redundancy) -> Trial:
        return redundancy.polished(redundancy.best(self._estimated, self._measured))

    def missed(self, plan: Plan) -> list[str]:
        """The measured budgets that `plan` is over."""
        return [str(x.limit) for x in self._gauges if x.fill(self._graph, plan) * x.ceiling > 1]
