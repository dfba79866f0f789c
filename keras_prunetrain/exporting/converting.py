"""Converting a model to a LiteRT or ONNX file, or to a SavedModel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import (
    as_depthwise,
    is_grouped_by_channel,
)
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.exporting.int8 import ready_for_int8
from keras_prunetrain.exporting.saved_model import with_constant_kernels
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.trainer import all_layers

# LiteRT's converter options for each way of storing and computing.
PRECISIONS: dict[str, dict[str, Any]] = {
    "float32": {},
    "int8": {"optimizations": [tf.lite.Optimize.DEFAULT]},
    "int8 weights": {"optimizations": [tf.lite.Optimize.DEFAULT]},
    "float16 weights": {
        "optimizations": [tf.lite.Optimize.DEFAULT],
        "target_spec": {"supported_types": [tf.float16]},
    },
}


def specs_of(batch: Any, batch_size: int | None) -> list[Any]:
    """The inputs of an exported file, for a model that takes such a batch."""
    tensors = leaves(batch)
    names = [f"input_{index}" for index in range(len(tensors))]
    names = ["images"] if [len(x.shape) for x in tensors] == [4] else names
    return [
        tf.TensorSpec((batch_size, *x.shape[1:]), x.dtype, name)
        for x, name in zip(tensors, names, strict=True)
    ]


def convert(
    model: Any, kind: str, path: Path, samples: Sequence[Any], precision: str | None = None
) -> None:
    """Writes a float32 `model` in a format. `samples` are inputs of one example each.

    They give the shapes, and calibrate int8. `precision` takes the place of the format's own.
    """
    precision = precision or ("int8" if kind == "litert_int8" else "float32")
    if graph_of(model) is not None:
        model = fold_batch_norm(model)
        model = ready_for_int8(model) if precision.startswith("int8") else model
    # LiteRT's fast kernels want a fixed batch, and a phone has one photo at a time.
    specs = specs_of(samples[0], 1 if kind.startswith("litert") else None)
    inputs = [keras.Input(x.shape[1:], dtype=x.dtype.name, name=x.name) for x in specs]
    # Left to themselves, Keras's random augmentation layers would stay on in the file.
    outputs = leaves(model(filled(samples[0], inputs), training=False))
    model = keras.Model(_alone(inputs), _alone(outputs))
    if kind == "saved_model":
        archive, call = keras.export.ExportArchive(), with_constant_kernels(model)
        archive.add_endpoint("serve", lambda inputs: call(inputs), [_alone(specs)])
        return archive.write_out(str(path), verbose=False)
    with _plain_grouped_convolutions(model):
        if kind == "onnx":
            return to_onnx(lambda *xs: model(_alone(xs)), specs, path)
        options = {**PRECISIONS[precision], "input_signature": [_alone(specs)]}
        if precision == "int8":
            names = [spec.name for spec in specs]
            options["representative_dataset"] = lambda: (
                dict(zip(names, leaves(sample), strict=True)) for sample in samples
            )
        model.export(str(path), "litert", verbose=False, **options)


def _alone(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else list(items)


def to_onnx(function: Callable[..., Any], specs: list[Any], path: Path) -> None:
    """Keras's own exporter would make inputs of constants, such as a `Normalization`'s mean."""
    from tf2onnx import convert, tf_loader

    _register_erfc()
    traced = tf.function(function).get_concrete_function(*specs)
    inputs = [x.name for x in traced.inputs[: len(specs)]]
    outputs = [x.name for x in traced.outputs]
    convert.from_graph_def(
        tf_loader.from_function(traced, inputs, outputs),
        input_names=inputs,
        output_names=outputs,
        tensors_to_rename={own: spec.name for own, spec in zip(inputs, specs, strict=True)},
        output_path=str(path),
    )


@contextmanager
def _plain_grouped_convolutions(model: Any) -> Iterator[None]:
    """Keras wraps each grouped convolution in an XLA function, which tf2onnx can't open."""
    with ExitStack() as stack:
        for layer in all_layers(model):
            if type(layer) is keras.layers.Conv2D and layer.groups > 1:
                stack.enter_context(overridden(layer, convolution_op=partial(_grouped, layer)))
        yield


def _grouped(layer: Any, inputs: Any, kernel: Any) -> Any:
    if is_grouped_by_channel(layer):  # Runtimes have far faster kernels for the depthwise form.
        return as_depthwise(layer, inputs, kernel)
    options = layer.strides, layer.padding, layer.data_format, layer.dilation_rate
    axis = -1 if layer.data_format == "channels_last" else 1
    parts = tf.split(inputs, layer.groups, axis), tf.split(kernel, layer.groups, -1)
    return tf.concat([keras.ops.conv(x, k, *options) for x, k in zip(*parts, strict=True)], axis)


@cache
def _register_erfc() -> None:
    """TensorFlow's exact GELU uses `Erfc`, which ONNX lacks. It is 1 - `Erf`."""
    from tf2onnx import utils
    from tf2onnx.handler import tf_op

    @tf_op("Erfc")
    class Erfc:
        @classmethod
        def version_9(cls, graph: Any, node: Any, **kwargs: Any) -> None:
            dtype = utils.map_onnx_to_numpy_type(graph.get_dtype(node.input[0]))
            one = graph.make_const(utils.make_name("one"), np.ones((), dtype))
            erf = graph.make_node("Erf", node.input)
            node.type = "Sub"
            graph.replace_inputs(node, [one.output[0], erf.output[0]])
