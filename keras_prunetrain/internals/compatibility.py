"""One check, before any work, that this Keras has the private attributes that we rely on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

_NEEDED = {
    "layer": "_layers _tracker _inbound_nodes _build_shapes_dict _flatten_layers _input_spec",
    "model": "_symbolic_build train_function test_function predict_function",
    "variable": "_value _shape _initialize _convert_to_tensor _path _autocast _trainable",
    "optimizer": "_variables _trainable_variables _trainable_variables_indices _iterations "
    "_learning_rate _get_current_learning_rate _var_key",
    "graph": "_nodes _nodes_by_depth _operations _operations_by_depth",
    "tensor": "_shape _keras_history",
}
_BY_BACKEND = {
    "tensorflow": {
        "model": "_maybe_symbolic_build",
        "optimizer": "_distribution_strategy _backend_update_step _get_variable_index",
    },
    "jax": {"model": "_purge_model_variables"},
}


def require_backend() -> None:
    if (backend := keras.backend.backend()) not in _BY_BACKEND:
        raise RuntimeError(
            "keras-prunetrain works on Keras's TensorFlow and JAX backends. Set KERAS_BACKEND to "
            f"tensorflow or jax before Keras is imported. Received: the {backend} backend"
        )


def require_tensorflow(feature: str, instead: str) -> None:
    if (backend := keras.backend.backend()) != "tensorflow":
        raise RuntimeError(
            f"{feature} needs Keras's TensorFlow backend, and this is {backend}. Set "
            f"KERAS_BACKEND=tensorflow before Keras is imported, or {instead}."
        )


def require_support(model: Any) -> None:
    """Raises unless we can work on `model` with the installed Keras."""
    if not isinstance(model, keras.Model):
        return
    graph = getattr(model, "_functional", None) if isinstance(model, keras.Sequential) else model
    graph = graph if isinstance(graph, keras.Function) else None
    samples = {
        "layer": model,
        "model": model,
        "variable": next(iter(model.variables), None),
        "optimizer": getattr(model, "optimizer", None),
        "graph": graph,
        "tensor": graph and graph.outputs[0],
    }
    missing = [
        f"{type(sample).__name__}.{name}"
        for kind, sample in samples.items()
        if sample is not None
        for name in f"{_NEEDED[kind]} {_BY_BACKEND[keras.backend.backend()].get(kind, '')}".split()
        if not hasattr(sample, name)
    ]
    if missing:
        raise unsupported_keras(", ".join(missing))


@contextmanager
def explaining_missing_parts() -> Iterator[None]:
    """For a block that imports Keras's private modules."""
    try:
        yield
    except ImportError as error:
        if not (error.name or "").startswith("keras.src"):
            raise
        raise unsupported_keras(f"a part of {error.name}") from error


def unsupported_keras(missing: str) -> RuntimeError:
    return RuntimeError(
        f"keras-prunetrain can't work with Keras {keras.version()}, which lacks {missing}. "
        'Upgrade keras-prunetrain, or install a Keras that it knows: pip install "keras<3.17"'
    )
