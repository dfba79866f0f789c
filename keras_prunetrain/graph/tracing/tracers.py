"""What the graph needs from a backend, to look into the user's own code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras

from keras_prunetrain.graph.example import Example, leaves, remember_example
from keras_prunetrain.internals.nodes import graph_of


class CodeTracer(NamedTuple):
    """A piece is code that can be traced: `piece.trace(variables)` gives a `Trace`.

    Attributes:
        build: Creates the weights of a subclassed model, from an `Example`.
        node_pieces: The pieces of one call in a Functional model, for its inputs' specs.
        model_pieces: Those of a subclassed model, for an `Example`.
        first_departure: Traces a piece at other widths, and says where it first goes otherwise.
    """

    build: Callable[[Any, Example], None]
    node_pieces: Callable[[Any, list[Any]], list[Any]]
    model_pieces: Callable[[Any, Example], list[Any]]
    first_departure: Callable[..., int | None]


# By the name of Keras's backend. Filled in by `backends`.
TRACERS: dict[str, CodeTracer] = {}


def code_tracer() -> CodeTracer:
    if (tracer := TRACERS.get(keras.backend.backend())) is None:
        raise NotImplementedError("only Keras's TensorFlow backend can look into a layer's code")
    return tracer


def build_for_data(model: Any, data: Any, batch_size: int | None = None) -> None:
    """Gives `model` all its weights for `data`, a batch or its spec, and remembers the shapes."""
    size = batch_size or next((x.shape[0] for x in leaves(data) if len(x.shape)), 1)
    remember_example(model, example := Example.of(data, size))
    if graph_of(model) is None:
        code_tracer().build(model, example)
