"""What a move is, and what it has to work with."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.measuring.gauges import Gauge
from keras_prunetrain.policy.budget import Budget
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.reporting.recorder import Recorder
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.assigning import assigning

# From this cost on, a pass over a move's examples takes seconds on a CPU.
SLOW_MACS = 1e8


class RebuildFailed(Exception):
    """The engine has said why, and the policy has started over or halted."""


@dataclass(frozen=True)
class Scene:
    """One `fit`, as its moves see it.

    Attributes:
        is_pretrained: Whether the model had been trained when the callback first got it.
        gauges: Those of the limits that must be measured.
        analyze: Reads the model as it is now.
        replan: Call it after a change of the model's cost before the first step, with the seconds
            that this took and a line for the user, if there is anything to say.
        follow: Call it after putting other weights in during training.
        settle: Gives all replicas the same statistics. Call it before reading them.
        judge: Makes one for a later point of the run. It may lack a stream's examples.
        choose: Passes a plan through every move's `at_choice`.
        cut: Ends the present stage with a plan that the weights already silence, and rebuilds.
            Raises `RebuildFailed` if the model is left as it was.
    """

    architecture: Architecture
    settings: Settings
    spec: FitSpec
    policy: Budget
    recorder: Recorder
    is_pretrained: bool
    gauges: Sequence[Gauge]
    analyze: Callable[[], Prunable]
    replan: Callable[[float, str | None], None]
    follow: Callable[[], None]
    settle: Callable[[], None]
    judge: Callable[[], Judge]
    choose: Callable[[Plan], Plan]
    cut: Callable[[Plan], None]

    @property
    def model(self) -> Any:
        return self.architecture.model

    def announce(self, work: str) -> None:
        """Says what comes next, where that takes long enough for the user to wonder."""
        if self.policy.dense.macs >= SLOW_MACS:
            self.recorder.say(f"{work} ...")

    def assigning(
        self, values: Sequence[tuple[Any, Any]], undoes: bool = False
    ) -> AbstractContextManager[None]:
        return assigning(self.model, values, undoes)


class Move:
    """Overrides the events that it acts on. All workers go through them together.

    Attributes:
        name: What checkpoints know it by.
        otherwise: What a `Doubt` in `at_start` leaves undone, as the start of a line for the user.
        kept: Weights that it must have again after a resumption.
    """

    name: str
    otherwise = ""
    kept: Any = None

    def __init__(self, scene: Scene) -> None:
        self.scene, self.policy = scene, scene.policy

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        """Whether the `fit` has this move at all."""
        return scene.is_pretrained

    def at_start(self, judge: Judge) -> None:
        """Before the first step, but not in a resumed run. To back out, undo and raise `Doubt`."""

    def at_replan(self) -> None:
        """Once a move has changed the model's cost, and the policy has the new graph."""

    def before_steps(self, position: float) -> None:
        """Whenever steps are about to run after a pause. It may raise `Doubt` like `at_start`."""

    def at_choice(self, plan: Plan) -> Plan:
        """What is to fade, given that the policy proposes `plan`."""
        return plan

    def at_decision(self, position: float) -> None:
        """Before the first step, and whenever the steps pause, after any cut."""

    def at_end(self) -> str | None:
        """Once every callback has ended. Returns what the run fell short of, if it knows best."""
        return None

    def frozen(self) -> list[Any]:
        """Trainable variables that the step leaves alone now."""
        return []

    def overrides(self) -> list[tuple[Any, dict[str, Any]]]:
        """Layers, each with attributes that it has only in the step."""
        return []

    def get_state(self) -> Any:
        """As JSON."""
        return None

    def set_state(self, state: Any) -> None:
        pass
