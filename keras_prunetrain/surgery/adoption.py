"""Handing a smaller network to a model object that is in use."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.graft import Network, install
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.rebuild import Rebuild


def move_optimizer(optimizer: Any, successors: optimizers.Successors) -> None:
    """Points `optimizer` at the successors of its variables, with its slots cut to fit."""
    if optimizer.built:
        old = optimizers.targets(optimizer)
        variables = [successors[id(v)][0] for v in old if id(v) in successors]
        optimizers.retarget(optimizer, variables, successors)


@contextmanager
def adopting(graph: Prunable, plan: Plan) -> Iterator[None]:
    """Makes the graph's model the smaller network, in place; undoes that if anything raises."""
    model = graph.model
    before = Network.of(model)
    with optimizers.restored_on_error(_optimizers(model)):
        with model.distribute_strategy.scope():
            rebuild = Rebuild(graph, plan, share=True)
            for optimizer in _optimizers(model):
                move_optimizer(optimizer, rebuild.successors)
        try:
            install(model, Network.of(rebuild.model))
            yield
        except BaseException:
            install(model, before)
            raise


def return_to(model: Any, network: Network, weights: list[Any]) -> None:
    """Puts an earlier network back with `weights`. The optimizer's slots start afresh."""
    install(model, network)
    keras.Model.set_weights(model, weights)
    with model.distribute_strategy.scope():
        optimizers.retarget(model.optimizer, model.trainable_variables, {})


def _optimizers(model: Any) -> list[Any]:
    found = [value for value in vars(model).values() if isinstance(value, keras.Optimizer)]
    return list({id(optimizer): optimizer for optimizer in found}.values())
