"""The command's flags."""

import contextlib
import difflib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
from absl import flags

from keras_prunetrain.checks import local_path
from keras_prunetrain.cli.flagfile import expand_flagfiles
from keras_prunetrain.data import AUGMENTATIONS
from keras_prunetrain.data.limits import MAX_IMAGE_SIZE
from keras_prunetrain.exporting.formats import FILE_FORMATS, TOLERANCE, check_format
from keras_prunetrain.models.catalog import MODELS
from keras_prunetrain.models.hub import is_preset
from keras_prunetrain.settings import DEFAULT_FLOPS, LR_SCALINGS, OTHER_BUDGETS, Settings

METHODS = ("prunetrain", "dense", "ssl", "one_shot", "gating")
PRECISIONS = ("auto", "float32", "mixed_bfloat16", "mixed_float16")

# Flags that may change when a run is resumed.
FREE_FLAGS = (
    *("output_dir", "overwrite", "data_dir", "cpu_devices", "worker_timeout", "compare"),
    *("predict", "csv", "evaluate", "export", "int8_tolerance", "preview"),
)
_PATHS = (
    *("output_dir", "dataset", "data_dir", "evaluate", "predict", "compare"),
    *("initial_model", "weights", "widths"),
)


class _Number(flags.ArgumentParser):
    def __init__(self, kind: type, accepts: str, test: Callable[[Any], bool], optional: bool):
        self._kind, self._test, self._optional = kind, test, optional
        self.syntactic_help = accepts + (", or none" if optional else "")

    def parse(self, argument: Any) -> Any:
        if self._optional and str(argument).lower() in ("none", ""):
            return None
        try:
            value = self._kind(argument)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self._test(value)):
            raise ValueError(f"expected {self.syntactic_help}")
        return value


class _Budget(flags.ArgumentParser):
    """A number, or else text with a unit."""

    def __init__(self, check: Callable[[Any], Any]) -> None:
        self._check = check

    def parse(self, argument: Any) -> Any:
        if str(argument).lower() == "none":
            return None
        with contextlib.suppress(ValueError):
            argument = float(argument)
        try:
            self._check(argument)
        except ValueError as error:
            raise ValueError(str(error).partition(". Received")[0].partition(" ")[2]) from None
        return argument


def define_flags() -> flags.FlagValues:
    values = flags.FlagValues()
    into: dict[str, Any] = {"flag_values": values, "module_name": "prunetrain"}

    def number(name: str, default: Any, kind: Any, text: str, optional: bool = False) -> None:
        parser = _Number(*kind, optional=optional or default is None)  # type: ignore[misc]
        flags.DEFINE(parser, name, default, text, serializer=flags.ArgumentSerializer(), **into)

    def choice(name: str, options: tuple[str, ...], text: str) -> None:
        flags.DEFINE_enum(name, options[0], options, text, **into)

    count = (int, "a whole number, 1 or more", lambda n: n >= 1)
    whole = (int, "a whole number, 0 or more", lambda n: 0 <= n < 2**31)
    positive = (float, "a number above 0", lambda x: x > 0)
    amount = (float, "a number, 0 or more", lambda x: x >= 0)
    fraction = (float, "a number from 0 to under 1", lambda x: 0 <= x < 1)
    share = (float, "a number above 0, at most 1", lambda x: 0 < x <= 1)
    side = (int, f"a whole number from 1 to {MAX_IMAGE_SIZE}", lambda n: 1 <= n <= MAX_IMAGE_SIZE)

    models = f"{', '.join(MODELS)}, a name in keras.applications, or a keras-hub preset."
    flags.DEFINE_string("model", "resnet20", models, **into)
    flags.DEFINE_string(
        "weights", "imagenet", "For keras.applications: imagenet, none or a file.", **into
    )
    flags.DEFINE_string("initial_model", None, "A .keras file to train instead of --model.", **into)
    flags.DEFINE_string("widths", None, "A widths.json: train --model at those widths.", **into)
    choice("method", METHODS, "PruneTrain, or one of the methods it is compared with.")
    flags.DEFINE_string("output_dir", None, "For the results. Default: runs/MODEL-METHOD.", **into)
    flags.DEFINE_bool(
        "overwrite", False, "Replace an earlier run, once this one has finished.", **into
    )
    flags.DEFINE_list("compare", [], "Output folders to compare in a report; no training.", **into)
    flags.DEFINE_list("predict", [], "Photos or folders for the finished run to classify.", **into)
    flags.DEFINE_bool("csv", False, "Print the predictions as CSV.", **into)
    flags.DEFINE_string("evaluate", None, "Labelled images to score the finished run on.", **into)
    flags.DEFINE_list("export", [], f"Files to write: {', '.join(FILE_FORMATS)}.", **into)
    number("int8_tolerance", TOLERANCE, share, "The accuracy that an int8 file may lose.")

    flags.DEFINE_string(
        "dataset", "sample", "sample, a folder, a CSV, an .npz or a TFDS name.", **into
    )
    flags.DEFINE_string("data_dir", None, "Where tensorflow-datasets keeps its data.", **into)
    number("image_size", None, side, "Resize images to this many pixels square.")
    number("validation_fraction", 0.0, fraction, "Validate on this share of the training split.")
    number("max_examples", None, count, "Use at most this many images of each split.")
    choice(
        "augment", ("auto", *AUGMENTATIONS), "The augmentation; the last three need the `cv` extra."
    )

    choice("recipe", ("auto", "paper"), "What the next ten flags default to.")
    number("epochs", None, count, "Epochs to train; --method=ssl trains twice as many.")
    number("batch_size", None, count, "The global batch size to start with.")
    choice("optimizer", ("auto", "adamw", "sgd"), "auto is adamw, or sgd with --recipe=paper.")
    number("learning_rate", None, positive, "The peak rate, at the starting batch size.")
    choice("schedule", ("auto", "cosine", "step"), "How the rate falls.")
    number("warmup", None, fraction, "The share of the run in which the rate rises from zero.")
    number("label_smoothing", None, fraction, "The share of each label that is spread evenly.")
    flags.DEFINE_list("lr_decay_epochs", [], "When the step schedule falls tenfold.", **into)
    number("momentum", None, fraction, "SGD's momentum, or AdamW's first beta.")
    number("weight_decay", None, amount, "SGD's coupled L2, or AdamW's decay of the kernels.")
    number("seed", 0, whole, "Seeds the weights, the order of the data and its augmentation.")
    choice("precision", PRECISIONS, "auto is mixed_bfloat16 where that is faster.")
    flags.DEFINE_bool("jit_compile", False, "Compile the step with XLA.", **into)
    number("cpu_devices", None, count, "Train on this many logical CPUs, not on the GPUs.")
    number("worker_timeout", 600.0, positive, "Seconds to wait for another worker.")

    number(
        "penalty_ratio",
        Settings.penalty_ratio,
        fraction,
        "The group lasso's share of the first loss.",
    )
    number(
        "target_flops",
        DEFAULT_FLOPS,
        share,
        "The share of the FLOPs to end with. It has no default beside another budget.",
        optional=True,
    )
    budgets = {
        "target_size": "The most that the smallest exported file may take, as 2MB or 0.25.",
        "target_latency": "The most that it may take for one image here, as 5ms or 0.5.",
        "max_drop": "Shrink while the held-out accuracy stays within this, as 0.01.",
    }
    for name, text in budgets.items():
        parser = _Budget(OTHER_BUDGETS[name])
        flags.DEFINE(parser, name, None, text, serializer=flags.ArgumentSerializer(), **into)
    flags.DEFINE_bool(
        "preview", False, "Show size, latency and accuracy at several budgets; no training.", **into
    )
    number("interval", None, positive, "Epochs between rebuilds. Default: from --epochs.")
    number("threshold", Settings.threshold, amount, "The weight under which a channel is dead.")
    number("round_to", Settings.round_to, count, "Pruned widths are multiples of this.")
    flags.DEFINE_list("exclude", [], "Layers, or glob patterns, that keep their width.", **into)
    flags.DEFINE_bool(
        "grow_batch", Settings.grow_batch, "Grow the batch into the freed memory.", **into
    )
    number("max_batch_size", None, count, "The largest batch. Default: grow only in long runs.")
    number("memory_limit", None, positive, "Bytes for a step. Default: the dense model's.")
    choice("lr_scaling", LR_SCALINGS, "How the rate follows the batch.")
    flags.DEFINE_bool(
        "fast_step", Settings.fast_step, "Use fused batch norm and other fast kernels.", **into
    )
    flags.DEFINE_bool(
        "pretrained", None, "Whether the model is trained already. Default: by its biases.", **into
    )
    flags.DEFINE_bool(
        "lower_resolution",
        Settings.lower_resolution,
        "Let a pretrained network shrink its images, unless --image_size is given.",
        **into,
    )
    number("prune_epoch", None, count, "For --method=one_shot. Default: half of --epochs.")
    number(
        "finetune_epochs",
        Settings.finetune_epochs,
        whole,
        "Extra epochs at the end, without the penalty.",
    )
    return values


def parse(argv: list[str]) -> flags.FlagValues:
    """The flags in `argv` and in its flag files. Raises `ValueError` for any that is wrong."""
    values = define_flags()
    try:
        leftover = values(["prunetrain", *expand_flagfiles(argv)])[1:]
    except flags.Error as error:
        raise ValueError(f"{error}. --help lists the flags.") from None
    if leftover:
        raise ValueError(f"Write each flag as --name=value. Received: {' '.join(leftover)}")
    if not all(x.isdecimal() and int(x) > 0 for x in values.lr_decay_epochs):
        raise ValueError(
            "--lr_decay_epochs takes whole numbers above 0, such as 91,136. "
            f"Received: {','.join(values.lr_decay_epochs)}"
        )
    if values.prune_epoch is not None and values.method != "one_shot":
        raise ValueError(f"--prune_epoch needs --method=one_shot. Received: {values.method}")
    if values.lr_decay_epochs and values.schedule == "cosine":
        raise ValueError("--lr_decay_epochs needs --schedule=step. Received: cosine")
    for name in _PATHS:
        for path in filter(None, keras.tree.flatten(values[name].value)):
            local_path(f"--{name}", path)
    values["model"].value = _model_name(values.model)
    if values["weights"].present and (not is_application(values.model) or values.initial_model):
        raise ValueError("--weights is for a --model from keras.applications, such as MobileNetV2.")
    if values.widths and values.model not in MODELS:
        raise ValueError(f"--widths narrows one of {', '.join(MODELS)}. Received: {values.model}")
    if values.csv and not values.predict:
        raise ValueError("--csv needs --predict.")
    if values.compare and (values.predict or values.evaluate or values.export):
        raise ValueError("--compare only draws a report. Use a run in a command of its own.")
    for kind in values.export:
        check_format("--export", kind, FILE_FORMATS)
    _settle_budgets(values)
    if values.initial_model and values.widths:
        raise ValueError("--widths narrows --model, so it can't be used with --initial_model.")
    return values


def _settle_budgets(values: Any) -> None:
    given = [name for name in OTHER_BUDGETS if values[name].value is not None]
    if given and not values["target_flops"].present:
        values["target_flops"].value = None
    if given and values.method == "dense":
        raise ValueError(f"--method=dense prunes nothing, so it can't keep to --{given[0]}.")
    if "max_drop" in given and values.method in ("ssl", "one_shot"):
        raise ValueError(f"--max_drop needs many rebuilds, and --method={values.method} has one.")
    if values.preview and (values.predict or values.evaluate or values.compare):
        raise ValueError("--preview only shows a table. Use a run in a command of its own.")


def is_application(model: str) -> bool:
    """For a parsed `--model`."""
    return model[:1].isupper() and hasattr(keras.applications, model)


def network_name(values: Any) -> str:
    return Path(values.initial_model).stem if values.initial_model else Path(values.model).name


def _model_name(name: str) -> str:
    """Ours are in lower case, and come first. Keras's may be written in any case."""
    if name in MODELS:
        return name
    names = {found.lower(): found for found in dir(keras.applications) if found[0].isupper()}
    if name.lower() not in names:
        if is_preset(name):
            return name
        close = difflib.get_close_matches(name.lower(), [*MODELS, *names], 1)
        raise ValueError(
            f"--model must be one of {', '.join(MODELS)}; a name in keras.applications, such as "
            f"{names.get(close[0], 'MobileNetV2') if close else 'MobileNetV2'}; or, with the `hub` "
            f"extra, a keras-hub preset's name, address or folder. Received: {name}"
        )
    return str(names[name.lower()])
