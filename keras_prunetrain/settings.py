"""The options of a run, checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.amounts import parse_drop, parse_latency, parse_size
from keras_prunetrain.checks import check_integer, check_number

LR_SCALINGS = ("auto", "linear", "sqrt", "none")
DEFAULT_FLOPS = 0.5
# Each with the function that reads it.
OTHER_BUDGETS: dict[str, Callable[[Any], Any]] = {
    "target_size": parse_size,
    "target_latency": parse_latency,
    "max_drop": parse_drop,
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `PruneTrainCallback`, which documents them, and their only defaults."""

    penalty_ratio: float = 0.2
    target_flops: Any = "auto"
    target_size: float | str | None = None
    target_latency: float | str | None = None
    max_drop: float | str | None = None
    interval: float | None = None
    threshold: float = 1e-4
    round_to: int = 8
    exclude: Sequence[str] = ()
    grow_batch: bool = True
    max_batch_size: int | None = None
    memory_limit: float | None = None
    lr_scaling: str | Callable[[float], float] = "auto"
    fast_step: bool = True
    dense_epochs: int = 0
    prune_epoch: int | None = None
    finetune_epochs: int = 0
    pretrained: bool | None = None
    lower_resolution: bool = True
    verbose: bool = True

    def __post_init__(self) -> None:
        check_number("penalty_ratio", self.penalty_ratio, 0, 1)
        check_number("threshold", self.threshold, 0)
        check_integer("round_to", self.round_to, 1)
        check_integer("dense_epochs", self.dense_epochs, 0)
        check_integer("finetune_epochs", self.finetune_epochs, 0)
        self._check_budgets()
        for name in ("interval", "memory_limit"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, ends="()")
        for name in ("max_batch_size", "prune_epoch"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if not callable(self.lr_scaling) and self.lr_scaling not in LR_SCALINGS:
            raise ValueError(
                f"`lr_scaling` must be one of {', '.join(LR_SCALINGS)}, or a function from the "
                f"batch's growth to the learning rate's. Received: {self.lr_scaling!r}"
            )
        if self.pretrained not in (None, True, False):
            raise ValueError(
                f"`pretrained` must be True, False or None. Received: {self.pretrained!r}"
            )
        if not all(isinstance(name, str) for name in self.exclude):
            raise ValueError(f"`exclude` must be a list of layer names. Received: {self.exclude!r}")

    def _check_budgets(self) -> None:
        others = {name: getattr(self, name) for name in OTHER_BUDGETS}
        for name, value in others.items():
            if value is not None:
                OTHER_BUDGETS[name](value)
        if self.target_flops == "auto":
            is_alone = all(value is None for value in others.values())
            object.__setattr__(self, "target_flops", DEFAULT_FLOPS if is_alone else None)
        if self.target_flops is not None:
            check_number("target_flops", self.target_flops, 0, 1, "(]")
        if self.max_drop is not None and self.prune_epoch is not None:
            raise ValueError("`max_drop` needs many rebuilds, and `prune_epoch` allows only one.")

    @property
    def has_budget(self) -> bool:
        return any(getattr(self, name) is not None for name in ("target_flops", *OTHER_BUDGETS))

    def to_json(self) -> dict[str, Any]:
        """The settings that shape a run."""
        values = {k: v.item() if isinstance(v, np.generic) else v for k, v in vars(self).items()}
        del values["verbose"]
        scaling = "custom" if callable(self.lr_scaling) else self.lr_scaling
        return {**values, "exclude": list(self.exclude), "lr_scaling": scaling}
