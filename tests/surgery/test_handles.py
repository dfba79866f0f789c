"""Whatever the user holds of a model is the trained, smaller network after `fit`."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, register_rule
from tests.helpers import LOSS, assert_exports, chain, images, residual

X, Y = images(64)


def train(model, target=0.2, **options):
    callback = PruneTrainCallback(target_flops=target, verbose=False, **options)
    return model.fit(X, Y, epochs=2, verbose=0, callbacks=[callback]).history


def assert_usable(handle, x, folder):
    expected = np.asarray(handle(x))
    assert expected.shape[1:] == handle.output_shape[1:]
    np.testing.assert_allclose(handle.predict(x, verbose=0), expected, atol=1e-5)
    handle.save(folder / "handle.keras")
    loaded = keras.models.load_model(folder / "handle.keras", compile=False)
    np.testing.assert_allclose(loaded(x), expected, atol=1e-5)
    return expected


def test_layers_and_variables_keep_their_identity_and_settings():
    class Unnamed(keras.regularizers.Regularizer):
        def __call__(self, x):
            return 1e-6 * keras.ops.sum(x * x)

    model = chain(norm=True)
    layer, before = model.get_layer("b"), list(model.layers)
    kernel, regularizer, constraint = layer.kernel, Unnamed(), keras.constraints.MaxNorm(0.5)
    kernel.regularizer, kernel.constraint = regularizer, constraint
    layer.activity_regularizer, layer.bias.trainable = regularizer, False
    assert train(model)["flops_ratio"][-1] <= 0.2
    assert model.layers == before and layer.kernel is kernel and layer.filters < 32
    assert layer.output.shape[-1] == kernel.shape[-1] == layer.filters
    assert (kernel.regularizer, kernel.constraint) == (regularizer, constraint)
    assert not layer.bias.trainable and not layer.bias.numpy().any()


def test_a_nested_encoder_and_decoder(tmp_path):
    encoder = keras.Sequential([keras.Input((6, 6, 3)), layers.Conv2D(64, 3), layers.Conv2D(64, 3)])
    latent = keras.Input((2, 2, 64))
    decoder = keras.Model(latent, layers.Dense(3)(layers.Flatten()(layers.Conv2D(64, 1)(latent))))
    model = keras.Sequential([keras.Input((6, 6, 3)), encoder, decoder])
    model.compile("adam", LOSS)
    encoder.predict(X, verbose=0)  # Its trace has the dense weights.
    train(model, 0.1)
    codes = assert_usable(encoder, X, tmp_path)
    assert codes.shape[-1] == decoder.input_shape[-1] < 64
    np.testing.assert_allclose(assert_usable(decoder, codes, tmp_path), model(X), atol=1e-5)
    assert_exports(encoder, tmp_path / "export", X, codes, atol=1e-5)


def test_models_on_the_same_layers_lose_their_branches_too(tmp_path):
    model = residual("adam")
    pooled = model.get_layer("pool").output
    features = keras.Model(model.input, pooled)
    inside = keras.Model(model.input, model.get_layer("in2").output)
    tail = keras.Model(model.get_layer("relu1").output, model.output)
    other_head = keras.Model(model.input, layers.Dense(5)(layers.Dense(7)(pooled)))
    other_head.compile("adam", LOSS)
    other_head.train_on_batch(X, Y)
    train(model, 0.02)

    assert not {"in1", "in2"} & {layer.name for layer in [*model.layers, *features.layers]}
    values = assert_usable(features, X, tmp_path)
    assert values.shape == (64, 8)
    np.testing.assert_allclose(model.get_layer("logits")(values), model(X), atol=1e-5)
    assert assert_usable(inside, X, tmp_path).shape == (64, 6, 6, 32)
    middle = keras.Model(model.input, model.get_layer("relu1").output)(X)
    np.testing.assert_allclose(assert_usable(tail, middle, tmp_path), model(X), atol=1e-5)
    assert np.isfinite(other_head.train_on_batch(X, Y)) and other_head.layers[-2].units == 7


def test_channels_that_another_model_cannot_spare_stay():
    class Projection(keras.Layer):
        def build(self, shape):
            self.matrix = self.add_weight((shape[-1], 2))

        def call(self, x):
            return keras.ops.softmax(x) @ self.matrix

    model = chain()
    other = keras.Model(model.inputs, Projection()(model.get_layer("b").output))
    train(model, 0.4)
    assert model.get_layer("a").filters < 32 == model.get_layer("b").filters
    assert other([X]).shape == (64, 2, 2, 2)


def test_a_sequential_model_built_layer_by_layer():
    model = keras.Sequential([keras.Input((6, 6, 3))])
    for layer in (layers.Conv2D(64, 3, name="a"), layers.Flatten(), layers.Dense(3)):
        model.add(layer)
    model.compile("adam", LOSS)
    train(model, 0.5)
    head = layers.Dense(2)(model.get_layer("a").output)
    assert keras.Model(model.inputs[0], head)(X).shape == (64, 4, 4, 2)
    model.add(layers.Dense(1))
    model.set_weights(model.get_weights())
    assert model(X).shape == (64, 1)


def test_a_frozen_base_can_be_unfrozen_by_its_handle():
    base = keras.Model((model := residual()).input, model.get_layer("pool").output)
    del model
    base.trainable = False
    model = keras.Model(base.input, layers.Dense(3)(layers.Dense(64)(base.output)))
    callback, dense = PruneTrainCallback(verbose=False), analyze(model).flops
    model.compile("adam", LOSS)
    with pytest.warns(UserWarning, match="in frozen layers"):
        model.fit(X, Y, verbose=0, callbacks=[callback])
    base.trainable = True
    model.compile("adam", LOSS)
    logs = model.fit(X, Y, verbose=0, callbacks=[callback]).history
    assert base.get_layer("stem").kernel.trainable
    assert 0.47 <= logs["flops_ratio"][0] == analyze(model).flops / dense <= 0.5


def test_a_registered_layer_works_out_its_own_state_again(tmp_path):
    class Gain(keras.Layer):
        def __init__(self, width, **kwargs):
            super().__init__(**kwargs)
            self.view = (1, 1, 1, width)

        def build(self, shape):
            self.gain = self.add_weight(shape[-1:], "ones")

        def call(self, x):
            return x * keras.ops.reshape(self.gain, self.view)

    register_rule(Gain, weights={"gain": 0}, width_argument="width")
    stack = [layers.Conv2D(32, 3), gain := Gain(32), layers.Flatten(), layers.Dense(3)]
    model = keras.Sequential([keras.Input((6, 6, 3)), *stack])
    model.compile("adam", LOSS)
    train(model, 0.5)
    assert model.layers[1] is gain and tuple(gain.view) == (1, 1, 1, 16)
    with keras.saving.custom_object_scope({"Gain": Gain}):
        assert_usable(model, X, tmp_path)
