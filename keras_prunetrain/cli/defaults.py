"""Filling in the flags that the user left open, from the model and the amount of data."""

import math
from dataclasses import dataclass
from typing import Any

# The recipe of the paper's authors, at the size of the bundled sample.
PAPER = {
    "optimizer": "sgd",
    "schedule": "step",
    "warmup": 0.0,
    "label_smoothing": 0.0,
    "epochs": 5,
    "batch_size": 64,
    "learning_rate": 0.05,
    "momentum": 0.9,
    "weight_decay": 5e-4,
    "augment": "none",
}
# A small data set gets more epochs, towards this many steps.
LEAST_STEPS = {"scratch": 400, "pretrained": 1200}
EPOCH_RANGE = (5, 30)
# Shifts need this many epochs to repay what they cost in fitting.
EPOCHS_FOR_CROPS = 12
LEAST_VALIDATED = 1000


@dataclass(frozen=True)
class Situation:
    """What the defaults depend on."""

    examples: int
    is_colour: bool
    params: int
    is_pretrained: bool
    replicas: int


def follows_paper(flags: Any) -> bool:
    return bool(flags.recipe == "paper")


def settle(flags: Any, situation: Situation) -> None:
    """Gives every flag of the recipe that is still `None` or `auto` a value."""

    def default(name: str, value: Any) -> None:
        if getattr(flags, name) in (None, "auto"):
            setattr(flags, name, value)

    if follows_paper(flags):
        for name, value in PAPER.items():
            # The paper's rate and decay are SGD's; at that rate AdamW diverges.
            if flags.optimizer == "adamw" and name in ("learning_rate", "weight_decay"):
                continue
            default(name, value)
    default("optimizer", "adamw")
    default("schedule", "step" if flags.lr_decay_epochs else "cosine")
    default("warmup", 0.1)
    default("label_smoothing", 0.1)
    default("momentum", 0.9)
    default("batch_size", _batch_size(situation))
    steps = math.ceil(situation.examples / flags.batch_size)
    wanted = LEAST_STEPS["pretrained" if situation.is_pretrained else "scratch"]
    default("epochs", min(max(math.ceil(wanted / steps), EPOCH_RANGE[0]), EPOCH_RANGE[1]))
    # Grey images are often digits or text, which a mirror would change.
    moves = "crop_flip" if flags.epochs >= EPOCHS_FOR_CROPS else "flip"
    default("augment", moves if situation.is_colour else "none")
    if flags.optimizer == "sgd":
        default("learning_rate", 0.01 if situation.is_pretrained else 0.05)
        default("weight_decay", 5e-4)
    else:
        default("learning_rate", _adam_rate(situation, flags.batch_size))
        default("weight_decay", 0.05)


def _batch_size(situation: Situation) -> int:
    size = 16 if situation.examples < 500 else 32 if situation.examples < 4000 else 64
    return math.ceil(size / situation.replicas) * situation.replicas


def _adam_rate(situation: Situation, batch_size: int) -> float:
    """Narrow networks take a higher rate than wide ones."""
    rate = (
        1e-3 if situation.is_pretrained else min(6e-3, max(1e-3, 3 / math.sqrt(situation.params)))
    )
    return float(f"{rate * math.sqrt(batch_size / 64):.2g}")


def validation_limit(flags: Any, examples: int, held_out: int) -> int | None:
    """How many held-out images do before the last epoch, if all would cost too much of its time."""
    limit = max(LEAST_VALIDATED, examples // 2)
    needs_all = follows_paper(flags) or flags.max_drop is not None
    return None if needs_all or held_out <= limit else limit


def describe(flags: Any) -> str:
    optimizer = {"sgd": "SGD", "adamw": "AdamW"}[flags.optimizer]
    epochs = f"{flags.epochs} epoch{'s' * (flags.epochs != 1)}"
    return (
        f"Recipe: {epochs} at batch {flags.batch_size}, {optimizer} at "
        f"{flags.learning_rate:g} with {flags.schedule} decay, augmentation: {flags.augment}"
    )
