"""Sparing each new step a second round of TensorFlow's rewriting, which finds nothing more."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context


@contextmanager
def optimized_once() -> Iterator[None]:
    """The graphs that this thread runs in the block are rewritten once."""
    state = context.context()
    before = state.function_call_options
    state.function_call_options = _one_round(before.executor_type, before.config_proto_serialized)
    try:
        yield
    finally:
        state.function_call_options = before


@cache
def _one_round(executor: Any, serialized: bytes) -> Any:
    config = tf.compat.v1.ConfigProto.FromString(serialized)
    options = config.graph_options.rewrite_options
    options.meta_optimizer_iterations = options.ONE
    return context.FunctionCallOptions(executor, config)
