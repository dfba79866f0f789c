"""From what the policy wants to what the step does."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

from keras_prunetrain.backends.penalty import Penalty
from keras_prunetrain.backends.step import Step, StepInputs
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.batch_size import BatchSize
from keras_prunetrain.policy.progress import Progress


class BaseStepper(ABC):
    """Runs the training steps from one decision to the next.

    Attributes:
        logs: Those of the last step.
        expected: The examples so far in this epoch, as far as the host knows without asking.
        times: For each call since the list was emptied: its seconds, and its steps.
    """

    def __init__(self, model: Any, size: BatchSize) -> None:
        self._model, self._size = model, size
        self._traced_for: Any = None
        self.logs: Any = {}
        self.times: list[tuple[float, int]] = []

    def prepare(
        self,
        policy: Policy,
        progress: Progress,
        coefficient: float,
        setup: Any,
        frozen: list[Any],
        overrides: list[Any],
    ) -> None:
        """Sets the step up for what `policy` wants now. Another `setup` outdates the trace.

        `frozen` and `overrides` are as in `Step`.
        """
        graph, size, position = policy.graph, self._size, progress.position
        self._scores = policy.totals
        penalized = policy.is_penalized(position)
        switches, base = policy.switches, size.base if size.may_grow else None
        key = graph, penalized, switches, base, setup, len(frozen), len(overrides)
        if key != self._traced_for:
            layers = graph.layers if policy.settings.fast_step else []
            penalty, traced = Penalty(graph) if penalized else None, graph.flat.traced_layers
            self._use(Step(self._model, penalty, switches, traced, layers, base, frozen, overrides))
            self._traced_for = key
        stage, fading, end, left = policy.stage, policy.fading, 0.0, 0.0
        if stage is not None and fading is not None:
            end, left = stage.end, stage.left_to_fade(position)
        inputs = StepInputs(
            coefficient=coefficient,
            batch_size=size.current,
            rate_scale=size.rate_scale,
            scores=stage is not None and fading is None and position >= stage.start,
            fades=fading is not None or bool(policy.silenced),
            fade_end=(fade_end := min(progress.examples_at(end), 1e18)),
            fade_rate=left / max(fade_end - progress.examples, 1),
            masks=switches.masks(policy.silenced, fading or policy.silenced) if switches else (),
        )
        self._load(inputs, progress)
        self.expected = float(progress.examples)

    @abstractmethod
    def _use(self, step: Step) -> None:
        """Drops the traces of the step before."""

    @abstractmethod
    def _load(self, inputs: StepInputs, progress: Progress) -> None:
        """Takes `inputs` for the next steps, and counts and scores on from the host's figures."""

    @abstractmethod
    def read(self, progress: Progress) -> None:
        """Brings `progress`, and the policy's scores, up to the device."""

    @abstractmethod
    def trace(self) -> None:
        """Traces the step now, for batches like the last."""

    @abstractmethod
    def run(self, until: float, singly: bool) -> bool:
        """Takes one step or more, up to `until` examples. Returns whether there was a batch."""

    def _warn_of_retreat(self, error: Exception, is_full: bool, failed: int) -> None:
        problem = "Out of memory" if is_full else f"The step failed with {type(error).__name__}"
        warnings.warn(
            f"{problem} at batch size {failed}; going back to {self._size.current}.", stacklevel=2
        )
