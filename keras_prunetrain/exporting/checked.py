"""An export that is kept only once it has answered like the Keras model, in its own runtime."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.exporting.comparing import Comparison
from keras_prunetrain.exporting.converting import convert
from keras_prunetrain.exporting.result import Export
from keras_prunetrain.exporting.saved_model import tensorflow_writing
from keras_prunetrain.saving.files import drafting

CALIBRATION_EXAMPLES = 300
# A float file whose outputs or probabilities are further than this from Keras's is wrong.
TOLERANCE = 1e-3
# An int8 file is mended if it loses more than this accuracy. Without labels, also if its error is
# over that, for outputs that may be classes, or over that for others.
INT8_LOSS = 0.01
CLASS_ERROR = 0.25
OTHER_ERROR = 0.05
# What is tried for it, in turn. Rounded activations do most of the harm, and the second form is
# about as large as the first.
INT8_FORMS = ("int8", "int8 weights", "float16 weights")


@dataclass(frozen=True)
class Examples:
    """`samples` are single inputs to calibrate on. `batches` gives inputs and labels to check."""

    samples: Sequence[Any]
    batches: Callable[[], Iterable[Any]]


@contextmanager
def converting(target: str) -> Iterator[None]:
    """In float32 on the CPU, as a GPU's rounded products (TF32) could fail a correct file.

    A converter's or a runtime's failure, of whatever class, becomes one line that names `target`.
    """
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        with tf.device("CPU"), warnings.catch_warnings(action="ignore"):
            yield
    except OSError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        cause = cause if len(cause) <= 400 else f"{cause[:200]} ... {cause[-200:]}"
        raise ValueError(
            f"This network can't be exported to {target}. {type(error).__name__}: {cause}"
        ) from error
    finally:
        keras.config.set_dtype_policy(policy)


def write_checked(
    model: Any,
    kind: str,
    path: Path,
    examples: Examples,
    fits: Callable[[Export, Export], bool] = lambda mended, first: True,
    quietly: Callable[[], AbstractContextManager[Any]] = nullcontext,
    claim: Callable[[], None] = lambda: None,
) -> Export:
    """`model` is float32. An int8 file is mended only into a form that `fits` the budgets.

    Converters run within `quietly`, and `claim` is called just before a file takes its name.
    """
    results: dict[Path, Export] = {}
    excess: dict[Path, float] = {}
    with tensorflow_writing(path), tempfile.TemporaryDirectory() as folder:
        for precision in INT8_FORMS if kind == "litert_int8" else ["float32"]:
            draft = Path(folder, f"{len(results)}.tflite" if "litert" in kind else kind)
            with converting(f"{kind}; try another format"), tensorflow_writing(path), quietly():
                convert(model, kind, draft, examples.samples, precision)
                comparison = Comparison(model, draft, kind, examples.batches())
            if precision == "float32" and not comparison.worst <= TOLERANCE:
                raise ValueError(
                    f"{path.name} gave other outputs than the Keras model, by up to "
                    f"{comparison.worst:.2g}, and was not kept. Use another format."
                )
            size = sum(x.stat().st_size for x in (draft, *draft.rglob("*")) if x.is_file())
            result = comparison.result(path, precision, size)
            if not results or fits(result, next(iter(results.values()))):
                results[draft], excess[draft] = result, _excess(result, comparison.expected_loss)
                if excess[draft] <= 0:
                    break
        best = min(results, key=excess.__getitem__)
        if best.is_dir():
            shutil.copytree(best, path, dirs_exist_ok=True)
        else:
            with drafting(path, f".{path.name}.partial") as partial:
                shutil.copyfile(best, partial)
                claim()
    if excess[best] > 0 and kind == "litert_int8":
        warnings.warn(
            f"{path.name} answers worse than the Keras model, and no other form of it "
            f"{'' if len(results) == len(INT8_FORMS) else 'within the budget '}mends that. If it "
            "matters, export to litert.",
            stacklevel=3,
        )
    return results[best]


def _excess(result: Export, expected_loss: float) -> float:
    """How much more an int8 file loses than it may."""
    if result.accuracy is not None and result.keras_accuracy is not None:
        return result.keras_accuracy - result.accuracy - INT8_LOSS - 1e-9
    if result.agreement is not None:
        return max(expected_loss - INT8_LOSS, result.error - CLASS_ERROR)
    return result.error - OTHER_ERROR
