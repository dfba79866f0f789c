"""Converting a model to a LiteRT or ONNX file."""

import itertools
from collections.abc import Iterator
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
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.exporting.int8 import ready_for_int8
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.trainer import all_layers


def convert(model: Any, kind: str, path: Path, data: ImageData, calibration_images: int) -> None:
    """`kind` is a value of `--export`. An int8 file is calibrated on `data`'s training images."""
    model = fold_batch_norm(model)
    model = ready_for_int8(model) if kind == "litert_int8" else model
    # Left to themselves, Keras's random augmentation layers would stay on in the file.
    images = keras.Input(data.input_shape, name="images")
    model = keras.Model(images, model(images, training=False))
    with _plain_grouped_convolutions(model):
        if kind == "onnx":
            return _to_onnx(model, path, data.input_shape)
        # LiteRT's fast kernels want a fixed batch, and a phone has one photo at a time.
        spec = tf.TensorSpec((1, *data.input_shape), "float32", "images")
        options: dict[str, Any] = {"input_signature": [spec]}
        if kind == "litert_int8":
            options.update(
                optimizations=[tf.lite.Optimize.DEFAULT],
                representative_dataset=lambda: (
                    [x] for x, _ in itertools.islice(data.train(1), calibration_images)
                ),
            )
        model(np.zeros(spec.shape, "float32"))
        model.export(str(path), "litert", verbose=False, **options)


def _to_onnx(model: Any, path: Path, shape: tuple[int, ...]) -> None:
    """Keras's own exporter would make inputs of constants, such as a `Normalization`'s mean."""
    from tf2onnx import convert, tf_loader

    _register_erfc()
    spec = tf.TensorSpec((None, *shape), "float32", "images")
    function = tf.function(lambda images: model(images)).get_concrete_function(spec)
    inputs, outputs = [function.inputs[0].name], [function.outputs[0].name]
    convert.from_graph_def(
        tf_loader.from_function(function, inputs, outputs),
        input_names=inputs,
        output_names=outputs,
        tensors_to_rename={inputs[0]: spec.name},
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
