"""Loading what `history.py` saved. Importing Keras imports this file, so it imports little."""

from typing import Any

import keras

VERSION = 1


@keras.saving.register_keras_serializable(package="keras_prunetrain")
class PrunedLayer:
    """Stands in a `.keras` file for a pruned layer or model of the user's own class."""

    def get_config(self) -> dict[str, Any]:
        raise TypeError("A PrunedLayer exists only in files.")

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Constructs the user's dense layer, and repeats the pruning."""
        from keras_prunetrain.internals.journal import Journal
        from keras_prunetrain.internals.sublayers import build_from_tree, walk
        from keras_prunetrain.surgery.shrinking import Shrinking

        if config["version"] > VERSION:
            raise ValueError(
                "This model was saved by a newer release; upgrade keras-prunetrain to load it. "
                f"This one reads version {VERSION}. Received: version {config['version']}"
            )
        layer = keras.saving.deserialize_keras_object(config["dense"])
        build_from_tree(layer, config["builds"])
        Shrinking.by_scripts(layer, config["scripts"], [], Journal())
        for index, part in enumerate(walk(layer)):
            if part.trainable == (index in config["frozen"]):
                part.trainable = not part.trainable
        return layer
