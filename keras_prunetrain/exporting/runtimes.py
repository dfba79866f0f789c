"""Running an exported file in the runtime that it is for."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.special import softmax

# From a file's inputs to its outputs, each by name.
Runner = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]


def _litert(path: Path) -> Runner:
    """A file with int8 inputs and outputs gets and gives floats like any other."""
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=path.read_bytes(), num_threads=1).get_signature_runner()
    inputs, outputs = (
        {name: x["quantization"] for name, x in details.items() if x["quantization"][0]}
        for details in (runner.get_input_details(), runner.get_output_details())
    )

    def run(xs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        small = {
            name: np.round(xs[name] / scale + zero).clip(-128, 127).astype("int8")
            for name, (scale, zero) in inputs.items()
        }
        ys = runner(**xs | small)
        return ys | {
            name: (ys[name] - np.float32(zero)) * scale for name, (scale, zero) in outputs.items()
        }

    return run


def _onnx(path: Path) -> Runner:
    """Outputs that the model doesn't name get the names that the other formats give them."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    names = [x.name for x in session.get_outputs()]
    names = [f"output_{i}" if x.startswith("Identity") else x for i, x in enumerate(names)]
    return lambda xs: dict(zip(names, session.run(None, xs), strict=True))


def _saved_model(path: Path) -> Runner:
    loaded = tf.saved_model.load(str(path))

    def run(xs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        ys = loaded.signatures["serving_default"](**{k: tf.constant(x) for k, x in xs.items()})
        return {name: y.numpy() for name, y in ys.items()}

    return run


def open_file(path: Path, kind: str) -> Runner:
    """LiteRT and ONNX Runtime get one thread."""
    return {"onnx": _onnx, "saved_model": _saved_model}.get(kind, _litert)(path)


def try_file(path: Path, kind: str, inputs: dict[str, np.ndarray]) -> None:
    open_file(path, kind)(inputs)


def are_probabilities(outputs: np.ndarray) -> bool:
    """Whether they are a softmax's."""
    return bool((outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=1e-3))


def as_probabilities(outputs: np.ndarray) -> np.ndarray:
    """From logits. A model that ends in a softmax gives them already."""
    return outputs if are_probabilities(outputs) else softmax(outputs, -1)
