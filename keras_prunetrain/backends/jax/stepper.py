"""Running the training steps from one decision to the next."""

import math
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import keras
import numpy as np

from keras_prunetrain.backends.jax.feed import Feed, example_count, form_of
from keras_prunetrain.backends.jax.train_step import train_step
from keras_prunetrain.backends.step import Step, StepInputs, rate_scale_for
from keras_prunetrain.backends.stepper import BaseStepper
from keras_prunetrain.internals.jax_loop import state_variables, store, stored
from keras_prunetrain.internals.optimizers import accumulation_cycle, schedule_counters
from keras_prunetrain.policy.batch_size import BatchSize
from keras_prunetrain.policy.progress import Progress


class Stepper(BaseStepper):
    """Shapes are static, so the host counts the examples. Only the scores stay on the device."""

    def __init__(self, model: Any, feed: Feed, size: BatchSize) -> None:
        super().__init__(model, size)
        self._feed, self._untimed = feed, 0

    def _use(self, step: Step) -> None:
        optimizer = self._model.optimizer
        self._step, self._programs = step, dict[Any, Any]()
        self._variables = [variable for group in state_variables(self._model) for variable in group]
        self._cycle = accumulation_cycle(optimizer) if schedule_counters(optimizer) else None
        self._everywhere = None
        if (distribution := keras.distribution.distribution()) is not None:
            layout = keras.distribution.TensorLayout((), distribution.device_mesh)
            self._everywhere = layout.backend_layout

    def _load(self, inputs: StepInputs, progress: Progress) -> None:
        self._inputs, self._lag, self._masks = (
            inputs,
            progress.schedule_lag,
            self._put(inputs.masks),
        )
        self._totals = self._put(self._scores.values if self._scores else ())
        self._numbers: tuple[Any, Any] = (None, None)
        # The step consumes each array, so no two variables may share one, as a weight and its
        # moving average do after a `fit`.
        values = stored(self._variables)
        uses = Counter(map(id, values))
        store(self._variables, [x.copy() if uses[id(x)] > 1 else x for x in values])

    def _put(self, values: Any) -> Any:
        return jax.device_put(np.array(values, "float32"), self._everywhere)

    def read(self, progress: Progress) -> None:
        self._note_time()
        progress.examples, progress.schedule_lag = int(self.expected), self._lag
        if self._scores is not None:
            self._scores.values = np.array(self._totals, float)

    def trace(self) -> None:
        if self._feed.last_data is not None:
            data = self._feed.like_last(self._size.current)
            try:
                self._program(self._arguments(data)[0])
            except Exception:  # If the new size was the cause, `run` goes back from it.
                if self._size.is_proven:
                    raise

    def _arguments(self, data: Any) -> tuple[tuple[Any, ...], int]:
        """Those of `train_step`, and the schedule's lag after it."""
        inputs, base, count = self._inputs, self._size.base, example_count(data)
        before, after, lag, due = self.expected, self.expected + count, self._lag, 0
        scale = rate_scale_for(count, base, inputs, np)
        if self._cycle is not None:
            # Schedules move on by the steps that the starting size would have taken, in whole
            # cycles of gradient accumulation.
            lag += (math.ceil(after / base) - math.ceil(before / base) - 1) * (
                inputs.batch_size > base
            )
            due = max(lag // self._cycle * self._cycle, 0)
        share = min(max((inputs.fade_end - before) * inputs.fade_rate, 0), 1)
        left = max(inputs.fade_end - after, 0)
        numbers = inputs.coefficient, scale, inputs.scores, share, left / (left + count), due
        if numbers != self._numbers[0]:
            self._numbers = numbers, self._put(numbers)
        return (
            stored(self._variables),
            self._totals,
            data,
            self._numbers[1],
            self._masks,
        ), lag - due

    def _program(self, arguments: tuple[Any, ...]) -> Any:
        step = partial(train_step, self._step)
        if self._model.run_eagerly or not self._model.jit_compile:
            return step
        if (form := form_of(arguments[2])) not in self._programs:
            jitted = jax.jit(step, donate_argnums=0, out_shardings=self._everywhere)
            self._programs[form] = jitted.lower(*arguments).compile()
        return self._programs[form]

    def run(self, until: float, singly: bool) -> bool:
        feed, size = self._feed, self._size
        if not self._untimed:
            self._started = time.perf_counter()
        is_regrouped = size.current != size.incoming or feed.has_rest
        if (data := feed.next(size.current if is_regrouped else None)) is None:
            return False
        arguments, lag = self._arguments(data)
        if size.is_proven or size.current == size.base:
            self._take(arguments)
        else:
            # The step consumes its inputs, even if it fails.
            kept = [np.array(value) for value in arguments[0]], self._totals, self.logs
            try:
                self._take(arguments)
                jax.block_until_ready(stored(self._variables))
            except Exception as error:
                store(self._variables, jax.device_put(kept[0], self._everywhere))
                self._totals, self.logs, failed = *kept[1:], size.current
                size.retreat()
                feed.put_back(data)
                self._warn_of_retreat(error, "RESOURCE_EXHAUSTED" in str(error), failed)
                return True
        self._lag, self.expected = lag, self.expected + example_count(data)
        size.is_proven |= size.current == size.base or example_count(data) >= size.current
        self._untimed += 1
        if len(self.times) < 2:  # The first has the compiling, which the second shows up.
            self._note_time()
        return True

    def _note_time(self) -> None:
        """A step is only queued by its call, so the steps between two waits share their time."""
        if self._untimed:
            jax.block_until_ready((self.logs, stored(self._variables)))
            self.times.append((time.perf_counter() - self._started, self._untimed))
            self._untimed = 0

    def _take(self, arguments: tuple[Any, ...]) -> None:
        program = self._program(arguments)
        with _uninterrupted():
            values, self._totals, self.logs = program(*arguments)
            store(self._variables, values)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C back. Between a step and the keeping of its results, there are no weights."""
    handler, caught = signal.getsignal(signal.SIGINT), list[Any]()
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
