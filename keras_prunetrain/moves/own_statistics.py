"""Where the data is far from what a pretrained body knows, its norms get the data's statistics."""

import numpy as np

from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.judging.moments import Moments, measure_moments, training_norms
from keras_prunetrain.moves.base import Move

# The data is far off if at some norm the typical channel's mean square is this many times too
# large or too small.
FAR_OFF = 4.0
TRIAL_EXAMPLES = 512


class OwnStatistics(Move):
    """Training would do that too, and so forgives pixels on the wrong scale, for one.

    A head that was fitted without it would be fitted to the wrong features.
    """

    name = "own_statistics"
    otherwise = "kept batch norm's statistics"

    def at_start(self, judge: Judge) -> None:
        scene, graph, head = self.scene, self.policy.graph, judge.new_head
        if self.policy.halted or head is None:
            return
        norms = [x for x in training_norms(graph) if not any(x is own for own in head.norms)]
        if not norms:
            return
        try:
            draw = judge.draw(TRIAL_EXAMPLES)
        except Doubt:  # The head's move has the same doubt, and says so.
            return
        sizes = scene.spec.batch_size, scene.settings.fast_step
        found = measure_moments(graph, norms, draw.whole, *sizes, training=True)
        if max(map(_distance, found), default=0) < np.log(FAR_OFF):
            return
        before = judge.score_features(graph, draw).losses[0]
        values = [(x.norm.moving_mean, x.mean) for x in found]
        values += [(x.norm.moving_variance, x.variance) for x in found]
        judge.forget_features()
        try:
            with scene.assigning(values):
                after = judge.score_features(graph, draw)
                if not after.losses[0] < min(before, after.blind[0]):
                    raise Doubt("the data's own do a fitted head no good")
        except Doubt:
            judge.forget_features()
            raise
        scene.recorder.remark(
            f"batch norm now has the data's statistics, which are far from those it had: a "
            f"held-out loss of {after.losses[0]:.3g} against {before:.3g}"
        )


def _distance(found: Moments) -> float:
    norm = found.norm
    square = found.variance + np.square(found.mean - norm.moving_mean.numpy())
    ratios = (square + norm.epsilon) / (norm.moving_variance.numpy() + norm.epsilon)
    return float(np.median(np.abs(np.log(ratios))))
