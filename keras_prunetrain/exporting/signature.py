"""The names, types and sizes of an exported file's inputs and outputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.nodes import graph_of

# The names that Keras makes up for an input.
_UNNAMED = re.compile(r"(input_layer|keras_tensor)(_\d+)?(CLONE)*")


@dataclass(frozen=True)
class Signature:
    """`specs` are `tf.TensorSpec`s with names, in the structure of the model's inputs."""

    specs: Any

    @classmethod
    def of(cls, model: Any, batches: Sequence[Any]) -> "Signature":
        """`batches` have the structure of the inputs. They tell what the model itself doesn't."""
        first, graph = batches[0], None if model is None else graph_of(model)
        paths = [path for path, x in keras.tree.flatten_with_path(first) if x is not None]
        own = {} if graph is None else dict(keras.tree.flatten_with_path(model_inputs(model)))
        specs = []
        for place, (path, *values) in enumerate(zip(paths, *map(leaves, batches), strict=True)):
            sizes = zip(*(x.shape[1:] for x in values), strict=True)
            shape = [n[0] if len(set(n)) == 1 else None for n in sizes]
            name = "images" if len(paths) == 1 and len(shape) == 3 else f"input_{place}"
            name = "_".join(map(str, path)) if any(isinstance(x, str) for x in path) else name
            if path in own:
                shape = list(own[path].shape[1:])
                name = name if _UNNAMED.fullmatch(own[path].name) else own[path].name
            specs.append(tf.TensorSpec([None, *shape], tf.as_dtype(values[0].dtype), name))
        return cls(filled(first, specs))

    def by_name(self, inputs: Any) -> dict[str, np.ndarray]:
        pairs = zip(leaves(self.specs), leaves(inputs), strict=True)
        return {spec.name: np.asarray(x) for spec, x in pairs}

    def takes(self, inputs: Any) -> bool:
        """Whether the examples of this batch have sizes that the file allows."""
        pairs = zip(leaves(self.specs), leaves(inputs), strict=True)
        return all(spec.shape[1:].is_compatible_with(x.shape[1:]) for spec, x in pairs)

    def fixed(self, batch_size: int | None, like: Any = None) -> "Signature":
        """With that batch size, and the other sizes of the inputs `like`, if they are given."""
        pairs = zip(leaves(self.specs), leaves(self.specs if like is None else like), strict=True)
        specs = [tf.TensorSpec([batch_size, *x.shape[1:]], own.dtype, own.name) for own, x in pairs]
        return Signature(filled(self.specs, specs))

    def __str__(self) -> str:
        sizes = ((x.name, (str(n or "any") for n in x.shape)) for x in leaves(self.specs))
        return ", ".join(f"{name} of {' x '.join(shape)}" for name, shape in sizes)


def model_inputs(model: Any) -> Any:
    """The symbolic inputs of a Functional or a Sequential model, in their structure."""
    graph: Any = graph_of(model)
    return graph.input


def named_outputs(outputs: Any) -> dict[str, Any]:
    """As a SavedModel's signature names them, in the order of `leaves`."""
    paths = [(path, x) for path, x in keras.tree.flatten_with_path(outputs) if x is not None]
    if isinstance(outputs, dict):
        return {"_".join(map(str, path)): x for path, x in paths}
    return {f"output_{place}": x for place, (_, x) in enumerate(paths)}
