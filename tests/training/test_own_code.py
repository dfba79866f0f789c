"""Training models that are the user's own code."""

import threading

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from keras_prunetrain import PruneTrainCallback, fit, prune
from tests.helpers import LOSS, assert_same_weights, chain, images
from tests.zoo import convolutional, trainers, transformers  # noqa: F401
from tests.zoo.registry import ZOO

X, Y = images(64)


def train(model, epochs=3, callbacks=(), **options):
    callbacks = [PruneTrainCallback(**options), *callbacks]
    return model.fit(X, Y, batch_size=8, epochs=epochs, verbose=0, callbacks=callbacks).history


class Secretive(keras.Layer):
    """Only its eager outputs show that it depends on its width."""

    def call(self, x):
        return x * (float(x.shape[-1]) if hasattr(x, "numpy") else 32.0) / 32


def test_a_rebuild_that_changes_outputs_is_taken_back_and_the_rest_is_pruned():
    first, others = layers.Conv2D(32, 3), [layers.Conv2D(64, 3, padding="same") for _ in range(2)]
    stack = [first, Secretive(name="odd"), *others, layers.Flatten(), layers.Dense(3)]
    model = keras.Sequential([keras.Input((6, 6, 3)), *stack])
    model.compile("adam", LOSS)
    with pytest.warns(UserWarning, match="outputs of 'odd'") as caught:
        logs = train(model, target_flops=0.3)
    assert len(caught) == 1 and first.filters == 32 and logs["flops_ratio"][-1] <= 0.3


def test_a_mostly_frozen_model_is_left_whole_until_it_is_unfrozen():
    base = keras.Sequential([keras.Input((6, 6, 3)), layers.Conv2D(64, 3), layers.Conv2D(64, 3)])
    head = [layers.GlobalAveragePooling2D(), layers.Dense(64), layers.Dense(3)]
    model, callback = keras.Sequential([base, *head]), PruneTrainCallback()
    base.trainable = False
    model.compile("adam", LOSS)
    with pytest.warns(UserWarning, match="in frozen layers") as caught:
        model.fit(X, Y, batch_size=8, verbose=0, callbacks=[callback])
    assert len(caught) == 1 and head[1].units == 64
    base.trainable = True
    model.compile("adam", LOSS)
    logs = model.fit(X, Y, batch_size=8, epochs=2, verbose=0, callbacks=[callback]).history
    assert logs["flops_ratio"][-1] <= 0.5


def resnet():
    keras.utils.set_random_seed(0)
    model = convolutional.ResNet(widths=(16,), depth=4)
    model.compile(keras.optimizers.SGD(0.02, 0.9), LOSS)
    return model


def test_whole_blocks_go_from_the_users_code_and_come_back_with_their_weights():
    model = resnet()
    dense = model(X), model.get_weights()
    train(model, target_flops=0.3)
    hollow = [block for block in model.stages[0] if not block.weights]
    assert hollow and type(model) is convolutional.ResNet
    served = tf.function(model).get_concrete_function(tf.TensorSpec((None, 6, 6, 3)))
    convolutions = [op for op in served.graph.get_operations() if op.type == "Conv2D"]
    assert len(convolutions) == 1 + 2 * (4 - len(hollow))
    with pytest.warns(UserWarning, match="larger"):
        model.set_weights(dense[1])
    np.testing.assert_allclose(model(X), dense[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ViT", "GAN"])
def test_a_run_resumes_to_the_same_weights(name, tmp_path):
    arrays = ZOO[name].data()
    data = tf.data.Dataset.from_tensor_slices(arrays if len(arrays) > 1 else arrays[0]).batch

    def run(folder, stop=None):
        keras.utils.set_random_seed(0)
        model = ZOO[name].compiled()
        stopper = keras.callbacks.LambdaCallback(on_epoch_begin=lambda e, _: 1 / (e != stop))
        arguments = {"checkpoint_dir": tmp_path / folder, "callbacks": [stopper], "verbose": 0}
        fit(model, data, epochs=4, batch_size=8, interval=0.8, **arguments)
        return model.get_weights()

    with pytest.raises(ZeroDivisionError):
        run("parts", stop=1)
    assert_same_weights(run("parts"), run("whole"), atol=1e-5)


@pytest.mark.slow
def test_a_subclassed_transformer_trains_on_two_replicas(mirrored):
    with mirrored.scope():
        model = transformers.ViT(tokens=9)
        model.compile("adam", LOSS)
    assert train(model)["flops_ratio"][-1] <= 0.5


@pytest.mark.parametrize("batch_size", [8, pytest.param(1, marks=pytest.mark.slow)])
def test_a_block_that_joins_with_a_new_add_is_emptied_beside_a_thinned_stream(batch_size):
    class Block(keras.Layer):
        def __init__(self):
            super().__init__()
            self.expand, self.project = layers.Conv2D(192, 1), layers.Conv2D(48, 1)
            self.norms = [layers.BatchNormalization(), layers.BatchNormalization()]

        def call(self, x):
            return layers.add([x, self.norms[1](self.project(self.norms[0](self.expand(x))))])

    stem, blocks = layers.Conv2D(48, 3), [Block() for _ in range(3)]
    head = [layers.Conv2D(64, 3), layers.GlobalAveragePooling2D(), layers.Dense(3)]
    model = keras.Sequential([keras.Input((6, 6, 3)), stem, *blocks, *head])
    model.compile("adam", LOSS)
    callbacks = [PruneTrainCallback(target_flops=0.05)]
    logs = model.fit(X[:61], Y[:61], batch_size, callbacks=callbacks, verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.05
    assert stem.filters < 48 and not all(block.weights for block in blocks)
    np.testing.assert_allclose(model.predict(X, 5, verbose=0), model(X), atol=1e-4)


def test_other_threads_train_while_a_trainer_is_traced():
    weight, moved = keras.Variable(1.0), []

    def descend():
        with tf.GradientTape() as tape:
            loss = weight * weight
        before = float(weight)
        try:
            keras.optimizers.SGD(0.1).apply(tape.gradient(loss, [weight]), [weight])
        finally:
            moved.append(float(weight) / before)

    class Trainer(keras.Model):
        def __init__(self):
            super().__init__()
            self.network = chain()

        def train_step(self, data):
            (thread := threading.Thread(target=descend)).start()
            thread.join()
            with tf.GradientTape() as tape:
                loss = LOSS(data[1], self.network(data[0]))
            self.optimizer.apply(tape.gradient(loss, self.network.weights), self.network.weights)
            return {"loss": loss}

    model, stock = Trainer(), (tf.GradientTape.gradient, keras.Optimizer.apply)
    model.compile("sgd")
    assert train(model, epochs=1)["flops_ratio"][-1] <= 0.5
    assert len(moved) > 2 and moved == pytest.approx([0.8] * len(moved))
    assert (tf.GradientTape.gradient, keras.Optimizer.apply) == stock


def test_prune_copies_a_subclassed_model():
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.hidden, self.out = layers.Dense(8), layers.Dense(3)

        def call(self, x):
            return self.out(ops.mean(ops.relu(self.hidden(x)), (1, 2)))

    model = Net()
    model.compile("adam", LOSS, metrics=["accuracy"])
    model.fit(X, Y, verbose=0)
    model.hidden.kernel.assign(model.hidden.kernel * (np.arange(8) < 5))
    model.out.kernel.assign(model.out.kernel * (np.arange(8) < 5)[:, None])
    smaller, outputs = prune(model), model(X)
    assert type(smaller) is Net and (smaller.hidden.units, model.hidden.units) == (5, 8)
    np.testing.assert_allclose(smaller(X), outputs, atol=1e-5)
    smaller.fit(X, Y, verbose=0)
    np.testing.assert_array_equal(model(X), outputs)
