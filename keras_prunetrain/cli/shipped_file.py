"""The file that `--target_size` and `--target_latency` apply to, as a runtime to measure in."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from keras_prunetrain.backends.inference import prediction
from keras_prunetrain.cli import ownership
from keras_prunetrain.exporting.checked import converting
from keras_prunetrain.exporting.converting import convert
from keras_prunetrain.exporting.folding import fold_batch_norm, portable_copy
from keras_prunetrain.exporting.formats import FORMATS
from keras_prunetrain.exporting.probe_files import load_probes
from keras_prunetrain.exporting.runtimes import open_file
from keras_prunetrain.exporting.saved_model import with_constant_kernels
from keras_prunetrain.measuring.probes import Probe
from keras_prunetrain.measuring.runtime import Loaded, Runtime
from prunetrain_command.environment import quiet_startup


def smallest_format(formats: Sequence[str]) -> str | None:
    """The two float formats are about as large, so there the first counts."""
    return "litert_int8" if "litert_int8" in formats else next(iter(formats), None)


class ShippedFile(Runtime):
    """Without `formats`: the size of `model.keras`, and the time of the SavedModel's network."""

    def __init__(self, formats: Sequence[str], image: np.ndarray) -> None:
        """`image` is a batch of one."""
        self._kind, self._image = smallest_format(formats) or "saved_model", image
        self.name = FORMATS[self._kind].runtime
        self.file: str = ownership.EXPORTS.get(self._kind, ownership.MODEL)

    def for_inference(self, model: Any) -> Any:
        return with_constant_kernels(model)

    def load(self, model: Any, inputs: Any) -> Loaded:
        kind, image = self._kind, self._image
        with converting(kind), quiet_startup(), tempfile.TemporaryDirectory() as folder:
            portable, path = portable_copy(model), Path(folder, self.file)
            _roughen(portable)
            if kind == "saved_model":
                portable.save(path)
                run = prediction(self.for_inference(fold_batch_norm(portable)), image)(1)
                run()  # It is traced now, for the CPU.
            else:
                convert(portable, kind, path, [image])
                run = partial(open_file(path, kind), [image])
            return Loaded(run, path.stat().st_size)

    def load_probes(self, probes: Sequence[Probe], dtype: str) -> list[Callable[[], Any]]:
        with converting(self._kind), quiet_startup(), tempfile.TemporaryDirectory() as folder:
            return load_probes(probes, self._kind, Path(folder))


def _roughen(model: Any) -> None:
    """Converters store equal tensors once, and zero biases not at all. Training ends both."""
    random = np.random.default_rng(0)
    for weight in (weight for weight in model.weights if weight.dtype == "float32"):
        weight.assign(weight.numpy() + 1e-3 * random.random(weight.shape, "float32"))
