import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.graph.readers import find_readers
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.redundancy import statistics
from keras_prunetrain.redundancy.order import channel_costs
from keras_prunetrain.redundancy.statistics import gather_statistics


def measured(width, inputs=200):
    stack = [keras.Input((inputs,)), layers.Dense(width, "relu"), layers.Dense(30)]
    graph, rng = Prunable(keras.Sequential(stack)), np.random.default_rng(0)
    x = rng.normal(size=(4, 256, inputs)).astype("float32")
    return graph, gather_statistics(graph, x, lambda x: x)


def test_the_costs_add_up_to_the_error_of_the_best_stand_ins():
    """The formula's updates, against solving each cut's least squares from the start."""
    graph, found = measured(120)
    (inputs,) = found.inputs
    costs = channel_costs(graph, found)[inputs.ids[0]]
    moments = inputs.moments[0] + np.diag(inputs.damping * inputs.variances(0))

    def error(gone):
        left = np.setdiff1d(np.arange(121), gone)
        beside = moments[np.ix_(left, gone)]
        explained = beside.T @ np.linalg.solve(moments[np.ix_(left, left)], beside)
        unexplained = moments[np.ix_(gone, gone)] - explained
        return np.trace(unexplained @ inputs.sensitivity[0][np.ix_(gone, gone)])

    order, rng = np.argsort(costs), np.random.default_rng(0)
    for count in (10, 60, 100):
        assert costs[order[:count]].sum() == pytest.approx(error(order[:count]), rel=0.05)
        assert error(order[:count]) < min(error(rng.permutation(120)[:count]) for _ in range(20))


def test_the_matrices_of_wide_layers_stay_within_their_bytes():
    stack = [layers.Dense(4096, kernel_initializer="zeros") for _ in range(7)]
    readers, _ = find_readers(Prunable(keras.Sequential([keras.Input((8,)), *stack])))
    sizes = [x.moments.nbytes + x.sensitivity.nbytes for x in statistics._empty(readers)]
    assert len(sizes) == 6 and sum(sizes) < 1.01 * statistics.MATRIX_BYTES
