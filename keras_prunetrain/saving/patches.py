"""Joining our formats to Keras's saving and loading, for the whole process.

The build notes list each patch. All of them pass other models straight through.
"""

from keras_prunetrain.internals import saving
from keras_prunetrain.internals.classes import ROUTES
from keras_prunetrain.saving import pruned_layer, weights
from keras_prunetrain.surgery import history


def install() -> None:
    history.write_configs_with(pruned_layer.pruned_config)
    saving.watch_configs(pruned_layer.replay)
    saving.check_configs_first(pruned_layer.check_configs)
    saving.watch_weights(weights.record_text, weights.receiving)
    ROUTES["get_weights"] = weights.get_weights
    ROUTES["set_weights"] = weights.set_weights
    ROUTES["load_weights"] = weights.load_any_weights
