"""Looking into a `tf.data` pipeline."""

from typing import Any


def shuffles_without_seed(dataset: Any, before_shard: bool) -> bool:
    """Whether it has a shuffle that differs in each process; or one that a `shard` follows."""
    kind = type(dataset).__name__
    if kind == "_ShuffleDataset" and not (before_shard or dataset._seed or dataset._seed2):
        return True
    before_shard = before_shard and kind != "_ShardDataset"
    return any(shuffles_without_seed(source, before_shard) for source in dataset._inputs())
