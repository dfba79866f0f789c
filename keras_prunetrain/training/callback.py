"""`PruneTrainCallback`: the whole method inside an ordinary `fit`."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import keras

from keras_prunetrain.distribution import worker_count
from keras_prunetrain.graph.flatten import require_graph
from keras_prunetrain.internals.trainer import calling_callback_list, overridden
from keras_prunetrain.training.engine import Engine
from keras_prunetrain.training.feed import batch_size_of, next_batch
from keras_prunetrain.training.outcome import shortfall
from keras_prunetrain.training.settings import Settings
from keras_prunetrain.training.snapshots import remembering_weights


class Interrupted(Exception):
    """Leaves `fit` between two steps, once all workers have agreed to stop."""


class PruneTrainCallback(keras.callbacks.Callback):
    """Shrinks a compiled Functional or Sequential model while it trains.

    When `fit` returns, your `model` object is the smaller network. Each epoch's logs gain
    `flops_ratio`, `params`, `batch_size` and `lasso_penalty`.

    Args:
        penalty_ratio: The group lasso's share of the first batch's total loss.
        target_flops: The share of the FLOPs to end with. `None` leaves it to the penalty alone.
        interval: Epochs between rebuilds; may be a fraction. `None` derives it from the length
            of the run, and skips rebuilds that wouldn't repay their time.
        threshold: The weight under which a channel is dead.
        round_to: Pruned widths are multiples of this.
        exclude: Names or glob patterns of layers whose output channels must stay.
        grow_batch: Whether the batch grows into the memory that pruning frees.
        max_batch_size: The largest global batch. `None` grows it only in long runs.
        memory_limit: Bytes for a step on one replica. `None` is what the dense model used.
        lr_scaling: How the learning rate follows the batch: `"linear"`, `"sqrt"`, `"none"`, a
            function of the batch's growth, or `"auto"`: linear for SGD, else the square root.
        fast_step: Whether training uses faster equivalents of Keras's kernels, such as
            TensorFlow's fused batch norm.
        dense_epochs: Epochs at the start without the penalty or the budget.
        prune_epoch: Rebuild only once, after this many epochs.
        finetune_epochs: Epochs at the end without the penalty.
        verbose: Whether each rebuild prints a line.

    Example:
        model.fit(x, y, epochs=20, callbacks=[PruneTrainCallback()])
        model.export("saved_model")
    """

    def __init__(
        self,
        penalty_ratio: float = 0.2,
        target_flops: float | None = 0.5,
        interval: float | None = None,
        threshold: float = 1e-4,
        round_to: int = 8,
        *,
        exclude: Sequence[str] = (),
        grow_batch: bool = True,
        max_batch_size: int | None = None,
        memory_limit: float | None = None,
        lr_scaling: str | Callable[[float], float] = "auto",
        fast_step: bool = True,
        dense_epochs: int = 0,
        prune_epoch: int | None = None,
        finetune_epochs: int = 0,
        verbose: bool = True,
    ) -> None:
        super().__init__()
        self._settings = Settings(
            penalty_ratio=penalty_ratio,
            target_flops=target_flops,
            interval=interval,
            threshold=threshold,
            round_to=round_to,
            exclude=(exclude,) if isinstance(exclude, str) else tuple(exclude or ()),
            grow_batch=grow_batch,
            max_batch_size=max_batch_size,
            memory_limit=memory_limit,
            lr_scaling=lr_scaling,
            fast_step=fast_step,
            dense_epochs=dense_epochs,
            prune_epoch=prune_epoch,
            finetune_epochs=finetune_epochs,
            verbose=verbose,
        )
        self._engine: Engine | None = None
        self._prepared: Engine | None = None
        self._peers: list[Any] = []
        self._overrides = ExitStack()
        self._training = False

    @property
    def coefficient(self) -> float | None:
        """The penalty's coefficient, the paper's lambda, once the first step has set it."""
        return None if self._engine is None else self._engine.progress.coefficient

    @property
    def run_log(self) -> dict[str, Any]:
        """The record that `write_report` draws. Its first use also measures inference speed."""
        if self._engine is None:
            raise ValueError("This callback has no run to report. Pass it to `model.fit` first.")
        return self._engine.recorder.complete_log(self._engine.model)

    def _prepare(
        self,
        model: Any,
        spec: Any,
        batch_size: int,
        epochs: int,
        steps: int | None,
        peers: list[Any],
    ) -> Engine:
        """For the driver, which needs the engine before `fit`, and supplies grown batches."""
        _check(model, peers)
        if batch_size % (replicas := model.distribute_strategy.num_replicas_in_sync):
            raise ValueError(
                f"`batch_size` must be a multiple of the {replicas} replicas. "
                f"Received: {batch_size}"
            )
        engine = Engine(model, self._settings, spec, batch_size, range(epochs), steps, peers)
        engine.regroups = False
        self._prepared = engine
        return engine

    def set_model(self, model: Any) -> None:
        super().set_model(model)
        owner = calling_callback_list()
        if owner is not None and self in owner.callbacks:
            # First, so that the others see our logs and the rebuilt model; and someone last, to
            # tidy up after they have restored weights.
            self._peers = [c for c in owner.callbacks if c is not self and type(c) is not _Last]
            owner.callbacks = [self, *self._peers, _Last(self._overrides)]

    def on_train_begin(self, logs: Any = None) -> None:
        model = self.model
        _check(model, self._peers)
        if self._prepared is None and worker_count(model.distribute_strategy) > 1:
            raise ValueError(
                "Keras's own `fit` doesn't work on several workers. Use `keras_prunetrain.fit`."
            )
        self._engine, self._prepared = self._prepared, None
        self._overrides.close()
        self._overrides.enter_context(overridden(model, **remembering_weights(model)))

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch, self._batches, self._training = epoch, 0, True

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        # Set for one call at a time, so that a `fit` that is interrupted leaves nothing behind.
        self.model.__dict__.update(train_function=self._train_function)

    def _train_function(self, iterator: Any) -> Any:
        model, steps = self.model, self.params.get("steps")
        model.__dict__.update(train_function=None)
        for pulled in range(model.steps_per_execution):
            try:
                batch = next_batch(iterator, model.distribute_strategy)
            except StopIteration:
                if self._engine is not None:
                    self._engine.drain(flush=True)
                if not pulled:
                    raise
                break
            if self._engine is None:
                epochs = range(self._epoch, self.params["epochs"])
                self._engine = Engine(
                    model,
                    self._settings,
                    batch[0],
                    batch_size_of(batch),
                    epochs,
                    steps,
                    self._peers,
                )
            if self._engine.stop_agreed:
                raise Interrupted
            self._engine.recorder.mid_line = self.params.get("verbose") in (1, "auto")
            self._engine.feed(batch)
            self._batches += 1
        assert self._engine is not None
        if steps is not None and self._batches >= steps:
            self._engine.drain(flush=True)
        return self._engine.logs

    def on_test_begin(self, logs: Any = None) -> None:
        self._finish_epoch()

    def _finish_epoch(self) -> None:
        if self._training and self._engine is not None:
            self._engine.finish_epoch()
        self._training = False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._finish_epoch()
        if self._engine is not None:
            self._engine.close_epoch({} if logs is None else logs)

    def on_train_end(self, logs: Any = None) -> None:
        if (engine := self._engine) is None:
            return
        engine.finish()
        if message := shortfall(engine):
            warnings.warn(message, stacklevel=2)


class _Last(keras.callbacks.Callback):
    def __init__(self, overrides: ExitStack) -> None:
        super().__init__()
        self._overrides = overrides

    def on_train_end(self, logs: Any = None) -> None:
        self._overrides.close()


def _check(model: Any, peers: Sequence[Any]) -> None:
    if model.built or not isinstance(model, keras.Sequential):
        require_graph(model)
    for peer in peers:
        if isinstance(peer, keras.callbacks.BackupAndRestore):
            raise ValueError(
                "BackupAndRestore can't restore a model whose shape changes. Use "
                "`keras_prunetrain.fit(model, data, checkpoint_dir=...)`, which saves and resumes."
            )
        if isinstance(peer, PruneTrainCallback):
            raise ValueError("There are two PruneTrainCallbacks in `callbacks`. Remove one.")
