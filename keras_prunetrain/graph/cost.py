"""What a model costs: arithmetic, memory traffic and memory."""

import math
from dataclasses import dataclass

import keras
import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.channels import ChannelGraph

# A training step is a forward pass and two more of its size, for input and weight gradients.
TRAINING_PASSES = 3
# Batch norm reads a tensor twice and writes it once going forward, and going back reads the
# tensor and its gradient twice each and writes one gradient.
BATCH_NORM_PASSES = 8


def term_sizes(
    graph: ChannelGraph, keep: np.ndarray | None = None, removed: set[Call] | None = None
) -> np.ndarray:
    """What each term is multiplied by, when only the channels in `keep` are left."""
    return np.array(
        [
            0
            if removed and term.call in removed
            else math.prod(len(ids) if keep is None else keep[ids].sum() for ids in term.lanes)
            for term in graph.terms
        ],
        float,
    )


@dataclass(frozen=True)
class Cost:
    """The cost of a model. Everything but the weights is for one example."""

    macs: float
    params: int
    weight_bytes: int
    gradient_bytes: int
    activation_bytes: float
    batch_norm_bytes: float

    @classmethod
    def of(cls, graph: ChannelGraph) -> "Cost":
        sizes = term_sizes(graph)
        calls = [call for call in graph.calls if not (call.is_repeat or call in graph.idle)]
        norms = [c for c in calls if isinstance(c.operation, keras.layers.BatchNormalization)]
        tensors = [tensor for call in calls for tensor in call.outputs]
        kept = sum(map(_bytes, _kept_for_gradients(calls)))
        return cls(
            macs=float(sizes @ [term.macs for term in graph.terms]),
            params=sum(math.prod(variable.shape) for variable in graph.model.weights),
            weight_bytes=variable_bytes(graph.model.weights),
            gradient_bytes=variable_bytes(graph.model.trainable_weights),
            # The backward pass also holds a gradient and its input at the widest point.
            activation_bytes=kept + 2 * max(map(_bytes, tensors), default=0),
            batch_norm_bytes=BATCH_NORM_PASSES * sum(_bytes(c.outputs[0]) for c in norms),
        )

    @property
    def flops(self) -> float:
        """Inference FLOPs of convolutions and dense layers: two for each multiply-accumulate."""
        return 2 * self.macs

    @property
    def training_flops(self) -> float:
        return TRAINING_PASSES * self.flops

    def fixed_memory(self, slots: float) -> float:
        """Bytes that don't grow with the batch, for an optimizer with `slots` for each weight."""
        # Beside the gradient, regularizers and the update hold about two more copies.
        return self.weight_bytes + (3 + slots) * self.gradient_bytes

    def memory(self, batch_size: int, slots: float) -> float:
        """An estimate of the peak bytes of a training step on one replica."""
        return self.fixed_memory(slots) + batch_size * self.activation_bytes


def _kept_for_gradients(calls: list[Call]) -> set[Tensor]:
    """The tensors that wait in memory for the backward pass: inputs of calls that need them."""
    layers = keras.layers
    free = (layers.Add, layers.Concatenate, layers.Flatten, layers.Identity, layers.Reshape)
    kept: set[Tensor] = set()
    for call in calls:
        relu = getattr(call.operation, "activation", None) is keras.activations.relu
        if isinstance(call.operation, layers.ReLU) or (relu and not call.weights):
            kept.update(call.outputs)
        elif not (isinstance(call.operation, free) or call.is_view):
            kept.update(call.inputs)
    return kept


def _bytes(tensor: Tensor) -> float:
    return tensor.count * _item_size(tensor.dtype)


def variable_bytes(variables: list[keras.Variable]) -> int:
    return sum(math.prod(v.shape) * _item_size(v.dtype) for v in variables)


def _item_size(dtype: str) -> int:
    """What isn't a number, such as a string, counts as a pointer."""
    return np.dtype(dtype if dtype in np.sctypeDict else object).itemsize
