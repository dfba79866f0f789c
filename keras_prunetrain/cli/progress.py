"""What the command shows while it trains."""

import statistics
import time
from pathlib import Path
from typing import Any

import keras

from keras_prunetrain.cli.ownership import REPORT
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.reporting.values import duration
from keras_prunetrain.training.callback import PruneTrainCallback, adapter_of

_OUR_LOGS = ("flops_ratio", "params", "batch_size", "lasso_penalty")
# Drawing takes longer as the log grows, so short epochs don't each get a report.
REPORT_SECONDS = 300


class EpochLines(keras.callbacks.ProgbarLogger):
    """Keras's progress bar, with our figures on a line of their own: it gives all four decimals."""

    def __init__(self, callback: PruneTrainCallback) -> None:
        super().__init__()
        self._callback = callback
        self._validation: list[float] = []

    def on_test_begin(self, logs: Any = None) -> None:
        super().on_test_begin(logs)
        self._validation = []

    def on_test_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._started = time.perf_counter()

    def on_test_batch_end(self, batch: int, logs: Any = None) -> None:
        self._validation.append(time.perf_counter() - self._started)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        super().on_epoch_end(epoch, {k: v for k, v in logs.items() if k not in _OUR_LOGS})
        if self.verbose and (run := adapter_of(self._callback).run) is not None:
            rate = float(self.model.optimizer.learning_rate)
            # The first batch has the tracing, so the others stand in for it.
            validation = len(self._validation) * statistics.median(self._validation[1:] or [0.0])
            print(status(run.recorder.log["epochs"], self.epochs, rate, validation), flush=True)


def status(done: list[dict[str, Any]], epochs: int, rate: float, validation: float) -> str:
    """`done` has the run log's epochs, `rate` is the next step's, and `validation` in seconds."""
    logs, left = done[-1]["logs"], epochs - len(done)
    line = (
        f"Now {logs['flops_ratio']:.1%} of the FLOPs, {logs['params']:,.0f} parameters, "
        f"batch {logs['batch_size']:,.0f}, penalty {logs['lasso_penalty']:.3g}"
    )
    if not left:
        return line
    # By the median step, as an epoch's own time may include tracing and rebuilds.
    pace = (done[-1]["step_seconds"] or 0) * done[-1]["steps"] + validation
    rate *= done[-1]["learning_rate_scale"]
    return f"{line}, rate {rate:.3g}; {duration(pace * left)} left at this pace"


class InterimReport(keras.callbacks.Callback):
    """Draws the report of a long run so far. It times no inference, which would hold the run up."""

    def __init__(self, callback: PruneTrainCallback, folder: Path, about: dict[str, str]) -> None:
        super().__init__()
        self._callback, self._folder, self._about = callback, folder, about
        self._drawn = time.monotonic()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        run = adapter_of(self._callback).run
        if run is None or not epoch or time.monotonic() - self._drawn < REPORT_SECONDS:
            return
        name = f"{self._about['name']}, unfinished: {epoch} of {self.params['epochs']} epochs"
        write_report({**run.recorder.log, **self._about, "name": name}, self._folder / REPORT)
        self._drawn = time.monotonic()
