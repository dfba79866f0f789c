"""Image data for training: the bundled sample, folders, .npz files and tensorflow-datasets."""

from keras_prunetrain.data.augment import AUGMENTATIONS
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.image_data import ImageData
from keras_prunetrain.data.load import load_data

__all__ = ["AUGMENTATIONS", "DataError", "ImageData", "load_data"]
