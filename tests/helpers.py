"""Tiny networks, data and process helpers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
from keras import layers

ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
if ON_TENSORFLOW:
    import tensorflow as tf

ROOT = Path(__file__).resolve().parent.parent
LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def images(count=64, size=6, channels=3, seed=0):
    """Noise, brighter in the channel that is the label."""
    rng = np.random.default_rng(seed)
    y = rng.integers(0, 3, count)
    x = rng.normal(size=(count, size, size, channels)) + np.eye(3, channels)[y][:, None, None]
    return x.astype("float32"), y


def batches(x, y):
    return tf.data.Dataset.from_tensor_slices((x, y)).batch


def chain(optimizer="sgd", norm=False, **compile_arguments):
    model = keras.Sequential(
        [
            keras.Input((6, 6, 3)),
            layers.Conv2D(32, 3, activation="relu", name="a"),
            *([layers.BatchNormalization(name="norm")] if norm else []),
            layers.Conv2D(32, 3, activation="relu", name="b"),
            layers.Flatten(name="flat"),
            layers.Dense(3, name="out"),
        ]
    )
    model.compile(optimizer, LOSS, metrics=["accuracy"], **compile_arguments)
    return model


def residual(optimizer="sgd", model_class=keras.Model):
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(16, 3, padding="same", name="stem")(inputs)
    for block in "12":
        y = layers.Conv2D(32, 3, padding="same", activation="relu", name=f"in{block}")(x)
        y = layers.Conv2D(16, 3, padding="same", name=f"out{block}")(y)
        y = layers.BatchNormalization(name=f"norm{block}")(y)
        x = layers.ReLU(name=f"relu{block}")(layers.Add(name=f"add{block}")([x, y]))
    x = layers.Dropout(0.1, name="drop")(layers.GlobalAveragePooling2D(name="pool")(x))
    model = model_class(inputs, layers.Dense(3, name="logits")(x))
    model.compile(optimizer, LOSS, metrics=["accuracy"])
    return model


def deep_stack(activation=None):
    """On 6x6 images, the last two of its four convolutions see nothing new."""
    stack = []
    for index in range(4):
        conv = layers.Conv2D(32, 3, padding="same", activation=activation, name=f"conv{index}")
        stack += [conv, layers.BatchNormalization(momentum=0.5, name=f"norm{index}"), layers.ReLU()]
        stack += [layers.MaxPooling2D()] if index == 0 else []
    return [*stack, layers.GlobalAveragePooling2D(), layers.Dense(3, name="logits")]


def zero(layer, inputs=(), outputs=()):
    kernel = layer.kernel.numpy()
    kernel[..., list(inputs), :] = 0
    kernel[..., list(outputs)] = 0
    layer.kernel.assign(kernel)


def kill(model, channels, writer="a", reader="b"):
    zero(model.get_layer(writer), outputs=channels)
    zero(model.get_layer(reader), inputs=channels)
    return model


def assert_same_weights(first, second, atol=0.0):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, atol=atol, rtol=0)


def served(path, x):
    loaded = tf.saved_model.load(path)
    return loaded.serve(x)


def assert_exports(model, path, x, expected, atol=1e-4):
    """A SavedModel needs TensorFlow. On JAX, the compiled `predict` stands in for it."""
    if ON_TENSORFLOW:
        model.export(path, verbose=False)
    actual = served(path, x) if ON_TENSORFLOW else model.predict(x, len(x), verbose=0)
    np.testing.assert_allclose(actual, expected, atol=atol)


def start(*arguments, env=None, cwd=ROOT, python=sys.executable):
    """Starts Python in another process, with its output captured."""
    return subprocess.Popen(
        [python, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, code=0, timeout=900):
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == code, output
    return output


def answer(output):
    """The rest of the line that a child began with `answer:`.

    TensorFlow's log is in the same stream, and may come before or after it.
    """
    (found,) = re.findall(r"^answer: (.*)$", output, re.MULTILINE)
    return found


def wait_for(process, signal):
    """Reads a child's output up to the line `signal`, past whatever TensorFlow logs."""
    lines = []
    for line in process.stdout:
        if line.rstrip("\n") == signal:
            return
        lines.append(line)
    raise AssertionError(f"It ended without saying {signal!r}:\n{''.join(lines)}")
