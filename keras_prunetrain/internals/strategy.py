"""How a model's work is spread over devices, in the same terms on both backends."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras


class _Distribution:
    """`keras.distribution`'s present one, or none, as far as we use a TensorFlow strategy."""

    @property
    def num_replicas_in_sync(self) -> int:
        distribution = keras.distribution.distribution()
        return 1 if distribution is None else distribution.device_mesh.devices.size

    def scope(self) -> AbstractContextManager[None]:
        return nullcontext()


def strategy_of(owner: Any) -> Any:
    """That of a model or an optimizer."""
    if keras.backend.backend() != "tensorflow":
        return _Distribution()
    is_optimizer = isinstance(owner, keras.Optimizer)
    return owner._distribution_strategy if is_optimizer else owner.distribute_strategy
