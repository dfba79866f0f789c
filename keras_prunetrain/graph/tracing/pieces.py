"""What there is to trace: a node of a Functional model, or a whole subclassed model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.graph.calls import ASSUMED_SIZE
from keras_prunetrain.graph.tracing.events import Trace
from keras_prunetrain.graph.tracing.tracer import Tracer
from keras_prunetrain.internals.nodes import graph_of, node_arguments
from keras_prunetrain.internals.tracing import without_training
from keras_prunetrain.internals.trainer import build_shapes, overrides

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
            shape = [None] if tf.TensorShape(x.shape).rank is None else list(x.shape)
            assumed = ASSUMED_SIZE if len(shape) <= 4 else ASSUMED_VOLUME_SIZE
            sizes = [assumed if n is None else n for n in shape[1:]]
            dtype = keras.backend.standardize_dtype(x.dtype).replace("float64", "float32")
            return tf.TensorSpec([batch_size, *sizes][: len(shape)], dtype)

        return cls(tf.nest.map_structure(spec, data))

    def noise(self) -> Any:
        """A batch like it: random floats, and zeros for the rest."""
        random = np.random.default_rng(0)
        return filled(
            self.data,
            [
                tf.cast(random.random(x.shape), x.dtype)
                if x.dtype.is_floating
                else tf.zeros(x.shape, x.dtype)
                for x in leaves(self.data)
            ],
        )

    @property
    def inputs(self) -> Any:
        return keras.utils.unpack_x_y_sample_weight(self.data)[0]

    @property
    def batch_size(self) -> int:
        return next((x.shape[0] for x in leaves(self.data) if x.shape.rank), 1)


def leaves(structure: Any) -> list[Any]:
    return [x for x in tf.nest.flatten(structure) if x is not None]


def filled(structure: Any, values: Sequence[Any]) -> Any:
    """The inverse of `leaves`."""
    left = iter(values)
    return tf.nest.map_structure(lambda x: None if x is None else next(left), structure)


def show(model: Any, example: Example) -> None:
    """Has the model remember what its data looks like."""
    vars(model)[_EXAMPLE] = example


def example_for(model: Any) -> Example:
    """What the model was last shown, or else what it was built for."""
    if (example := vars(model).get(_EXAMPLE)) is not None:
        return example
    if (graph := graph_of(model)) is not None:
        specs = keras.tree.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), graph.input)
        size = next((x.shape[0] for x in graph.inputs if x.ndim), None)
        return Example.of((specs,), size or ASSUMED_BATCH)
    if not (shapes := build_shapes(model)):
        raise ValueError(no_example(model))
    specs = keras.tree.map_shape_structure(lambda shape: tf.TensorSpec(shape), shapes)
    return Example.of((specs,))


@dataclass(eq=False)
class Piece:
    """Code that can be traced, on inputs of any shape.

    Attributes:
        code: From a tracer and the inputs to the outputs.
        is_step: Whether it is a `train_step` or `test_step`, rather than the network's `call`.
        applied: Each optimizer that it used, with the variables.
    """

    root: Any
    code: Callable[[Any, list[Any]], Any]
    specs: list[tf.TensorSpec]
    is_step: bool = False
    applied: list[tuple[Any, list[Any]]] = field(default_factory=list)

    def run(self, tracer: Tracer, specs: Sequence[tf.TensorSpec]) -> Trace:
        self.applied = []
        stubs = without_training(lambda o, variables: self.applied.append((o, list(variables))))
        with stubs if self.is_step else nullcontext():
            return tracer.run(partial(self.code, tracer), specs)


def node_pieces(node: Any, specs: list[tf.TensorSpec]) -> list[Piece]:
    """The node's call in inference and, if that may differ, in training."""

    def code(more: Mapping[str, Any], tracer: Tracer, inputs: list[Any]) -> Any:
        values = dict(zip(map(id, node.input_tensors), inputs, strict=True))
        return tracer.call_node(node, values, **more)

    args, kwargs = node_arguments(node, lambda x: x)
    modes: list[dict[str, Any]] = [{}]
    if isinstance(node.operation, keras.Layer) and kwargs.get("training") is None:
        modes = [{"training": False}, {"training": True}]
    return [Piece(node.operation, partial(code, mode), specs) for mode in modes]


def model_pieces(model: Any, example: Example) -> list[Piece]:
    """A subclassed model's `call` in both modes, and the steps that it has code of its own for."""

    def call(training: bool, tracer: Tracer, inputs: list[Any]) -> Any:
        return model(filled(example.inputs, inputs), training=training)

    def step(name: str, tracer: Tracer, inputs: list[Any]) -> Any:
        return getattr(model, name)(filled(example.data, inputs))

    modes = (False, True) if overrides(model, "call") else ()
    pieces = [Piece(model, partial(call, mode), leaves(example.inputs)) for mode in modes]
    names = [name for name in ("train_step", "test_step") if overrides(model, name)]
    if overrides(model, "compute_loss") and "train_step" not in names:
        names.insert(0, "train_step")
    for name in names if model.compiled else ():
        pieces.append(Piece(model, partial(step, name), leaves(example.data), is_step=True))
    return pieces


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
