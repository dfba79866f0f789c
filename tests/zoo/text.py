"""Text models, written as keras-hub's are."""

import keras
from keras import layers, ops

from tests.zoo.registry import entry, saveable

WORDS, LENGTH = 20, 10


@saveable
class TextEncoder(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        self._self_attention = layers.MultiHeadAttention(4, width // 4)
        self._self_attention_norm = layers.LayerNormalization()
        self._up, self._down = layers.Dense(4 * width, "gelu"), layers.Dense(width)
        self.supports_masking = True

    def call(self, x):
        x = self._self_attention_norm(x + self._self_attention(x, x))
        return x + self._down(self._up(x))


@entry(inputs=(LENGTH,), tokens=WORDS)
def padded_text_classifier():
    tokens = keras.Input((LENGTH,), dtype="int32")
    x = layers.Embedding(WORDS, 32, mask_zero=True)(tokens)
    x = layers.Add()([x, layers.MultiHeadAttention(4, 8)(x, x)])
    x = layers.GlobalAveragePooling1D()(TextEncoder(32)(x))
    return keras.Model(tokens, layers.Dense(3)(x))


@saveable
class CachedAttention(keras.Layer):
    def __init__(self, width, heads, size, **kwargs):
        super().__init__(**kwargs)
        self.parts = [layers.EinsumDense("btd,dhe->bthe", (None, heads, size)) for _ in "qkv"]
        self.out = layers.EinsumDense("bthe,hed->btd", (None, width))

    def call(self, x, cache=None, index=0):
        query, key, value = (part(x) for part in self.parts)
        if cache is not None:
            cache = ops.slice_update(cache, [0, 0, index, 0, 0], ops.stack([key, value]))
            key, value = ops.unstack(cache)
        is_later = ops.arange(key.shape[1]) > index + ops.arange(x.shape[1])[:, None]
        scores = ops.einsum("bqhe,bkhe->bhqk", query, key) - 1e9 * ops.cast(is_later, x.dtype)
        return self.out(ops.einsum("bhqk,bkhe->bqhe", ops.softmax(scores), value)), cache


@saveable
class CachedDecoder(keras.Layer):
    def __init__(self, width, heads, size, **kwargs):
        super().__init__(**kwargs)
        self._self_attention = CachedAttention(width, heads, size)
        self._up, self._down = layers.Dense(4 * width, "gelu"), layers.Dense(width)

    def call(self, x, self_attention_cache=None, index=0):
        y, cache = self._self_attention(x, cache=self_attention_cache, index=index)
        return (x := x + y) + self._down(self._up(x)), cache


@entry(inputs=(LENGTH,), targets=(LENGTH, WORDS), tokens=WORDS)
@saveable
class CausalLanguageModel(keras.Model):
    heads, size = 4, 8

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.embed, self.head = layers.Embedding(WORDS, 32), layers.Dense(WORDS)
        self.blocks = [CachedDecoder(32, self.heads, self.size) for _ in range(2)]

    def call(self, tokens):
        x = self.embed(tokens)
        for block in self.blocks:
            x, _ = block(x)
        return self.head(x)

    def token_by_token(self, tokens):
        """The same logits, as they are computed when it generates."""
        caches = [ops.zeros((2, *tokens.shape, self.heads, self.size))] * len(self.blocks)
        logits = []
        for index in range(tokens.shape[1]):
            x = self.embed(tokens[:, index : index + 1])
            for place, block in enumerate(self.blocks):
                x, caches[place] = block(x, self_attention_cache=caches[place], index=index)
            logits.append(self.head(x))
        return ops.concatenate(logits, 1)
