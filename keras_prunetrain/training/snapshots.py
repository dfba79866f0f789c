"""Weights that remember which network they came from."""

import warnings
from typing import Any

from keras_prunetrain.internals.graft import Network
from keras_prunetrain.surgery.adoption import return_to


class _Snapshot(list):
    """The result of `get_weights`. Its network lives for as long as somebody keeps the list."""

    network: Network

    def __reduce__(self) -> Any:
        return list, (list(self),)


def remembering_weights(model: Any) -> dict[str, Any]:
    """Methods for `model` with which weights from before a rebuild can still be set.

    `EarlyStopping(restore_best_weights=True)` does just that. It asked for the best model, so the
    network of that time comes back with the weights.
    """

    def get_weights() -> list[Any]:
        snapshot = _Snapshot(type(model).get_weights(model))
        snapshot.network = Network.of(model)
        return snapshot

    def set_weights(weights: list[Any]) -> None:
        if isinstance(weights, _Snapshot) and weights.network.layers != Network.of(model).layers:
            return_to(model, weights.network, weights)
            warnings.warn(
                "Weights from before a rebuild were restored, so the model is again the larger "
                f"network of that time ({model.count_params():,} parameters). To choose among "
                "pruned epochs only, give EarlyStopping a later `start_from_epoch`.",
                stacklevel=2,
            )
        else:
            type(model).set_weights(model, weights)

    return {"get_weights": get_weights, "set_weights": set_weights}
