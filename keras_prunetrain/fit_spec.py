"""What a `fit` is going to do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FitSpec:
    """The data and the length of one `fit`.

    Attributes:
        example: One replica's data, or its spec.
        batch_size: The global size of the incoming batches.
        epochs: The epochs that will run.
        steps: Incoming batches in an epoch, if known.
        may_stop_early: Whether `epochs` is only a ceiling.
        from_source: Whether the data can be asked for larger batches.
        validation: Gives the arguments of `evaluate` for all the validation data, if there is any.
        training: Keras's adapter for the training data, or a `Pool` of it, if either is to be had.
        first_epoch: The batches of the run's first epoch, if they can be read again at any time.
        is_all_data: Whether an epoch goes through all of it, and not only some `steps_per_epoch`.
        class_weight: As in Keras's `fit`.
        schedules: The functions of the `LearningRateScheduler` callbacks.
    """

    example: Any
    batch_size: int
    epochs: range
    steps: int | None
    may_stop_early: bool
    from_source: bool = False
    validation: Callable[[], dict[str, Any]] | None = None
    training: Any = None
    first_epoch: Iterable[Any] | None = None
    is_all_data: bool = True
    class_weight: dict[int, float] | None = None
    schedules: Sequence[Callable[..., Any]] = ()
