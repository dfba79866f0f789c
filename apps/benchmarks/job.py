"""What one process of the benchmark is asked to do, and the suites that are made of such jobs."""

import resource
import sys
from dataclasses import dataclass

ALL_ARMS = ("stock", "fast", "ours", "narrow", "narrow_same_time", "torch", "torch_pruning")
# These match the FLOPs or the time of other arms, which must have run before them.
NEEDS = {
    "narrow": ("ours",),
    "narrow_same_time": ("ours", "narrow"),
    "torch_pruning": ("ours",),
}
# The rate rises from zero over this share of the steps, and VGG11's is lower. Otherwise its loss
# spikes at the start, and a short run's accuracy mostly shows how soon it recovered.
WARM_UP = 0.1
LEARNING_RATES = {"vgg11": 0.01}


@dataclass(frozen=True)
class Job:
    """One arm on one network with one seed. `epochs` may be a fraction."""

    network: str
    arm: str
    seed: int
    data: str
    epochs: float
    batch_size: int
    target_flops: float
    precision: str
    augment: str
    validation_fraction: float

    @property
    def learning_rate(self) -> float:
        return LEARNING_RATES.get(self.network, 0.05)


@dataclass(frozen=True)
class Suite:
    networks: tuple[str, ...]
    arms: tuple[str, ...]
    epochs: float
    batch_size: int = 128
    target_flops: float = 0.35
    precision: str = "auto"
    augment: str = "crop_flip"


SUITES = {
    "full": Suite(("vgg11", "resnet32"), ALL_ARMS, epochs=2),
    "quick": Suite(("small_vgg",), ALL_ARMS, epochs=1),
    # The callback with its defaults, on networks as a user would write them.
    "callback": Suite(
        ("plain_adam", "plain_sgd"), ("stock", "callback"), 5, 128, 0.5, "float32", "none"
    ),
    "growth": Suite(
        ("plain_sgd",),
        ("batch_32", "batch_64", "batch_256"),
        3,
        32,
        0.5,
        "float32",
        "none",
    ),
}


def peak_memory() -> int:
    """This process's peak resident bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
