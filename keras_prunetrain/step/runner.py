"""Calling a step on one batch, or on several within one traced loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_prunetrain.batches.feed import Feed
from keras_prunetrain.batches.intake import Cursor, Intake, Order
from keras_prunetrain.batches.parts import Batch, tensors
from keras_prunetrain.step.bookmark import Bookmark

# From a batch, inputs that stay the same and a tally, to the logs and the next tally. A tally's
# first entry is a count of examples.
Step = Callable[[Batch, Any, Any], tuple[Any, Any]]


class Lap(NamedTuple):
    logs: Any
    tally: Any
    steps: int


class Runner:
    """Traces `step` as the model's `compile` says, and as seldom as the step's code allows.

    A batch whose size isn't static is traced for any size, so a short or grown one costs no trace.
    If the step's code needs the number, it gets a trace for each size instead.
    """

    def __init__(self, model: Any, step: Step) -> None:
        self._model, self._step = model, step
        self._functions: dict[Any, Any] = {}
        self._loops: dict[tuple[Intake, Bookmark | None], Any] = {}
        self._bookmarks: dict[Intake, Bookmark] = {}
        self._needs_size = False

    def one(self, batch: Batch, is_static: bool, inputs: Any, tally: Any) -> Lap:
        logs, tally = self.traced(batch, is_static, inputs, tally)(batch, inputs, tally)
        return Lap(logs, tally, 1)

    def traced(self, batch: Batch, is_static: bool, inputs: Any, tally: Any) -> Any:
        """The function that runs the step on `batch`."""
        if self._model.run_eagerly:
            return self._step
        if not (is_static or self._needs_size):
            try:
                return self._function(None, batch, inputs, tally)
            except Exception:  # If the size wasn't the cause, the next trace raises it again.
                self._needs_size = True
        sizes = tuple(tensors(part.data)[0].shape[0] for part in batch)
        return self._function(sizes, batch, inputs, tally)

    def _function(self, sizes: Any, batch: Batch, *rest: Any) -> Any:
        if sizes not in self._functions:
            function = tf.function(
                self._step,
                autograph=False,
                reduce_retracing=True,
                jit_compile=self._model.jit_compile,
            )
            specs = batch if sizes else tf.nest.map_structure(_any_batch_size, batch)
            function.get_concrete_function(specs, *rest)
            self._functions[sizes] = function
        return self._functions[sizes]

    def many(
        self, feed: Feed, inputs: Any, tally: Any, until: float, may_fail: bool = False
    ) -> Lap | None:
        """Runs until the feed's call is over or the tally reaches `until`, all in one call.

        Returns `None` if the step can't be traced on what is known of the batches beforehand.
        With `may_fail`, the loop keeps its place for `failed_step`.
        """
        if self._model.run_eagerly:
            return None
        intake = feed.intake
        arguments = feed.iterator, *feed.arguments(), inputs, tally, tf.constant(until, "float64")
        if may_fail and intake not in self._bookmarks:
            self._bookmarks[intake] = Bookmark()
        if (key := (intake, self._bookmarks.get(intake))) not in self._loops:
            loop = tf.function(lambda *xs: self._loop(*key, *xs), autograph=False)
            self._loops[key] = _if_traceable(loop, intake, *arguments)
        if self._loops[key] is None:
            return None
        logs, tally, feed.cursor, steps = self._loops[key](*arguments)
        return Lap(logs, tally, int(steps))

    def failed_step(self, feed: Feed) -> tuple[Batch, Any, int] | None:
        """After a step of `many` has raised: its batch, and the tally and the steps before it."""
        bookmark = self._bookmarks.get(feed.intake)
        if bookmark is None or (kept := bookmark.take()) is None:
            return None
        batch, feed.cursor, tally, steps = kept
        return batch, tally, int(steps)

    def _loop(
        self,
        intake: Intake,
        bookmark: Bookmark | None,
        iterator: Any,
        cursor: Cursor,
        order: Order,
        inputs: Any,
        tally: Any,
        until: Any,
    ) -> Any:
        item, cursor = intake.pull(iterator, cursor, order, True)
        sample = intake.unpack(item)
        sizes = tuple(tensors(part.data)[0].shape[0] for part in sample)
        step = self._function(sizes if intake.is_static else None, sample, inputs, tally)
        outputs = step.get_concrete_function(sample, inputs, tally).structured_outputs[0]

        def body(item: Any, cursor: Cursor, tally: Any, steps: Any, logs: Any) -> Any:
            batch = intake.unpack(item)
            if bookmark is None:
                logs, tally = step(batch, inputs, tally)
                wanted = tally[0] < until
            else:
                with tf.control_dependencies(bookmark.open((batch, cursor, tally, steps))):
                    logs, tally = step(batch, inputs, tally)
                # The next batch must stay in the iterator until the whole step has succeeded.
                with tf.control_dependencies([tally[0].op]):
                    closing = bookmark.close()
                with tf.control_dependencies(closing):
                    wanted = tally[0] < until
            item, cursor = intake.pull(iterator, cursor, order, wanted)
            return item, cursor, tally, steps + 1, tensors(logs)

        def shapes(values: Any) -> Any:
            return tf.nest.map_structure(lambda x: x.shape, values)

        blank = [tf.zeros([n or 0 for n in x.shape or ()], x.dtype) for x in tensors(outputs)]
        scalar = tf.TensorShape([])
        _, cursor, tally, steps, values = tf.while_loop(
            lambda item, *_: item.has_value(),
            body,
            (item, cursor, tally, tf.constant(0), blank),
            (
                tf.OptionalSpec(item.element_spec),
                Cursor(scalar, scalar, intake.rest_shapes),
                shapes(tally),
                scalar,
                shapes(tensors(outputs)),
            ),
        )
        left = iter(values)
        logs = tf.nest.map_structure(lambda x: x if x is None else next(left), outputs)
        return logs, tally, cursor, steps


def _if_traceable(loop: Any, intake: Intake, iterator: Any, cursor: Cursor, *rest: Any) -> Any:
    pairs = zip(intake.rest_shapes, cursor.rest, strict=True)
    cursor = cursor._replace(rest=tuple(tf.TensorSpec(shape, x.dtype) for shape, x in pairs))
    try:
        loop.get_concrete_function(iterator, cursor, *rest)
    except Exception:  # Single steps see real shapes, and raise what has another cause.
        return None
    return loop


def _any_batch_size(value: Any) -> Any:
    if not isinstance(value, tf.Tensor) or not value.shape.rank:
        return value
    return tf.TensorSpec([None, *value.shape[1:]], value.dtype)
