"""What a model's data looks like, for tracing its code and for trying it out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.calls import ASSUMED_SIZE
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.trainer import build_shapes

# Where a model keeps its `Example`.
_EXAMPLE = "_prunetrain_example"
# Traces have a fixed batch size, so that every shape is known. This one, if nothing says which.
ASSUMED_BATCH = 2
# An example may really be run, and a volume of `ASSUMED_SIZE` would be huge.
ASSUMED_VOLUME_SIZE = 32


@dataclass(frozen=True)
class Example:
    """The specs of a batch as `train_step` gets it, with nothing left unknown."""

    data: Any

    @classmethod
    def of(cls, data: Any, batch_size: int = ASSUMED_BATCH) -> "Example":
        def spec(x: Any) -> Any:
            if x is None:
                return None
            shape = [None] if getattr(x.shape, "rank", 0) is None else list(x.shape)
            assumed = ASSUMED_SIZE if len(shape) <= 4 else ASSUMED_VOLUME_SIZE
            sizes = [assumed if n is None else n for n in shape[1:]]
            dtype = keras.backend.standardize_dtype(x.dtype).replace("float64", "float32")
            return keras.KerasTensor([batch_size, *sizes][: len(shape)], dtype)

        return cls(keras.tree.map_structure(spec, data))

    def noise(self) -> Any:
        """A batch like it: random floats, and zeros for the rest."""
        random = np.random.default_rng(0)
        values = [
            keras.ops.cast(random.random(x.shape), x.dtype)
            if "float" in x.dtype
            else keras.ops.zeros(x.shape, x.dtype)
            for x in leaves(self.data)
        ]
        return filled(self.data, values)

    @property
    def inputs(self) -> Any:
        return keras.utils.unpack_x_y_sample_weight(self.data)[0]

    @property
    def batch_size(self) -> int:
        return next((x.shape[0] for x in leaves(self.data) if x.shape), 1)


def leaves(structure: Any) -> list[Any]:
    return [x for x in keras.tree.flatten(structure) if x is not None]


def filled(structure: Any, values: Sequence[Any]) -> Any:
    """The inverse of `leaves`."""
    left = iter(values)
    return keras.tree.map_structure(lambda x: None if x is None else next(left), structure)


def remember_example(model: Any, example: Example) -> None:
    vars(model)[_EXAMPLE] = example


def example_for(model: Any) -> Example:
    """The model's latest data, or else what it was built for."""
    if (example := vars(model).get(_EXAMPLE)) is not None:
        return example
    if (graph := graph_of(model)) is not None:
        size = next((x.shape[0] for x in graph.inputs if x.ndim), None)
        specs = keras.tree.map_structure(partial(_with_length, model), graph.input)
        return Example.of((specs,), size or ASSUMED_BATCH)
    if not (shapes := build_shapes(model)):
        raise ValueError(no_example(model))
    specs = keras.tree.map_shape_structure(keras.KerasTensor, shapes)
    return Example.of((specs,))


def is_open_text(x: Any) -> bool:
    """Whether a model's input is a sequence of tokens, or its mask, of any length."""
    return x is not None and tuple(x.shape[1:]) == (None,) and "float" not in x.dtype


def _with_length(model: Any, x: Any) -> Any:
    """A text model has no positions past its longest sequence. keras-hub's say what that is."""
    if not is_open_text(x):
        return x
    longest = getattr(getattr(model, "backbone", model), "max_sequence_length", None)
    length = getattr(getattr(model, "preprocessor", None), "sequence_length", None)
    return keras.KerasTensor((None, length or min(longest or ASSUMED_SIZE, ASSUMED_SIZE)), x.dtype)


def no_example(model: Any) -> str:
    if isinstance(model, keras.Sequential):
        return (
            f"The Sequential model '{model.name}' has no input shape yet. Start it with "
            "`keras.Input(shape)`, or call `model.build(batch_shape)`."
        )
    return (
        f"Keras has no input shape for '{model.name}'. Call it on a batch first, or pass one as "
        "`analyze(model, data=batch)`. If it has a `train_step` and no `call`, compile it before."
    )
