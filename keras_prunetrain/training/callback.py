"""`PruneTrainCallback`: the whole method inside an ordinary `fit`."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

from keras_prunetrain.internals.trainer import calling_callback_list
from keras_prunetrain.settings import Settings
from keras_prunetrain.training.fit_adapter import FitAdapter


class PruneTrainCallback(keras.callbacks.Callback):
    """Shrinks a compiled model while it trains.

    When `fit` returns, your `model` object and its layers are the smaller network. Each epoch's
    logs gain `flops_ratio`, `params`, `batch_size` and `lasso_penalty`. Pass the same callback to
    a later `fit` of that model, and it keeps to the same budget.

    Args:
        penalty_ratio: The group lasso's share of the first batch's total loss.
        target_flops: The share of the FLOPs to end with. `"auto"` is 0.5 unless another budget is
            given. With `None` and no other budget, the penalty alone decides the size.
        interval: Epochs between rebuilds; may be a fraction. `None` reaches the budget in one
            rebuild, and skips later ones that wouldn't repay their time.
        threshold: The weight under which a channel is dead.
        round_to: Pruned widths are multiples of this.
        target_size: The most that the weights may take: a share of the dense model's, or a size
            such as `"2MB"`.
        target_latency: The most that one example may take on this machine, as measured: a share of
            the dense model's time, or a time such as `"5ms"`.
        max_drop: Shrinks a trained model as far as its first validation metric stays within this
            of what it was: 0.01 is one point of accuracy.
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
        pretrained: Whether the model starts from trained weights. If so, a new head is fitted,
            and the model is cut before the first step, where other channels can stand in. Its first
            layers may then stop training. `None` tells by its biases.
        lower_resolution: Whether a pretrained classifier may meet the budget in part by shrinking
            its images, where that changes its loss little. It takes the same images as before.
        verbose: Whether each rebuild, and each of those moves, prints a line.

    Example:
        model.fit(x, y, epochs=20, callbacks=[PruneTrainCallback()])
        model.export("saved_model")
    """

    def __init__(
        self,
        penalty_ratio: float = Settings.penalty_ratio,
        target_flops: float | str | None = Settings.target_flops,
        interval: float | None = None,
        threshold: float = Settings.threshold,
        round_to: int = Settings.round_to,
        *,
        target_size: float | str | None = None,
        target_latency: float | str | None = None,
        max_drop: float | str | None = None,
        exclude: Sequence[str] = (),
        grow_batch: bool = Settings.grow_batch,
        max_batch_size: int | None = None,
        memory_limit: float | None = None,
        lr_scaling: str | Callable[[float], float] = Settings.lr_scaling,
        fast_step: bool = Settings.fast_step,
        dense_epochs: int = Settings.dense_epochs,
        prune_epoch: int | None = None,
        finetune_epochs: int = Settings.finetune_epochs,
        pretrained: bool | None = None,
        lower_resolution: bool = Settings.lower_resolution,
        verbose: bool = Settings.verbose,
    ) -> None:
        super().__init__()
        settings = Settings(
            penalty_ratio=penalty_ratio,
            target_flops=target_flops,
            target_size=target_size,
            target_latency=target_latency,
            max_drop=max_drop,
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
            pretrained=pretrained,
            lower_resolution=lower_resolution,
            verbose=verbose,
        )
        self._adapter = FitAdapter(settings)

    @property
    def coefficient(self) -> float | None:
        """The penalty's coefficient, the paper's lambda, once the first step has set it."""
        return None if self._adapter.run is None else self._adapter.run.coefficient

    @property
    def run_log(self) -> dict[str, Any]:
        """The record that `write_report` draws. Its first use also measures inference speed."""
        if self._adapter.run is None:
            raise ValueError("This callback has no run to report. Pass it to `model.fit` first.")
        return self._adapter.run.complete_log()

    def set_model(self, model: Any) -> None:
        super().set_model(model)
        owner = calling_callback_list()
        if owner is None:
            return
        if self in owner.callbacks:
            # First, so that the others see our logs and the rebuilt model.
            owner.callbacks.remove(self)
            owner.callbacks.insert(0, self)
        self._adapter.connect(model, owner)

    def on_train_begin(self, logs: Any = None) -> None:
        self._adapter.begin_fit()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._adapter.begin_epoch(epoch)

    def on_test_begin(self, logs: Any = None) -> None:
        self._adapter.finish_training()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._adapter.end_epoch({} if logs is None else logs)

    def on_train_end(self, logs: Any = None) -> None:
        self._adapter.end_fit(logs or {})


def adapter_of(callback: PruneTrainCallback) -> FitAdapter:
    """For the driver, which needs the engine before `fit` begins."""
    return callback._adapter
