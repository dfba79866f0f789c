"""What differs when there is more than one replica or worker."""

from typing import Any

import numpy as np
import tensorflow as tf


def local_replicas(strategy: Any) -> int:
    return len(strategy.extended.worker_devices) if strategy.num_replicas_in_sync > 1 else 1


def worker_count(strategy: Any) -> int:
    return strategy.num_replicas_in_sync // local_replicas(strategy)


def worker_index(strategy: Any) -> int:
    """This worker's place among all; 0 is the chief."""
    if worker_count(strategy) == 1:
        return 0
    resolver = strategy.cluster_resolver
    after_chief = "chief" in resolver.cluster_spec().jobs and resolver.task_type != "chief"
    return int(resolver.task_id) + after_chief


def per_replica(strategy: Any, values: list[Any]) -> Any:
    """One value for each local replica, as an argument for `strategy.run`."""
    if strategy.num_replicas_in_sync == 1:
        return values[0]
    return strategy.experimental_distribute_values_from_function(
        lambda context: values[context.replica_id_in_sync_group % len(values)]
    )


def gather(strategy: Any, value: float) -> np.ndarray:
    """Every worker's `value`. All workers must call this together."""
    if (workers := worker_count(strategy)) == 1:
        return np.array([value])
    return sum_over_workers(strategy, np.eye(workers)[worker_index(strategy)] * value)


def sum_over_workers(strategy: Any, array: np.ndarray) -> np.ndarray:
    """All workers must call this together."""
    if worker_count(strategy) == 1:
        return array
    replicas = local_replicas(strategy)
    values = per_replica(strategy, [tf.constant(array / replicas)] * replicas)
    return strategy.reduce("SUM", values, axis=None).numpy()


def mean_over_replicas(strategy: Any, variables: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """The mean value of each float variable; nothing for one replica. All workers must call it.

    Each replica updates its own batch-norm statistics, so they drift apart.
    """
    variables = [v for v in variables if "float" in v.dtype]
    if strategy.num_replicas_in_sync == 1 or not variables:
        return []
    copies = [strategy.experimental_local_results(v.value) for v in variables]
    # In float64, so that the mean of equal values is that value.
    vectors = [
        tf.constant(np.concatenate([own[replica].numpy().ravel() for own in copies]), "float64")
        for replica in range(local_replicas(strategy))
    ]
    mean = strategy.reduce("MEAN", per_replica(strategy, vectors), axis=None).numpy()
    parts = np.split(mean, np.cumsum([int(np.prod(v.shape)) for v in variables])[:-1])
    return [(v, p.reshape(v.shape).astype(v.dtype)) for v, p in zip(variables, parts, strict=True)]
