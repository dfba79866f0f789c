"""Budgets that only a runtime can tell: networks are measured, and the policy's limits follow."""

from typing import Any

from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.measuring.gauges import measured_plan
from keras_prunetrain.moves.base import Move, Scene
from keras_prunetrain.policy.plan import Plan


class MeasuredLimits(Move):
    name = "limits"
    _is_new = False

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        return bool(scene.gauges)

    def at_start(self, judge: Judge) -> None:
        self._is_new = True
        if not all(gauge.limit.allowed for gauge in self.scene.gauges):
            self.at_replan()

    def before_steps(self, position: float) -> None:
        """Any new head is fitted by now, so the model can show what form its file will need."""
        is_new, self._is_new = self._is_new, False
        if (
            is_new
            and self.scene.is_pretrained
            and self.scene.gauges[0].bench.settle(self.policy.graph)
        ):
            self.at_replan()

    def at_replan(self) -> None:
        policy, graph = self.policy, self.policy.graph
        for gauge in self.scene.gauges:
            gauge.prepare(graph, policy.limits.smallest(graph))
        policy.start_over(graph, self.scene.spec.epochs.start)

    def at_choice(self, plan: Plan) -> Plan:
        policy = self.policy
        if not policy.aims_at_limits:
            return plan
        for gauge in (gauge for gauge in self.scene.gauges if not gauge.is_prepared):
            gauge.prepare(policy.graph, policy.limits.smallest(policy.graph), is_lenient=True)
        plan, lines = measured_plan(self.scene.gauges, policy.limits, policy.graph, policy.choose)
        for line in lines:
            self.scene.recorder.remark(line)
        return plan

    def get_state(self) -> Any:
        return {gauge.limit.name: gauge.get_state() for gauge in self.scene.gauges}

    def set_state(self, state: Any) -> None:
        for gauge in self.scene.gauges:
            gauge.set_state(state[gauge.limit.name])
