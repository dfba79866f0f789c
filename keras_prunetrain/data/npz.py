"""Reads images and labels from an .npz file, without unpickling anything."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.limits import MAX_NPZ_LABEL_BYTES, MAX_NPZ_NAME_BYTES, MAX_PIXELS
from keras_prunetrain.data.npz_arrays import StoredArray
from keras_prunetrain.data.source import ArrayImages, Source, Split

_WORDS = {
    "images": ("x", "images", "image", "imgs", "data", "features"),
    "labels": ("y", "labels", "label", "targets", "target"),
}
_TRAIN_NAMES = ("train", "training", "")
_TEST_NAMES = ("test", "testing", "val", "valid", "validation")
_CLASS_KEYS = ("classnames", "classes", "labelnames")
_EXAMPLE = "np.savez(path, x_train=..., y_train=..., x_test=..., y_test=...)"


def read_npz(path: Path) -> Source:
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, f"File {path}")
    except DataError as error:
        raise DataError(f"Can't use {path}: {error}") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a readable .npz file ({error}). Write it with {_EXAMPLE}, "
            "or give --dataset a folder of images."
        ) from error


def _read(archive: zipfile.ZipFile, name: str) -> Source:
    stored = [member[:-4] for member in archive.namelist() if member.endswith(".npy")]
    keys = {"".join(filter(str.isalnum, key.lower())): key for key in stored}
    train_keys, test_keys = _find_pair(keys, _TRAIN_NAMES), _find_pair(keys, _TEST_NAMES)
    if train_keys is None:
        raise DataError(
            f"no training images and labels were found. Write the file with {_EXAMPLE}; the test "
            f"arrays are optional, and a zip of images must be unpacked. Received arrays: "
            f"{listing(stored)}"
        )
    pairs = [train_keys, test_keys] if test_keys else [train_keys]
    headers = [(StoredArray(archive, x), StoredArray(archive, y)) for x, y in pairs]
    for x, y in headers:
        _check_shapes(x, y)
    labels = [_as_labels(y.load(MAX_NPZ_LABEL_BYTES), y.key) for _, y in headers]
    arrays = [_as_images(x.load(), x.key) for x, _ in headers]
    names_key = next((keys[key] for key in _CLASS_KEYS if key in keys), None)
    names = None
    if names_key:
        text = _as_text(StoredArray(archive, names_key).load(MAX_NPZ_NAME_BYTES))
        names = tuple(text.ravel().tolist())
    class_names, labels = _number_classes(labels, names)
    scales = [_scale(array, key) for array, (key, _) in zip(arrays, pairs, strict=True)]
    if len(set(scales)) > 1:
        raise DataError(
            f"of {listing(key for key, _ in pairs)}, one runs from 0 to 1 and the other to 255. "
            "Save both on the same scale."
        )
    splits = [
        Split.whole(ArrayImages(array, scales[0]), values)
        for array, values in zip(arrays, labels, strict=True)
    ]
    if test_keys is None:
        return Source(name, class_names, splits[0], None, "")
    return Source(name, class_names, splits[0], splits[1], f"from {test_keys[0]}")


def _find_pair(keys: dict[str, str], split_names: tuple[str, ...]) -> tuple[str, str] | None:
    """The keys of the images and labels of the first of these splits that has both."""
    lone = None
    for split in split_names:
        images, labels = (
            next((keys[k] for w in words for k in (w + split, split + w) if k in keys), None)
            for words in _WORDS.values()
        )
        if images and labels:
            return images, labels
        lone = lone or images or labels
    if lone:
        raise DataError(
            f"the array {lone} has no partner: a split needs both images and labels, as in "
            f"{_EXAMPLE}. Received arrays: {listing(keys.values())}"
        )
    return None


def _check_shapes(images: StoredArray, labels: StoredArray) -> None:
    """From the headers alone, so that nothing large is unpacked in vain."""
    if images.count != labels.count:
        raise DataError(
            f"{images.key} has {images.count:,} images but {labels.key} has {labels.count:,} "
            "labels. Give one label for each image."
        )
    if math.prod(sorted(images.shape[1:])[-2:]) > MAX_PIXELS:
        raise DataError(
            f"the images of {images.key} are past the limit of {MAX_PIXELS:,} pixels. Scale them "
            f"down. Received: {images.shape}"
        )


def _as_images(array: np.ndarray, key: str) -> np.ndarray:
    images = array[..., None] if array.ndim == 3 else array
    if images.ndim == 4 and images.shape[3] > 4 and images.shape[1] in (1, 3):
        images = images.transpose(0, 2, 3, 1)
    if images.ndim != 4 or images.shape[3] not in (1, 3, 4) or not images.size:
        raise DataError(
            f"{key} must have the shape (N, height, width) or (N, height, width, channels), with "
            f"1, 3 or 4 channels and at least one image. Received: {array.shape}"
        )
    if images.dtype.kind not in "buif":
        raise DataError(f"{key} must hold numbers. Received: dtype {images.dtype}")
    return images


def _scale(images: np.ndarray, key: str) -> float:
    if images.dtype == np.uint8:
        return 1.0
    low, high = float(images.min()), float(images.max())
    if not 0 <= low <= high <= 255:
        raise DataError(
            f"{key} must hold raw pixels, from 0 to 255 or from 0 to 1. Save the images without "
            f"normalising them. Received: values from {low:g} to {high:g}"
        )
    return 255.0 if high <= 1.001 else 1.0


def _as_labels(array: np.ndarray, key: str) -> np.ndarray:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1 and array.dtype.kind in "US":
        return _as_text(array)
    if array.dtype.kind in "buif" and np.isfinite(array).all():
        if array.ndim == 1 and (array == array.astype(np.int64)).all():
            return array.astype(np.int64)
        if array.ndim == 2 and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
            return array.argmax(axis=1)
    raise DataError(
        f"{key} must give one class for each image: whole numbers, strings or one-hot rows. "
        f"Received: other values, of shape {array.shape} and dtype {array.dtype}"
    )


def _as_text(array: np.ndarray) -> np.ndarray:
    return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array.astype(str)


def _number_classes(
    labels: list[np.ndarray], names: tuple[str, ...] | None
) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """Returns the class names, and each split's labels as positions among them."""
    seen = np.unique(labels[0]).tolist()
    classes = seen
    if names is not None:
        classes = list(names) if labels[0].dtype.kind == "U" else list(range(len(names)))
        if set(seen) != set(classes) or len(set(classes)) != len(classes):
            raise DataError(
                f"the training labels must cover the {len(names)} class names exactly, as "
                f"{listing(classes)}. Correct the labels or the names. Received: {listing(seen)}"
            )
    number = {value: position for position, value in enumerate(classes)}
    if unknown := set(labels[-1].tolist()) - number.keys():
        raise DataError(
            f"the held-out labels include classes that the training labels lack: "
            f"{listing(sorted(unknown))}. Give both splits the same classes."
        )
    numbered = [np.array([number[value] for value in split.tolist()]) for split in labels]
    return names or tuple(map(str, classes)), numbered
