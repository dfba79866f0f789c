"""`--export`: files for phones and other runtimes, each checked in the runtime that it is for."""

import itertools
import math
import warnings
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.amounts import parse_latency, parse_size
from keras_prunetrain.cli import identity, ownership
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.checked import CALIBRATION_EXAMPLES, Examples, write_checked
from keras_prunetrain.exporting.result import Export, table
from prunetrain_command.environment import quiet_startup

# A latency that is measured again varies by about this much.
LATENCY_NOISE = 1.1


def export(run: FinishedRun, formats: list[str], data: ImageData) -> None:
    source = run.folder / ownership.MODEL
    with tf.device("CPU"):
        model = keras.models.load_model(source, compile=False)
    count = CALIBRATION_EXAMPLES if "litert_int8" in formats else 1
    samples = [x.numpy() for x, _ in itertools.islice(data.train(1), count)]
    examples, results = Examples(samples, partial(data.test, BATCH_SIZE)), []
    for kind in formats:
        path = run.folder / ownership.EXPORTS[kind]
        budget = run.identity if run.identity.get(identity.BUDGETS_FORMAT) == kind else {}
        ownership.claim(run.folder, [path.name])
        fits = _Fits(budget)
        results.append(write_checked(model, kind, path, examples, fits, quiet_startup))
        if (size := budget.get("--target_size")) and results[-1].megabytes > fits.megabytes:
            warnings.warn(f"{path.name} is larger than --target_size={size}.", stacklevel=2)
    print(f"Exported to {run.folder}; latency is for one image, on one thread of this machine:")
    print(table(results, ownership.MODEL, source.stat().st_size / 1e6))


class _Fits:
    """Whether a mended file keeps the budgets that the run set for the unmended one."""

    def __init__(self, flags: dict[str, Any]) -> None:
        size, latency = flags.get("--target_size"), flags.get("--target_latency")
        self._size = size and parse_size(size)
        self._latency = latency and parse_latency(latency)
        self.megabytes = self._size.of(math.inf) / 1e6 if self._size else math.inf

    def __call__(self, mended: Export, first: Export) -> bool:
        """A share was met by `first`, so that is taken for the limit."""
        if self._size and mended.megabytes > (
            first.megabytes if self._size.is_share else self.megabytes
        ):
            return False
        if not self._latency:
            return True
        limit = LATENCY_NOISE * first.milliseconds
        return mended.milliseconds <= (
            limit if self._latency.is_share else 1e3 * self._latency.value
        )
