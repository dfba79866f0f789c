"""The model's own `train_step` with the penalty, the scoring and the fading: a pure function."""

import warnings
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import keras

from keras_prunetrain.backends.faded_norms import fading_norms
from keras_prunetrain.backends.fading import faded, gradient_products
from keras_prunetrain.backends.jax.kernels import fast_kernels
from keras_prunetrain.backends.step import Step
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.jax_loop import state_variables
from keras_prunetrain.internals.journal import overridden


def train_step(
    step: Step, values: list[Any], scores: Any, data: Any, numbers: Any, masks: Any
) -> tuple[list[Any], Any, Any]:
    """Returns the next `values`, which are those of `state_variables`, the scores and the logs.

    It scores and fades in every step, if only by zero and one: a GPU would wait at each condition.
    """
    model, switches = step.model, step.switches
    coefficient, rate_scale, score_weight, left, factor, catch_up = numbers
    groups = state_variables(model)
    order = [id(variable) for group in groups for variable in group]
    now, products = dict(zip(order, values, strict=True)), []
    stock = model.optimizer.stateless_apply

    def apply(slots: list[Any], grads: list[Any], weights: list[Any]) -> Any:
        # By `id`, as the optimizer may have more variables than train now.
        keys, targets = list(map(id, groups[0])), list(map(id, optimizers.targets(model.optimizer)))
        by_id, frozen = dict(zip(keys, grads, strict=True)), set(map(id, step.frozen))
        given = {**now, **dict(zip(keys, weights, strict=True))}
        if switches is not None:
            with keras.StatelessScope(list(zip(groups[2], slots, strict=True))):
                own = gradient_products(switches, by_id, lambda v: given[id(v)])
                products.append(own / model.optimizer.scale_loss(1.0))
        grads = [None if key in frozen else by_id.get(key) for key in targets]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gradients do not exist")
            weights, slots = stock(slots, grads, [given[key] for key in targets])
        given.update(zip(targets, weights, strict=True))
        return [given[key] for key in keys], slots

    with ExitStack() as stack:
        stack.enter_context(step.patched(coefficient, rate_scale))
        stack.enter_context(fast_kernels(step.fast_layers))
        stack.enter_context(overridden(model.optimizer, stateless_apply=apply))
        for variable in step.frozen:
            stack.enter_context(overridden(variable, _regularizer=None))
        if switches is not None:
            stack.enter_context(fading_norms(switches, masks, left))
        logs, state = model.train_step(tuple([now[id(v)] for v in each] for each in groups), data)
    now = dict(zip(order, (value for group in state for value in group), strict=True))
    if switches is not None:
        now |= {id(v): x for v, x in faded(switches, masks, factor, lambda v: now[id(v)])}
        squares = sum(products, jnp.zeros(switches.length)) ** 2
        # A step whose gradients overflowed adds nothing.
        scores += jnp.where(jnp.isfinite(squares.sum()), score_weight * squares, 0)
    for counter in optimizers.schedule_counters(model.optimizer):
        now[id(counter)] += catch_up.astype(counter.dtype)
    return [now[key] for key in order], scores, logs
