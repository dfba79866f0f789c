"""A pretrained classifier meets its budget in part by shrinking its images."""

import time
from collections.abc import Iterator
from fractions import Fraction
from functools import cache, partial

import numpy as np

from keras_prunetrain.backends import features_at, forward_kernels, gather, try_out
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.graph.stem import Size, Stem, find_stem
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.examples import Draw, Examples
from keras_prunetrain.judging.judge import SUITED, Judge, Score
from keras_prunetrain.moves.base import Move, Scene
from keras_prunetrain.policy.budget import Budget

# Sides are multiples of this, which networks halve five times without padding. Below that share
# of a side, bilinear resizing skips pixels.
SIZE_STEP = 32
SMALLEST_SCALE = 0.5
# A model for any size scales blocks of pixels, at a cost that grows with their area.
LARGEST_BLOCK = 8
# A size is tried only if it leaves the features of this many images this close; see `drift`.
# On photos, EfficientNet-Lite0 gains at 0.17 (224 to 160 pixels), and loses at 0.23 (128 to 96).
DRIFT_EXAMPLES = 64
FEATURE_DRIFT = 0.2
# It is then judged on this many, and may lose this share of what the full size saves of a blind
# loss. Cutting channels instead has a price too.
TRIAL_EXAMPLES = 512
TOLERANCE = 0.05


class SmallerImages(Move):
    """The model resizes them itself: to one size, or by one ratio if it takes any size."""

    name = "resolution"
    otherwise = "kept the images' size"

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        """Not if the cut is put off, nor under `max_drop`, whose metric is at the full size."""
        given = scene.settings
        is_put_off = given.dense_epochs or given.prune_epoch or given.max_drop is not None
        return scene.is_pretrained and given.lower_resolution and not is_put_off

    def at_start(self, judge: Judge) -> None:
        graph, started = self.policy.graph, time.perf_counter()
        if (found := possible_sizes(self.policy, judge)) is None:
            return
        stem, sizes = found
        if not sizes:
            raise Doubt("the model takes any size, and no simple ratio suits these")
        self.scene.announce("trying smaller images")
        draw = judge.draw(TRIAL_EXAMPLES)
        full = cache(partial(judge.score_features, graph, draw))
        doubt = Doubt("smaller ones change the features too much")
        for size in self._alike(judge, draw, stem, sizes):
            if not (full().explained >= SUITED).all():
                raise Doubt("the model doesn't do the task well enough yet to judge smaller ones")
            try:
                self._resize(judge, draw, stem, size, full())
            except Doubt as latest:
                doubt = latest
                self.scene.replan(0.0, None)
                continue
            line = f"{shrinking_line(stem, size)}, as that changes its loss little"
            return self.scene.replan(time.perf_counter() - started, line)
        raise doubt

    def _alike(self, judge: Judge, draw: Draw, stem: Stem, sizes: list[Size]) -> Iterator[Size]:
        """Those of `sizes` at which the features drift little. That takes few images to tell."""
        graph, pool = self.policy.graph, draw.whole.pool
        chosen = np.random.default_rng(0).permutation(draw.whole.indices)[:DRIFT_EXAMPLES]
        parts = list(pool.batches(chosen, min(self.scene.spec.batch_size, 32)))
        with judge.together():
            if [x.shape[1:] for x in leaves(parts[0][0])] != [
                x.size[1:] for x in graph.flat.inputs
            ]:
                raise Doubt("the examples differ in shape")
        features = cache(partial(features_at, graph, stem, parts=parts))
        for size in sizes:
            kernels = forward_kernels(graph, self.scene.settings.fast_step)
            with doubting("a layer takes only the size that it was built for"), kernels:
                smaller = features(size)
                value = min(drift(features(stem.size), smaller), 1e9)
            if gather(strategy_of(graph.model), value).mean() <= FEATURE_DRIFT:
                yield size

    def _resize(self, judge: Judge, draw: Draw, stem: Stem, size: Size, full: Score) -> None:
        """Leaves the model as it was, if it raises."""
        scene = self.scene
        with scene.architecture.changing():
            resize(scene, stem, size, draw.whole)
            small = judge.score_features(scene.analyze(), draw)
            if not (small.losses - full.losses <= TOLERANCE * (full.blind - full.losses)).all():
                raise Doubt(
                    f"at {size[0]}x{size[1]} the held-out loss rises from {full.losses[0]:.3g} to "
                    f"{small.losses[0]:.3g}"
                )


def possible_sizes(policy: Budget, judge: Judge) -> tuple[Stem, list[Size]] | None:
    """Where the images can shrink, and to which sizes. `None` if the budget calls for none."""
    graph, head = policy.graph, judge.new_head
    if policy.stage is None:
        return None
    stem = find_stem(graph.flat, head and head.entries[0])
    limits = [limit for limit in policy.limits.each if limit.follows_area]
    shares = [max(0.0, x.allowed - x.slack) / x.objective.cost(graph) for x in limits]
    if stem is None or not (sizes := list(smaller_sizes(stem.size, min(shares, default=1)))):
        return None
    return stem, sizes if stem.is_fixed else list(_in_proportion(stem.size, sizes))


def resize(scene: Scene, stem: Stem, size: Size, examples: Examples) -> None:
    """Call it within `Architecture.changing`, as it may raise `Doubt`."""
    with doubting("a layer, or another model on the same layers, needs their size"):
        scene.architecture.resize(scene.policy.graph, stem, size)
        try_out(scene.model, examples.pool.take(examples.indices[:2])[0])


def shrinking_line(stem: Stem, size: Size) -> str:
    return f"the model now shrinks its {stem.size[0]}x{stem.size[1]} images to {size[0]}x{size[1]}"


def smaller_sizes(size: Size, least_share: float) -> Iterator[Size]:
    """Those that leave at least `least_share` of the cost at `size`, the smallest first."""
    short, least = min(size), max(SMALLEST_SCALE, least_share**0.5)
    for side in (n for n in range(SIZE_STEP, short, SIZE_STEP) if n >= least * short):
        height, width = (SIZE_STEP * round(n * side / short / SIZE_STEP) for n in size)
        yield height, width


def _in_proportion(size: Size, sizes: list[Size]) -> Iterator[Size]:
    """What becomes of `size` at each ratio of the short sides, where that is a simple one."""
    for smaller in sizes:
        new, old = Fraction(min(smaller), min(size)).as_integer_ratio()
        if old <= LARGEST_BLOCK:
            yield size[0] // old * new, size[1] // old * new


def drift(before: np.ndarray, after: np.ndarray) -> float:
    """One less the correlation of two sets of features, in which each row is an example.

    A shift or a scale of them all doesn't count, as batch norm and the head soon make up for it.
    """
    a, b = (x - x.mean(0) for x in (before, after))
    norms = np.linalg.norm(a) * np.linalg.norm(b)
    return float(1 - (a * b).sum() / norms) if norms > 0 else np.inf
