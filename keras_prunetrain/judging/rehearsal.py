"""Trying the user's optimizer on a copy of the model, before it gets the model itself."""

import inspect
import warnings
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import fast_kernels
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.internals.optimizers import peak_rate, updaters
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.judging.doubt import doubting
from keras_prunetrain.judging.sample import Sample
from keras_prunetrain.surgery.copies import scoring_copy

# A slow divergence would take more steps than these to show, so the rate is raised by that factor.
STEPS = 12
RATE_FACTOR = 2.0
# It has diverged if its mean loss is this many times that of a blind answer.
DIVERGED = 1.5
# The length taken for an epoch of unknown length.
ASSUMED_STEPS = 1000


def diverges(model: Any, spec: FitSpec, sample: Sample, blind: float, is_fast: bool) -> bool:
    """Whether SGD, at the highest rate of the run, loses all that the model knows.

    A head with large weights scales up the gradients of the layers under it. Keras's other
    optimizers divide that out again.
    """
    members = [x for x in updaters(model.optimizer) if isinstance(x, keras.optimizers.SGD)]
    rate, sgd = max(((_peak(x, spec), x) for x in members), key=lambda x: x[0], default=(0, None))
    if sgd is None or not rate:
        return False
    names = ("momentum", "nesterov", "clipnorm", "clipvalue", "global_clipnorm")
    optimizer = keras.optimizers.SGD(RATE_FACTOR * rate, **{x: getattr(sgd, x) for x in names})
    # One device takes the batch, unless Keras's own distribution shares it out.
    is_shared = keras.distribution.distribution() is not None
    size = spec.batch_size // (1 if is_shared else strategy_of(model).num_replicas_in_sync)
    losses: list[float] = []
    with doubting("the optimizer can't be tried on it"), warnings.catch_warnings(action="ignore"):
        copy = scoring_copy(model, optimizer)
        penalty = sum(float(v.regularizer(v)) for v in copy.trainable_weights if v.regularizer)
        with fast_kernels(all_layers(copy) if is_fast and not model.jit_compile else []):
            for batch, weight in sample.training_batches(STEPS, size):
                copy.reset_metrics()
                loss = keras.Model.train_on_batch(copy, *batch, return_dict=True)["loss"] - penalty
                if not np.isfinite(loss):
                    return True
                losses += [loss * sample.mean_weight / weight] if weight else []
    return bool(losses and np.mean(losses) > blind + (DIVERGED - 1) * abs(blind))


def _peak(optimizer: Any, spec: FitSpec) -> float:
    rates = [peak_rate(optimizer, len(spec.epochs) * (spec.steps or ASSUMED_STEPS))]
    for epoch in spec.epochs[:1000]:
        for schedule in spec.schedules:  # As in Keras, it needn't take the present rate.
            takes_rate = len(inspect.signature(schedule).parameters) > 1
            rates.append(float(schedule(*(epoch, rates[-1])[: 1 + takes_rate])))
    return max(rates)
