"""`fit`: the driver that restarts Keras's `fit` for each phase, and checkpoints and resumes."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import keras

from keras_prunetrain.backends import (
    DataSource,
    gather,
    untuned,
    untuned_replicas,
    worker_count,
    worker_index,
)
from keras_prunetrain.checks import check_integer, local_path
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.internals.compatibility import require_tensorflow
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.tasks import preprocessed
from keras_prunetrain.internals.trainer import building_from
from keras_prunetrain.saving.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from keras_prunetrain.training import resume
from keras_prunetrain.training.callback import PruneTrainCallback, adapter_of
from keras_prunetrain.training.engine import Engine
from keras_prunetrain.training.fit_adapter import Interrupted, check, may_stop_early, schedules_in
from keras_prunetrain.training.signals import deferred_signals, exit_for


def fit(
    model: Any,
    data: Callable[..., Any],
    *,
    epochs: int = 1,
    batch_size: int = 128,
    validation_data: Any = None,
    callbacks: Sequence[Any] | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    run_config: dict[str, Any] | None = None,
    verbose: int | str = "auto",
    **options: Any,
) -> Any:
    """Trains and prunes `model` in place, on any number of devices and workers.

    Args:
        model: A compiled model, made in its strategy's scope.
        data: A function from a global batch size to a `tf.data.Dataset` of one epoch. If it has
            a parameter `epoch`, it is called for every epoch. If it has a parameter `shard`, it
            gets `(worker, workers)` and one worker's batch size, and returns that worker's share;
            all shares need the same number of batches.
        epochs: The length of the whole run, also when it is resumed.
        batch_size: The global batch size to start with.
        validation_data: A batched dataset, or a function like `data`. On one worker, anything that
            Keras's `fit` takes.
        callbacks: They see one continuous run. A `PruneTrainCallback` among them sets the options.
        checkpoint_dir: Where each epoch is saved, and where a run to resume is looked for.
        run_config: JSON-able values of your own that must be the same when the run is resumed.
        verbose: As in Keras's `fit`.
        **options: The arguments of `PruneTrainCallback`.

    Returns:
        A `History` of all the epochs, including those before a resumption.

    Example:
        history = fit(model, dataset.batch, epochs=20, checkpoint_dir="checkpoints")
    """
    require_tensorflow("`keras_prunetrain.fit`", "pass a PruneTrainCallback to `model.fit`")
    check_integer("epochs", epochs, 1)
    check_integer("batch_size", batch_size, 1)
    folder = None if checkpoint_dir is None else local_path("`checkpoint_dir`", checkpoint_dir)
    if not getattr(model, "compiled", False):
        raise ValueError("Call `model.compile(...)` before `keras_prunetrain.fit`.")
    strategy = model.distribute_strategy
    others = list(callbacks or [])
    callback = next((c for c in others if isinstance(c, PruneTrainCallback)), None)
    if callback is None:
        callback = PruneTrainCallback(**options)
    elif options:
        raise ValueError(
            f"Pass {', '.join(options)} to the PruneTrainCallback in `callbacks`, not to `fit`."
        )
    else:
        others.remove(callback)

    source = DataSource(data, strategy)
    if callable(validation_data) or (validation_data is not None and worker_count(strategy) > 1):
        function = validation_data if callable(validation_data) else lambda _: validation_data
        held_out = DataSource(function, strategy, "validation_data")
    else:
        held_out = untuned(validation_data)
    engine = make_engine(model, source, epochs, batch_size, [callback, *others], held_out)
    verbose = verbose if worker_index(strategy) == 0 else 0
    run = _Phases(engine, [callback, *others], verbose)
    adapter_of(callback).use(engine)
    if folder is not None:
        run.use_checkpoints(folder, run_config or {})
    run.train(source, held_out)
    return model.history


def make_engine(
    model: Any,
    source: DataSource,
    epochs: int,
    batch_size: int,
    callbacks: list[Any],
    held_out: Any = None,
) -> Engine:
    """Raises whatever is wrong with a run, before it starts. The first callback is ours."""
    check(model, callbacks)
    if batch_size % (replicas := model.distribute_strategy.num_replicas_in_sync):
        raise ValueError(
            f"`batch_size` must be a multiple of the {replicas} replicas. Received: {batch_size}"
        )
    first = preprocessed(model, source.dataset(batch_size, 0))
    spec = FitSpec(
        first.element_spec,
        batch_size,
        range(epochs),
        source.length(first),
        may_stop_early(callbacks),
        from_source=True,
        validation=_for_evaluate(model, held_out, batch_size, epochs - 1),
        training=adapter_of(callbacks[0]).pool,
        first_epoch=first,
        schedules=schedules_in(callbacks),
    )
    return adapter_of(callbacks[0]).engine_for(model, spec)


def _for_evaluate(
    model: Any, held_out: Any, batch_size: int, epoch: int
) -> Callable[[], Any] | None:
    def arguments() -> dict[str, Any]:
        is_source = isinstance(held_out, DataSource)
        data = held_out.dataset(batch_size, epoch, is_whole=True) if is_source else held_out
        x, y, weights = keras.utils.unpack_x_y_sample_weight(preprocessed(model, data))
        return {"x": x, "y": y, "sample_weight": weights}

    return None if held_out is None else arguments


class _PhaseOver(Exception):
    """Leaves Keras's `fit` without its ending, which would overwrite weights with their EMA."""


class _Phases(keras.callbacks.CallbackList):
    """One list of callbacks for all the phases, which hides the restarts from them."""

    def __init__(self, engine: Engine, callbacks: list[Any], verbose: int | str) -> None:
        super().__init__(
            callbacks,
            add_history=True,
            add_progbar=verbose != 0,
            model=engine.model,
            verbose=verbose,
            epochs=engine.spec.epochs.stop,
            steps=None,
        )
        self._engine = engine
        self._is_chief = worker_index(engine.model.distribute_strategy) == 0
        self._folder: Path | None = None
        self._resumed: Checkpoint | None = None
        self._metrics: list[Any] = []
        self._begun = self._restart_each_epoch = False

    def use_checkpoints(self, folder: Path, run_config: dict[str, Any]) -> None:
        self._folder, self._start = folder, self._engine.architecture.record
        self._identity = resume.run_identity(self._engine, run_config)
        if self._is_chief:
            folder.mkdir(parents=True, exist_ok=True)
        self._resumed = load_checkpoint(folder, set_aside=self._is_chief)
        if self._resumed is not None:
            resume.check_identity(self._resumed, self._identity)
            resume.restore(self._engine, self._resumed)
            self._metrics = self._resumed.state.get("metrics", [])
            self._say(f"Resuming at epoch {self._engine.progress.position:.2f}.")
            for callback in self.callbacks:
                if isinstance(callback, keras.callbacks.CSVLogger):
                    callback.append = True
        resume.check_workers_agree(self._engine)

    def train(self, source: DataSource, validation_data: Any) -> None:
        engine, model = self._engine, self._engine.model
        received: list[int] = []
        with ExitStack() as stack:
            stack.enter_context(overridden(model, **building_from(model, engine.spec.example)))
            stack.enter_context(untuned_replicas())
            if self._folder is not None:
                request = partial(setattr, engine, "stop_requested", True)
                received = stack.enter_context(deferred_signals(request))
            if self._resumed is not None and self._resumed.state["stopped"]:
                engine.progress.epoch = engine.spec.epochs.stop
            while True:
                try:
                    return self._phase(source, validation_data)
                except _PhaseOver:
                    if not engine.stop_agreed:
                        continue
                except Interrupted:
                    self._save()
                self._say(
                    f"\nStopped at epoch {engine.progress.position:.2f}; saved in {self._folder}."
                )
                raise exit_for(received)

    def _say(self, message: str) -> None:
        if self._is_chief and self.params["verbose"]:
            print(message, flush=True)

    def _phase(self, source: DataSource, validation_data: Any) -> None:
        engine, progress = self._engine, self._engine.progress
        self._batch_size = engine.size.incoming
        epoch = min(progress.epoch, engine.spec.epochs[-1])
        source.require_same_order(self._batch_size, epoch)
        dataset = source.dataset(self._batch_size, epoch)
        if progress.batches:
            dataset = dataset.skip(progress.batches)
        self._restart_each_epoch = source.takes_epoch or progress.batches > 0
        if isinstance(held_out := validation_data, DataSource):
            held_out.require_same_order(engine.spec.batch_size, epoch)
            validation_data = held_out.distribute(held_out.dataset(engine.spec.batch_size, epoch))
            self._restart_each_epoch |= held_out.takes_epoch
        self.set_params({**self.params, "steps": source.length(dataset)})
        engine.model.fit(
            source.distribute(dataset),
            epochs=engine.spec.epochs.stop,
            initial_epoch=progress.epoch,
            validation_data=validation_data,
            callbacks=self,
            shuffle=False,
        )

    def on_train_begin(self, logs: Any = None) -> None:
        if not self._begun:
            self._begun = True
            super().on_train_begin(logs)
            if self._resumed is not None:
                resume.restore_loop(self._resumed, self._start, self._engine.model, self.callbacks)
                self._resumed = None

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self._metrics:
            resume.restore_metrics(self._metrics, self._engine.model)
            self._metrics = []
        # In an epoch that was interrupted, a scheduler has had its turn already.
        again = self._engine.progress.batches > 0
        for callback in self.callbacks:
            if not (again and isinstance(callback, keras.callbacks.LearningRateScheduler)):
                callback.on_epoch_begin(epoch, logs or {})

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        super().on_epoch_end(epoch, logs)
        engine, model = self._engine, self._engine.model
        # Workers must leave together, whichever of them was told to.
        engine.stop_agreed = bool(gather(model.distribute_strategy, engine.stop_requested).any())
        model.stop_training = bool(gather(model.distribute_strategy, model.stop_training).any())
        self._save()
        grown = engine.size.incoming != self._batch_size
        finished = model.stop_training or epoch + 1 == engine.spec.epochs.stop
        if not finished and (grown or self._restart_each_epoch or engine.stop_agreed):
            raise _PhaseOver

    def _save(self) -> None:
        if self._folder is not None:
            self._engine.settle()
            metrics = resume.open_metrics(self._engine)
            if self._is_chief:
                checkpoint = resume.capture(
                    self._engine, self._start, self._identity, self.callbacks, metrics
                )
                save_checkpoint(self._folder, checkpoint)
