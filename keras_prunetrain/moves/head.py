"""A new head is fitted to the pretrained features before the first step."""

import time
from functools import cache, partial

from keras_prunetrain.backends import worker_count
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.head_fit import PRIORS
from keras_prunetrain.judging.judge import SUITED, Judge, Score
from keras_prunetrain.judging.moments import measure_moments, steadied, training_norms
from keras_prunetrain.judging.rehearsal import diverges
from keras_prunetrain.moves.base import Move
from keras_prunetrain.moves.baseline import note_baseline

# Further folds are fitted until this many answers have been judged; or that many, with each prior,
# where the features suit the task poorly.
JUDGED_EXAMPLES, DOUBTFUL_EXAMPLES = 64, 512
# With less than this share of the loss explained, the features are still to be learnt. A fitted
# head hinders that: its large weights let small changes of the body fit the training set.
LEAST_EXPLAINED = 0.1
# Of several outputs, each one's loss may rise by this share.
NOISE = 0.05


class FittedHead(Move):
    """Gradients through a random head would choose a poor cut, and wreck the features."""

    name = "head"
    otherwise = "left the head to training"

    def at_start(self, judge: Judge) -> None:
        scene, graph, started = self.scene, self.policy.graph, time.perf_counter()
        if self.policy.halted or (head := find_head(graph)) is None:
            return
        scene.announce("fitting the new head")
        draw, sample = judge.draw(), judge.sample
        with judge.together():
            if not head.is_surely_new and sample.lacks_classes:
                raise Doubt("it may have been set on purpose, and the data lacks some classes")
        fitter, present = judge.head_fit(graph, head, draw), [v.numpy() for v in head.variables]
        fit = cache(partial(fitter.fit, mean_weight=sample.mean_weight))

        def score(prior: float, enough: float) -> Score:
            return judge.score_fits(
                draw, lambda x, held: fitter.losses(held, fit(x, prior)), enough
            )

        prior, enough = PRIORS[0], JUDGED_EXAMPLES / head.positions
        if (after := score(prior, enough)).explained[0] < SUITED:
            enough = DOUBTFUL_EXAMPLES / head.positions
            scores = {each: score(each, enough) for each in PRIORS}
            prior, after = min(scores.items(), key=lambda pair: pair[1].losses[0])
        before = judge.score_fits(draw, lambda _, held: fitter.losses(held, present), enough)
        judge.latest = before
        if not _helps(before, after):
            raise Doubt("fitting it doesn't lower the loss of held-out examples")
        # `max_drop` has nothing to hold without one.
        if after.explained[0] < LEAST_EXPLAINED and scene.settings.max_drop is None:
            raise Doubt("the pretrained features say little of the labels")

        weights = fit(draw.whole, prior)
        values = [
            *zip(head.variables, weights, strict=True),
            *fitter.statistics(draw.whole, weights),
        ]
        with scene.assigning(values):
            # Batch norm would otherwise give the head other features from the first step on.
            sizes = scene.spec.batch_size, scene.settings.fast_step
            norms = training_norms(graph)
            found = measure_moments(graph, norms, draw.whole, *sizes, training=False)
            with scene.assigning(steadied(found)), judge.together():
                if diverges(scene.model, scene.spec, sample, after.blind[0], sizes[1]):
                    raise Doubt("the optimizer's rate is too high for a fitted one")
        judge.latest, count = after, len(draw.whole) * worker_count(strategy_of(scene.model))
        scene.recorder.remark(
            f"fitted the new head, from '{head.entries[0].name}', to the features of {count:,} "
            f"examples: a held-out loss of {after.losses[0]:.3g} against {before.losses[0]:.3g}, "
            f"{time.perf_counter() - started:.1f} s"
        )
        note_baseline(scene)


def _helps(before: Score, after: Score) -> bool:
    is_no_worse = after.losses <= before.losses + NOISE * abs(before.losses)
    return bool(after.losses[0] < min(before.losses[0], after.blind[0]) and is_no_worse.all())
