"""The check sees every output, column and class. A function stands in for the file."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.exporting.checking.answers import Reference
from keras_prunetrain.exporting.checking.verdict import verdict_on
from keras_prunetrain.exporting.examples import examples_of

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1000, 4)).astype("float32")


def verdict(outputs, y, spoil=lambda *ys: ys, x=X, tolerance=0.01, **compiled):
    """`outputs` makes them of the inputs, and `spoil` makes the file's of those."""
    inputs = keras.Input(x.shape[1:])
    model = keras.Model(inputs, outputs(layers.Identity()(inputs)))
    if compiled:
        model.compile(**compiled)
    examples = examples_of(model, x if y is None else (x, y))
    exact = keras.tree.flatten(model.predict_on_batch(x))
    rows = zip(*spoil(*exact), strict=True)

    def run(_):
        return {f"output_{i}": value[None] for i, value in enumerate(next(rows))}

    answers, own, _ = Reference(model, model, examples).compare(run, examples.signature)
    return verdict_on(answers, own, tolerance)


def with_column(place, value):
    return lambda y: [np.where(np.arange(y.shape[-1]) == place, np.float32(value), y)]


@pytest.mark.parametrize("tolerance", [0.01, None])
def test_a_small_column_beside_large_ones(tolerance):
    def boxes(x):
        return x * np.array([640, 640, 640, 1], "float32")

    assert not verdict(boxes, None, tolerance=tolerance).faults
    assert "column 3" in verdict(boxes, None, with_column(3, 0), tolerance=tolerance).faults[0]


def test_a_later_output_is_judged_and_no_accuracy_stands_for_both():
    def both(x):
        return [layers.Identity(name="kind")(x), layers.Identity(name="amount")(x)]

    found = verdict(both, [X.argmax(1), X], lambda kind, amount: (kind, 1.2 * amount))
    assert [x[:17] for x in found.faults] == ["in amount, column"]
    assert found.accuracy is None and found.figures == {"kind_accuracy": (1, 1)}


@pytest.mark.parametrize("has_labels", [True, False])
def test_a_rare_class_that_is_lost(has_labels):
    y = np.where(np.arange(1000) % 200 == 0, 3, X[:, :3].argmax(1))
    x = (np.eye(4)[y] * [9, 9, 9, 0.2]).astype("float32")
    found = verdict(keras.ops.softmax, y if has_labels else None, lambda p: [p * [1, 1, 1, 0.8]], x)
    assert found.faults == ["it finds 0 of class 3, and Keras 5"] and found.agreement == 0.995


def test_each_of_several_labels_counts():
    found = verdict(keras.ops.sigmoid, (X > 0).astype("float32"), with_column(2, 0.4))
    assert found.keras_accuracy == 1 and found.accuracy == 1 - (X[:, 2] > 0).mean() / 4
    assert "it finds 0 of class 1 of column 2" in " ".join(found.faults)


def test_the_models_own_metric_sees_what_no_column_does():
    y = X + RANDOM.normal(0, 0.01, X.shape)
    compiled = {"loss": "mse", "metrics": ["mae"]}
    assert not verdict(lambda x: x, y, lambda v: [v + 0.001], **compiled).faults
    found = verdict(lambda x: x, y, lambda v: [v + 0.05], **compiled)
    assert found.figures["mae"] == pytest.approx((0.008, 0.05), abs=1e-3) and found.error < 0.1
    assert any(x.startswith("mae goes from") for x in found.faults)


def test_an_embedding_has_no_accuracy_whatever_its_labels():
    found = verdict(lambda x: x, RANDOM.integers(4, size=1000))
    assert found.accuracy is found.agreement is None and not found.faults


def test_padding_is_not_judged():
    x = X.reshape(-1, 2, 4) * np.array([[1], [0]], "float32")
    y, loss = x.argmax(-1), keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    found = verdict(layers.Masking(), y, lambda v: [v + [[0], [9]] * X[:1]], x, loss=loss)
    assert not found.faults and found.accuracy == 1
    assert found.figures["loss"] == pytest.approx([float(loss(y[:, 0], x[:, 0]))] * 2, 1e-4)
