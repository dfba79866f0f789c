"""One run of the command: flags in, an output folder out."""

import math
import sys
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.cli import outputs, recipe
from keras_prunetrain.cli.devices import resolve_precision
from keras_prunetrain.cli.options import FREE_FLAGS
from keras_prunetrain.cli.summary import summary
from keras_prunetrain.data import ImageData, load_data
from keras_prunetrain.distribution import gather, worker_count, worker_index
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.models.catalog import make_model, narrowed
from keras_prunetrain.reporting.inference import model_speeds
from keras_prunetrain.reporting.run_log import load_run_log
from keras_prunetrain.surgery.folding import portable_copy
from keras_prunetrain.surgery.gating import gate_channels
from keras_prunetrain.training.callback import PruneTrainCallback
from keras_prunetrain.training.driver import fit

_CALLBACK_FLAGS = (
    *("penalty_ratio", "target_flops", "interval", "threshold", "round_to", "exclude"),
    *("grow_batch", "max_batch_size", "memory_limit", "lr_scaling", "fast_step"),
    "finetune_epochs",
)


def run(flags: Any, strategy: Any) -> None:
    is_chief = worker_index(strategy) == 0
    name = Path(flags.initial_model).stem if flags.initial_model else flags.model
    folder = Path(flags.output_dir or f"runs/{name}-{flags.method}")
    if is_chief and not flags.overwrite:
        outputs.claim(folder, overwrite=False)
    if is_chief and flags.dataset != "sample":
        print(f"Reading {flags.dataset} ...", flush=True)
    data = load_data(
        flags.dataset,
        data_dir=flags.data_dir,
        image_size=flags.image_size,
        validation_fraction=flags.validation_fraction,
        max_examples=flags.max_examples,
    )
    data.check_augment(flags.augment)
    options = _callback_options(flags)
    callback = PruneTrainCallback(**options)
    with strategy.scope():
        model = _model(flags, data, repeats=2 if options.get("dense_epochs") else 1)
    if is_chief:
        print(f"Data: {data.description}")
        print(
            f"Model: {name}, {model.count_params():,} parameters, "
            f"{keras.config.dtype_policy().name}, replicas: {strategy.num_replicas_in_sync}",
            flush=True,
        )

    def batches(batch_size: int, epoch: int, shard: tuple[int, int]) -> Any:
        return data.train(
            batch_size, epoch=epoch, seed=flags.seed, augment=flags.augment, shard=shard
        )

    values = flags.flag_values_dict()
    config = {f"--{key}": value for key, value in values.items() if key not in FREE_FLAGS}
    config["the data"] = [data.train_size, list(data.class_names)]
    arguments = {
        "epochs": options.get("dense_epochs", 0) + flags.epochs + flags.finetune_epochs,
        "batch_size": flags.batch_size,
    }
    if flags.overwrite:
        # Only once the flags have passed every check may the earlier run go.
        callback._prepare(model, data.test(1).element_spec, **arguments, steps=1, peers=[])
        if is_chief:
            outputs.claim(folder, overwrite=True)
        gather(strategy, 0)  # No worker may look for checkpoints before they are gone.
    finished = outputs.is_finished(folder)
    try:
        fit(
            model,
            batches,
            **arguments,
            validation_data=data.test,
            callbacks=[
                callback,
                *([outputs.MetricsFile(folder)] if is_chief and not finished else []),
            ],
            checkpoint_dir=folder / outputs.CHECKPOINTS,
            run_config=config,
            verbose=1 if sys.stdout.isatty() else 2,
        )
    except tf.errors.OpError as error:
        if worker_count(strategy) == 1:
            raise
        raise ConnectionError(
            f"Training failed on this or another worker ({type(error).__name__}). Start all the "
            f"workers again to continue. TensorFlow said: {error.message[-400:]}"
        ) from None
    if not is_chief:
        return
    if finished:
        print("This run had finished already. To train again, pass --overwrite.")
    else:
        _finish(flags, folder, model, data, callback)
    print("\n" + summary(load_run_log(folder), folder))


def _callback_options(flags: Any) -> dict[str, Any]:
    options = {name: getattr(flags, name) for name in _CALLBACK_FLAGS}
    if flags.method == "dense":
        options.update(penalty_ratio=0.0, target_flops=None)
    elif flags.method == "one_shot":
        options["prune_epoch"] = flags.prune_epoch or math.ceil(flags.epochs / 2)
    elif flags.method == "ssl":
        dense = 0 if flags.initial_model else flags.epochs
        options.update(dense_epochs=dense, prune_epoch=dense + flags.epochs)
    return options


def _model(flags: Any, data: ImageData, repeats: int) -> Any:
    keras.utils.set_random_seed(flags.seed)
    from_logits = True
    if flags.initial_model:
        model = recipe.load_initial_model(flags.initial_model, data)
        from_logits = not recipe.gives_probabilities(model, data)
    else:
        keras.config.set_dtype_policy(resolve_precision(flags.precision))
        images = keras.Input(data.input_shape, name="images")
        model = make_model(flags.model, images, len(data.class_names), recipe.normalizer(data))
        if flags.widths:
            model = narrowed(model, recipe.read_widths(flags.widths))
    steps = math.ceil(data.train_size / flags.batch_size)
    decays = [int(epoch) * steps for epoch in flags.lr_decay_epochs]
    schedule = recipe.step_schedule(flags.learning_rate, flags.epochs * steps, decays, repeats)
    recipe.compile_sgd(
        model, schedule, flags.momentum, flags.weight_decay, from_logits, flags.jit_compile
    )
    return model


def _finish(flags: Any, folder: Path, model: Any, data: ImageData, callback: Any) -> None:
    keras.config.set_dtype_policy("float32")
    portable = portable_copy(model)
    outputs.write_results(folder, portable, data.input_shape, data.class_names)
    log = {**callback.run_log, "name": folder.name, "method": flags.method}
    log["dataset"] = data.description
    if flags.method == "gating":
        models = {"union": portable, "gating": gate_channels(portable, flags.threshold)}
        speeds = model_speeds(list(models.values()), [data.input_shape], [100])[0]
        shapes: list[tuple[int, ...]] = [(1, *data.input_shape)]
        log["gating"] = {
            name: {"flops": Cost.of(ChannelGraph(m, (), shapes)).flops, "images_per_second": speed}
            for (name, m), speed in zip(models.items(), speeds, strict=True)
        }
    outputs.write_log(folder, log)
