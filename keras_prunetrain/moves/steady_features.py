"""Training is made to give a fitted head the features that it was fitted to."""

import numpy as np

from keras_prunetrain.graph.head import find_head
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.judging.moments import measure_moments, training_norms
from keras_prunetrain.moves.base import Move


class SteadyFeatures(Move):
    """Batch norm would change them in the first step, when it turns to each batch's statistics.

    So each norm gets the data's statistics, with a scale and an offset that cancel the change. The
    model's outputs stay as they are, and so does the judge's verdict on them.
    """

    name = "steady_features"
    otherwise = "batch norm may change the features that the head was fitted to"

    def at_start(self, judge: Judge) -> None:
        scene, graph = self.scene, self.policy.graph
        norms = [norm for norm in training_norms(graph) if norm.center]
        if not norms or judge.new_head is None or find_head(graph) is not None:
            return
        sizes, values = (scene.spec.batch_size, scene.settings.fast_step), []
        for norm, mean, variance in measure_moments(
            graph, norms, judge.draw(), *sizes, training=False
        ):
            gamma = norm.gamma.numpy() if norm.scale else 1
            slope = gamma / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
            offset = norm.beta.numpy() + slope * (mean - norm.moving_mean.numpy())
            values += [(norm.moving_mean, mean), (norm.beta, offset)]
            if norm.scale:
                scale = slope * np.sqrt(variance + norm.epsilon)
                values += [(norm.moving_variance, variance), (norm.gamma, scale)]
        with scene.assigning(values):
            scene.recorder.remark(
                "batch norm is rescaled to the data, so that training keeps the head's features"
            )
