import numpy as np
import pytest

from keras_prunetrain.data import DataError, load_data

X = np.random.RandomState(0).randint(0, 256, (6, 5, 7, 3)).astype(np.uint8)
Y = np.arange(6) % 3


def both(x=X, y=Y, **others):
    return {"x_train": x, "y_train": y, "x_test": x, "y_test": y, **others}


@pytest.mark.parametrize(
    "keys",
    [
        "X_train Y_train X_test Y_test",
        "train_images train_labels val_images val_labels",
        "trainX trainY testX testY",
        "images labels x_valid y_valid",
    ],
)
def test_key_spellings(load_arrays, keys):
    data = load_arrays(dict(zip(keys.split(), (X, Y, X[:2], Y[:2]), strict=True)))
    assert (data.train_size, data.test_size, data.class_names) == (6, 2, ("0", "1", "2"))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (X / 255, X),
        (X.astype(np.float32), X),
        (np.asfortranarray(X), X),
        (X.transpose(0, 3, 1, 2), X),
        (X[..., 0], X[..., :1]),
    ],
)
def test_image_forms(load_arrays, storage, collect, stored, expected):
    np.testing.assert_array_equal(collect(load_arrays(both(stored)).test(4))[0], expected)


@pytest.mark.parametrize(
    ("arrays", "names"),
    [
        (both(y=Y[:, None].astype(float)), "012"),
        (both(y=np.eye(3)[Y]), "012"),
        (both(y=Y + 1), "123"),
        (both(y=np.array([b"a", b"b", b"c"])[Y]), "abc"),
        (both(class_names=list("zyx")), "zyx"),
        (both(y=np.array(list("zyx"))[Y], classes=list("zyx")), "zyx"),
    ],
)
def test_label_forms(load_arrays, collect, arrays, names):
    data = load_arrays(arrays)
    assert data.class_names == tuple(names)
    np.testing.assert_array_equal(collect(data.test(4))[1], np.eye(3)[Y])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"arr_0": X, "arr_1": Y}, "Received arrays: 'arr_0', 'arr_1'"),
        ({"x": X, "y": Y, "x_test": X}, "x_test has no partner"),
        (both(y=Y.astype(object)), "pickled"),
        (both(y=Y[:5]), "6 images but y_train has 5"),
        (both(y=Y / 2), "whole numbers"),
        (both(y=np.ones((6, 3))), "one-hot"),
        (both(X.reshape(6, -1)), r"Received: \(6, 105\)"),
        (both(X / 128 - 1), "without normalising"),
        (both(X * np.nan), "raw pixels"),
        (both(x_test=X / 255), "same scale"),
        (both(y_test=Y + 1), "training labels lack: '3'"),
        (both(class_names=["a", "b"]), "2 class names"),
        ({"x": X[:3], "y": Y[:3]}, "No image can be held out"),
    ],
)
def test_unusable_arrays_are_explained(load_arrays, arrays, message):
    with pytest.raises(DataError, match=message):
        load_arrays(arrays)


def test_another_kind_of_file_is_explained(tmp_path):
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(DataError, match=r"not a readable \.npz file"):
        load_data(str(tmp_path / "x.npy"))
