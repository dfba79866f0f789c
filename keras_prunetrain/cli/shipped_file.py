"""The file that `--target_size` and `--target_latency` apply to, as a runtime to measure in."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import depthwise_forms
from keras_prunetrain.cli import ownership
from keras_prunetrain.exporting.checked import converting
from keras_prunetrain.exporting.converting import convert
from keras_prunetrain.exporting.folding import fold_batch_norm, portable_copy
from keras_prunetrain.exporting.formats import FORMATS
from keras_prunetrain.exporting.probe_files import load_probes
from keras_prunetrain.exporting.runtimes import open_file
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.measuring.probes import Probe
from keras_prunetrain.measuring.runtime import Loaded, Runtime
from prunetrain_command.environment import quiet_startup


def smallest_format(formats: Sequence[str]) -> str | None:
    """The two float formats are about as large, so there the first counts."""
    return "litert_int8" if "litert_int8" in formats else next(iter(formats), None)


def runtime_for(formats: Sequence[str], image: np.ndarray) -> Runtime:
    """`image` is a batch of one."""
    kind = smallest_format(formats)
    return _Unexported() if kind is None else _Exported(kind, image)


class _Unexported(Runtime):
    """The size of `model.keras`, and the time of the network in the SavedModel."""

    file = ownership.MODEL

    def load(self, model: Any, inputs: Any) -> Loaded:
        with converting("a SavedModel"), tempfile.TemporaryDirectory() as folder:
            (portable := portable_copy(model)).save(path := Path(folder, ownership.MODEL))
            folded = fold_batch_norm(portable)
            with depthwise_forms(all_layers(folded)):
                run = super().load(folded, keras.KerasTensor(inputs.shape)).run
                run()  # It is traced now, with these kernels.
            return Loaded(run, path.stat().st_size)

    def load_probes(self, probes: Sequence[Probe], dtype: str) -> list[Callable[[], Any]]:
        return super().load_probes(probes, "float32")


class _Exported(Runtime):
    def __init__(self, kind: str, image: np.ndarray) -> None:
        self.name, self.file = FORMATS[kind].runtime, ownership.EXPORTS[kind]
        self._kind, self._image = kind, image

    def load(self, model: Any, inputs: Any) -> Loaded:
        with converting(self._kind), quiet_startup(), tempfile.TemporaryDirectory() as folder:
            path = Path(folder, ownership.EXPORTS[self._kind])
            convert(portable_copy(model), self._kind, path, [self._image])
            return Loaded(partial(open_file(path, self._kind), [self._image]), path.stat().st_size)

    def load_probes(self, probes: Sequence[Probe], dtype: str) -> list[Callable[[], Any]]:
        with converting(self._kind), quiet_startup(), tempfile.TemporaryDirectory() as folder:
            return load_probes(probes, self._kind, Path(folder))
