"""TensorFlow's converter, for the forms of a LiteRT file that have float activations."""

import re
from pathlib import Path

import tensorflow as tf

from keras_prunetrain.exporting.litert.network import Network, Types


def convert(saved_model: Path, path: Path, precision: str) -> None:
    converter = tf.lite.TFLiteConverter.from_saved_model(str(saved_model), ["serving_default"])
    converter.experimental_enable_resource_variables = True
    if precision != "float32":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if precision == "float16 weights":
        converter.target_spec.supported_types = [tf.float16]
    try:
        content = converter.convert()
    except Exception as error:  # Its message has a stack trace for each operation.
        if missing := sorted(set(re.findall(r"'tf\.(\w+)' op", str(error)))):
            raise ValueError(f"LiteRT lacks {', '.join(missing)} as they are used here") from None
        raise
    if precision == "int8 weights" and not _is_mostly_int8(Network(content)):
        raise ValueError("the converter leaves most of its weights in float")
    path.write_bytes(content)


def _is_mostly_int8(network: Network) -> bool:
    sizes = {Types.INT8: 0, Types.FLOAT32: 0}
    for tensor in (x for graph in network.model.subgraphs for x in graph.tensors):
        if tensor.type in sizes and (data := network.model.buffers[tensor.buffer].data) is not None:
            sizes[tensor.type] += len(data)
    return sizes[Types.INT8] > sizes[Types.FLOAT32] / 4
