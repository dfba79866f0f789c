"""The tracks, their arms, and what one process is asked to run, whatever its framework."""

import math
import resource
import sys
import time
from dataclasses import dataclass
from typing import Any

WARM_UP = 0.1
# Rivals choose their knob on a seed that isn't reported, in runs this much shorter.
TUNING_SEED = 100
TUNING_SHARE = 0.3
# A rival may have this much more FLOPs than ours, as its widths are round numbers.
ALLOWANCE = 1.03
# Two arms that take turns have this many each.
TURNS = 13

# The importance, how the cut is shared among layers, and the share of the run that comes before it.
# "inner" leaves the residual streams whole.
_PRUNERS = (
    *("magnitude uniform 0.05", "magnitude uniform 0.2", "taylor uniform 0.1"),
    *("taylor global 0.1", "lamp global 0.1"),
    *("magnitude uniform inner 0.05", "taylor uniform inner 0.1", "taylor global inner 0.1"),
)
# Each rival, with the values of its knob.
_RIVALS = {
    "narrow": ("16", "8"),
    "shallow": ("first", "middle", "last", "strided"),
    "low_resolution": ("32", "2"),
    "solved": ("",),
    "solved_small": ("",),
    "head_only": ("",),
    "untrained": ("0.75",),
    "stock": ("",),
    "jax": ("",),
    "jax_ours": ("",),
    "torch": ("",),
    "torch_pruning": _PRUNERS,
}
# Dense from a fitted head, at the full and at a lower resolution. They take as many steps as we do.
SOLVED = ("solved", "solved_small")
# The fitted head with no training: dense, and after `prune` to the share in the knob.
UNTRAINED = ("head_only", "untrained")
# In fine-tuning, a knob that begins with this also freezes the first layers, as we do.
FROZEN = "frozen"


@dataclass(frozen=True)
class Work:
    """One network with its recipe. A pretrained one gets Adam and flips; others SGD, and shifts.

    With `equal_time` the rivals train for as long as we do, and else for as many steps.
    """

    network: str
    rivals: tuple[str, ...]
    epochs: int = 10
    examples: int = 50_000
    batch_size: int = 128
    image_size: int = 32
    learning_rate: float = 0.1
    target_flops: float = 0.35
    equal_time: bool = True

    @property
    def is_pretrained(self) -> bool:
        return self.network in ("pretrained", "text")

    @property
    def is_text(self) -> bool:
        return self.network == "text"

    def knobs(self, arm: str) -> list[str]:
        """The settings of a rival. With no residual blocks, "inner" would repeat the others."""
        if not self.equal_time:
            return list(_RIVALS[arm][:1])
        knobs = [knob for knob in _RIVALS[arm] if "shallow" in self.rivals or "inner" not in knob]
        if self.is_pretrained and arm not in (*SOLVED, *UNTRAINED):
            return [*knobs, *(f"{FROZEN} {knob}".strip() for knob in knobs)]
        # Its layers are so thin that multiples of 8 leave a seventh of the FLOPs unspent.
        return [*knobs, "4"] if (self.network, arm) == ("resnet20", "narrow") else knobs


_PEERS = ("stock", "narrow", "torch", "torch_pruning")
_ON_JAX = ("jax", "jax_ours")
_QUICK = (Work("small_vgg", _PEERS, epochs=1, learning_rate=0.05, equal_time=False),)
_FULL = (
    Work("vgg11", _PEERS, epochs=2, learning_rate=0.01, equal_time=False),
    Work("resnet32", _PEERS, epochs=2, learning_rate=0.05, equal_time=False),
)
TRACKS = {
    "jax": (
        Work("resnet20", _ON_JAX, epochs=1, target_flops=0.5, equal_time=False),
        Work("pretrained", _ON_JAX, 1, 10_000, 32, 96, 1e-3, target_flops=0.5, equal_time=False),
    ),
    "quick": _QUICK,
    "full": _FULL,
    "pytorch": (*_QUICK, *_FULL),
    "scratch": (
        Work("half_vgg11", ("narrow", "torch_pruning")),
        Work("resnet20", ("narrow", "shallow", "torch_pruning")),
    ),
    "finetune": (
        Work(
            "pretrained",
            (*SOLVED, *UNTRAINED, "shallow", "low_resolution", "torch_pruning"),
            epochs=3,
            examples=10_000,
            batch_size=64,
            image_size=96,
            learning_rate=1e-3,
            target_flops=0.5,
        ),
        Work("text", ("solved",), 1, 3200, 32, learning_rate=5e-5, target_flops=0.5),
    ),
}


@dataclass(frozen=True)
class Trial:
    """One arm with one seed.

    Attributes:
        data: An .npz file of the decoded images or the tokens.
        pretrained: The .keras file or the keras-hub preset to fine-tune, if any.
        flops: The share of the FLOPs to end with.
        steps: How many steps to take, unless `seconds` is given.
        seconds: How long to train, from the first trace to the last step.
        validate: Whether to score on training images that are held out, not on the test set.
    """

    work: Work
    arm: str
    knob: str
    seed: int
    precision: str
    data: str
    pretrained: str | None
    flops: float
    steps: int
    seconds: float | None = None
    validate: bool = False

    @property
    def is_frozen(self) -> bool:
        return self.knob.startswith(FROZEN)

    @property
    def setting(self) -> str:
        """The rest of the knob."""
        return self.knob.removeprefix(FROZEN).strip()


@dataclass(frozen=True)
class Outline:
    """A Keras network, for another framework.

    Attributes:
        calls: For each layer: its class, its name, those that feed it, its config and its weights.
        front: The names of the layers that we would freeze.
        seconds: The time that it took to fit the head, if the network is pretrained.
    """

    calls: list[Any]
    front: list[str]
    seconds: float


def peak_memory() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


class Clock:
    """Times a trial, and says how much of it is done: by steps, or by time if that is its limit.

    Args:
        trial: The one to time.
        imported: The process's peak memory once it had imported its framework.
        turns: A connection from `in_turns`. The waits for a turn aren't counted.
    """

    def __init__(self, trial: Trial, imported: int, turns: Any = None) -> None:
        self._trial, self._imported, self._turns = trial, imported, turns
        self._started, self._cpu_started = time.perf_counter(), time.process_time()
        self._ends: list[float] = []
        self._hand_over()

    def stepped(self) -> None:
        self._ends.append(time.perf_counter() - self._started)
        if len(self._ends) % math.ceil(self._trial.steps / TURNS) == 0:
            self._hand_over()

    def _hand_over(self) -> None:
        if self._turns is not None:
            started = time.perf_counter()
            self._turns.send(True)
            self._turns.recv()
            self.leave_out(time.perf_counter() - started, 0)

    def leave_out(self, seconds: float, cpu_seconds: float) -> None:
        self._started += seconds
        self._cpu_started += cpu_seconds

    @property
    def done(self) -> float:
        seconds, ends = self._trial.seconds, self._ends
        if seconds is None or not ends:
            return len(ends) / self._trial.steps
        # The first step has the tracing, which must not use up the warm-up.
        return (ends[-1] - ends[0]) / max(seconds - ends[0], 1e-9)

    @property
    def learning_rate(self) -> float:
        peak, done = self._trial.work.learning_rate, min(self.done, 1)
        if done < WARM_UP:
            return peak * done / WARM_UP
        return peak * (1 + math.cos(math.pi * (done - WARM_UP) / (1 - WARM_UP))) / 2

    def figures(self) -> dict[str, float]:
        gaps = sorted(b - a for a, b in zip(self._ends, self._ends[1:], strict=False)) or [0.0]
        return {
            "seconds": time.perf_counter() - self._started,
            "cpu_seconds": time.process_time() - self._cpu_started,
            "steps": len(self._ends),
            "peak_memory": peak_memory(),
            "own_memory": peak_memory() - self._imported,
            "step_seconds": gaps[len(gaps) // 2],
        }
