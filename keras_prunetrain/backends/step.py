"""What the training step adds to the model's own, on either backend."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from keras_prunetrain.backends.penalty import Penalty
from keras_prunetrain.graph.relus import repeated_relus
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.policy.switches import Switches


class StepInputs(NamedTuple):
    """The step's inputs besides the batch. They can change without a new trace.

    Attributes:
        coefficient: The penalty's.
        batch_size: The present global batch size.
        rate_scale: The learning rate's factor at that size.
        scores: Whether the gradients are scored.
        fades: Whether anything is fading or silenced.
        fade_end: The count of examples at which what is fading must be zero.
        fade_rate: The share of the whole fade that one example makes.
        masks: What is fading or silenced, from `Switches.masks`.
    """

    coefficient: Any = 0.0
    batch_size: Any = 1.0
    rate_scale: Any = 1.0
    scores: Any = False
    fades: Any = False
    fade_end: Any = 0.0
    fade_rate: Any = 0.0
    masks: Any = ()


def rate_scale_for(size: Any, base: int, inputs: StepInputs, ops: Any) -> Any:
    """A short batch gets a part of the rate's scale, by the power law through the full one."""
    growth = ops.log(ops.clip(size, base, inputs.batch_size) / base)
    return inputs.rate_scale ** (growth / ops.maximum(ops.log(inputs.batch_size / base), 1e-9))


@dataclass(frozen=True)
class Step:
    """What one trace of the step does, besides the model's own `train_step`.

    Attributes:
        model: The compiled model.
        penalty: The group lasso, if it acts in this step.
        switches: What is scored and faded, if anything is.
        traced_layers: The user's own layers whose code was traced.
        fast_layers: Layers that may be swapped for faster equivalents.
        base_size: The starting batch size, if the batch has grown or may grow under this trace.
        frozen: Trainable variables that this step leaves alone.
        overrides: Layers, each with the attributes that it has in this step.
    """

    model: Any
    penalty: Penalty | None
    switches: Switches | None
    traced_layers: list[Any]
    fast_layers: list[Any]
    base_size: int | None
    frozen: Sequence[Any] = ()
    overrides: Sequence[tuple[Any, dict[str, Any]]] = ()

    @contextmanager
    def patched(self, coefficient: Any, rate_scale: Any) -> Iterator[None]:
        """Puts the penalty, the overrides and the scaled rate on the model, while it is traced."""
        with ExitStack() as stack:
            for layer, attributes in self.overrides:
                stack.enter_context(overridden(layer, **attributes))
            for layer in repeated_relus(self.model) if self.fast_layers else ():
                stack.enter_context(overridden(layer, call=lambda inputs: inputs))
            for optimizer in optimizers.optimizers_of(self.model) if self.base_size else ():
                for updater in optimizers.updaters(optimizer):
                    scaled = optimizers.scaled_learning_rate(updater, rate_scale)
                    stack.enter_context(overridden(updater, **scaled))
            if self.penalty is not None:
                stack.enter_context(self.penalty.attached(coefficient))
            yield
