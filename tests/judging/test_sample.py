"""What moves are fitted to stands for the whole data, or else there is a doubt."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.internals.adapters import adapter_for
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.labels import Classes
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.judging.sample import Sample
from keras_prunetrain.policy.plan import Prunable
from tests.pretrained import blobs

RNG = np.random.default_rng(0)
SORTED = np.arange(20_000) // 2000
SHUFFLED = RNG.permutation(SORTED)
SIZES = [9000, 6000, 3000, 1500, 400, 60, 20, 10, 6, 4]
TAIL = RNG.permutation(np.repeat(np.arange(10), SIZES))
BALANCING = {label: 2000 / size for label, size in enumerate(SIZES)}


def graph(*shapes):
    inputs = keras.Input((16,))
    heads = [
        layers.Reshape(shape, name=name)(layers.Dense(int(np.prod(shape)))(inputs))
        for name, shape in zip("ba", shapes, strict=False)
    ]
    return Prunable(keras.Model(inputs, heads))


def sample(training=None, first=None, width=10, validation=None, **others):
    """Of an adapter's data, or of a stream whose `first` examples are all that can be read."""
    feed = SimpleNamespace(preview=lambda *_: ([first], False))
    held_out = validation and (lambda: {"x": validation[0], "y": validation[1]})
    spec = FitSpec(None, 32, range(1), 600, False, validation=held_out, training=training, **others)
    return Sample(graph((width,)), feed, spec, 512)


def stream(labels, **options):
    return sample(first=(blobs(labels[:1024]), labels[:1024]), **options)


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return len(SORTED) // 32

    def __getitem__(self, index):
        return blobs(labels := SORTED[32 * index :][:32]), labels


@pytest.mark.parametrize("data", [{"x": blobs(SORTED), "y": SORTED}, {"x": Batches()}], ids=len)
def test_sorted_data_that_has_indices_is_drawn_across(data):
    own = sample(adapter_for(**data))
    draw = own.draw(512)
    assert np.bincount(draw.whole.targets()[0]).min() > 35 and own.is_ordered
    for fitted, held in draw.folds:
        assert not set(fitted.indices) & set(held.indices) and len(set(held.targets()[0])) == 10
    assert set(own.draw(64).whole.indices) < set(draw.whole.indices)
    x, y, _ = draw.whole.batch()
    assert np.abs(x - blobs(y, noise=0)).max() < 6


@pytest.mark.parametrize("class_weight", [None, BALANCING], ids=["plain", "weighted"])
def test_rare_classes_are_drawn_whole_and_keep_their_share_of_the_loss(class_weight):
    adapter = adapter_for(blobs(TAIL), y=TAIL, class_weight=class_weight, shuffle=True)
    drawn = sample(adapter).draw(512).whole
    assert np.bincount(drawn.targets()[0])[6:].tolist() == SIZES[6:] and len(drawn) < 530
    labels, weights = map(
        np.concatenate, zip(*(x.targets() for x in drawn.chunks(100)), strict=True)
    )
    shares = np.full(10, 0.1) if class_weight else np.divide(SIZES, len(TAIL))
    np.testing.assert_allclose(np.bincount(labels, weights) / len(labels), shares, rtol=1e-4)


def test_the_few_examples_that_have_any_weight_are_found():
    weights = (np.arange(len(SORTED)) % 100 == 0).astype("float32")
    adapter = adapter_for(blobs(SORTED), y=RNG.normal(size=(len(SORTED), 1)), sample_weight=weights)
    assert set(sample(adapter, width=1).draw(512).whole.indices) == set(np.flatnonzero(weights))


@pytest.mark.parametrize("labels", [SHUFFLED, TAIL % 7], ids=["even", "long tail"])
def test_the_first_batches_of_a_shuffled_stream_will_do(labels):
    own = stream(labels, width=labels.max() + 1)
    assert len(own.draw(512).folds) == 4 and not own.is_ordered


def sorted_by_site():
    return blobs(SHUFFLED[:1024]) + np.arange(1024, dtype="float32")[:, None] // 512, SHUFFLED[
        :1024
    ]


WEIGHTED = np.repeat(np.arange(10), [600, 300, 100, 10, 4, 3, 3, 2, 1, 1])[RNG.permutation(1024)]
STREAMS = {
    "one class": (lambda: stream(SORTED), "classes"),
    "all but one": (lambda: stream(SHUFFLED % 9), "classes"),
    "all but one that the validation data has": (
        lambda: stream(SHUFFLED % 9, validation=(blobs(SORTED), SORTED)),
        "classes",
    ),
    "rare and weighted": (
        lambda: sample(first=(blobs(WEIGHTED), WEIGHTED, 100 / np.bincount(WEIGHTED)[WEIGHTED])),
        "classes",
    ),
    "only negatives": (lambda: stream(0 * SORTED, width=1), "classes"),
    "sorted classes": (lambda: stream(np.arange(1024) // 103), "order"),
    "sorted values": (
        lambda: sample(first=(blobs(SHUFFLED[:1024]), np.arange(1024.0)), width=1),
        "order",
    ),
    "sorted inputs": (lambda: sample(first=sorted_by_site()), "order"),
}


@pytest.mark.parametrize("make, doubt", STREAMS.values(), ids=STREAMS)
def test_first_batches_that_are_unlike_the_rest_raise_a_doubt(make, doubt):
    with pytest.raises(Doubt, match=doubt):
        make().draw(512)


def test_a_stream_is_judged_across_its_validation_data_with_the_class_weights():
    first, options = (*sorted_by_site(), np.ones(1024)), {"class_weight": BALANCING}
    ((_, held),) = (
        sample(first=first, validation=(blobs(SORTED), SORTED), **options).draw(512).folds
    )
    labels, weights = held.targets()
    assert len(set(labels)) == 10
    np.testing.assert_allclose(weights, [BALANCING[label] for label in labels], rtol=1e-6)


def test_a_long_validation_stream_is_thinned_evenly():
    batches = ((blobs(SORTED[i : i + 50]), SORTED[i : i + 50]) for i in range(0, 20_000, 50))
    pool = Pool.of_validation({"x": batches}, 1000)
    assert 700 < pool.count <= 1000 and pool.share == pool.count / 20_000
    assert np.bincount(pool.targets(np.arange(pool.count))[0]).min() > 0.07 * pool.count


LABELS = np.array([0, 2, 2, 2])
FORMS = {
    "numbers": (LABELS, [(3,)], [1, 0, 3]),
    "a column of floats": (LABELS[:, None] * 1.0, [(3,)], [1, 0, 3]),
    "smoothed": (0.9 * np.eye(3)[LABELS] + 0.1 / 3, [(3,)], [1, 0, 3]),
    "several each": (1 - np.eye(3)[LABELS], [(3,)], [3, 4, 1]),
    "binary": (LABELS > 0, [(1,)], [1, 3]),
    "by pixel, some ignored": (np.stack([LABELS, LABELS + 255], 1), [(2, 3)], [1, 0, 3]),
    "by output's name": ({"a": LABELS > 0, "b": LABELS}, [(3,), (1,)], [1, 0, 3, 1, 3]),
    "quantities": (np.array([0.1, 0.2, 0.7, 0.9]), [(1,)], []),
    "ratings": (np.array([1, 5, 3, 2]), [(1,)], []),
}


@pytest.mark.parametrize("labels, shapes, counts", FORMS.values(), ids=FORMS)
def test_classes_are_found_in_each_form_of_labels(labels, shapes, counts):
    assert Classes.of(labels, graph(*shapes)).counts().tolist() == counts
