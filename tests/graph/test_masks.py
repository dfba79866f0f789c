"""A residual branch goes only if the layers after it get the same padding mask as before."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, prune

pytestmark = pytest.mark.filterwarnings("ignore:Layer .* was passed an input with a mask")
TOKENS = np.array([[1, 2, 3, 0, 0]])


class OwnEmbedding(keras.Layer):
    def __init__(self):
        super().__init__()
        self.table = layers.Embedding(9, 8)

    def call(self, tokens):
        return self.table(tokens)

    def compute_mask(self, tokens, previous_mask=None):
        return keras.ops.not_equal(tokens, 0)


def attend(x):
    return layers.MultiHeadAttention(2, 4, name="last")(x, x)


SOURCES = {
    "mask_zero": lambda tokens: layers.Embedding(9, 8, mask_zero=True)(tokens),
    "own": lambda tokens: OwnEmbedding()(tokens),
    "none": lambda tokens: layers.Embedding(9, 8)(tokens),
    "lost": lambda tokens: layers.Conv1D(8, 1)(layers.Embedding(9, 8, mask_zero=True)(tokens)),
}
# Each with whether it keeps the mask.
BLOCKS = {
    "dense": (lambda x: layers.Add()([x, layers.Dense(8, name="last")(x)]), True),
    "norm_first": (lambda x: layers.Add()([x, attend(layers.LayerNormalization()(x))]), True),
    "attention": (lambda x: layers.Add()([x, attend(x)]), False),
    "dropout_first": (lambda x: layers.Add()([x, attend(layers.Dropout(0.1)(x))]), False),
    "convolution": (lambda x: layers.Add()([x, layers.Conv1D(8, 1, name="last")(x)]), False),
    "operator": (lambda x: x + layers.Dense(8, name="last")(x), False),
}


@pytest.mark.parametrize(
    ("source", "block"),
    [*(("mask_zero", block) for block in BLOCKS), *((x, "attention") for x in list(SOURCES)[1:])],
)
def test_an_empty_branch_goes_only_if_the_outputs_stay(source, block):
    add, keeps_mask = BLOCKS[block]
    x = add(SOURCES[source](tokens := keras.Input((5,), dtype="int32")))
    model = keras.Model(tokens, layers.Dense(2)(layers.GlobalAveragePooling1D()(x)))
    last = model.get_layer("last")
    last.set_weights([0 * weight for weight in last.get_weights()])
    smaller, may_go = prune(model), keeps_mask or source in ("none", "lost")
    np.testing.assert_allclose(smaller(TOKENS), model(TOKENS), atol=1e-6)
    assert bool(analyze(model).branches) == may_go
    assert ("last" not in [layer.name for layer in smaller.layers]) == may_go
