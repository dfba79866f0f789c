"""One rebuild of a model in training, checked against its outputs if its code was traced."""

from functools import partial

from keras_prunetrain.batches.parts import Batch
from keras_prunetrain.distribution import gather
from keras_prunetrain.graph.tracing.pieces import example_for
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.schedule.pruner import Pruner
from keras_prunetrain.sparsity.plan import Plan
from keras_prunetrain.step.faded_norms import faded_norms
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.witness import Mismatch, Witness


def shrink(architecture: Architecture, pruner: Pruner, plan: Plan, batch: Batch | None) -> None:
    """Raises `Mismatch` if outputs on `batch` changed. Call it within `architecture.changing`."""
    graph, fader, model = pruner.graph, pruner.descent.fader, architecture.model
    if not graph.flat.traces:
        return architecture.shrink(graph, plan)
    norms, presence = (fader.norms, fader.presence(fader.masks, 0.0)) if fader else ([], None)
    # A run that was resumed at its very end has seen no batch.
    data = batch[0].data if batch else example_for(model).noise()
    witness = Witness(graph, plan, data, partial(faded_norms, norms, presence))
    layers = walk(model)
    architecture.shrink(graph, plan)
    culprit = witness.culprit()
    # Each worker has data of its own, and all must do the same.
    own = next((index for index, layer in enumerate(layers) if layer is culprit), -1)
    if (index := int(gather(model.distribute_strategy, own).max())) >= 0:
        raise Mismatch(layers[index])
