"""`load_data`: finds out what kind of data a name refers to, and loads it."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from keras_prunetrain.data.bundled import read_sample
from keras_prunetrain.data.decode import Framing
from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import is_image, walk
from keras_prunetrain.data.folder import read_folder
from keras_prunetrain.data.image_data import ImageData
from keras_prunetrain.data.label_table import is_table, read_tables
from keras_prunetrain.data.limits import MAX_IMAGE_SIZE
from keras_prunetrain.data.npz import read_npz
from keras_prunetrain.data.source import Source, Split
from keras_prunetrain.data.split_names import is_container
from keras_prunetrain.data.store import NATIVE_SIZE_LIMIT, Sizes, choose_framing, make_stores
from keras_prunetrain.data.subsets import cap, hold_out
from keras_prunetrain.data.tfds import is_tfds_name, not_found, read_tfds
from keras_prunetrain.saving.files import WriteError

_TEST_FRACTION = 0.1
_DARK = 8
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")


def load_data(
    dataset: str = "sample",
    *,
    data_dir: str | None = None,
    image_size: int | None = None,
    validation_fraction: float = 0.0,
    max_examples: int | None = None,
    native_limit: int | None = NATIVE_SIZE_LIMIT,
    size_for: Callable[[Sizes], int | None] = lambda sizes: None,
    framing: Framing | None = None,
) -> ImageData:
    """Loads an image-classification data set.

    Args:
        dataset: "sample" for the bundled Fashion-MNIST sample, a folder of images by class, a
            CSV file of labels or its folder, an .npz file, or a tensorflow-datasets name.
        data_dir: Where tensorflow-datasets keeps its data. Other kinds of data ignore it.
        image_size: The side of the square that images are fitted to. None keeps a uniform
            size; for mixed or large sizes it takes the median shorter side, up to 64.
        validation_fraction: If above 0, this share of the training split is held out and served
            in place of the test split.
        max_examples: The most examples to use from each split, spread over the classes.
        native_limit: The longest side up to which a uniform size is kept; None for any.
        size_for: Without `image_size`, this may choose one, having seen the data.
        framing: How to fit the images, in place of all the above.

    Raises:
        DataError: If the data can't be used.

    Example:

    >>> data = load_data("sample", max_examples=100)
    >>> images, labels = next(iter(data.train(32, augment="crop_flip")))
    >>> tuple(images.shape), tuple(labels.shape)
    ((32, 28, 28, 1), (32, 10))
    """
    for flag, value in (("image_size", image_size), ("max_examples", max_examples)):
        if value is not None and value < 1:
            raise DataError(f"--{flag} must be at least 1, or left unset. Received: {value}")
    if image_size is not None and image_size > MAX_IMAGE_SIZE:
        raise DataError(f"--image_size must be at most {MAX_IMAGE_SIZE}. Received: {image_size}")
    if not 0 <= validation_fraction < 1:
        raise DataError(
            f"--validation_fraction must be at least 0 and below 1. Received: {validation_fraction}"
        )
    source = _read(dataset, data_dir)
    if not len(source.train):
        raise DataError(
            f"{source.name} has labels only for held-out images. Add those of the training images."
        )
    if len(source.class_names) < 2:
        raise DataError(
            f"Classification needs at least two classes, but {source.name} has only "
            f"{source.class_names}. Check that --dataset points at the whole data set."
        )

    train, test, origin = source.train, source.test, source.test_origin
    if test is None:
        train, test = hold_out(train, _TEST_FRACTION)
        origin = f"a fixed {_TEST_FRACTION:.0%} of each class"
    if validation_fraction > 0:
        train, test = hold_out(train, validation_fraction)
        origin = f"{100 * validation_fraction:g}% of the training split, for validation"
    total = len(train) + len(test)
    train, test = cap(train, max_examples), cap(test, max_examples)
    classes = len(source.class_names)
    choose = partial(
        choose_framing, train, classes, lambda s: image_size or size_for(s), native_limit
    )
    stores = make_stores(train, test, source.trusted, lambda shapes: framing or choose(shapes))
    levels = stores[0].framing.levels

    parts = [
        f"{source.name}: {len(train):,} training and {len(test):,} held-out images ({origin}), "
        f"{len(source.class_names):,} classes, {'x'.join(map(str, stores[0].framing.shape))}",
        f"capped from {total:,} images" if len(train) + len(test) < total else "",
        "" if levels == Framing.levels else "values from {:g} to {:g}".format(*levels),
        "streamed" if stores[0].pixels is None else "",
        source.note,
    ]
    data = ImageData("; ".join(filter(None, parts)), source.class_names, *stores)
    if 0 < max(data.mean) < _DARK and max(data.std) < _DARK:
        warnings.warn(
            f"The images of {source.name} are nearly black, with a mean of {max(data.mean):.1f} "
            "out of 255. Check that they were saved with the whole range of their type.",
            stacklevel=2,
        )
    return data


def load_labelled(
    dataset: str, data_dir: str | None, class_names: tuple[str, ...], framing: Framing
) -> ImageData:
    """Images to score a model on, as `test`: the data's held-out split, or all if it has none.

    They may be of only some of `class_names`, and are labelled as in that list.
    """
    source = _read(dataset, data_dir, "--evaluate")
    numbers = {name: number for number, name in enumerate(class_names)}
    if unknown := [name for name in source.class_names if name not in numbers]:
        raise DataError(
            f"{source.name} has classes that the model doesn't know: {listing(unknown)}. Name them "
            f"as in training: {listing(class_names)}."
        )
    split = source.train if source.test is None else source.test
    labels = np.array([numbers[name] for name in source.class_names], np.int32)
    split = Split(split.images, split.indices, labels[split.labels])
    stores = make_stores(cap(split, 1), split, source.trusted, lambda shapes: framing)
    origin = f", {source.test_origin}" if source.test is not None else ""
    return ImageData(f"{len(split):,} images ({source.name}{origin})", class_names, *stores)


def _read(dataset: str, data_dir: str | None, flag: str = "--dataset") -> Source:
    try:
        return _find(os.fspath(dataset), data_dir)
    except WriteError:
        raise
    except OSError as error:
        raise DataError(
            f"Can't read {flag}={dataset}: {error}. Check the path and its permissions."
        ) from error


def _find(dataset: str, data_dir: str | None) -> Source:
    if dataset == "sample":
        return read_sample()
    if not dataset.strip():
        raise not_found(dataset, data_dir)
    path = Path(os.path.expanduser(dataset))
    data_dir = os.path.expanduser(data_dir) if data_dir else None
    # With --data_dir=. the folder ./cifar10 is tensorflow-datasets' own, not one of images.
    first = Path(dataset.split("/")[0])
    owned = data_dir is not None and Path(data_dir).resolve() == Path.cwd()
    if (owned or not first.is_dir()) and not path.is_file() and is_tfds_name(dataset, data_dir):
        return read_tfds(dataset, data_dir)
    if path.is_dir():
        return read_folder(path)
    if path.is_file():
        if path.suffix.lower() in _WORKBOOKS:
            raise DataError(f"{path} is a spreadsheet. Save its labels as CSV, and give that file.")
        # Excel saves "Unicode Text" and "Text (Tab delimited)" as .txt.
        is_text = is_table(path.name) or path.suffix.lower() == ".txt"
        return read_tables(_images_of(path), [path]) if is_text else read_npz(path)
    raise not_found(dataset, data_dir)


def _images_of(table: Path) -> Path:
    """The table's own folder, or the one above a folder such as `labels` that has no images."""
    folder = table.parent
    is_apart = is_container(folder.name) and not any(map(is_image, walk(folder)))
    return folder.parent if is_apart else folder
