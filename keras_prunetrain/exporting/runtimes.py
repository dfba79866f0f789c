"""Running an exported file in the runtime that it is for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.graph.example import leaves

# From a file's inputs to its outputs, each in their order.
Runner = Callable[[list[np.ndarray]], list[np.ndarray]]


def interpreter(content: bytes) -> Any:
    from ai_edge_litert.interpreter import Interpreter

    return Interpreter(model_content=content, num_threads=1)


def _litert(path: Path) -> Runner:
    runner = interpreter(path.read_bytes()).get_signature_runner("serving_default")
    # Names end in a number, if there are several.
    inputs, outputs = (
        sorted(names, key=lambda name: (len(name), name))
        for names in (runner.get_input_details(), runner.get_output_details())
    )
    return lambda xs: list(map(runner(**dict(zip(inputs, xs, strict=True))).get, outputs))


def _onnx(path: Path) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    names = [x.name for x in session.get_inputs()]
    return lambda xs: session.run(None, dict(zip(names, xs, strict=True)))


def _saved_model(path: Path) -> Runner:
    loaded = tf.saved_model.load(str(path))
    return lambda xs: [y.numpy() for y in leaves(loaded.serve(xs[0] if len(xs) == 1 else xs))]


def open_file(path: Path, kind: str) -> Runner:
    """LiteRT and ONNX Runtime get one thread."""
    return {"onnx": _onnx, "saved_model": _saved_model}.get(kind, _litert)(path)


def as_probabilities(outputs: np.ndarray) -> np.ndarray:
    """From logits. A model that ends in a softmax gives them already."""
    if (outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=1e-3):
        return outputs
    return np.asarray(keras.ops.softmax(outputs))
