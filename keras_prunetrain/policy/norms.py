"""How fast batch norm's moving statistics follow a pretrained network through its cut."""

from typing import Any

import keras

from keras_prunetrain.policy.constants import LEAST_MOMENTUM, TURNOVERS_IN_AN_EPOCH
from keras_prunetrain.policy.plan import Prunable


def faster_momenta(graph: Prunable, epoch_steps: int | None) -> list[tuple[Any, float]]:
    """Each batch norm that would still hold the dense network's statistics an epoch later, with
    a momentum at which it doesn't."""
    momentum = max(LEAST_MOMENTUM, 1 - TURNOVERS_IN_AN_EPOCH / (epoch_steps or 1))
    norms = (x for x in graph.layers if isinstance(x, keras.layers.BatchNormalization))
    return [(norm, momentum) for norm in norms if norm.trainable and norm.momentum > momentum]
