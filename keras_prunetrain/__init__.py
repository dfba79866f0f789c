"""PruneTrain for Keras 3: train CNNs faster by shrinking them while they train."""

from keras_prunetrain.internals.compatibility import explaining_missing_parts, require_backend

require_backend()
with explaining_missing_parts():
    from keras_prunetrain.backends import GroupLasso
    from keras_prunetrain.exporting.export_model import export_model
    from keras_prunetrain.graph.analysis import analyze
    from keras_prunetrain.graph.rules import register_rule
    from keras_prunetrain.instant.preview import preview
    from keras_prunetrain.instant.prune import prune
    from keras_prunetrain.models.catalog import build_model
    from keras_prunetrain.reporting.report import write_report
    from keras_prunetrain.saving import patches
    from keras_prunetrain.saving.weights import load_weights
    from keras_prunetrain.saving.widths import width_spec
    from keras_prunetrain.training.callback import PruneTrainCallback
    from keras_prunetrain.training.driver import fit

    patches.install()

__all__ = [
    "GroupLasso",
    "PruneTrainCallback",
    "analyze",
    "build_model",
    "export_model",
    "fit",
    "load_weights",
    "preview",
    "prune",
    "register_rule",
    "width_spec",
    "write_report",
]
