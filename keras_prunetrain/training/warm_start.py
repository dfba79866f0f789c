"""What a pretrained model gets before its first step: its resolution, and a fitted head."""

import time
from functools import cache, partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import (
    Feed,
    SplitModel,
    features_at,
    forward_kernels,
    gather,
    sum_over_workers,
    try_out,
    worker_count,
)
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import overrides
from keras_prunetrain.policy.constants import DRIFT_EXAMPLES
from keras_prunetrain.policy.head import find_head
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.resolution import Size, choose_size, drift, find_stem
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.training.fit_spec import FitSpec
from keras_prunetrain.training.head_fitting import fit_head


class WarmStart:
    """Both moves look at the first batches, which are then trained on like any others.

    Each returns a line for the user if it acted. All workers must make them together.
    """

    def __init__(self, model: Any, feed: Feed, spec: FitSpec, is_fast: bool) -> None:
        self._model, self._feed, self._steps, self._is_fast = model, feed, spec.steps, is_fast
        self._examples = len(spec.epochs) * (spec.steps or np.inf) * spec.batch_size
        self._strategy = strategy_of(model)

    def _all(self, holds: bool) -> bool:
        return bool(gather(self._strategy, holds).all())

    def lower_resolution(
        self, architecture: Architecture, graph: Prunable, least_share: float
    ) -> str | None:
        """`least_share` of the present cost is as far down as the budget wants to go."""
        head = find_head(graph)
        stem = find_stem(graph.flat, head and head.entries[0])
        if stem is None or overrides(self._model, "train_step"):
            return None
        parts = self._feed.preview(DRIFT_EXAMPLES, self._steps)
        inputs = [leaves(keras.utils.unpack_x_y_sample_weight(data)[0]) for data in parts]
        sizes = {tuple(tuple(x.shape[1:]) for x in tensors) for tensors in inputs}
        is_uniform = sizes == {tuple(tensor.size[1:] for tensor in graph.flat.inputs)}
        if not self._all(is_uniform):
            return None
        features = cache(partial(features_at, graph, stem, parts=parts))

        def drift_at(size: Size) -> float:
            try:
                with forward_kernels(graph, self._is_fast):
                    smaller = features(size)
                    value = drift(features(stem.size), smaller)
            except Exception:  # Some layer takes only the size that it was built for.
                value = np.inf
            return float(gather(self._strategy, min(value, 1e9)).mean())

        if (size := choose_size(stem.size, least_share, drift_at)) is None:
            return None
        try:
            with architecture.changing():
                architecture.resize(graph, stem, size)
                try_out(self._model, keras.utils.unpack_x_y_sample_weight(parts[0])[0])
        except Exception:  # A layer or a handle insists on its size. The model is as it was.
            return None
        return (
            f"the model now shrinks its {stem.size[0]}x{stem.size[1]} images to "
            f"{size[0]}x{size[1]}, as that changes its features little"
        )

    def fit_head(self, graph: Prunable) -> str | None:
        if overrides(self._model, "train_step") or (head := find_head(graph)) is None:
            return None
        started = time.perf_counter()
        total = partial(sum_over_workers, self._strategy)
        try:
            first = self._feed.preview(1, self._steps)[0]
            split = SplitModel(graph, head, first, self._is_fast)
        except Exception:  # The loss needs more than the features, or the code a batch size.
            return None
        parts = self._feed.preview(
            head.examples(self._examples) // worker_count(self._strategy), self._steps
        )
        shapes = {tuple(tuple(x.shape[1:]) for x in leaves(data)) for data in parts}
        if not self._all(len(shapes) == 1) or not (values := fit_head(head, split, parts, total)):
            return None
        with self._strategy.scope():
            for variable, value in zip(head.variables, values, strict=True):
                variable.assign(value)
        (examples,) = total(np.array([sum(len(leaves(data)[0]) for data in parts)], float))
        return (
            f"fitted the new head, from '{head.entries[0].name}', to the features of "
            f"{examples:,.0f} examples, {time.perf_counter() - started:.1f} s"
        )
