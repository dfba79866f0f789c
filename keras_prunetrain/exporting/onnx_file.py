"""Converting a model to ONNX."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.signature import Signature, named_outputs
from keras_prunetrain.graph.example import filled, leaves


def write_onnx(model: Any, path: Path, signature: Signature) -> None:
    """Keras's own exporter would make inputs of constants, such as a `Normalization`'s mean."""
    from tf2onnx import convert, tf_loader

    _register_erfc()
    specs, keys = leaves(signature.specs), list[str]()

    def function(*tensors: Any) -> list[Any]:
        outputs = model(filled(signature.specs, tensors), training=False)
        keys[:] = named_outputs(outputs) if isinstance(outputs, dict) else ()
        return leaves(outputs)

    traced = tf.function(function).get_concrete_function(*specs)
    inputs = [x.name for x in traced.inputs[: len(specs)]]
    outputs = [x.name for x in traced.outputs]
    names = zip([*inputs, *outputs], [*(spec.name for spec in specs), *keys], strict=False)
    convert.from_graph_def(
        tf_loader.from_function(traced, inputs, outputs),
        input_names=inputs,
        output_names=outputs,
        tensors_to_rename=dict(names),
        output_path=str(path),
    )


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
