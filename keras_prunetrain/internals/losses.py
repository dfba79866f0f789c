"""The parts of a compiled model's loss."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from keras.src.backend.common.masking import get_keras_mask, set_keras_mask
from keras.src.losses.loss import scale_loss_for_distribution

from keras_prunetrain.internals.journal import overridden

__all__ = ["get_keras_mask", "masked_like", "noting_output_losses", "set_keras_mask"]


@contextmanager
def noting_output_losses(model: Any) -> Iterator[list[Any]]:
    """In the block, each output's weighted loss goes to the list instead of its metric.

    A model with one output has none. Within a strategy's scope, each is one replica's share.
    """
    losses: list[Any] = []

    def note(weight: float | None, value: Any, **unused: Any) -> None:
        losses.append(scale_loss_for_distribution(value) * (1 if weight is None else weight))

    compiled = model._compile_loss
    with ExitStack() as stack:
        if compiled is not None and compiled.built:
            for metric, part in zip(compiled.metrics, compiled._flat_losses, strict=False):
                stack.enter_context(
                    overridden(metric, update_state=partial(note, part.loss_weights))
                )
        yield losses


def masked_like(original: Any, tensor: Any) -> Any:
    """`tensor`, with the mask of `original` if that has one."""
    if (mask := get_keras_mask(original)) is not None:
        set_keras_mask(tensor, mask)
    return tensor
