"""Changing the widths of variables, layers and symbolic tensors, which keep their identity."""

import copy
import types
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.src.utils.python_utils import is_default

from keras_prunetrain.internals.classes import TRACKING
from keras_prunetrain.internals.copying import twin
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.native import SHAPES, TENSORS

# Where a stock layer keeps an argument under another name.
_ATTRIBUTES = {
    keras.layers.EinsumDense: {"output_shape": "partial_output_shape"},
    keras.layers.MultiHeadAttention: {"num_heads": "_num_heads", "output_shape": "_output_shape"},
    keras.layers.Normalization: {"mean": "input_mean", "variance": "input_variance"},
}
_PLAIN = (int, float, str, np.ndarray, np.generic, *TENSORS, *SHAPES, type(None))


class Narrowing(NamedTuple):
    """One axis of a tensor, with its old and its new length."""

    axis: int
    before: int
    after: int
    is_spatial: bool = False

    def of(self, shape: Sequence[Any]) -> tuple[Any, ...]:
        fits = len(shape) > self.axis and shape[self.axis] == self.before
        return tuple(self.after if fits and i == self.axis else n for i, n in enumerate(shape))


def own_storage(variable: Any, value: np.ndarray) -> None:
    """Gives a Keras variable new storage of any shape, under the present strategy."""
    variable._shape = value.shape
    variable._initialize(variable._convert_to_tensor(value, variable.dtype))


def give_value(variable: Any, value: np.ndarray, journal: Journal) -> None:
    """`own_storage`, but reversible."""
    journal.set(variable, _value=variable._value, _shape=variable._shape)
    own_storage(variable, value)


def narrow_tensor(tensor: Any, change: Narrowing, journal: Journal) -> None:
    journal.set(tensor, _shape=change.of(tensor.shape))
    source = getattr(tensor, "_keras_history", [None])[0]
    if isinstance(source, keras.layers.InputLayer):
        journal.set(source, _batch_shape=change.of(source.batch_shape))


def narrow_inputs(layer: Any, changes: Sequence[Narrowing | None], journal: Journal) -> None:
    """Updates what a layer checks its inputs against, and the shapes that it is saved with."""
    state = vars(layer)
    for name in ("_input_spec", "_manual_input_spec"):
        specs = keras.tree.flatten(state.get(name))
        if any(specs) and len(specs) == len(changes):
            narrowed = list(map(_narrow_spec, specs, changes))
            journal.set(layer, **{name: narrowed if len(specs) > 1 else narrowed[0]})
    if shapes := state.get("_build_shapes_dict"):
        left = iter(changes)

        def narrow(shape: Any) -> Any:
            change = next(left, None)
            return shape if change is None else change.of(shape)

        shapes = {
            name: shape if shape is None else keras.tree.map_shape_structure(narrow, _plain(shape))
            for name, shape in shapes.items()
        }
        journal.set(layer, _build_shapes_dict=shapes)


def _plain(shape: Any) -> Any:
    return tuple(shape) if isinstance(shape, SHAPES) else shape


def _narrow_spec(spec: Any, change: Narrowing | None) -> Any:
    if spec is None or change is None:
        return spec
    spec = copy.copy(spec)
    if spec.shape is not None:
        spec.shape = change.of(spec.shape)
    # An axis that is counted from the end is the channels'.
    meant = [a for a in spec.axes if a == change.axis or (a < 0 and not change.is_spatial)]
    spec.axes = {
        a: change.after if a in meant and n == change.before else n for a, n in spec.axes.items()
    }
    return spec


def set_arguments(operation: Any, changes: Mapping[str, Any], journal: Journal) -> None:
    """Changes constructor arguments that `operation` keeps as attributes."""
    names = next((x for kind, x in _ATTRIBUTES.items() if isinstance(operation, kind)), {})
    journal.set(operation, **{names.get(key, key): value for key, value in changes.items()})
    if (recorded := vars(operation).get("_auto_config")) is not None:
        updated = {key: changes.get(key, value) for key, value in recorded.config.items()}
        journal.set(operation, _auto_config=type(recorded)(**updated))


def adopt_state(layer: Any, donor: Any, journal: Journal) -> None:
    """Gives `layer` the numbers and shapes that a `donor` of its class worked out for itself."""
    common = vars(keras.Layer(name="common")).keys() - {"_auto_config", "_input_spec"}
    for name, value in vars(donor).items():
        leaves = keras.tree.flatten(value)
        special = name in ("_auto_config", "_input_spec")
        plain = special or (bool(leaves) and all(isinstance(leaf, _PLAIN) for leaf in leaves))
        if plain and name not in common and name not in TRACKING:
            journal.set(layer, **{name: value})


def refresh_statistics(layer: Any, journal: Journal) -> None:
    """`Normalization` computes with copies of its variables."""
    fresh = twin(layer)
    fresh.finalize_state()
    journal.set(layer, mean=fresh.mean, variance=fresh.variance)


def trace_output_shapes(layer: Any, journal: Journal) -> None:
    """A layer's own `compute_output_shape` would go on giving the widths that it was made with."""
    if not is_default(layer.compute_output_shape):
        spec = types.MethodType(keras.Operation.compute_output_spec, layer)
        shape = types.MethodType(_traced_shape, layer)
        journal.set(layer, compute_output_spec=spec, compute_output_shape=shape)


def _traced_shape(layer: Any, *shapes: Any, **named: Any) -> Any:
    inputs = keras.tree.map_shape_structure(keras.KerasTensor, [*shapes, *named.values()])
    return keras.tree.map_structure(lambda x: x.shape, layer.compute_output_spec(*inputs))


def depends_on_widths(layer: Any) -> bool:
    """Whether a layer has weights, or could have noted the width that it was built for."""
    if isinstance(layer, keras.layers.Lambda):
        return layer._output_shape is not None
    own = (layer.build, layer.compute_output_shape)
    return bool(layer.weights or layer.input_spec) or not all(map(is_default, own))
