"""Surgery on each of our networks changes neither its outputs nor its next update."""

import re

import keras
import numpy as np
import pytest

from keras_prunetrain import build_model, prune
from keras_prunetrain.models.catalog import MODELS
from tests.helpers import LOSS, images, zero

OPTIMIZERS = {
    "sgd": lambda: keras.optimizers.SGD(1e-3, 0.9),
    # With the usual epsilon, Adam turns rounding noise in tiny gradients into full steps.
    "adam": lambda: keras.optimizers.Adam(1e-4, epsilon=1e-2),
}
QUICK = {("resnet20", "sgd"), ("resnet20", "adam"), ("vgg11", "sgd")}


def channel_groups(model):
    """(writers, readers) of each set of tied channels, from the layers' names alone."""
    kernels = [layer for layer in model.layers if hasattr(layer, "kernel")]
    if model.name.startswith("vgg"):
        return [([a], [b]) for a, b in zip(kernels, kernels[1:], strict=False)]
    named = {layer.name: layer for layer in kernels}
    trunk = ([named["stem"]], [])
    groups = [trunk]
    for block in sorted({name.rpartition("_")[0] for name in named if "block" in name}):
        convs = [named[f"{block}_conv{i}"] for i in (1, 2, 3) if f"{block}_conv{i}" in named]
        groups += [([a], [b]) for a, b in zip(convs, convs[1:], strict=False)]
        trunk[1].append(convs[0])
        if shortcut := named.get(f"{block}_shortcut"):
            trunk[1].append(shortcut)
            groups.append(trunk := ([shortcut], []))
        trunk[0].append(convs[-1])
    trunk[1].append(named["logits"])
    return groups


@pytest.mark.parametrize(
    "name, optimizer",
    [
        pytest.param(name, kind, marks=[] if (name, kind) in QUICK else [pytest.mark.slow])
        for name in MODELS
        for kind in OPTIMIZERS
    ],
)
def test_outputs_and_next_step(name, optimizer):
    rng = np.random.default_rng(len(name) + len(optimizer))
    x, y = images(16, size=32 if "imagenet" in name else 8)
    if "imagenet" in name:  # At this depth, float32 rounding alone moves a step by about 1e-4.
        keras.config.set_dtype_policy("float64")
    model = build_model(name, x.shape[1:], 3)
    model.compile(OPTIMIZERS[optimizer](), LOSS, run_eagerly=True)
    for layer in model.layers:
        if isinstance(layer, keras.layers.BatchNormalization):
            # Small scales keep a deep, untrained network's outputs and gradients near 1.
            layer.gamma.assign(rng.uniform(0.1, 0.4, layer.gamma.shape))
            layer.beta.assign(rng.normal(0, 0.1, layer.beta.shape))
    model.train_on_batch(x, y)

    kept = {}
    for writers, readers in channel_groups(model):
        dead = rng.random(writers[0].filters) < 0.3
        for layer in writers:
            zero(layer, outputs=np.flatnonzero(dead))
            kept[layer.name, -1] = kept[f"{layer.name}_norm", -1] = ~dead
        for layer in readers:
            zero(layer, inputs=np.flatnonzero(dead))
            kept[layer.name, -2] = ~dead
    adds = [layer.name[:-4] for layer in model.layers if layer.name.endswith("_add")]
    emptied = rng.choice(adds, min(2, len(adds)), replace=False)
    gone = {x.name for x in model.layers for b in emptied if re.match(f"{b}_conv", x.name)}
    for layer in map(model.get_layer, gone):
        if hasattr(layer, "kernel"):
            layer.kernel.assign(np.zeros(layer.kernel.shape))
        elif hasattr(layer, "moving_mean"):  # Where the statistics of a zero input end up.
            layer.moving_mean.assign(np.zeros(layer.moving_mean.shape))

    pruned = prune(model)
    assert {x.name for x in model.layers} - {x.name for x in pruned.layers} == gone
    np.testing.assert_allclose(pruned(x), model(x), atol=1e-4)

    model.train_on_batch(x, y)
    pruned.train_on_batch(x, y)
    assert int(pruned.optimizer.iterations) == 2
    for layer in pruned.layers:
        for new, old in zip(layer.weights, model.get_layer(layer.name).weights, strict=True):
            expected = old.numpy()
            for axis in (-1, -2)[: expected.ndim]:
                if (layer.name, axis) in kept:
                    expected = np.compress(kept[layer.name, axis], expected, axis)
            np.testing.assert_allclose(
                new.numpy(), expected, atol=1e-4, rtol=1e-4, err_msg=new.path
            )
