"""Converting a model to one format, in each of the forms that the format can have."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_prunetrain.backends import plain_grouped_convolutions
from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.examples import Examples
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.exporting.formats import INT8, INT8_ONLY
from keras_prunetrain.exporting.isolation import isolated
from keras_prunetrain.exporting.onnx_file import write_onnx
from keras_prunetrain.exporting.runtimes import try_file
from keras_prunetrain.exporting.saved_model import raise_if_from_disk, write_served
from keras_prunetrain.exporting.signature import Signature
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.trainer import all_layers

# Whether clipping helps is judged on this many examples.
CLIPPING_EXAMPLES = 64


class Form(NamedTuple):
    """How a file stores and computes. The last two fields are those of `integers.quantize`."""

    precision: str
    is_clipped: bool = False
    wide: tuple[int, ...] = ()

    @classmethod
    def first(cls, kind: str) -> "Form":
        return cls("int8" if kind in (INT8, INT8_ONLY) else "float32")

    @property
    def is_integer(self) -> bool:
        return self.precision in ("int8", "int8 and int16")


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
        raise_if_from_disk(error)
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise ValueError(f"This network can't be exported to {target}. {cause}") from error
    finally:
        keras.config.set_dtype_policy(policy)


def one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if len(text) <= 400 else f"{text[:200]} ... {text[-200:]}"


class Conversion:
    """Use it within `converting`.

    Args:
        model: A float32 one.
        kind: The format.
        examples: They give the signature, and calibrate int8.
        folder: An empty one, for the files.
        about: What LiteRT and ONNX files are to say of themselves.
        is_estimate: Whether the file stands for that of a network with other weights.

    Attributes:
        signature: The model's own if the format allows that, and else one with fixed sizes.
    """

    def __init__(
        self,
        model: Any,
        kind: str,
        examples: Examples,
        folder: Path,
        about: About | None = None,
        is_estimate: bool = False,
    ) -> None:
        self._kind, self._folder, self._about = kind, folder.absolute(), about or About()
        self._is_estimate, self._numbers = is_estimate, itertools.count()
        if "litert" in kind:
            isolated.start()
        model = model if graph_of(model) is None else fold_batch_norm(model)
        *earlier, last = _signatures(kind, examples)
        for signature in earlier:
            with suppress(Exception):  # `signature` shows the user which sizes were fixed.
                return self._convert(model, signature, examples)
        self._convert(model, last, examples)

    def _convert(self, model: Any, signature: Signature, examples: Examples) -> None:
        self.signature, self._float = signature, self._new_path()
        self._samples = [signature.by_name(x) for x in examples.samples if signature.takes(x)]
        if self._kind == "saved_model":
            return write_served(model, self._float, signature)
        with plain_grouped_convolutions(all_layers(model)):
            if self._kind == "onnx":
                write_onnx(model, self._float, signature)
                return try_file(self._float, self._kind, self._samples[0])
            self._served = self._new_path()
            write_served(model, self._served, signature)
        self._float = self._by_converter("float32")

    def _new_path(self) -> Path:
        return self._folder / str(next(self._numbers))

    def _by_converter(self, precision: str) -> Path:
        from keras_prunetrain.exporting.litert.converter import convert

        isolated(convert, self._served, path := self._new_path(), precision)
        isolated(try_file, path, self._kind, self._samples[0])
        return path

    @cached_property
    def _calibrated(self) -> Any:
        from keras_prunetrain.exporting.litert.integers import calibrate

        is_strict = self._kind == INT8_ONLY
        return isolated(calibrate, self._float, self._samples, is_strict, self._is_estimate)

    def forms(self) -> Iterator[Form]:
        """Those to try, the most frugal first. The later ones take time to work out."""
        first = Form.first(self._kind)
        if not first.is_integer:
            yield first
            return
        from keras_prunetrain.exporting.litert.integers import clipping_helps, widenings

        some, is_clipped = self._samples[:: 1 + len(self._samples) // CLIPPING_EXAMPLES], False
        with suppress(ValueError):  # Writing the first form then fails, and says why.
            is_clipped = isolated(clipping_helps, self._calibrated, some, self._new_path())
        yield from [first._replace(is_clipped=True), first] if is_clipped else [first]
        if self._kind == INT8:
            with suppress(ValueError):
                for wide in isolated(widenings, self._calibrated, self._samples):
                    yield Form("int8 and int16", wide=wide)
            yield from map(Form, ("int8 weights", "float16 weights"))

    def write(self, form: Form) -> Path:
        """Raises a `ValueError` if the network can't have that form."""
        path = self._float
        if form.is_integer:
            from keras_prunetrain.exporting.litert.integers import quantize

            isolated(quantize, self._calibrated, path := self._new_path(), *form[1:])
            isolated(try_file, path, self._kind, self._samples[0])
        elif form.precision != "float32":
            path = self._by_converter(form.precision)
        if self._about.parts and self._kind == "onnx":
            self._about.add_to_onnx(path)
        elif self._about.parts and "litert" in self._kind:
            from keras_prunetrain.exporting.litert.metadata import add_metadata

            add_metadata(path, self._about)
        return path


def _signatures(kind: str, examples: Examples) -> list[Signature]:
    """The freest first. LiteRT's integer kernels want one example, and chips fixed sizes too."""
    own, like = examples.signature, examples.samples[0]
    every = {
        "litert": [own, own.fixed(1), own.fixed(1, like)],
        INT8: [own.fixed(1), own.fixed(1, like)],
        INT8_ONLY: [own.fixed(1, like)],
    }.get(kind, [own, own.fixed(None, like)])
    return list({str(signature): signature for signature in every}.values())
