import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, prune
from keras_prunetrain.redundancy import statistics
from tests.budgets import HELD_OUT, X, Y, seconds, trained, use_made_up_clock, weight_bytes
from tests.helpers import assert_same_weights, batches, images


def change(smaller, model, x=HELD_OUT[0]):
    new, old = np.array(smaller(x)), np.array(model(x))
    return np.square(new - old).mean() / old.var()


def test_it_gives_a_compiled_copy_that_answers_alike_and_goes_on_training(tmp_path):
    before = (model := trained()).get_weights()
    smaller = prune(model, target_flops=0.25, data=X)
    assert 0.22 < analyze(smaller).flops / analyze(model).flops <= 0.25
    assert not any(
        layer.kernel.shape[-1] % 8 for layer in smaller.layers[:-1] if hasattr(layer, "kernel")
    )
    assert change(smaller, model) < 0.01
    assert_same_weights(model.get_weights(), before)
    smaller.save_weights(tmp_path / "small.weights.h5")
    model.load_weights(tmp_path / "small.weights.h5")
    assert change(smaller, model) == 0
    assert smaller.train_on_batch(X[:32], Y[:32])[1] > 0.9


def test_size_and_latency_budgets_hold_together(monkeypatch):
    use_made_up_clock(monkeypatch)
    smaller = prune(model := trained(), target_size="100kB", target_latency=0.5, data=X)
    assert weight_bytes(smaller) <= 100_000 and seconds(smaller) <= 0.5 * seconds(model)
    assert change(smaller, model) < 0.01


def test_frozen_layers_shrink_and_stay_frozen():
    model = trained()
    for layer in model.layers[:-1]:
        layer.trainable = False
    smaller = prune(model, target_size=0.3, data=X)
    assert weight_bytes(smaller) <= 0.3 * weight_bytes(model) and change(smaller, model) < 0.01
    assert [len(x.trainable_weights) for x in (smaller, model)] == [2, 2]


def test_blocks_of_a_wide_layer_are_refitted_each_on_its_own(monkeypatch):
    monkeypatch.setattr(statistics, "WIDEST_BLOCK", 32)
    assert change(prune(model := trained(), target_flops=0.5, data=X), model) < 0.01


class Batches(keras.utils.PyDataset):
    def __init__(self, x):
        super().__init__()
        self.x = x

    def __len__(self):
        return len(self.x) // 16

    def __getitem__(self, index):
        return (self.x[16 * index : 16 * index + 16],)


@pytest.mark.parametrize(
    "form",
    [Batches, lambda x: ((x[i : i + 16], None) for i in range(0, len(x), 16))],
    ids=["PyDataset", "generator"],
)
def test_sorted_batches_are_drawn_across(form):
    x, y = images(960)
    smaller = prune(model := trained(), target_flops=0.25, data=form(x[np.argsort(y)]))
    assert change(smaller, model) < 0.01


def test_an_output_in_small_units_counts_like_a_large_one():
    inputs, rng = keras.Input((16,)), np.random.default_rng(0)
    towers = [layers.Dense(4)(layers.Dense(64, "tanh")(inputs)) for _ in range(2)]
    model = keras.Model(inputs, [layers.Rescaling(1e4)(towers[0]), towers[1]])
    x = rng.normal(size=(512, 16)).astype("float32")
    smaller = prune(model, target_flops=0.5, data=x)
    for new, old in zip(smaller.predict_on_batch(x), model.predict_on_batch(x), strict=True):
        assert np.square(new - old).mean() < 0.05 * old.var()


def test_padding_has_no_say_and_lengths_may_differ():
    rng, tokens = np.random.default_rng(0), keras.Input((None,), dtype="int32")
    x = layers.Dense(32, "relu")(embedding := layers.Embedding(9, 32, mask_zero=True)(tokens))
    model = keras.Model(tokens, layers.Dense(3)(layers.GlobalAveragePooling1D()(x + embedding)))
    parts = [(np.pad(rng.integers(1, 9, (32, 3)), [(0, 0), (0, n)]),) for n in (9, 5, 9, 7) * 2]
    smaller = prune(model, target_flops=0.2, data=(batch for batch in parts))
    assert smaller.count_params() < 0.5 * model.count_params()
    assert change(smaller, model, parts[0][0]) < 1e-3


def test_a_cut_that_changes_much_says_so():
    model = keras.Sequential([keras.Input((64,)), layers.Dense(64), layers.Dense(64)])
    with pytest.warns(UserWarning, match=r"changes the outputs by \d\d%"):
        prune(model, target_flops=0.13, data=np.random.default_rng(0).normal(size=(512, 64)))


@pytest.mark.parametrize(
    "arguments, reason",
    [
        ({"target_flops": 0.5}, "a budget and `data` together"),
        ({"data": X}, "a budget and `data` together"),
        ({"target_flops": 50, "data": X}, "target_flops"),
        ({"target_flops": 0.001, "data": X}, "can't be reached"),
        ({"target_flops": 0.5, "data": X[:3]}, "too few examples"),
        ({"target_flops": 0.5, "data": X[..., :2]}, "batches of its inputs.*Received"),
    ],
)
def test_what_it_cant_do_is_refused_with_the_reason(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        prune(trained(), **arguments)


def test_missing_values_are_named():
    model = keras.Sequential([keras.Input((4,)), layers.Dense(32, "tanh"), layers.Dense(2)])
    with pytest.raises(ValueError, match="not finite"):
        prune(model, target_flops=0.5, data=np.full((64, 4), np.nan))


def test_a_stream_that_may_never_end_is_refused():
    with pytest.raises(ValueError, match="no known length"):
        prune(trained(), target_flops=0.5, data=((X[:2],) for _ in range(2000)))


@pytest.mark.tensorflow
def test_a_long_sorted_dataset_is_read_to_its_end(monkeypatch):
    monkeypatch.setattr("keras_prunetrain.instant.data.STREAM_BATCHES", 2)
    order = np.argsort(Y)
    smaller = prune(model := trained(), target_flops=0.25, data=batches(X[order], Y[order])(16))
    assert change(smaller, model) < 0.01
