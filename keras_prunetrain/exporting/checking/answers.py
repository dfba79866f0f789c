"""Running an exported file and the Keras model on the same examples."""

import math
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.checking.own_figures import OwnFigures
from keras_prunetrain.exporting.examples import Examples, slices
from keras_prunetrain.exporting.runtimes import Runner
from keras_prunetrain.exporting.saved_model import with_constant_kernels
from keras_prunetrain.exporting.signature import Signature, named_outputs
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.losses import get_keras_mask
from keras_prunetrain.internals.trainer import compile_arguments

# Of an output for each pixel or token, about this many values are kept, at random positions.
KEPT_VALUES = 2**24
# One answer for every example is the mean of this many.
BLIND_EXAMPLES = 16


@dataclass(frozen=True)
class Answers:
    """One output. Each array has a row for every example and position that isn't masked.

    Attributes:
        name: For messages. It is empty for an only output.
        own: The file's.
        exact: The Keras model's.
        labels: With one column or as many as the output, if there are such.
        loss: The name of the loss that the output was compiled with, in lower case.
    """

    name: str
    own: np.ndarray
    exact: np.ndarray
    labels: np.ndarray | None
    loss: str


class Reference:
    """The Keras model, traced once for all the files of an export.

    Args:
        model: A float32 copy.
        compiled: The user's own, for its loss and metrics.
    """

    def __init__(self, model: Any, compiled: Any, examples: Examples) -> None:
        self._examples, self._compiled = examples, compiled
        call = with_constant_kernels(model)

        def run(inputs: Any) -> Any:
            outputs = call(inputs)
            return outputs, list(map(get_keras_mask, leaves(outputs)))

        self._run = tf.function(run, input_signature=[examples.signature.fixed(None).specs])
        self._specs = self._run.get_concrete_function().structured_outputs[0]
        self._keys = list(named_outputs(self._specs))
        names = list(getattr(compiled, "output_names", None) or ())
        is_named = len(names) == len(self._keys) and not isinstance(self._specs, dict)
        self._names = names if is_named else self._keys

    def compare(self, run: Runner, signature: Signature) -> tuple[list[Answers], OwnFigures, float]:
        """Also returns the file's median seconds for one example."""
        figures = OwnFigures(self._compiled, self._blind)
        seconds, random = list[float](), np.random.default_rng(0)
        kept: list[list[Any]] = [[] for _ in self._keys]
        for x, y, weights in (
            each for each in self._examples.batches() if signature.takes(each[0])
        ):
            exact, masks = self._run(x)
            singles = list(_timed(run, map(signature.by_name, slices(x, 1)), seconds))
            own = [np.concatenate([np.atleast_1d(one[k]) for one in singles]) for k in self._keys]
            if y is not None:
                figures.add(x, y, weights, exact, filled(exact, own), masks)
            each = zip(
                kept,
                leaves(self._specs),
                own,
                leaves(exact),
                self._by_output(y),
                masks,
                strict=True,
            )
            for rows, spec, *arrays in each:
                rows.append(self._rows(random, spec, *arrays))
        given = compile_arguments(self._compiled).get("loss") if self._compiled.compiled else None
        losses = self._by_output(given) if keras.tree.is_nested(given) else [given] * len(kept)
        found = []
        for name, rows, loss in zip(self._names, kept, losses, strict=True):
            columns = list(zip(*rows, strict=True))
            own_rows, exact_rows = map(np.concatenate, columns[:2])
            labels = None if any(x is None for x in columns[2]) else np.concatenate(columns[2])
            kind = getattr(loss, "__name__", loss if isinstance(loss, str) else type(loss).__name__)
            found.append(
                Answers(name * (len(kept) > 1), own_rows, exact_rows, labels, kind.lower())
            )
        return found, figures, statistics.median(seconds)

    def _blind(self) -> list[np.ndarray]:
        """For each output, the mean answer in each column."""
        samples = self._examples.samples
        each = [leaves(self._run(x)[0]) for x in samples[:: 1 + len(samples) // BLIND_EXAMPLES]]
        return [
            np.mean([np.reshape(y, (-1, _width(spec))).mean(0) for y in column], 0)
            for spec, column in zip(leaves(self._specs), zip(*each, strict=True), strict=True)
        ]

    def _by_output(self, parts: Any) -> list[Any]:
        """Labels or losses. An output gets `None` unless it is plain which is its own."""
        if isinstance(parts, dict) and parts.keys() & set(self._names):
            return [parts.get(name) for name in self._names]
        flat = keras.tree.flatten(parts)
        return flat if len(flat) == len(self._names) else [None] * len(self._names)

    def _rows(
        self, random: np.random.Generator, spec: Any, own: Any, exact: Any, labels: Any, mask: Any
    ) -> tuple[Any, ...]:
        if own.shape != exact.shape:
            raise ValueError(f"an output has the shape {own.shape}, and {exact.shape} in Keras")
        count, width = len(own), _width(spec)
        own, exact = (np.reshape(x, (-1, width)) for x in (own, exact))
        is_numeric = (
            isinstance(labels, np.ndarray | tf.Tensor) and np.asarray(labels).dtype.kind in "biuf"
        )
        fits = is_numeric and np.size(labels) in (len(own), own.size)
        chosen = np.arange(len(own))
        if mask is not None and np.size(mask) == len(own):
            chosen = chosen[np.ravel(mask)]
        most = count * math.ceil(KEPT_VALUES / self._examples.count / width)
        if len(chosen) > most:
            chosen = random.choice(chosen, most, replace=False)
        return (
            own[chosen],
            exact[chosen],
            np.reshape(labels, (len(own), -1))[chosen] if fits else None,
        )


def _width(spec: Any) -> int:
    """The number of an output's columns. A last axis of a free size has positions instead."""
    return (spec.shape[-1] if len(spec.shape) > 1 else None) or 1


def _timed(run: Runner, inputs: Iterator[Any], seconds: list[float]) -> Iterator[Any]:
    for one in inputs:
        started = time.perf_counter()
        outputs = run(one)
        seconds.append(time.perf_counter() - started)
        yield outputs
