"""A pretrained model's head is fitted first, and its front stops training after the cut."""

import signal
import sys
from contextlib import nullcontext

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, fit
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.training.callback import adapter_of
from tests.helpers import LOSS, ON_TENSORFLOW, assert_same_weights, batches
from tests.pretrained import (
    as_trained,
    blobs,
    body_layers,
    classifier,
    perceptron,
    remarks,
    smooth_images,
)

X, Y = smooth_images()
STILL = {"target_flops": 1, "penalty_ratio": 0}


def train(model, y=Y, more=(), epochs=1, sample_weight=None, **options):
    callback = PruneTrainCallback(**options)
    arguments = {"epochs": epochs, "sample_weight": sample_weight, "verbose": 0}
    model.fit(X, y, 8, callbacks=[callback, *more], **arguments)
    return remarks(callback)


def still(*head, **arguments):
    """Its optimizer changes nothing."""
    return classifier(*head, optimizer=keras.optimizers.SGD(0.0), **arguments)


@pytest.fixture
def known_statistics(monkeypatch):
    monkeypatch.setattr("keras_prunetrain.moves.own_statistics.FAR_OFF", np.inf)


HEADS = {
    "linear": lambda: [layers.Dense(3)],
    "no bias": lambda: [layers.Dropout(0.5), layers.Dense(3, use_bias=False)],
    "two layers": lambda: [layers.Dense(32, "relu"), layers.Dropout(0.5), layers.Dense(3)],
}


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.usefixtures("known_statistics")
def test_the_head_alone_is_fitted_before_the_first_step(name, capsys):
    model = still(*HEADS[name]())
    body = keras.Model(model.input, model.get_layer("pool").output)
    before = body(X)
    others = [x for x in body.layers if not isinstance(x, layers.BatchNormalization)]
    kept = [(v, v.numpy()) for layer in others for v in layer.trainable_weights]
    assert "48 examples" in train(model, **STILL)
    assert capsys.readouterr().out.count("PruneTrain: fitted the new head") == 1
    assert (np.argmax(model(X), 1) == Y).mean() > 0.95
    np.testing.assert_allclose(body(X), before, atol=0.02)  # Its norm has averaged on.
    assert kept and all(np.array_equal(v.numpy(), old) for v, old in kept)


def test_it_is_fitted_with_the_users_loss_and_weights():
    targets = 100 + 10 * X.mean((1, 2))[:, :1]
    wrong = np.arange(len(X)) % 4 == 0
    model = still(layers.Dense(1), loss="mse")
    train(model, np.where(wrong[:, None], 0, targets), sample_weight=1.0 * ~wrong, **STILL)
    assert np.abs(model(X) - targets).mean() < 0.2 * targets.std()


@pytest.mark.tensorflow
def test_a_subclassed_model_gets_it_too():
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.body, self.head = body_layers(), layers.Dense(3)

        def call(self, x):
            for layer in self.body:
                x = layer(x)
            return self.head(keras.ops.mean(x, (1, 2)))

    (model := Net())(X[:1])
    as_trained(*model.body)
    model.compile(keras.optimizers.SGD(0.0), LOSS)
    assert "fitted" in train(model, **STILL) and (model(X).numpy().argmax(1) == Y).all()


@pytest.mark.parametrize("options", [{"pretrained": False}, {"target_flops": None}], ids=str)
def test_no_move_touches_a_run_from_scratch_or_the_papers_rule(options):
    assert not train(still(), **{"target_flops": 0.25, **options})


@pytest.mark.parametrize("first", ["LSTM", "Normalization"])
def test_a_new_model_is_not_taken_for_pretrained(first):
    x = X[:, :2, :, 0]
    layer = layers.LSTM(32) if first == "LSTM" else layers.Normalization()
    if first == "Normalization":
        layer.adapt(x)
    stack = [layer, layers.Dense(16), layers.Flatten(), layers.Dense(3)]
    model = keras.Sequential([keras.Input(x.shape[1:]), *stack])
    callback = PruneTrainCallback(**STILL)
    model.compile("sgd", LOSS)
    model.fit(x, Y, callbacks=[callback], verbose=0)
    assert not adapter_of(callback).run.began_trained and not remarks(callback)


def test_pretrained_overrules_the_guess():
    def without_biases():
        stack = [layers.Conv2D(n, 3, 4, use_bias=False, activation="relu") for n in (32, 64)]
        pool = layers.GlobalAveragePooling2D()
        model = keras.Sequential([keras.Input(X.shape[1:]), *stack, pool, layers.Dense(3)])
        for layer in stack:
            layer.kernel.assign(2 * layer.kernel)
        model.compile("sgd", LOSS)
        return model

    assert not train(without_biases(), **STILL)
    assert "fitted" in train(without_biases(), pretrained=True, **STILL)
    with pytest.raises(ValueError, match="`pretrained` must be"):
        PruneTrainCallback(pretrained="imagenet")


def test_a_trained_head_and_a_decoder_are_left_to_training():
    as_trained(model := classifier())
    assert find_head(Prunable(model)) is None
    body = keras.Sequential([keras.Input(X.shape[1:]), *body_layers()])
    as_trained(body)
    body.add(layers.Conv2DTranspose(64, 8, 8))
    assert find_head(Prunable(body)) is None


def test_a_loss_that_needs_the_inputs_trains_as_usual():
    class Penalized(layers.Layer):
        def call(self, x):
            self.add_loss(1e-3 * keras.ops.mean(x))
            return x

    said = train(still(Penalized(), layers.Dense(3)), **STILL)
    assert "left the head to training, as the loss can't be worked out from the head's" in said


@pytest.mark.parametrize("steps", [1, 4])
def test_the_batches_that_were_looked_at_are_trained_on_in_their_order(steps):
    seen = []

    def loss(y, logits):
        if ON_TENSORFLOW:
            tf = pytest.importorskip("tensorflow")
            tf.numpy_function(lambda y: seen.extend(y.tolist()), [y], [], stateful=True)
        elif not hasattr(y, "_trace"):  # The fit of the head is compiled, and the steps aren't.
            seen.extend(y.tolist())
        return LOSS(y % 3, logits)

    model = still(loss=loss, steps_per_execution=steps, jit_compile=False)
    data = ((X[i : i + 8], np.arange(i, i + 8)) for i in range(0, 48, 8))
    model.fit(data, callbacks=[callback := PruneTrainCallback(**STILL)], shuffle=False, verbose=0)
    assert "fitted" in remarks(callback) and np.ravel(seen).tolist() == list(range(48))


@pytest.mark.parametrize("accumulation", [None, 2])
def test_the_front_stops_training_after_the_cut_and_keeps_its_flags(accumulation):
    model = classifier(optimizer=keras.optimizers.AdamW(gradient_accumulation_steps=accumulation))
    names, states = ("stem", "last"), []

    def note(epoch, logs):
        states.append([model.get_layer(name).kernel.numpy() for name in names])

    note(0, None)
    more = [keras.callbacks.LambdaCallback(on_epoch_end=note)]
    said = train(model, more=more, epochs=2, lower_resolution=False)
    assert "the layers up to 'norm'" in said and "shrinks" not in said
    assert np.array_equal(states[1][0], states[2][0])
    assert not np.array_equal(states[1][1], states[2][1])
    assert all(layer.trainable for layer in model.layers) and len(model.trainable_weights) == 10
    model.fit(X, Y, 8, verbose=0)
    assert not np.array_equal(model.get_layer("stem").kernel, states[2][0])


def test_the_front_goes_on_training_if_the_features_dont_suit_the_task():
    model, labels = classifier(), np.random.default_rng(0).permutation(Y)
    stems = []
    note = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: stems.append(model.get_layer("stem").kernel.numpy())
    )
    said = train(model, labels, [note], epochs=2, lower_resolution=False)
    assert "will go on training" in said and not np.array_equal(*stems)


def test_batch_norm_averages_over_a_whole_epoch_of_sorted_data():
    labels = np.arange(800) // 200
    (model := perceptron(layers.Dense(4), norms=True, widths=[64])).compile("adam", LOSS)
    callbacks = [PruneTrainCallback()]
    model.fit(blobs(labels), labels, 16, verbose=0, callbacks=callbacks, shuffle=False)
    assert "a momentum of 0.98 " in remarks(callbacks[0])


@pytest.mark.parametrize("fast_step", [True, False])
def test_slow_batch_norm_ends_with_the_small_networks_statistics(fast_step):
    norm = layers.BatchNormalization(momentum=0.999)
    model = classifier(norm, layers.Dense(3), optimizer=keras.optimizers.SGD(0.0))
    as_trained(norm)
    said = train(model, epochs=10, fast_step=fast_step, lower_resolution=False, target_flops=0.3)
    assert "momentum of 0.9 " in said and norm.momentum == 0.999
    features = np.array(keras.Model(model.input, norm.input)(X, training=True))
    np.testing.assert_allclose(norm.moving_mean, features.mean(0), atol=0.2 * features.std(0).max())
    assert np.max(norm.moving_variance) < 2 * features.var(0).max()


@pytest.mark.parametrize(
    "steps", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 8))], ids=str
)
@pytest.mark.tensorflow
def test_a_run_that_ends_during_or_after_the_warm_start_resumes_to_the_same_weights(
    steps, tmp_path
):
    class Stop(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            if self.model.optimizer.iterations.numpy() == steps:
                signal.raise_signal(signal.SIGTERM)

    def run(folder, *callbacks):
        keras.utils.set_random_seed(0)
        model, callback = classifier(), PruneTrainCallback(target_flops=0.2)
        options = {"epochs": 2, "batch_size": 8, "checkpoint_dir": tmp_path / folder, "verbose": 0}
        fit(model, batches(X, Y), callbacks=[callback, *callbacks], **options)
        assert all(word in remarks(callback) for word in ("shrinks", "fitted"))
        return model

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        if not steps:
            patch.setattr("keras_prunetrain.moves.head.diverges", lambda *_: sys.exit())
        run("broken", Stop())
    assert_same_weights(run("broken").weights, run("whole").weights)


@pytest.mark.slow
@pytest.mark.parametrize("fits_in_scope", [True, False])
def test_two_replicas_get_the_head_that_one_does(mirrored, fits_in_scope):
    heads = []
    for scope in (nullcontext, mirrored.scope):
        with scope():
            keras.utils.set_random_seed(0)
            model = still()
        with scope() if fits_in_scope else nullcontext():
            train(model, **STILL)
        heads.append(model.get_layer("logits").get_weights())
    assert_same_weights(*heads, atol=0.01 * np.abs(heads[0][0]).max())
