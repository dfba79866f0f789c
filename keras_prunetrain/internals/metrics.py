"""Finding a compiled model's first metric."""

from typing import Any

import keras


def first_metric(model: Any, compiled_with: dict[str, Any]) -> tuple[str, Any] | None:
    """Its name in the logs, and the metric. Call it once the model has been evaluated.

    Keras sorts metrics by output, and a dict by its keys. `compiled_with` has the user's order.
    """
    compiled = model._compile_metrics
    if compiled is None or not compiled.metrics:
        own = [x for x in model.metrics if x is not compiled and not x.name.endswith("loss")]
        return (own[0].name, own[0]) if own else None
    given = compiled_with.get("metrics") or compiled_with.get("weighted_metrics")
    lists = [x for x in (*compiled._flat_metrics, *compiled._flat_weighted_metrics) if x]
    metric = compiled.metrics[0]
    if isinstance(given, dict):
        key = next(key for key, value in given.items() if value)
        if len(compiled._flat_metrics) > 1:
            metric = next((x.metrics[0] for x in lists if x.output_name == key), metric)
        else:
            metric = compiled.metrics[len(keras.tree.flatten([given[k] for k in given if k < key]))]
    owner = next(x for x in lists if any(metric is each for each in x.metrics))
    return "_".join(filter(None, (owner.output_name, metric.name))), metric


def higher_is_better(metric: Any) -> bool | None:
    """What the metric says of itself, if it does."""
    return {"up": True, "down": False}.get(getattr(metric, "_direction", None) or "")
