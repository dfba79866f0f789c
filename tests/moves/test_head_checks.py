"""A head is fitted only where that helps, and a line says why when it isn't."""

import tracemalloc

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.judging import judge
from keras_prunetrain.moves import MOVES
from keras_prunetrain.moves.base import Move
from keras_prunetrain.policy.plan import Prunable
from tests.helpers import LOSS, assert_same_weights
from tests.pretrained import as_trained, blobs, classifier, perceptron, remarks, smooth_images

Y = np.arange(512) % 4
X = blobs(Y)


def start(model, x=X, y=Y, more=(), arguments=None, **options):
    """The weights that the first step begins with, and what the callback said."""
    found = []

    class Last(Move):
        name = "last"

        def at_start(self, judge):
            found.extend(self.scene.model.get_weights())
            raise KeyboardInterrupt

    callback = PruneTrainCallback(**{"target_flops": 1, **options})
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("keras_prunetrain.training.move_list.MOVES", [*MOVES, Last])
        model.fit(
            x, y, callbacks=[callback, *more], verbose=0, **{"epochs": 3, **(arguments or {})}
        )
    return found, remarks(callback)


def compiled(model, optimizer="adam", loss=LOSS):
    model.compile(optimizer, loss)
    return model


def accuracy(outputs, y=Y):
    return (np.argmax(outputs, 1) == y).mean()


def test_labels_that_the_features_say_nothing_of_leave_the_head_as_it_was():
    before = (model := classifier()).get_weights()
    x, y = smooth_images(192)
    after, said = start(model, x, np.random.default_rng(0).permutation(y))
    assert "left the head to training, as" in said
    assert_same_weights(after, before)


def test_a_sorted_stream_that_fits_in_memory_is_read_to_its_end():
    labels = np.arange(4096) // 1024
    stream = ((blobs(labels[i : i + 64], i), labels[i : i + 64]) for i in range(0, 4096, 64))
    start(
        model := compiled(perceptron(layers.Dense(4))), stream, None, arguments={"shuffle": False}
    )
    assert accuracy(model(X)) > 0.95


def test_rare_classes_with_large_weights_are_learnt():
    labels = np.repeat(np.arange(4), [30_000, 20_000, 12, 12])
    weights = {label: len(labels) / 4 / count for label, count in enumerate(np.bincount(labels))}
    model = compiled(perceptron(layers.Dense(4)))
    start(model, blobs(labels, 1), labels, arguments={"class_weight": weights})
    assert accuracy(model(X[Y > 1]), Y[Y > 1]) > 0.8


def test_several_outputs_each_get_their_head():
    model = compiled(perceptron(layers.Dense(4), layers.Dense(1)), loss=[LOSS, "mse"])
    start(model, y=(Y, values := 3 + X[:, :1]))
    logits, answers = model(X)
    assert accuracy(logits) > 0.95 and np.std(answers - values) < 0.7 * values.std()


def prototypes(model):
    features = np.asarray(keras.Model(model.input, model.layers[-1].input)(X))
    means = np.array([features[label == Y].mean(0) for label in range(4)]).T
    return means - means.mean(1, keepdims=True)


@pytest.mark.parametrize("way", ["assigned", "initializer", "with an initializer's spread"])
def test_a_head_that_the_user_set_keeps_the_classes_that_the_data_lacks(way):
    model = perceptron(head := layers.Dense(4))
    kernel = 20 * prototypes(model)
    if way == "initializer":
        own = layers.Dense(4, kernel_initializer=keras.initializers.Constant(kernel))
        model = keras.Model(model.input, own(head.input))
    elif way == "assigned":
        head.kernel.assign(kernel)
    else:
        ranks = kernel.argsort(None).argsort().reshape(kernel.shape)
        head.kernel.assign(np.sort(head.kernel.numpy(), None)[ranks])
    before = model.get_weights()
    assert_same_weights(start(compiled(model), X[Y < 2], Y[Y < 2])[0], before)


def test_a_new_head_counts_as_one_after_saving_and_with_unused_classes(tmp_path):
    (model := perceptron(layers.Dense(6))).save(tmp_path / "model.keras")
    assert find_head(Prunable(keras.models.load_model(tmp_path / "model.keras"))) is not None
    assert "fitted the new head" in start(compiled(model))[1]


WARM_UP = keras.optimizers.schedules.CosineDecay(1e-12, 20, warmup_target=1e-5, warmup_steps=20)
RATES = {
    "constant": (1e-5, [], True),
    "a schedule": (WARM_UP, [], True),
    "a callback": (
        1e-12,
        [keras.callbacks.LearningRateScheduler(lambda e: 1e-5 * e + 1e-12)],
        True,
    ),
    "low enough": (1e-9, [], False),
}


@pytest.mark.parametrize("rate, more, diverges", RATES.values(), ids=RATES)
def test_a_head_is_taken_back_if_sgd_would_diverge_from_it(rate, more, diverges):
    model = compiled(perceptron(layers.Dense(1)), keras.optimizers.SGD(rate, 0.9), "mse")
    before = model.get_weights()
    after, said = start(model, y=200 + 300 * X[:, :1], more=more)
    assert ("the optimizer's rate is too high" in said) == diverges
    assert_same_weights(after[:-2], before[:-2])
    assert np.array_equal(after[-2], before[-2]) == diverges
    assert int(model.optimizer.iterations) == 0


def test_a_norm_in_the_head_gets_the_statistics_of_the_fit():
    head = [layers.BatchNormalization(), layers.Dense(8), layers.BatchNormalization()]
    start(model := compiled(perceptron([*head, layers.Dense(4)])))
    assert accuracy(model(X)) > 0.95


def test_training_gives_the_head_the_features_that_it_was_fitted_to():
    model = compiled(perceptron(layers.Dense(4), norms=True))
    body = keras.Model(model.input, model.layers[-1].input)
    features = np.asarray(body(X))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keras_prunetrain.moves.own_statistics.FAR_OFF", np.inf)
        start(model)
    np.testing.assert_allclose(body(X), features, atol=1e-4)
    np.testing.assert_allclose(body(X, training=True), features, atol=0.02 * features.max())


def test_inputs_on_a_scale_that_training_forgives_get_their_own_statistics():
    body = [layers.BatchNormalization(), layers.Dense(256, "tanh"), layers.Dense(64, "tanh")]
    model = keras.Sequential([keras.Input((16,)), *body, layers.Dense(4)])
    as_trained(*body)
    _, said = start(compiled(model), x := 1000 + 10 * X)
    assert "now has the data's statistics" in said and accuracy(model(x)) > 0.95


def test_a_head_for_each_pixel_is_fitted_within_the_bound_on_memory(monkeypatch):
    monkeypatch.setattr(judge, "FEATURE_BYTES", bound := 2**22)
    body = [layers.Conv2D(width, 3, padding="same", activation="relu") for width in (16, 32)]
    model = keras.Sequential([keras.Input((32, 32, 1)), *body, layers.Conv2D(2, 1)])
    as_trained(*body)
    x = np.random.default_rng(0).normal(size=(1024, 32, 32, 1)).astype("float32")
    y = (x[..., 0] > 0).astype("uint8")
    tracemalloc.start()
    try:
        _, said = start(compiled(model), x, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The features of all the images take 32 times the bound.
    assert peak < 16 * bound and "to the features of 30 examples" in said
    assert (np.argmax(model(x[-4:]), -1) == y[-4:]).mean() > 0.7
