import jax
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.backends.jax.kernels import fast_kernels

LAYERS = {
    "3x3": lambda: layers.DepthwiseConv2D(3, padding="same", activation="relu"),
    "strided": lambda: layers.DepthwiseConv2D((5, 3), 2, "same", use_bias=False),
    "valid": lambda: layers.DepthwiseConv2D(2, 3),
    "grouped": lambda: layers.Conv2D(6, 3, (2, 1), "same", groups=6),
    "bfloat16": lambda: layers.DepthwiseConv2D(5, padding="same", dtype="mixed_bfloat16"),
}


@pytest.mark.parametrize("name", LAYERS)
def test_depthwise_outputs_and_gradients_are_the_stock_ones(name):
    random, layer = np.random.default_rng(0), LAYERS[name]()
    x = random.standard_normal((2, 8, 7, 6), "float32")
    layer.build(x.shape)
    weights = [random.standard_normal(v.shape, "float32") for v in layer.weights]

    def results():
        y, pull = jax.vjp(lambda w, x: layer.stateless_call(w, [], x)[0], weights, x)
        upstream = np.random.default_rng(1).standard_normal(y.shape).astype(y.dtype)
        return jax.tree.leaves((y, pull(upstream)))

    with fast_kernels([layer]):
        assert "call" in vars(layer)
        fast = results()
    for ours, stock in zip(fast, results(), strict=True):
        assert ours.dtype == stock.dtype
        ours, stock = np.float32(ours), np.float32(stock)
        tolerance = 2e-2 if name == "bfloat16" else 1e-5
        np.testing.assert_allclose(ours, stock, atol=tolerance * np.abs(stock).max())
