"""Reading the model in a `fit`, and noticing when other code has changed it since."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.tracing.tracers import build_for_data
from keras_prunetrain.internals.optimizers import cover, note_optimizers
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import build_training_state
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.surgery.architecture import Architecture


class ModelMonitor:
    """Builds the model for the data in `spec`, and remembers how it last saw it.

    Attributes:
        setup: The optimizer and the trainable variables, as last seen.
    """

    def __init__(self, model: Any, spec: FitSpec, exclude: Sequence[str]) -> None:
        self._model, self._spec, self._exclude = model, spec, exclude
        inputs = keras.tree.flatten(keras.utils.unpack_x_y_sample_weight(spec.example)[0])
        self._input_shapes = [tuple(x.shape) for x in inputs if x is not None]
        self.build()
        self.architecture = Architecture.own(model)

    def build(self) -> None:
        model, spec = self._model, self._spec
        build_training_state(model, spec.example)
        replicas = strategy_of(model).num_replicas_in_sync
        build_for_data(model, spec.example, -(-spec.batch_size // replicas))

    def analyze(self) -> Prunable:
        """The graph of the model as it is now. Its optimizers are made to cover what trains."""
        owner, model = self.architecture, self._model
        graph = owner.graph(self._exclude, self._input_shapes)
        note_optimizers(model, [optimizer for optimizer, _ in graph.flat.applied])
        with strategy_of(model).scope():
            for pair in graph.flat.applied or [(model.optimizer, model.trainable_variables)]:
                cover(*pair)
        self._version, self._restores, self._record = owner.version, owner.restores, owner.record
        self.setup = self._setup()
        return graph

    def _setup(self) -> Any:
        return self._model.optimizer, tuple(map(id, self._model.trainable_variables))

    @property
    def has_new_setup(self) -> bool:
        """Whether it was compiled, frozen or unfrozen. This takes a walk over all its layers."""
        return self._setup() != self.setup

    @property
    def has_new_storage(self) -> bool:
        return self._version != self.architecture.version

    @property
    def has_new_widths(self) -> bool:
        return self._record != self.architecture.record

    def take_restores(self) -> bool:
        """Whether other weights were put in since the last call."""
        before, self._restores = self._restores, self.architecture.restores
        return before != self._restores
