"""What a cache for generating has room for stays, and the rest of the model is free."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze
from tests.zoo.text import CausalLanguageModel


def test_only_the_heads_of_cached_attention_stay():
    account = analyze(CausalLanguageModel(), data=np.ones((2, 10), "int32"))
    kept = [name for name, reason in account.protected.items() if "takes a cache" in reason]
    assert len(kept) == 2 * 3 and all("cached_attention" in name for name in kept)
    assert account.prunable_share > 0.9 and len(account.branches) == 4


class Shift(keras.Layer):
    def call(self, x, past_key_value=None):
        return 2 * x


class Plain(keras.Layer):
    def call(self, x, paste=None):
        return 2 * x


@pytest.mark.parametrize("kind", [Shift, Plain])
def test_a_layer_without_heads_caches_its_input(kind):
    stack = [keras.Input((4,)), layers.Dense(16, name="first"), kind(), layers.Dense(2)]
    assert ("first" in analyze(keras.Sequential(stack)).protected) == (kind is Shift)
