"""Reads an image-classification data set from tensorflow-datasets, which is imported on demand."""

import difflib
import os
import re
from pathlib import Path
from typing import Any

from keras_prunetrain.data.download import ensure_prepared, first_lines, without_gcs
from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.records import index_records
from keras_prunetrain.data.source import Source, Split

_NAME = re.compile(r"([a-z][a-z0-9_]*)(/[\w.+-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")
_TEST_NAMES = ("test", "validation", "val", "valid")


def is_tfds_name(dataset: str, data_dir: str | None) -> bool:
    """Whether this names a data set that tensorflow-datasets knows, or one prepared locally."""
    match = _NAME.fullmatch(dataset)
    if match is None or dataset.lower().endswith(".npz"):
        return False
    import tensorflow_datasets as tfds

    folder = Path(data_dir or os.environ.get("TFDS_DATA_DIR") or tfds.core.constants.DATA_DIR)
    patterns = (f"{match[1]}/*/dataset_info.json", f"{match[1]}/*/*/dataset_info.json")
    if any(any(folder.expanduser().glob(pattern)) for pattern in patterns):
        return True
    return match[1] in tfds.list_builders(with_community_datasets=False)


def not_found(dataset: str, data_dir: str | None) -> DataError:
    """The error for a name that is nothing we can read, with the nearest one that is."""
    path = Path(os.path.expanduser(dataset))
    known = ["sample"]
    if os.access(path.parent, os.R_OK) and path.parent.is_dir():
        known += map(str, path.parent.iterdir())
    if _NAME.fullmatch(dataset.lower().replace("-", "_")) and "/" not in dataset:
        import tensorflow_datasets as tfds

        known += tfds.list_builders(with_community_datasets=False)
    close = difflib.get_close_matches(dataset, known, n=1, cutoff=0.7)
    close = close or difflib.get_close_matches(dataset.lower(), known, n=1, cutoff=0.7)
    return DataError(
        f"--dataset={dataset} was not found: it names no image folder or .npz file (looked for "
        f"{path.absolute()}) and no tensorflow-datasets data set"
        + (f" in {data_dir} or its catalogue. " if data_dir else ". ")
        + (f"Did you mean {close[0]}?" if close else "Check the spelling, or use --dataset=sample.")
    )


def read_tfds(name: str, data_dir: str | None) -> Source:
    import tensorflow_datasets as tfds

    if data_dir and "://" in data_dir:
        raise DataError(
            f"--data_dir must be a local or mounted folder. Copy the data. Received: {data_dir}"
        )
    with without_gcs():
        try:
            builder = tfds.builder(name, data_dir=data_dir)
        except Exception as error:  # Builders are other people's code, and raise anything.
            raise DataError(
                f"--dataset={name} is not a path that exists, and tensorflow-datasets can't open "
                f"it: {first_lines(error)} Check the name, its config and --data_dir."
            ) from error
        image_key, label_key = _keys(builder.info, name)
        ensure_prepared(builder, name)
    info = builder.info
    if info.file_format not in (None, tfds.core.FileFormat.TFRECORD):
        raise DataError(
            f"{builder.data_dir} is stored as {info.file_format.value}, and only TFRecord is "
            "supported. Prepare it in another --data_dir with `tfds build --file_format=tfrecord`."
        )
    class_names = tuple(info.features[label_key].names)

    def labelled(split_name: str) -> Split | None:
        if split_name not in info.splits:
            return None
        paths = [os.fspath(path) for path in info.splits[split_name].filepaths]
        # Some test splits, ImageNet's among them, have no labels. One file is enough to tell.
        first = index_records(paths[:1], image_key, label_key)
        if len(first) and (first.labels < 0).all():
            return None
        split = index_records(paths, image_key, label_key) if len(paths) > 1 else first
        if len(split) != info.splits[split_name].num_examples:
            raise DataError(
                f"The {split_name} split in {builder.data_dir} is incomplete. Delete that folder "
                "and prepare the data set again."
            )
        return split.select((split.labels >= 0).nonzero()[0]) or None

    train = labelled("train")
    if train is None:
        raise DataError(
            f"The data set {name} has no labelled split named 'train'. Choose another, or export "
            f"it to a folder of images. Received splits: {listing(info.splits)}"
        )
    title = f"tensorflow-datasets {info.full_name}"
    for split_name in _TEST_NAMES:
        if test := labelled(split_name):
            return Source(title, class_names, train, test, f"its {split_name} split")
    return Source(title, class_names, train, None, "")


def _keys(info: Any, name: str) -> tuple[str, str]:
    """The names of the image feature and the label feature."""
    import tensorflow_datasets as tfds

    features = dict(info.features.items()) if hasattr(info.features, "items") else {}
    preferred = [key for key in info.supervised_keys or () if isinstance(key, str)]
    keys: list[str] = []
    for kind, usual in ((tfds.features.Image, "image"), (tfds.features.ClassLabel, "label")):
        found = [key for key, feature in features.items() if isinstance(feature, kind)]
        found = [key for key in (*preferred, usual) if key in found][:1] or found
        if len(found) != 1:
            raise DataError(
                f"The data set {name} is not for image classification: it needs one image and one "
                f"class label in each example. Choose another. Received: {listing(features)}"
            )
        keys += found
    return keys[0], keys[1]
