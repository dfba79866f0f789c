"""Handing Keras a file that it would otherwise download."""

from contextlib import AbstractContextManager

from keras.src.utils import file_utils

from keras_prunetrain.internals.journal import overridden


def downloaded_as(path: str) -> AbstractContextManager[None]:
    """In the block, a network of `keras.applications` takes `path` for its ImageNet weights."""
    return overridden(file_utils, get_file=lambda *args, **kwargs: path)
