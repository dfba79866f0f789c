"""The model's first validation metric, at any moment of a `fit`."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.backends import gather
from keras_prunetrain.internals.callbacks import higher_is_better
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.surgery.copies import scoring_copy


class Score(NamedTuple):
    """`rises` says whether higher is better, where the metric knows."""

    name: str
    value: float
    rises: bool | None


def first_metric(model: Any, validation: dict[str, Any]) -> Score | None:
    """That of a copy, so the epoch's own metrics go on. All workers must call it, and agree."""
    copy = scoring_copy(model)
    with warnings.catch_warnings(action="ignore"):  # The `fit` gives the same ones.
        results = copy.evaluate(**validation, verbose=0, return_dict=True)
    # The metrics know the order in which they were compiled.
    names = [name for name in [*copy.get_metrics_result(), *results] if name in results]
    names = [name for name in names if not name.endswith("loss") and not np.ndim(results[name])]
    if not names:
        return None
    value = float(gather(strategy_of(model), float(results[names[0]]))[0])
    return Score(names[0], value, higher_is_better(copy, names[0]))
