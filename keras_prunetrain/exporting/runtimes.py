"""Running an exported file in the runtime that it is for."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np

Runtime = Callable[[np.ndarray], np.ndarray]


class Result(NamedTuple):
    """For each held-out image in turn, one at a time: the probabilities and the seconds."""

    probabilities: np.ndarray
    seconds: list[float]


def _litert(path: Path) -> Runtime:
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(str(path), num_threads=1).get_signature_runner("serving_default")
    return lambda images: next(iter(runner(images=images).values()))


def _onnx(path: Path) -> Runtime:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    return lambda images: session.run(None, {session.get_inputs()[0].name: images})[0]


def run_file(path: Path, kind: str, images: Iterable[np.ndarray]) -> Result:
    """On one thread, one image at a time."""
    runtime, outputs, seconds = _onnx(path) if kind == "onnx" else _litert(path), [], []
    for image in images:
        started = time.perf_counter()
        outputs.append(runtime(image[None]))
        seconds.append(time.perf_counter() - started)
    return Result(as_probabilities(np.concatenate(outputs)), seconds)


def as_probabilities(outputs: np.ndarray) -> np.ndarray:
    """From logits. A model that ends in a softmax gives them already."""
    if (outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=1e-3):
        return outputs
    return np.asarray(keras.ops.softmax(outputs))
