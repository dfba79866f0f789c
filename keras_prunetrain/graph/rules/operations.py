"""Rules for TensorFlow's operations in traced code that combine or reduce values."""

from typing import Any

import numpy as np

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.rules import merges, shapes
from keras_prunetrain.graph.rules.pointwise import axes
from keras_prunetrain.graph.site import Site, Unfollowable
from keras_prunetrain.graph.tracing.events import FixedOperand

ELEMENTWISE = (
    *("Abs", "Atan", "Ceil", "CheckNumerics", "Cos", "Elu", "EnsureShape", "Erf", "Erfc", "Exp"),
    *("Expm1", "FakeQuantWithMinMaxArgs", "Floor", "IsFinite", "IsNan", "LeakyRelu", "Log"),
    *("Log1p", "LogicalNot", "Neg", "Reciprocal", "Relu", "Relu6", "Rint", "Round", "Rsqrt"),
    *("Selu", "Sigmoid", "Sign", "Sin", "Softplus", "Softsign", "Sqrt", "Square", "StopGradient"),
    "Tanh",
)
BROADCASTS = (
    *("Add", "AddN", "AddV2", "BiasAdd", "ClipByValue", "Div", "DivNoNan", "Equal", "FloorDiv"),
    *("Greater", "GreaterEqual", "Less", "LessEqual", "LogicalAnd", "LogicalOr", "Maximum"),
    *("Minimum", "Mul", "MulNoNan", "NotEqual", "Pow", "RealDiv", "Same", "SelectV2"),
    *("SquaredDifference", "Sub"),
)
# Over channels, these can count one less and less. See `Norm`.
FADING_REDUCTIONS = ("Max", "Mean", "Min", "Sum")


def reduced_axes(call: Call) -> list[int] | None:
    """For a traced reduction of one of those kinds, if its axes are known."""
    op = call.operation
    if getattr(op, "type", None) not in FADING_REDUCTIONS:
        return None
    given = getattr(op.operands[1], "value", None)
    return None if given is None else axes(given.tolist(), call.node.input_tensors[0].shape)


def fixed(site: Site, operand: int) -> Any:
    """The value of an operand that says how to work, such as an axis."""
    given = site.layer.operands[operand]
    if not isinstance(given, FixedOperand) or given.value is None:
        raise Unfollowable("takes its indices from the data")
    return given.value.tolist()


def only_first(site: Site) -> None:
    """Raises unless the first operand is the only one that isn't fixed."""
    if site.layer.operands[0] != 0 or len(site.shapes) != 1:
        raise Unfollowable("takes its indices from the data")


def variable(site: Site) -> None:
    """A variable's channels are taken to lie on its last axis that is longer than 1."""
    long = [axis for axis, size in enumerate(site.output_shape) if size > 1]
    if long:
        ids = site.fresh(site.output_shape[long[-1]])
        site.weight(site.layer.variable, long[-1], ids)
        site.output(long[-1], ids)


def constant(site: Site) -> None:
    """It has no channels that could go."""


def broadcast(site: Site) -> None:
    if site.layer.attribute("data_format", "NHWC") != "NHWC":
        raise Unfollowable("adds a bias along another axis")
    position = merges.tracked_position(site)
    ids = merges.tie_along(site, position)
    if position is not None and ids is not None:
        keep_for_constants(site, site.layer.operands, position, ids)


def keep_for_constants(site: Site, operands: list[Any], position: int, ids: np.ndarray) -> None:
    """A constant in the user's code can't be cut. One that is even along the axis needn't be."""
    for operand in operands:
        if isinstance(operand, FixedOperand) and not operand.is_random:
            if len(operand.shape) < -position or operand.shape[position] == 1:
                continue
            if operand.value is None or (operand.value != operand.value.take([0], position)).any():
                site.pin(ids, "combines it with a constant for each channel")


def broadcast_to(site: Site) -> None:
    only_first(site)
    merges.merge(site)


def reduction(site: Site) -> None:
    only_first(site)
    can_fade = site.layer.type in FADING_REDUCTIONS and bool(site.call.scopes)
    keeps_axes = site.layer.attribute("keep_dims")
    shapes.reduce(site, site.channels(), fixed(site, 1), keeps_axes, can_fade)


def along_axes(site: Site) -> None:
    """Softmax, a running sum, a roll or a reversal: fine along any axis but the channels'."""
    only_first(site)
    if (lane := site.lane()) is not None:
        given = fixed(site, -1) if len(site.layer.operands) > 1 else -1
        if lane.axis in axes(given, site.shapes[0]):
            raise Unfollowable("mixes channels")
    site.forward()


def spatial(site: Site) -> None:
    """Pooling and resizing."""
    only_first(site)
    axis = 1 if site.layer.attribute("data_format", "NHWC").startswith("NC") else -1
    site.channels()
    if any(site.layer.attribute(name, [1, 1])[axis] != 1 for name in ("ksize", "strides")):
        raise Unfollowable("mixes channels")
    site.output(axis, site.input(axis))


def pad(site: Site) -> None:
    only_first(site)
    if (lane := site.lane()) is not None and any(fixed(site, 1)[lane.axis]):
        raise Unfollowable("pads the channels")
    site.forward()
