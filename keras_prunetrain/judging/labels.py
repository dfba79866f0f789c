"""What the labels say of a set of examples: its classes, and whether its order matters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.nodes import stored_graph
from keras_prunetrain.policy.plan import Prunable

# Of labels for each pixel or token, this many of an example's are looked at.
POSITIONS = 256
# Data is cut into this many stretches. If it is well mixed, their means differ this many times
# more than chance predicts in under one case in a million.
STRETCHES = 8
UNLIKELY = 6
# In very many examples even a slight trend shows. Stretches must explain this share of the spread.
LEAST_TREND = 0.03


@dataclass(frozen=True)
class Classes:
    """Which example has which class, as pairs. The classes of all outputs are numbered in turn.

    Labels that are quantities have none.
    """

    examples: np.ndarray
    classes: np.ndarray
    total: int

    @classmethod
    def of(cls, labels: Any, graph: Prunable) -> "Classes":
        examples, classes, total = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for values, shape in _with_output_shapes(labels, graph):
            if found := _classes_in(values, shape):
                examples.append(found[0])
                classes.append(total + found[1])
                total += found[2]
        return cls(np.concatenate(examples), np.concatenate(classes), total)

    def counts(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Of each class. `weights` has one for each example."""
        own = None if weights is None else weights[self.examples]
        return np.bincount(self.classes, own, self.total)

    def rarest(self, count: int) -> np.ndarray:
        """The rarest class of each of the `count` examples, or -1."""
        rarest, order = np.full(count, -1), np.argsort(-self.counts()[self.classes], kind="stable")
        rarest[self.examples[order]] = self.classes[order]
        return rarest

    def have_a_trend(self, count: int) -> bool:
        """Whether some classes come earlier than others among the `count` examples."""
        cells = self.classes * STRETCHES + self.examples * STRETCHES // count
        table = np.bincount(cells, None, self.total * STRETCHES).reshape(-1, STRETCHES)
        table = table[table.any(1)][:, table.any(0)]
        if min(table.shape) < 2:
            return False
        expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
        # The labels of one example aren't independent, so each counts as a part of it.
        surprise = ((table - expected) ** 2 / expected).sum() * min(1, count / table.sum())
        freedom = (len(table) - 1) * (STRETCHES - 1)
        by_chance = freedom + (UNLIKELY - 1) * math.sqrt(freedom * (STRETCHES - 1))
        return bool(surprise > max(by_chance, LEAST_TREND * count))


def has_a_trend(values: np.ndarray) -> bool:
    """Whether the rows of a matrix depend on their place in it."""
    values = values[:, values.std(0) > 0]
    if not values.size or len(values) < 2 * STRETCHES:
        return False
    stretches = np.array_split((values - values.mean(0)) / values.std(0), STRETCHES)
    share = sum(len(x) * np.square(x.mean(0)).mean() for x in stretches) / len(values)
    return bool(share > max(UNLIKELY * (STRETCHES - 1) / len(values), LEAST_TREND))


def _with_output_shapes(labels: Any, graph: Prunable) -> list[tuple[np.ndarray, tuple[int, ...]]]:
    shapes, model = [tensor.size[1:] for tensor in graph.flat.outputs], stored_graph(graph.model)
    if isinstance(labels, dict) and model is not None and not isinstance(model.output, dict):
        by_name = dict(zip(model.output_names, shapes, strict=False))
        return [(labels[name], by_name[name]) for name in by_name if name in labels]
    values = leaves(labels)
    return list(zip(values, shapes, strict=True)) if len(values) == len(shapes) else []


def _classes_in(values: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, Any, int] | None:
    """The examples, their classes and the number of classes, for an output of `shape`."""
    if not shape or values.dtype.kind not in "biuf":
        return None
    width, count, size = shape[-1], len(values), math.prod(values.shape[1:])
    if size not in (math.prod(shape), math.prod(shape[:-1])):
        return None
    values = values.reshape(count, math.prod(shape[:-1]), -1)
    values = values[:, :: 1 + values.shape[1] // POSITIONS].astype("float32")
    if values.shape[-1] < width:
        is_class = (values[..., 0] >= 0) & (values[..., 0] < width)
        if (values != values.round()).any():
            return None
        return is_class.nonzero()[0], values[..., 0][is_class].astype(int), width
    low, high = values.min(), values.max()
    is_shared_out = width > 1 and np.allclose(values.sum(-1), 1, atol=1e-3)
    if low < -1 or high > 1 or not (is_shared_out or np.isin(values, (low, high)).all()):
        return None
    if width == 1:
        values, width = np.concatenate([1 - values, values], -1), 2
    examples, _, classes = (values > 0.5).nonzero()
    return examples, classes, width
