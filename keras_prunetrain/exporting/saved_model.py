"""Writing a SavedModel, of any model or of the command's classifier."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends import depthwise_forms, methods_inlined
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.exporting.signature import Signature, named_outputs
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.saving.files import writing

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EIO)


@contextmanager
def tensorflow_writing(path: Path) -> Iterator[None]:
    """Like `writing`, for TensorFlow, which reports a full disk by exceptions of its own."""
    with writing(path):
        try:
            yield
        except tf.errors.OpError as error:
            raise_if_from_disk(error)
            raise


def raise_if_from_disk(error: Exception) -> None:
    """Raises the `OSError` that the message of `error` tells of, if there is one."""
    for code in _DISK_ERRORS:
        if os.strerror(code) in str(error):
            raise OSError(code, os.strerror(code)) from error


def with_constant_kernels(model: Any) -> Callable[..., Any]:
    """`model` for inference, to be traced. Its convolutions' kernels are constants of the graph.

    With oneDNN, TensorFlow 2.22 takes a hundred times as long to apply a variable to one image.
    """
    kernels = [(weight, weight.numpy()) for weight in model.weights if weight.ndim > 2]

    def call(inputs: Any, training: bool = False) -> Any:
        layers = all_layers(model)
        with keras.StatelessScope(kernels), depthwise_forms(layers), methods_inlined(layers):
            return model(inputs, training=False)

    return call


def write_served(model: Any, path: Path, signature: Signature) -> None:
    """With the one endpoint that Keras's own export has."""
    archive, call = keras.export.ExportArchive(), with_constant_kernels(model)
    for layer in all_layers(model):
        # The archive finds variables by itself, but no tables.
        if hasattr(layer, "get_vocabulary") and layer.built:
            archive.track(layer)

    def serve(inputs: Any) -> Any:
        outputs = call(inputs)
        if isinstance(outputs, dict):
            return named_outputs(outputs)
        return leaves(outputs) if keras.tree.is_nested(outputs) else outputs

    archive.add_endpoint("serve", serve, [signature.specs])
    archive.write_out(str(path), verbose=False)


def write_saved_model(
    model: Any, path: Path, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    """It takes raw pixels, as float32 or uint8, and knows its classes."""
    # One function for both endpoints, or each would have its own copy of the kernels.
    spec = tf.TensorSpec((None, *input_shape), "float32", "images")
    call = with_constant_kernels(fold_batch_norm(model))
    network = tf.function(lambda images: call(images), input_signature=[spec])
    with tensorflow_writing(path):
        archive = keras.export.ExportArchive()
        for name, dtype in (("serve", "float32"), ("serve_uint8", "uint8")):
            own = tf.TensorSpec(spec.shape, dtype, "images")
            archive.add_endpoint(name, lambda images: network(tf.cast(images, "float32")), [own])
        names = tf.function(lambda: tf.constant(list(class_names)), input_signature=[])
        names.get_concrete_function()
        archive.add_endpoint("class_names", names)
        archive.write_out(str(path), verbose=False)
