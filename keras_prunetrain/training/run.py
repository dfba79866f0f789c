"""What one callback keeps of one model, from `fit` to `fit`."""

import warnings
from typing import Any

import keras

from keras_prunetrain.backends import compare_speed, worker_index
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.example import example_for, leaves
from keras_prunetrain.graph.trained import has_been_trained
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import compile_arguments, overrides
from keras_prunetrain.measuring.bench import Bench
from keras_prunetrain.measuring.gauges import limits_for
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.budget import Budget
from keras_prunetrain.policy.paper_rule import PaperRule
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.rounds import Rounds
from keras_prunetrain.policy.timeline import Timeline
from keras_prunetrain.reporting.recorder import Recorder
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.copies import copy_model


class Run:
    """The budget's baseline, the penalty's coefficient and the log, which outlast one `fit`.

    The baseline is the model as the callback first got it, here called the dense one.

    Attributes:
        start: The record of the dense model's architecture.
        began_trained: Whether that model had been trained before.
        coefficient: The penalty's, once the first step has set it.
        bench: What measures the networks that the model could become.
        gauges: What sets the limits that must be measured.
    """

    def __init__(
        self, architecture: Architecture, graph: Prunable, settings: Settings, runtime: Runtime
    ) -> None:
        self.architecture = architecture
        self.start = self._logged = architecture.record
        self.dense = Cost.of(graph)
        guess = has_been_trained(graph)
        self.began_trained = guess if settings.pretrained is None else bool(settings.pretrained)
        self.coefficient: float | None = None
        # The kernels and the loss that the coefficient was calibrated for.
        self._calibrated: tuple[set[int], Any] | None = None
        verbose = settings.verbose and worker_index(strategy_of(graph.model)) == 0
        self.recorder = Recorder(graph, architecture.origins, settings.to_json(), verbose)
        self._settings = settings
        times = settings.target_latency is not None
        self.bench = Bench(graph.model, runtime, self.dense_copy, times)
        self._limits, self.gauges = limits_for(settings, self.dense, self.bench)

    def dense_copy(self) -> Any | None:
        """Its weights are zero where the model has lost them. `None` if nothing has changed."""
        if self.architecture.record == self.start:
            return None
        with self.architecture.visiting(self.start):
            copy = copy_model(self.architecture.model)
        return copy

    def policy_for(self, graph: Prunable, spec: FitSpec) -> Policy:
        """The policy of one `fit`."""
        settings, share = self._settings, self._settings.target_flops
        is_known = spec.steps is not None
        timeline = Timeline.plan(
            settings, spec.epochs, self.epochs_done, is_known, spec.may_stop_early
        )
        has_learnt = self.began_trained or self.epochs_done + settings.dense_epochs > 0
        shared = graph, settings, timeline, self.dense
        policy: Policy
        if not settings.has_budget:
            policy = PaperRule(*shared)
        elif settings.max_drop is None:
            policy = Budget(*shared, share, has_learnt, self._limits)
        elif has_learnt:
            length = spec.epochs, spec.steps, spec.may_stop_early
            policy = Rounds(*shared, self._limits, *length)
        else:
            raise ValueError(
                "`max_drop` needs a model that already does the task, and this one is untrained. "
                "Train it first, start from a pretrained one, or use another budget. If it is "
                "trained, pass `pretrained=True`."
            )
        if self.start.plans and policy.prunes and not self.epochs_done:
            self.recorder.log["earlier_flops_ratio"] = self.start.flops_share
            warnings.warn(_pruned_before(self.start.flops_share, share), stacklevel=2)
        return policy

    def check_calibration(self) -> None:
        """Drops the coefficient if more kernels train now, or the loss is another one.

        It is the ratio of the loss to their norms, and would be far off.
        """
        model = self.architecture.model
        given = compile_arguments(model) if model.compiled else {}
        parts = keras.tree.flatten([given.get("loss"), given.get("loss_weights")])
        loss = [getattr(part, "name", part) for part in parts]
        kernels, known = {id(v) for v in model.trainable_weights if v.ndim > 1}, self._calibrated
        if known is None or loss != known[1] or not kernels <= known[0]:
            self.coefficient = self.coefficient if known is None else None
            self._calibrated = kernels, loss

    @property
    def epochs_done(self) -> int:
        return len(self.recorder.log["epochs"])

    def log_change(
        self, cost: Cost, position: float | None, seconds: float = 0.0, line: str | None = None
    ) -> None:
        """Brings the log up to the model's architecture. Between fits there is no `position`."""
        if self._logged != self.architecture.record:
            self._logged = self.architecture.record
            self.recorder.rebuilt(position, seconds, cost, self.architecture.origins, line)

    def complete_log(self) -> dict[str, Any]:
        """The log of the model as it is now, with inference speed measured if it hasn't been."""
        architecture, log = self.architecture, self.recorder.log
        model, inputs = architecture.model, example_for(architecture.model).inputs
        if self._logged != architecture.record:
            shapes = [tuple(spec.shape) for spec in leaves(inputs)]
            self.log_change(Cost.of(Prunable(model, (), shapes)), None)
        if measured := {gauge.limit.name: gauge.budget for gauge in self.gauges}:
            log["measured_budgets"] = measured
        if log["inference"] is None and overrides(model, "call"):
            dense, pruned = map(
                self.bench.runtime.for_inference, (self.dense_copy() or model, model)
            )
            log["inference"] = compare_speed(dense, pruned, inputs)
        return log

    def get_state(self) -> dict[str, Any]:
        return {"coefficient": self.coefficient, "recorder": self.recorder.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.coefficient, self._logged = state["coefficient"], self.architecture.record
        self.recorder.set_state(state["recorder"], self.architecture.origins)


def _pruned_before(share: float | None, target: float | None) -> str:
    message = "This model is already pruned"
    message += "." if share is None else f", to {share:.1%} of the original's FLOPs."
    if target is not None:
        message += f" A new callback applies target_flops={target:g} to it as it is now"
        message += "." if share is None else f", which is {share * target:.1%} of the original's."
    return f"{message} To go on at its present size, pass the earlier callback again, or none."
