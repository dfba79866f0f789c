"""PruneTrain for Keras 3: train CNNs faster by shrinking them while they train."""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from keras_prunetrain.graph.analysis import analyze
    from keras_prunetrain.graph.rules import register_rule
    from keras_prunetrain.models.catalog import build_model
    from keras_prunetrain.reporting.report import write_report
    from keras_prunetrain.sparsity.group_lasso import GroupLasso
    from keras_prunetrain.surgery.prune import prune
    from keras_prunetrain.surgery.weights import load_weights
    from keras_prunetrain.surgery.widths import width_spec
    from keras_prunetrain.training.callback import PruneTrainCallback
    from keras_prunetrain.training.driver import fit

__all__ = [
    "GroupLasso",
    "PruneTrainCallback",
    "analyze",
    "build_model",
    "fit",
    "load_weights",
    "prune",
    "register_rule",
    "width_spec",
    "write_report",
]

# Loaded on first use, so that the command can configure TensorFlow before it is imported.
_MODULES = {
    "GroupLasso": "sparsity.group_lasso",
    "PruneTrainCallback": "training.callback",
    "analyze": "graph.analysis",
    "build_model": "models.catalog",
    "fit": "training.driver",
    "load_weights": "surgery.weights",
    "prune": "surgery.prune",
    "register_rule": "graph.rules",
    "width_spec": "surgery.widths",
    "write_report": "reporting.report",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    except ImportError as error:
        if not (error.name or "").startswith("keras.src"):
            raise
        from keras_prunetrain.internals.compatibility import unsupported_keras

        raise unsupported_keras(f"a part of {error.name}") from error


@wrapt.when_imported("keras")
def _register(keras: Any) -> None:
    """Keras finds our classes in a saved model only once their modules have been imported."""
    for module in (_MODULES["GroupLasso"], "surgery.hooks"):
        importlib.import_module(f"{__name__}.{module}")


def __dir__() -> list[str]:
    return list(__all__)
