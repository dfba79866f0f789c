"""One run of the command: flags in, an output folder out."""

import math
import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends import worker_count, worker_index
from keras_prunetrain.cli import defaults, finishing, identity, ownership, recipe, replacing
from keras_prunetrain.cli.devices import describe_devices
from keras_prunetrain.cli.health import Watchdog, warn_if_near_chance
from keras_prunetrain.cli.networks import Origin, Start
from keras_prunetrain.cli.outputs import MetricsFile
from keras_prunetrain.cli.ownership import CHECKPOINTS
from keras_prunetrain.cli.progress import EpochLines, InterimReport
from keras_prunetrain.cli.rehearsal import rehearse_exports
from keras_prunetrain.cli.shipped_file import ShippedFile
from keras_prunetrain.cli.summary import class_list
from keras_prunetrain.data import ImageData, load_data
from keras_prunetrain.data.load import load_labelled
from keras_prunetrain.data.store import NATIVE_SIZE_LIMIT
from keras_prunetrain.exporting.statistics import FinalStatistics
from keras_prunetrain.graph.trained import is_trained
from keras_prunetrain.instant.preview import BUDGETS, preview_in
from keras_prunetrain.instant.scoring import SCORED
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.saving.checkpoint import checkpoint_files, stored_identity
from keras_prunetrain.saving.checkpoint_migration import EARLIER_DEFAULTS, building_as_then
from keras_prunetrain.saving.run_log import load_run_log
from keras_prunetrain.settings import Settings
from keras_prunetrain.training.callback import PruneTrainCallback, adapter_of
from keras_prunetrain.training.driver import fit


def run(flags: Any, strategy: Any, folder: Path) -> Any:
    """Trains, or continues, the run that `flags` describe. The chief holds the folder's lock.

    Returns a copy of the dense network, if the model has shrunk and is about to be exported.
    """
    is_chief = worker_index(strategy) == 0
    stored = None if flags.overwrite else stored_identity(folder / CHECKPOINTS)
    if is_chief:
        ownership.check_free(folder, (*ownership.IN_TRAINING, *ownership.AT_THE_END))
        if not flags.overwrite:
            ownership.check_can_continue(folder)
    earlier = (stored or {}).get(EARLIER_DEFAULTS, {})
    origin, data, start = _prepare(flags, strategy, earlier)
    config = identity.of_run(flags, data, origin.fingerprint, earlier)
    if origin.scaling is not None:
        config[identity.SCALING] = origin.scaling

    workplace, replacement = folder, replacing.subfolder(folder, identity.key(config))
    continues = stored is not None and not identity.differences(stored, config)
    # A replacement that was asked for, and interrupted, also goes on without --overwrite.
    if flags.overwrite or (not continues and checkpoint_files(replacement / CHECKPOINTS)):
        workplace, stored = replacement, stored_identity(replacement / CHECKPOINTS)
    if stored is not None:
        identity.check_same(stored, config, workplace)
        config["--precision"] = stored["--precision"]
    was_finished = ownership.is_finished(workplace)
    if is_chief:
        _introduce(flags, strategy, origin, data, start)
        if config["--precision"] != flags.precision:
            print(f"This run began with --precision={config['--precision']}.")
        if workplace != folder:
            print(f"It trains in {workplace}, and replaces any earlier run once it has finished.")
        if flags.evaluate:  # Whatever is wrong with those images shows before training.
            load_labelled(flags.evaluate, flags.data_dir, data.class_names, data.framing)
        if not (was_finished or origin.is_ours):
            # Only the user's own network may hold a layer that no SavedModel can.
            saved_model = bool(flags.initial_model) and stored is None
            rehearse_exports(start.model, data, flags.export, saved_model, folder)

    callback = PruneTrainCallback(**_callback_options(flags, origin.is_pretrained))
    adapter_of(callback).runtime = _runtime(flags, data)
    adapter_of(callback).pool = _pool(flags, data, strategy)
    about, writers = finishing.about(flags, folder, data), []
    if is_chief and not was_finished:
        ownership.claim(workplace, ownership.IN_TRAINING)
        writers = [MetricsFile(workplace), InterimReport(callback, workplace, about)]
    _train(flags, origin, data, start, [callback, *writers], workplace, config)
    if not is_chief:
        return None
    if not was_finished:
        finishing.finish(flags, workplace, start.model, data, {**callback.run_log, **about})
    if workplace != folder:
        replacing.replace_run(folder, workplace)
    log = load_run_log(folder)
    if was_finished and workplace == folder:
        print("This run had finished already. To train again, pass --overwrite.")
        identity.warn_if_unrecorded(stored, flags, folder)
    else:
        warn_if_near_chance(log["epochs"][-1]["logs"], data, flags)
    own = adapter_of(callback).run
    return own.dense_copy() if flags.export and own is not None else None


def show_preview(flags: Any, strategy: Any) -> None:
    """The budgets that the flags give, or else a few others."""
    origin, data, start = _prepare(flags, strategy, {})
    given = [x for x in ("target_flops", "target_size", "target_latency") if flags[x].present]
    budget = {name: flags[name].value for name in given if flags[name].value is not None}
    options = {name: flags[name].value for name in ("round_to", "exclude", "pretrained")}
    print(f"{origin.name}, on images of {'x'.join(map(str, data.input_shape))}:", flush=True)
    options["lower_resolution"] = flags.lower_resolution and flags.image_size is None
    pool, scored = _pool(flags, data, strategy), Pool.of_batches(data.test(32, SCORED), 1.0)
    runtime, budgets = _runtime(flags, data), [budget] if budget else BUDGETS
    print(preview_in(runtime, start.model, budgets, pool, scored, **options))


def _runtime(flags: Any, data: ImageData) -> Runtime:
    return ShippedFile(flags.export, data, flags.int8_tolerance)


def _pool(flags: Any, data: ImageData, strategy: Any) -> Pool:
    """This worker's training images, so that no move is judged on the held-out ones."""
    own = np.arange(worker_index(strategy), data.train_size, worker_count(strategy))

    def targets(indices: np.ndarray) -> tuple[np.ndarray, None]:
        return data.train_labels(own[indices]), None

    def take(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        return data.train_images(own[indices], flags.seed, flags.augment), *targets(indices)

    return Pool(len(own), take, targets, is_shuffled=True)


def _prepare(flags: Any, strategy: Any, earlier: dict[str, Any]) -> tuple[Origin, ImageData, Start]:
    """Reads the data, settles the flags and compiles the network.

    `earlier` has the defaults that the run began under, if an earlier release began it.
    """
    for name, value in earlier.items():
        if name in flags and not flags[name].present:
            setattr(flags, name, value)
    keras.utils.set_random_seed(flags.seed)
    with strategy.scope():
        origin = Origin(flags)
    if worker_index(strategy) == 0 and flags.dataset != "sample":
        print(f"Reading {flags.dataset} ...", flush=True)
    data = load_data(
        flags.dataset,
        data_dir=flags.data_dir,
        image_size=flags.image_size,
        validation_fraction=flags.validation_fraction,
        max_examples=flags.max_examples,
        native_limit=earlier.get("native_limit", NATIVE_SIZE_LIMIT),
        size_for=origin.image_size,
    )
    with strategy.scope(), building_as_then(earlier, flags.model, flags.weights):
        start = origin.start(data)
        model, replicas = start.model, strategy.num_replicas_in_sync
        knows = origin.is_pretrained and is_trained(model.weights)
        knows = knows if flags.pretrained is None else flags.pretrained
        facts = data.input_shape[-1] > 1, model.count_params(), knows, replicas
        defaults.settle(flags, defaults.Situation(data.train_size, *facts))
        steps = math.ceil(data.train_size / flags.batch_size)
        repeats = 1 + bool(_dense_epochs(flags, origin.is_pretrained))
        recipe.compile_by(flags, model, start.from_logits, steps, repeats)
    data.check_augment(flags.augment)
    return origin, data, start


def _introduce(flags: Any, strategy: Any, origin: Origin, data: ImageData, start: Start) -> None:
    print(f"Data: {data.description}\n{class_list(data.class_counts())}")
    print(
        f"Model: {f'{origin.name} {start.note}'.strip()}, {start.model.count_params():,} "
        f"parameters, {start.precision}, replicas: {strategy.num_replicas_in_sync}"
    )
    print(f"{describe_devices(strategy)}\n{defaults.describe(flags)}", flush=True)
    limit = defaults.validation_limit(flags, data.train_size, data.test_size)
    if limit and _epochs(flags, origin.is_pretrained) > 1:
        print(f"Before the last epoch, {limit:,} of the held-out images are scored.")


def _train(
    flags: Any,
    origin: Origin,
    data: ImageData,
    start: Start,
    callbacks: list[Any],
    folder: Path,
    config: dict[str, Any],
) -> None:
    """`callbacks` are the `PruneTrainCallback`, and then those that write files."""
    (callback, *writers), epochs = callbacks, _epochs(flags, origin.is_pretrained)
    others: list[Any] = [Watchdog(flags.learning_rate, start.precision), EpochLines(callback)]
    if not defaults.follows_paper(flags) and flags.max_drop is None:  # That judges its own.
        others.append(FinalStatistics(data, flags.batch_size, flags.augment))
    limit = defaults.validation_limit(flags, data.train_size, data.test_size)

    def batches(batch_size: int, epoch: int, shard: tuple[int, int]) -> Any:
        return data.train(
            batch_size, epoch=epoch, seed=flags.seed, augment=flags.augment, shard=shard
        )

    def held_out(batch_size: int, epoch: int) -> Any:
        return data.test(batch_size, limit if epoch + 1 < epochs else None)

    try:
        fit(
            start.model,
            batches,
            epochs=epochs,
            batch_size=flags.batch_size,
            validation_data=held_out,
            callbacks=[callback, *others, *writers],
            checkpoint_dir=folder / CHECKPOINTS,
            run_config=config,
            verbose=1 if sys.stdout.isatty() else 2,
        )
    except tf.errors.OpError as error:
        if worker_count(start.model.distribute_strategy) == 1:
            raise
        raise ConnectionError(
            f"Training failed on this or another worker ({type(error).__name__}). Start all the "
            f"workers again to continue. TensorFlow said: {error.message[-400:]}"
        ) from None


def _dense_epochs(flags: Any, is_pretrained: bool) -> int:
    return flags.epochs if flags.method == "ssl" and not is_pretrained else 0


def _epochs(flags: Any, is_pretrained: bool) -> int:
    return int(_dense_epochs(flags, is_pretrained) + flags.epochs + flags.finetune_epochs)


def _callback_options(flags: Any, is_pretrained: bool) -> dict[str, Any]:
    options = {name: getattr(flags, name) for name in vars(Settings()) if name in flags}
    options["lower_resolution"] &= flags.image_size is None
    if flags.method == "dense":
        options.update(penalty_ratio=0.0, target_flops=1)  # Nothing goes, but a head is fitted.
    elif flags.method == "one_shot":
        options["prune_epoch"] = flags.prune_epoch or math.ceil(flags.epochs / 2)
    elif flags.method == "ssl":
        dense = _dense_epochs(flags, is_pretrained)
        options.update(dense_epochs=dense, prune_epoch=dense + flags.epochs)
    return options
