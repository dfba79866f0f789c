"""One run of the command: flags in, an output folder out."""

import math
import sys
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.batches.source import DataSource
from keras_prunetrain.checkpoints.files import stored_identity
from keras_prunetrain.checkpoints.migration import EARLIER_DEFAULTS
from keras_prunetrain.cli import defaults, outputs, recipe
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun, write_preprocessing
from keras_prunetrain.cli.health import Watchdog, warn_if_near_chance
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.cli.options import FREE_FLAGS
from keras_prunetrain.cli.progress import EpochLines, InterimReport
from keras_prunetrain.cli.statistics import FinalStatistics
from keras_prunetrain.cli.summary import class_list, summary
from keras_prunetrain.data import ImageData, load_data
from keras_prunetrain.data.store import NATIVE_SIZE_LIMIT
from keras_prunetrain.distribution import gather, worker_count, worker_index
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.reporting.evaluation import evaluate
from keras_prunetrain.reporting.inference import model_speeds
from keras_prunetrain.reporting.run_log import load_run_log
from keras_prunetrain.sparsity.levelling import is_trained
from keras_prunetrain.surgery.folding import portable_copy
from keras_prunetrain.surgery.gating import gate_channels
from keras_prunetrain.training.callback import PruneTrainCallback
from keras_prunetrain.training.driver import fit, make_engine

_CALLBACK_FLAGS = (
    *("penalty_ratio", "target_flops", "interval", "threshold", "round_to", "exclude"),
    *("grow_batch", "max_batch_size", "memory_limit", "lr_scaling", "fast_step"),
    "finetune_epochs",
)


def run(flags: Any, strategy: Any, folder: Path) -> None:
    is_chief = worker_index(strategy) == 0
    if is_chief and not flags.overwrite:
        outputs.claim(folder, overwrite=False)
    stored = None if flags.overwrite else stored_identity(folder / outputs.CHECKPOINTS)
    earlier = (stored or {}).get(EARLIER_DEFAULTS, {})
    for name, value in earlier.items():
        if name in flags and not flags[name].present:
            setattr(flags, name, value)
    native_limit = earlier.get("native_limit", NATIVE_SIZE_LIMIT)
    keras.utils.set_random_seed(flags.seed)
    with strategy.scope():
        origin = Origin(flags)
    if is_chief and flags.dataset != "sample":
        print(f"Reading {flags.dataset} ...", flush=True)
    data = load_data(
        flags.dataset,
        data_dir=flags.data_dir,
        image_size=flags.image_size,
        validation_fraction=flags.validation_fraction,
        max_examples=flags.max_examples,
        native_limit=native_limit,
        size_for=origin.image_size,
    )
    with strategy.scope():
        start = origin.start(data)
        model, replicas = start.model, strategy.num_replicas_in_sync
        knows = origin.is_pretrained and is_trained(model.weights)
        facts = data.input_shape[-1] > 1, model.count_params(), knows, replicas
        defaults.settle(flags, defaults.Situation(data.train_size, *facts))
        options = _callback_options(flags, origin.is_pretrained)
        steps = math.ceil(data.train_size / flags.batch_size)
        repeats = 1 + bool(options.get("dense_epochs"))
        recipe.compile_by(flags, model, start.from_logits, steps, repeats)
    data.check_augment(flags.augment)
    callback, precision = PruneTrainCallback(**options), keras.config.dtype_policy().name
    others: list[Any] = [Watchdog(flags.learning_rate, precision), EpochLines(callback)]
    if not defaults.follows_paper(flags):
        others.append(FinalStatistics(data, flags.batch_size, flags.augment))
    epochs = options.get("dense_epochs", 0) + flags.epochs + flags.finetune_epochs
    limit = defaults.validation_limit(flags, data.train_size, data.test_size)
    if is_chief:
        print(f"Data: {data.description}\n{class_list(data.class_counts())}")
        print(
            f"Model: {f'{origin.name} {start.note}'.strip()}, {model.count_params():,} parameters, "
            f"{precision}, replicas: {replicas}\n{defaults.describe(flags)}",
            flush=True,
        )
        if limit and epochs > 1:
            print(f"Before the last epoch, {limit:,} of the held-out images are scored.")

    def batches(batch_size: int, epoch: int, shard: tuple[int, int]) -> Any:
        return data.train(
            batch_size, epoch=epoch, seed=flags.seed, augment=flags.augment, shard=shard
        )

    def held_out(batch_size: int, epoch: int) -> Any:
        return data.test(batch_size, limit if epoch + 1 < epochs else None)

    config = _binding_flags(flags, stored or {})
    if is_chief and config["--precision"] != flags.precision:
        print(f"This run began with --precision={config['--precision']}.")
    config["the data"] = [data.train_size, list(data.class_names)]
    config[EARLIER_DEFAULTS] = earlier
    arguments = {"epochs": epochs, "batch_size": flags.batch_size}
    if flags.overwrite:
        # Only once the flags have passed every check may the earlier run go.
        make_engine(model, DataSource(batches, strategy), **arguments, callbacks=[callback])
        if is_chief:
            outputs.claim(folder, overwrite=True)
        gather(strategy, 0)  # No worker may look for checkpoints before they are gone.
    finished = outputs.is_finished(folder)
    if is_chief and not finished:
        others.append(outputs.MetricsFile(folder))
        others.append(InterimReport(callback, folder, flags.method, data.description))
    try:
        fit(
            model,
            batches,
            **arguments,
            validation_data=held_out,
            callbacks=[callback, *others],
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


def _binding_flags(flags: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The flags that must match those of the run that this one continues."""
    values = flags.flag_values_dict()
    config = {f"--{key}": value for key, value in values.items() if key not in FREE_FLAGS}
    # A run may move to a machine that only emulates bfloat16. Its variables are float32 either
    # way, but float16 adds a loss scale to them.
    began = stored.get("--precision", flags.precision)
    if "mixed_float16" not in (began, flags.precision):
        config["--precision"] = began
    return config


def _callback_options(flags: Any, is_pretrained: bool) -> dict[str, Any]:
    options = {name: getattr(flags, name) for name in _CALLBACK_FLAGS}
    if flags.method == "dense":
        options.update(penalty_ratio=0.0, target_flops=None)
    elif flags.method == "one_shot":
        options["prune_epoch"] = flags.prune_epoch or math.ceil(flags.epochs / 2)
    elif flags.method == "ssl":
        dense = 0 if is_pretrained else flags.epochs
        options.update(dense_epochs=dense, prune_epoch=dense + flags.epochs)
    return options


def _finish(flags: Any, folder: Path, model: Any, data: ImageData, callback: Any) -> None:
    keras.config.set_dtype_policy("float32")
    portable = portable_copy(model)
    outputs.write_results(folder, portable, data.input_shape, data.class_names)
    log = {**callback.run_log, "name": folder.name, "method": flags.method}
    write_preprocessing(folder, data.framing)
    batches, scored = data.test(BATCH_SIZE), f"{data.test_size:,} held-out images"
    answers = FinishedRun(folder).probabilities
    log.update(
        dataset=data.description, evaluation=evaluate(answers, batches, data.class_names, scored)
    )
    if flags.method == "gating":
        models = {"union": portable, "gating": gate_channels(portable, flags.threshold)}
        shapes: list[tuple[int, ...]] = [(1, *data.input_shape)]
        speeds = model_speeds(list(models.values()), tf.TensorSpec(shapes[0]), [100])[0]
        log["gating"] = {
            name: {"flops": Cost.of(ChannelGraph(m, (), shapes)).flops, "images_per_second": speed}
            for (name, m), speed in zip(models.items(), speeds, strict=True)
        }
    outputs.write_log(folder, log)
    warn_if_near_chance(log["epochs"][-1]["logs"], data, flags)
