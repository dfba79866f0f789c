"""Probes in the runtimes of exported files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.primitives import traced
from keras_prunetrain.exporting.converting import PRECISIONS, to_onnx
from keras_prunetrain.exporting.runtimes import interpreter, open_file
from keras_prunetrain.measuring.probes import Probe


def load_probes(probes: Sequence[Probe], kind: str, folder: Path) -> list[Callable[[], Any]]:
    """`folder` is for temporary files."""
    random, runs = np.random.default_rng(0), list[Callable[[], Any]]()
    inputs = {f"probe{i}": random.random(x.input_shape, "float32") for i, x in enumerate(probes)}
    functions = [_function(*pair) for pair in zip(inputs, probes, strict=True)]
    specs = [tf.TensorSpec(x.shape, name="x") for x in inputs.values()]
    if kind == "saved_model":
        pairs = zip(functions, inputs.values(), strict=True)
        return [partial(traced(None, function), tf.constant(x)) for function, x in pairs]
    if kind == "onnx":
        for function, spec, x in zip(functions, specs, inputs.values(), strict=True):
            to_onnx(function, [spec], folder / "probe.onnx")
            runs.append(partial(open_file(folder / "probe.onnx", kind), [x]))
        return runs
    # One file with a signature for each: a conversion has a fixed cost of most of a second.
    graphs = [
        tf.function(f, autograph=False).get_concrete_function(spec)
        for f, spec in zip(functions, specs, strict=True)
    ]
    converter = tf.lite.TFLiteConverter.from_concrete_functions(graphs, tf.Module())
    if kind == "litert_int8":
        converter.optimizations = PRECISIONS["int8"]["optimizations"]
        converter.representative_dataset = lambda: ((k, {"x": x}) for k, x in inputs.items())
    loaded = interpreter(converter.convert())
    names = inputs if len(inputs) > 1 else [None]  # An only signature doesn't keep its name.
    runners = map(loaded.get_signature_runner, names)
    return [partial(run, x=x) for run, x in zip(runners, inputs.values(), strict=True)]


def _function(name: str, probe: Probe) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        return probe.apply(tf.constant(0.01, shape=probe.kernel_shape), x)

    function.__name__ = name
    return function
