import importlib.resources
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from keras_prunetrain.data import DataError, load_data

needs_cv = pytest.mark.skipif(not importlib.util.find_spec("keras_cv"), reason="needs keras-cv")
IMAGES = np.random.RandomState(0).randint(1, 256, (50, 12, 10, 3)).astype(np.uint8)


@pytest.fixture
def data(load_arrays):
    """Image `i` is alone in class `i`, so a label identifies its image."""
    labels = np.arange(50)
    return load_arrays({"x_train": IMAGES, "y_train": labels, "x_test": IMAGES, "y_test": labels})


def test_the_sample_is_balanced_and_small(collect):
    data = load_data()
    assert (data.train_size, data.test_size, data.input_shape) == (12000, 2000, (28, 28, 1))
    assert collect(data.train(4000))[1].sum(axis=0).tolist() == [1200] * 10
    images, labels = collect(data.test(2000))
    assert labels.sum(axis=0).tolist() == [200] * 10
    # Trousers are tall and narrow: the labels match, and the images are upright.
    trousers = images[labels[:, data.class_names.index("Trouser")] == 1].mean(axis=0)
    assert trousers[:, :6].mean() < 5 < 40 < trousers[:6].mean()
    files = (importlib.resources.files("keras_prunetrain.data") / "sample").iterdir()
    assert sum(len(file.read_bytes()) for file in files) <= 5_000_000


def test_an_epoch_has_each_example_once(storage, data, collect):
    dataset = data.train(16)
    images, labels = collect(dataset)
    assert len(dataset) == len(data.test(16)) == 4
    assert images.dtype == labels.dtype == np.float32
    assert sorted(labels.argmax(axis=1)) == list(range(50))
    np.testing.assert_array_equal(images, IMAGES[labels.argmax(axis=1)])
    np.testing.assert_array_equal(collect(data.test(16))[0], IMAGES)
    np.testing.assert_allclose(data.mean, IMAGES.mean(axis=(0, 1, 2)))
    np.testing.assert_allclose(data.std, IMAGES.std(axis=(0, 1, 2)))
    assert ("; streamed" in data.description) == (storage == "streamed")


@pytest.mark.parametrize("augment", ["flip", "crop_flip", "resized_crop"])
def test_an_epoch_depends_only_on_seed_and_epoch(storage, data, collect, augment):
    def by_example(batch_size, **options):
        images, labels = collect(data.train(batch_size, augment=augment, **options))
        return labels.argmax(axis=1).tolist(), images[labels.argmax(axis=0)].tobytes()

    first = by_example(16, seed=1, epoch=2)
    assert by_example(7, seed=1, epoch=2) == first
    for other in (by_example(16, seed=1, epoch=3), by_example(16, seed=2, epoch=2)):
        assert other[0] != first[0] and other[1] != first[1]


@pytest.mark.slow
def test_another_process_gets_the_same_batch_and_can_exit_mid_epoch():
    code = (
        "from keras_prunetrain.data import load_data\n"
        "batches = iter(load_data().train(512, seed=1, epoch=2, augment='resized_crop'))\n"
        "print(next(batches)[0].numpy().astype(int).sum())"
    )
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, timeout=120)
    images, _ = next(iter(load_data().train(512, seed=1, epoch=2, augment="resized_crop")))
    assert int(output) == images.numpy().astype(int).sum()


def test_shards_divide_the_epoch_and_wrap_round(data, collect):
    whole = collect(data.train(8, augment="crop_flip"))[0]
    shares = [collect(data.train(8, augment="crop_flip", shard=(i, 3)))[0] for i in range(3)]
    dealt = np.stack(shares, axis=1).reshape(51, 12, 10, 3)
    np.testing.assert_array_equal(dealt, np.concatenate([whole, whole[:1]]))


def test_crops_and_flips_are_drawn_for_each_image(data, collect):
    images, labels = collect(data.train(50, augment="crop_flip"))
    padded = np.pad(IMAGES[labels.argmax(axis=1)], [(0, 0), (4, 4), (4, 4), (0, 0)])
    draws = [
        (top, left, step)
        for image, source in zip(images, padded, strict=True)
        for top, left in np.ndindex(9, 9)
        for step in (1, -1)
        if np.array_equal(image, source[top : top + 12, left : left + 10][:, ::step])
    ]
    assert len(draws) == 50 and len(set(draws)) > 35
    assert {draw[0] for draw in draws} == {draw[1] for draw in draws} == set(range(9))

    images, labels = collect(data.train(50, augment="flip"))
    sources = IMAGES[labels.argmax(axis=1)]
    mirrored = (images == sources[:, :, ::-1]).all(axis=(1, 2, 3))
    assert (mirrored ^ (images == sources).all(axis=(1, 2, 3))).all() and 10 < mirrored.sum() < 40


def test_resized_crop_sees_the_whole_image_and_the_test_split_its_centre(load_arrays, collect):
    ramp = np.tile(np.arange(0, 240, 4, dtype=np.uint8), (60, 20, 1))
    data = load_arrays({"x": ramp, "y": np.arange(60) % 2}, image_size=8)
    centre = collect(data.test(8))[0]
    assert centre.min() >= 80 and centre.max() <= 160
    crops = collect(data.train(64, augment="resized_crop"))[0]
    assert crops.min() < 40 and crops.max() > 200


def test_held_out_shares_are_stratified_and_disjoint(load_arrays, collect):
    arrays = {
        "x": np.arange(200, dtype=np.uint8).reshape(200, 1, 1),
        "y": np.repeat([0, 1], [150, 50]),
    }
    plain, tuning = load_arrays(arrays), load_arrays(arrays, validation_fraction=0.2)
    parts = [collect(part) for part in (plain.test(99), tuning.test(99), tuning.train(99))]
    assert [labels.sum(axis=0).tolist() for _, labels in parts] == [[15, 5], [27, 9], [108, 36]]
    assert sorted(np.concatenate([images.ravel() for images, _ in parts])) == list(range(200))
    capped = load_arrays(arrays, max_examples=8)
    assert collect(capped.train(8))[1].sum(axis=0).tolist() == [4, 4] and capped.test_size == 8


@pytest.mark.parametrize(
    "option", [{"image_size": 0}, {"max_examples": 0}, {"validation_fraction": 1.0}]
)
def test_a_bad_option_names_its_flag(option):
    with pytest.raises(DataError, match=f"--{next(iter(option))} must be"):
        load_data(**option)


def test_unusable_pipeline_arguments_are_explained(data, monkeypatch):
    with pytest.raises(DataError, match="--augment must be one of none, flip"):
        data.check_augment("flips")
    with pytest.raises(DataError, match="--batch_size"):
        data.test(0)
    with pytest.raises(DataError, match="shard"):
        data.train(4, shard=(2, 2))
    monkeypatch.setitem(sys.modules, "keras_cv", None)
    with pytest.raises(DataError, match="pip install keras-cv"):
        data.check_augment("mixup")


@pytest.mark.cv
@needs_cv
@pytest.mark.parametrize("augment", ["mixup", "cutmix"])
def test_mixing_gives_soft_labels_reproducibly(data, collect, augment):
    dataset = data.train(49, augment=augment)  # The last batch has one image.
    images, labels = collect(dataset)
    assert len(dataset) == 2 and images.shape == IMAGES.shape
    np.testing.assert_allclose(labels.sum(axis=1), 1, atol=1e-5)
    assert (labels.max(axis=1) < 0.99).sum() > 10
    np.testing.assert_array_equal(collect(data.train(49, augment=augment))[0], images)
    later = collect(data.train(49, augment=augment, epoch=1))[1]
    assert not np.allclose(later.max(axis=1), labels.max(axis=1))


@pytest.mark.cv
@needs_cv
def test_randaugment_changes_grey_images_and_keeps_their_labels(collect):
    data = load_data(max_examples=20)
    images, labels = collect(data.train(16, augment="randaugment"))
    plain_images, plain_labels = collect(data.train(16, augment="crop_flip"))
    np.testing.assert_array_equal(labels, plain_labels)
    assert images.min() >= 0 and images.max() <= 255
    assert (images != plain_images).any(axis=(1, 2, 3)).sum() > 10
    np.testing.assert_array_equal(collect(data.train(16, augment="randaugment"))[0], images)
