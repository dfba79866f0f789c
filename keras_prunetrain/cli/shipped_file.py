"""The file that `--target_size` and `--target_latency` apply to, as a runtime to measure in."""

import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import prediction
from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.preprocessing import described
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.checked import checked_file
from keras_prunetrain.exporting.converting import Conversion, Form, converting
from keras_prunetrain.exporting.examples import BATCH_SIZE, CALIBRATION_EXAMPLES, Examples
from keras_prunetrain.exporting.folding import fold_batch_norm, portable_copy
from keras_prunetrain.exporting.formats import FORMATS, INT8, INT8_ONLY, TOLERANCE
from keras_prunetrain.exporting.runtimes import are_probabilities, open_file
from keras_prunetrain.exporting.saved_model import with_constant_kernels
from keras_prunetrain.exporting.signature import Signature
from keras_prunetrain.measuring.runtime import Loaded, Runtime

# A file that is only measured is calibrated on this many images. Its form is found on that many.
ESTIMATE_EXAMPLES, FORM_EXAMPLES = 4, 2048


def smallest_format(formats: Sequence[str]) -> str | None:
    """The two float formats are about as large, so there the first counts."""
    return next((x for x in (INT8_ONLY, INT8, *formats) if x in formats), None)


def image_examples(data: ImageData, kind: str, count: int, limit: int | None = None) -> Examples:
    """`count` training images to calibrate on, and up to `limit` held-out ones to check on."""
    images = itertools.islice(data.train(BATCH_SIZE).unbatch(), count if "int8" in kind else 1)
    samples = [x.numpy()[None] for x, _ in images]
    signature = Signature.of(None, samples[:1]).fixed(1 if "litert" in kind else None)

    def batches() -> Iterator[Any]:
        return ((x.numpy(), y.numpy(), None) for x, y in data.test(BATCH_SIZE, limit))

    return Examples(signature, samples, batches, min(data.test_size, limit or data.test_size))


def as_classifier(model: Any, examples: Examples) -> Any:
    """Compiles a copy, so that the check knows its outputs for classes, and has a loss."""
    is_softmax = are_probabilities(np.asarray(model(examples.samples[0], training=False)))
    model.compile(loss=keras.losses.CategoricalCrossentropy(not is_softmax), optimizer=None)
    return model


def name_of(kind: str, form: Form) -> str:
    return ownership.MENDED.get(form.precision) or ownership.EXPORTS.get(kind, ownership.MODEL)


class ShippedFile(Runtime):
    """Without `formats`: the size of `model.keras`, and the time of the SavedModel's network."""

    def __init__(
        self, formats: Sequence[str], data: ImageData, tolerance: float = TOLERANCE
    ) -> None:
        self._kind, self._data = smallest_format(formats) or "saved_model", data
        self.name, self._tolerance = FORMATS[self._kind].runtime, tolerance
        self._about = About(data.class_names, described(data.framing, False))
        self.take_form(Form.first(self._kind))

    def take_form(self, form: Form) -> None:
        self._form, self.file = form, name_of(self._kind, form)

    @cached_property
    def _examples(self) -> Examples:
        return image_examples(self._data, self._kind, ESTIMATE_EXAMPLES)

    def for_inference(self, model: Any) -> Any:
        return with_constant_kernels(model)

    def settle(self, copy: Callable[[], Any]) -> bool:
        if self._kind != INT8:
            return False
        before = self._form
        examples = image_examples(self._data, INT8, CALIBRATION_EXAMPLES, FORM_EXAMPLES)
        # If no form passes, the export after training is the one to say so.
        with suppress(ValueError), tempfile.TemporaryDirectory() as folder:
            model = as_classifier(portable_copy(copy()), examples)
            form = checked_file(model, INT8, examples, Path(folder), None, self._tolerance)[1]
            self.take_form(form._replace(is_clipped=False))
        return self._form != before

    def load(self, model: Any, inputs: Any, is_estimate: bool = True) -> Loaded:
        kind, examples = self._kind, self._examples
        with converting(kind), tempfile.TemporaryDirectory() as folder:
            portable, (image, *_) = portable_copy(model), examples.samples
            _roughen(portable)
            if kind == "saved_model":
                portable.save(path := Path(folder, ownership.MODEL))
                run = prediction(self.for_inference(fold_batch_norm(portable)), image)(1)
                run()  # It is traced now, for the CPU.
            else:
                own = Conversion(portable, kind, examples, Path(folder), self._about, is_estimate)
                path = own.write(self._form)
                run = partial(open_file(path, kind), examples.signature.by_name(image))
            return Loaded(run, path.stat().st_size)


def _roughen(model: Any) -> None:
    """Converters store equal tensors once, and zero biases not at all. Training ends both."""
    random = np.random.default_rng(0)
    for weight in (weight for weight in model.weights if weight.dtype == "float32"):
        weight.assign(weight.numpy() + 1e-3 * random.random(weight.shape, "float32"))
