"""Checking that workers which divide the same data among themselves see it in the same order."""

import zlib
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.distribution import gather
from keras_prunetrain.backends.tensorflow.private.datasets import shuffles_without_seed

COMPARED_BATCHES = 8


def same_order(dataset: Any, strategy: Any, is_sharded: bool) -> bool:
    """Whether the workers' parts make up one epoch, as far as can be seen. All must call it.

    Random augmentation may differ between workers, so it is enough that one tensor agrees which
    tells examples apart, such as the labels.
    """
    if is_sharded:
        return not shuffles_without_seed(dataset, before_shard=True)
    rows: list[list[int]] = [[] for _ in tf.nest.flatten(dataset.element_spec)]
    for batch in dataset.take(COMPARED_BATCHES):
        for checksums, tensor in zip(rows, tf.nest.flatten(batch), strict=True):
            checksums += _checksums(tensor)
    totals = [zlib.crc32(np.array(checksums, "uint32").tobytes()) for checksums in rows]
    agrees = [len(set(gather(strategy, total))) == 1 for total in totals]
    varies = [len(set(checksums)) > 1 for checksums in rows]
    is_alike = all(agrees) or bool(np.logical_and(agrees, varies).any())
    return is_alike and not shuffles_without_seed(dataset, before_shard=False)


def _checksums(tensor: Any) -> list[int]:
    """One for each example."""
    if isinstance(tensor, tf.SparseTensor):
        tensor = tf.sparse.to_dense(tf.sparse.reorder(tensor))
    elif isinstance(tensor, tf.RaggedTensor):
        tensor = tensor.to_tensor()
    examples: Any = [] if tensor is None else np.atleast_1d(tensor.numpy())
    is_text = tensor is not None and tensor.dtype == tf.string
    return [zlib.crc32(b"".join(np.ravel(x)) if is_text else x.tobytes()) for x in examples]
