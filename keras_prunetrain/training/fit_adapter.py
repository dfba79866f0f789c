"""Joining the engine to Keras's `fit` loop."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import keras

from keras_prunetrain.backends import Feed, loop_functions, release_aside, worker_count
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals.compatibility import require_tensorflow
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.tasks import with_preprocessing
from keras_prunetrain.internals.trainer import building_from, data_of_the_calling_fit
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.settings import Settings
from keras_prunetrain.training.callback_gate import CallbackGate
from keras_prunetrain.training.engine import COUNTED_STEPS, Engine
from keras_prunetrain.training.loop_patches import LoopPatches
from keras_prunetrain.training.run import Run


class Interrupted(Exception):
    """Leaves `fit` between two steps, once all workers have agreed to stop."""


class FitAdapter:
    """Makes an engine for each `fit`, and passes Keras's calls on to it.

    Attributes:
        run: What has been trained so far, if anything has.
        runtime: Where sizes and latencies are measured, if not in Keras's backend.
        pool: The driver's training examples, if they can be taken by index.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.run: Run | None = None
        self.runtime: Runtime | None = None
        self.pool: Pool | None = None
        self._engine: Engine | None = None
        self._callbacks: Any = None
        self._iterator: Any = None
        self._is_training = self._is_last = False

    def engine_for(self, model: Any, spec: FitSpec, feed: Feed | None = None) -> Engine:
        """A new engine, which continues the run so far if that was on `model`."""
        return Engine(model, self.settings, spec, self.run, feed, self.runtime)

    def connect(self, model: Any, callbacks: Any) -> None:
        """Call it when a list of callbacks is given its model."""
        self._model, self._callbacks, self._engine = model, callbacks, None
        train = loop_functions(model, train=self._train)
        patches = self._patches = LoopPatches(model, callbacks)
        patches.after("on_train_batch_begin", lambda: train)
        patches.after("on_train_batch_end", self._before_validation, self._judging)
        patches.after("on_test_batch_begin", self._validation)
        patches.after("on_test_begin")
        patches.after("on_epoch_end", within=self._judging_epoch)
        patches.after("on_train_end", within=self._concluding)

    def use(self, engine: Engine) -> None:
        """Call it after `connect`, with an engine that was made before `fit`."""
        self._engine, self.run = engine, engine.run

    def begin_fit(self) -> None:
        if self._callbacks is None:
            raise ValueError(
                "Put PruneTrainCallback in the `callbacks` of `fit`; it can't be called by hand."
            )
        check(self._model, self._callbacks.callbacks)
        if self._engine is None and worker_count(strategy_of(self._model)) > 1:
            require_tensorflow("Pruning on several workers", "train in one process")
            raise ValueError(
                "Keras's own `fit` doesn't work on several workers. Use `keras_prunetrain.fit`."
            )
        self._gate = CallbackGate(self._callbacks.callbacks)

    def begin_epoch(self, epoch: int) -> None:
        self._epoch, self._batches, self._is_training = epoch, 0, True

    def _train(self, iterator: Any) -> Any:
        params, quota = self._callbacks.params, self._model.steps_per_execution
        is_first, self._batches = not self._batches, self._batches + quota
        self._is_last = params.get("steps") is not None and self._batches >= params["steps"]
        self._move_on_to(iterator)
        try:
            if (engine := self._engine) is None:
                engine = self._start(iterator, quota)
            else:
                # Examples that were read go first, as a resumed run starts after their batches.
                # So does the end of an epoch with no batch left, which would have no logs.
                has_rest = engine.feed.has_rest
                engine.feed.start(iterator, quota, self._is_last or engine.stop_agreed)
                if engine.stop_agreed and not has_rest and engine.feed.peek() is not None:
                    raise Interrupted
            if is_first:
                engine.run.recorder.mid_line = False
                engine.open_epoch()
            engine.run.recorder.mid_line = params.get("verbose") in (1, "auto")
            return engine.train()
        except StopIteration:
            self._is_last = True
            self._patches.lend(self._before_validation())
            raise

    def _move_on_to(self, iterator: Any) -> None:
        earlier, self._iterator = self._iterator, iterator
        if earlier is not iterator:
            release_aside(earlier)

    def _start(self, iterator: Any, quota: int) -> Engine:
        """Only the first batches show the batch size, and the length of a short stream."""
        model, params = self._model, self._callbacks.params
        feed = Feed(strategy_of(model))
        feed.start(iterator, quota, self._is_last)
        steps, epochs = params.get("steps"), range(self._epoch, params["epochs"])
        counted = COUNTED_STEPS if steps is None and len(epochs) == 1 else 0
        example, size, steps = feed.read_ahead(steps, counted)
        callbacks, (training, class_weight, given) = (
            self._callbacks.callbacks,
            data_of_the_calling_fit(),
        )
        spec = FitSpec(
            example,
            size,
            epochs,
            steps,
            may_stop_early(callbacks),
            validation=with_preprocessing(model, given).copy if given else None,
            training=training,
            is_all_data=training is not None and params.get("steps") == training.num_batches,
            class_weight=class_weight,
            schedules=schedules_in(callbacks),
        )
        self.use(engine := self.engine_for(model, spec, feed))
        return engine

    def _before_validation(self) -> dict[str, Any]:
        model = self._model
        is_shared = strategy_of(model).num_replicas_in_sync > 1
        if self._engine is None or not (is_shared and (self._is_last or model.stop_training)):
            return {}
        return building_from(self._model, self._engine.spec.example)

    def _judging(self) -> AbstractContextManager[None]:
        if (engine := self._engine) is None:
            return nullcontext()
        is_dense = self._epoch < engine.policy.timeline.start
        return self._gate.judging(self._epoch, engine.is_cut, engine.was_cut, is_dense)

    @contextmanager
    def _judging_epoch(self) -> Iterator[None]:
        self.finish_training()  # Without validation, the epoch's rebuild is still to come.
        with self._judging():
            yield

    @contextmanager
    def _concluding(self) -> Iterator[None]:
        engine = self._engine
        yield
        if engine is not None and (message := engine.conclude()):
            warnings.warn(message, stacklevel=1)

    def _validation(self) -> dict[str, Any]:
        return (
            {} if self._engine is None else loop_functions(self._model, test=self._engine.validate)
        )

    def finish_training(self) -> None:
        if self._is_training and self._engine is not None:
            self._engine.finish_epoch()
        self._is_training = False

    def end_epoch(self, logs: dict[str, Any]) -> None:
        self.finish_training()
        if self._engine is not None:
            self._engine.close_epoch(logs)

    def end_fit(self, logs: dict[str, Any]) -> None:
        engine, self._engine = self._engine, None
        self._move_on_to(None)
        if engine is not None:
            # Under the paper's rule, a run may be stopped before its first rebuild.
            is_dense = engine.policy.cost == engine.policy.dense
            with self._gate.on_best_weights(self._model) if is_dense else nullcontext():
                engine.finish()
            self._gate.finish(logs)


def may_stop_early(callbacks: Sequence[Any]) -> bool:
    return any(isinstance(callback, keras.callbacks.EarlyStopping) for callback in callbacks)


def schedules_in(callbacks: Sequence[Any]) -> list[Any]:
    return [c.schedule for c in callbacks if isinstance(c, keras.callbacks.LearningRateScheduler)]


def check(model: Any, callbacks: Sequence[Any]) -> None:
    """Refuses a model or a list of callbacks that can't work."""
    require_model(model)
    if isinstance(keras.distribution.distribution(), keras.distribution.ModelParallel):
        raise ValueError(
            "ModelParallel can't share out widths that pruning has changed. Use DataParallel."
        )
    if keras.config.is_nnx_enabled():
        raise ValueError("Pruning doesn't work with Flax NNX. Unset KERAS_NNX_ENABLED.")
    if any(isinstance(callback, keras.callbacks.BackupAndRestore) for callback in callbacks):
        raise ValueError(
            "BackupAndRestore can't restore a model whose shape changes. Use "
            "`keras_prunetrain.fit(model, data, checkpoint_dir=...)`, which saves and resumes."
        )
    if sum(isinstance(vars(callback).get("_adapter"), FitAdapter) for callback in callbacks) > 1:
        raise ValueError("There are two PruneTrainCallbacks in `callbacks`. Remove one.")
