"""keras-hub's tasks, whose own `fit` and `evaluate` preprocess the data."""

import sys
from typing import Any

import keras


def preprocessed(model: Any, data: Any) -> Any:
    """A dataset or a tuple of arrays, as a task's `fit` hands it to the step."""
    if not hasattr(model, "preprocess_samples"):
        return data
    if hasattr(data, "element_spec"):
        return data.map(model.preprocess_samples)
    return model.preprocess_samples(*keras.utils.unpack_x_y_sample_weight(data))


def with_preprocessing(model: Any, validation: dict[str, Any]) -> dict[str, Any]:
    """From the arguments that a running `fit` has for `evaluate`, to those with ready data.

    Before keras-hub 0.32, a task's `fit` leaves the validation data to its `evaluate`.
    """
    hub = sys.modules.get("keras_hub")
    is_raw = hub is not None and tuple(map(int, hub.__version__.split(".")[:2])) < (0, 32)
    if not (is_raw and hasattr(model, "preprocess_samples")):
        return validation
    return {**validation, "x": preprocessed(model, validation["x"])}
