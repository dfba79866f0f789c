"""Calling a step on one batch, or on several within one traced loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.batches.parts import Batch, tensors
from keras_prunetrain.backends.tensorflow.batches.reader import BatchReader, BatchRequest, Cursor
from keras_prunetrain.backends.tensorflow.bookmark import Bookmark
from keras_prunetrain.checks import first_line
from keras_prunetrain.internals.garbage import collector_paused

# From a batch, inputs that stay the same and running totals, to the logs and the next totals. The
# first of the totals is a count of examples.
Step = Callable[[Batch, Any, Any], tuple[Any, Any]]


class StepResult(NamedTuple):
    logs: Any
    totals: Any
    steps: int


class Runner:
    """Takes batches from `feed` to `step`, which it traces as seldom as the step's code allows.

    A batch whose size isn't static is traced for any size, so a short or grown one costs no trace.
    If the step's code needs the number, it gets a trace for each size instead.

    Args:
        model: The model, whose `compile` arguments say how to run.
        feed: Where the batches come from.
        step: What to run.
        fallback: What to run if `step` can't be traced.

    Attributes:
        single: The batch of the latest `run`, if that took one batch on its own.
        step_failure: Why `fallback` has taken the place of `step`, if it has.
        loop_failure: Why steps that should share a traced loop run singly, if they do.
    """

    def __init__(self, model: Any, feed: Feed, step: Step, fallback: Step | None = None) -> None:
        self._model, self._feed, self._step, self._fallback = model, feed, step, fallback
        self._functions: dict[Any, Any] = {}
        self._loops: dict[tuple[BatchReader, Bookmark | None], Any] = {}
        self._bookmarks: dict[BatchReader, Bookmark] = {}
        self._needs_size = False
        self.single: Batch | None = None
        self.step_failure: str | None = None
        self.loop_failure: str | None = None

    def run(
        self, inputs: Any, totals: Any, until: float, singly: bool = False, may_fail: bool = False
    ) -> StepResult | None:
        """Takes one step, or a loop of them up to `until` examples. `None` if no batch is left.

        With `may_fail`, a loop keeps its place for `take_back`.
        """
        feed, self.single = self._feed, None
        if feed.is_spent:
            return None
        singly = singly or feed.is_waiting or self._model.steps_per_execution == 1
        if not singly and (result := self.many(inputs, totals, until, may_fail)):
            return result if result.steps else None
        self.single = feed.next()
        return self.one(self.single, inputs, totals) if self.single else None

    def take_back(self, totals: Any, size: int) -> StepResult | None:
        """After `run` has raised: queues the failed batch again, in pieces of `size`.

        Returns what had been done before it, or `None` if it was the reading that failed.
        """
        batch, steps = self.single, 0
        if batch is None:
            bookmark = self._bookmarks.get(self._feed.reader)
            if bookmark is None or (kept := bookmark.take()) is None:
                return None
            batch, self._feed.cursor, totals, steps = kept
        self._feed.put_back(batch, size)
        return StepResult(None, totals, int(steps))

    def one(self, batch: Batch, inputs: Any, totals: Any) -> StepResult:
        function = self.traced(batch, inputs, totals)
        logs, totals = function(batch, inputs, totals)
        return StepResult(logs, totals, 1)

    def traced(self, batch: Batch, inputs: Any, totals: Any) -> Any:
        """The function that runs the step on `batch`."""
        if self._model.run_eagerly:
            return self._step
        if not (self._feed.reader.is_static or self._needs_size):
            try:
                return self._function(None, batch, inputs, totals)
            except Exception:  # If the size wasn't the cause, the next trace raises it again.
                self._needs_size = True
        try:
            sizes = tuple(tensors(part.data)[0].shape[0] for part in batch)
            return self._function(sizes, batch, inputs, totals)
        except Exception as error:  # Likewise.
            if self._fallback is None:
                raise
            self.step_failure, self.loop_failure = first_line(error), None
        self._step, self._fallback, self._needs_size = self._fallback, None, False
        self._loops.clear()
        return self.traced(batch, inputs, totals)

    def _function(self, sizes: Any, batch: Batch, *rest: Any) -> Any:
        if sizes not in self._functions:
            function = tf.function(
                self._step,
                autograph=False,
                reduce_retracing=True,
                jit_compile=self._model.jit_compile,
            )
            specs = batch if sizes else tf.nest.map_structure(_any_batch_size, batch)
            with collector_paused():
                function.get_concrete_function(specs, *rest)
            self._functions[sizes] = function
        return self._functions[sizes]

    def many(self, inputs: Any, totals: Any, until: float, may_fail: bool) -> StepResult | None:
        """One traced loop; `None` if the step needs to know more of its batches than that can."""
        if self._model.run_eagerly:
            return None
        feed, reader = self._feed, self._feed.reader
        arguments = feed.iterator, *feed.arguments(), inputs, totals, tf.constant(until, "float64")
        if may_fail and reader not in self._bookmarks:
            self._bookmarks[reader] = Bookmark()
        if (key := (reader, self._bookmarks.get(reader))) not in self._loops:
            loop = tf.function(lambda *xs: self._loop(*key, *xs), autograph=False)
            try:
                _trace_loop(loop, reader, *arguments)
            except Exception as error:  # Single steps see real shapes, and raise any other cause.
                loop, self.loop_failure = None, first_line(error)
            self._loops[key] = loop
        if self._loops[key] is None:
            return None
        logs, totals, feed.cursor, steps = self._loops[key](*arguments)
        return StepResult(logs, totals, int(steps))

    def _loop(
        self,
        reader: BatchReader,
        bookmark: Bookmark | None,
        iterator: Any,
        cursor: Cursor,
        order: BatchRequest,
        inputs: Any,
        totals: Any,
        until: Any,
    ) -> Any:
        item, cursor = reader.pull(iterator, cursor, order, True)
        sample = reader.unpack(item)
        sizes = tuple(tensors(part.data)[0].shape[0] for part in sample)
        step = self._function(sizes if reader.is_static else None, sample, inputs, totals)
        outputs = step.get_concrete_function(sample, inputs, totals).structured_outputs[0]

        def body(item: Any, cursor: Cursor, totals: Any, steps: Any, logs: Any) -> Any:
            batch = reader.unpack(item)
            if bookmark is None:
                logs, totals = step(batch, inputs, totals)
                wanted = totals[0] < until
            else:
                with tf.control_dependencies(bookmark.open((batch, cursor, totals, steps))):
                    logs, totals = step(batch, inputs, totals)
                # The next batch must stay in the iterator until the whole step has succeeded.
                with tf.control_dependencies([totals[0].op]):
                    closing = bookmark.close()
                with tf.control_dependencies(closing):
                    wanted = totals[0] < until
            item, cursor = reader.pull(iterator, cursor, order, wanted)
            return item, cursor, totals, steps + 1, tensors(logs)

        def shapes(values: Any) -> Any:
            return tf.nest.map_structure(lambda x: x.shape, values)

        blank = [tf.zeros([n or 0 for n in x.shape or ()], x.dtype) for x in tensors(outputs)]
        scalar = tf.TensorShape([])
        _, cursor, totals, steps, values = tf.while_loop(
            lambda item, *_: item.has_value(),
            body,
            (item, cursor, totals, tf.constant(0), blank),
            (
                tf.OptionalSpec(item.element_spec),
                Cursor(scalar, scalar, reader.rest_shapes),
                shapes(totals),
                scalar,
                shapes(tensors(outputs)),
            ),
        )
        left = iter(values)
        logs = tf.nest.map_structure(lambda x: x if x is None else next(left), outputs)
        return logs, totals, cursor, steps


def _trace_loop(loop: Any, reader: BatchReader, iterator: Any, cursor: Cursor, *rest: Any) -> None:
    pairs = zip(reader.rest_shapes, cursor.rest, strict=True)
    cursor = cursor._replace(rest=tuple(tf.TensorSpec(shape, x.dtype) for shape, x in pairs))
    loop.get_concrete_function(iterator, cursor, *rest)


def _any_batch_size(value: Any) -> Any:
    if not isinstance(value, tf.Tensor) or not value.shape.rank:
        return value
    return tf.TensorSpec([None, *value.shape[1:]], value.dtype)
