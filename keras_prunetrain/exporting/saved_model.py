"""The SavedModel of a classifier, with batch norm folded."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import depthwise_forms
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.saving.files import WriteError, writing

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EIO)


@contextmanager
def tensorflow_writing(path: Path) -> Iterator[None]:
    """Like `writing`, for TensorFlow, which reports a full disk by exceptions of its own."""
    try:
        with writing(path):
            yield
    except tf.errors.OpError as error:
        for reason in map(os.strerror, _DISK_ERRORS):
            if reason in error.message:
                raise WriteError(path, reason) from error
        raise


def write_saved_model(
    model: Any, path: Path, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    """It takes raw pixels, as float32 or uint8, and knows its classes."""
    folded = fold_batch_norm(model)

    def serve(images: Any) -> Any:
        return folded(tf.cast(images, "float32"), training=False)

    with tensorflow_writing(path), depthwise_forms(all_layers(folded)):
        archive = keras.export.ExportArchive()
        archive.track(folded)
        for name, dtype in (("serve", "float32"), ("serve_uint8", "uint8")):
            spec = tf.TensorSpec((None, *input_shape), dtype, "images")
            archive.add_endpoint(name, serve, [spec])
        names = tf.function(lambda: tf.constant(list(class_names)), input_signature=[])
        names.get_concrete_function()
        archive.add_endpoint("class_names", names)
        archive.write_out(str(path), verbose=False)
