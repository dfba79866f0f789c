"""What the dense model survives, the pruned one does."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, prune
from tests.helpers import LOSS, chain, images, residual
from tests.saving import ways_out
from tests.saving.ways_out import assert_comes_back, assert_same

X, Y = images(32)
saveable = keras.saving.register_keras_serializable("ways_out")


@saveable
class Configured(keras.Model):
    """Stock layers in a class that saves its constructor's argument, as keras-hub's do."""

    def __init__(self, width=32, **kwargs):
        inputs, first = keras.Input((6, 6, 3)), layers.Conv2D(width, 3, name="a")
        x = layers.GlobalAveragePooling2D()(layers.Conv2D(width, 3, name="b")(first(inputs)))
        super().__init__(inputs, layers.Dense(3)(x), **kwargs)
        self.first, self.width = first, width

    def get_config(self):
        return {"width": self.width}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


@saveable
class Block(keras.Layer):
    def __init__(self, inner=None, **kwargs):
        super().__init__(**kwargs)
        self.inner, self.outer = inner or layers.Conv2D(32, 1), layers.Conv2D(32, 1)

    def call(self, x):
        return x + self.outer(keras.ops.relu(self.inner(x)))

    def get_config(self):
        return {**super().get_config(), "inner": self.inner}

    @classmethod
    def from_config(cls, config):
        return cls(**{**config, "inner": keras.saving.deserialize_keras_object(config["inner"])})


def around(*middle):
    x = inputs = keras.Input((6, 6, 3))
    for layer in (layers.Conv2D(32, 1), *middle, layers.GlobalAveragePooling2D(), layers.Dense(3)):
        x = layer(x)
    return keras.Model(inputs, x)


def stock():
    model = residual()
    return keras.Model(model.input, model.output)


def nested():
    return keras.Sequential([keras.Input((6, 6, 3)), Configured()])


def own_blocks():
    return around(Block(), Block())


def shared_by_blocks():
    return around(Block(inner := layers.Conv2D(32, 1)), Block(inner))


def trained(make, **options):
    model = make()
    model.compile("sgd", LOSS)
    callbacks = [PruneTrainCallback(verbose=False, **options)]
    logs = model.fit(X, Y, batch_size=8, callbacks=callbacks, verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5
    return model


@pytest.mark.parametrize(
    "make",
    [
        Configured,
        own_blocks,
        *(pytest.param(make, marks=pytest.mark.slow) for make in (stock, nested, shared_by_blocks)),
    ],
)
def test_every_way_out(make, tmp_path):
    model = trained(make)
    returned = assert_comes_back(model, make, lambda m: m(X), tmp_path)
    assert {"keras_file", "weights_file", "pickled", "sharded_weights"} <= set(returned)
    assert_same(prune(model)(X), model(X))


def test_a_subclass_keeps_its_class_and_attributes_and_is_pruned_again(tmp_path):
    model = trained(Configured)
    assert type(model) is Configured and model.first.filters < 32
    loaded = ways_out.keras_file(model, None, tmp_path)
    assert loaded.first is loaded.get_layer("a") and loaded.first.filters == model.first.filters
    with pytest.warns(UserWarning, match="already pruned"):
        trained(lambda: loaded)
    assert analyze(loaded).flops < analyze(model).flops
    assert_same(ways_out.keras_file(loaded, None, tmp_path)(X), loaded(X))


def test_the_weights_of_an_inner_model_fit_its_dense_definition(tmp_path):
    inner = trained(nested).layers[0]
    assert_same(ways_out.stock_load_weights(inner, Configured, tmp_path)(X), inner(X))


@pytest.mark.parametrize("change", ["int8", "lora"])
def test_a_change_after_the_pruning_is_saved_too(change, tmp_path):
    @saveable
    class Stack(keras.Model):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.stack = [layers.Dense(64, "relu"), layers.Dense(64, "relu"), layers.Dense(3)]

        def call(self, x):
            return self.stack[2](self.stack[1](self.stack[0](keras.ops.mean(x, (1, 2)))))

    model = trained(Stack)
    if change == "int8":
        model.quantize("int8")
    else:
        model.stack[1].enable_lora(2)
        model.stack[1].lora_kernel_b.assign(np.ones(model.stack[1].lora_kernel_b.shape))
    assert_same(ways_out.keras_file(model, None, tmp_path)(X), model(X))


def test_no_file_is_written_of_a_model_that_no_config_describes(tmp_path):
    class Chain(keras.Sequential):
        def __init__(self):
            super().__init__([keras.Input((6, 6, 3)), *chain().layers])

    model = trained(Chain)
    model.add(layers.Softmax())
    for name in ("model.keras", "model.h5"):
        with pytest.raises(ValueError, match="gained or lost layers.*SavedModel"):
            model.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_in_mid_fade_scores_what_its_epoch_logged(tmp_path):
    model = around(layers.LayerNormalization(), layers.ReLU(), layers.Conv2D(32, 1))
    model.compile("adam", LOSS)
    saver = keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.keras")
    callbacks = [PruneTrainCallback(interval=3, verbose=False), saver]
    arguments = {"batch_size": 8, "validation_data": (X, Y), "verbose": 0}
    logs = model.fit(X, Y, epochs=6, callbacks=callbacks, **arguments).history
    assert logs["flops_ratio"][1] == 1 > logs["flops_ratio"][-1]
    for epoch in range(3):
        saved = keras.models.load_model(tmp_path / f"{epoch + 1}.keras")
        assert float(LOSS(Y, saved(X))) == pytest.approx(logs["val_loss"][epoch], rel=1e-4)
