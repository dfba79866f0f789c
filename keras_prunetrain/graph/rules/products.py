"""Rules for sums of products: `EinsumDense`, and traced matrix products and convolutions."""

import math
import string
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.rules.normalized_kernels import kernel_variable
from keras_prunetrain.graph.rules.pointwise import is_elementwise, with_count
from keras_prunetrain.graph.site import Site, Unfollowable
from keras_prunetrain.graph.tracing.events import FixedOperand
from keras_prunetrain.internals.nodes import node_arguments

# Stand for the axes under an ellipsis. Equations use letters.
_UNUSED = string.digits
_WIDTHS = {
    (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D): "filters",
    keras.layers.Dense: "units",
}


def einsum_dense(site: Site) -> None:
    layer = site.layer
    if not {*map(id, layer.weights)} <= {id(layer.kernel), id(layer.bias)}:
        raise Unfollowable("has extra weights (LoRA, quantization or a learned activation)")
    if layer.equation.endswith("..."):
        raise Unfollowable("has its channels before an ellipsis")
    (data, kernel), result = parse_equation(layer.equation, [site.shapes[0], layer.kernel.shape])
    sizes = dict(zip(result + data, site.output_shape + site.shapes[0], strict=True))
    sizes = dict(zip(kernel, layer.kernel.shape, strict=True)) | {
        k: n for k, n in sizes.items() if n
    }
    if (found := _project(site, 0, data, layer.kernel, kernel, result, sizes)) is None:
        return
    label, ids = found
    # The bias and `output_shape` both end with the output's last axis.
    position, shape = result.index(label) - len(result), layer.partial_output_shape
    if layer.bias is not None and label in layer.bias_axes:
        site.weight(layer.bias, position, ids)
    if -position <= len(shape) and shape[position] is not None:
        site.setting("output_shape", ids, with_count(shape, position))
    if not is_elementwise(layer.activation):
        site.pin(ids, "has an activation that may mix channels")
    site.output(position, ids)


def matrix_product(site: Site) -> None:
    op = site.layer
    flips = [op.attribute(f"transpose_{a}") or op.attribute(f"adj_{b}") for a, b in ("ax", "by")]
    _contract(site, f"...{'ki' if flips[0] else 'ik'},...{'jk' if flips[1] else 'kj'}->...ij")


def einsum(site: Site) -> None:
    _contract(site, site.layer.attribute("equation"))


def _contract(site: Site, equation: str) -> None:
    operands = site.layer.operands
    shapes = [x.shape if isinstance(x, FixedOperand) else site.shapes[x] for x in operands]
    sides, result = parse_equation(equation, shapes)
    if any(None in shape for shape in shapes) or any(len({*side}) < len(side) for side in sides):
        raise Unfollowable("multiplies along axes that can't be located")
    sizes: dict[str, int] = {}
    for label, size in zip("".join(sides), sum(shapes, ()), strict=True):
        sizes[label] = max(size, sizes.get(label, 1))
    kernels = [_variable(site, operand) for operand in operands]
    is_plain = len(operands) == 2 and len(sides[1]) == 2 and sides[1][1] in result
    if is_plain and all(x is None for x in kernels) and sides[1][0] not in result:
        kernels[1] = kernel_variable(site, operands[1], operands[0])
    for own, other in ((1, 0), (0, 1)) if len(operands) == 2 else ():
        if kernels[own] is not None and kernels[other] is None:
            data = None if isinstance(operands[other], FixedOperand) else operands[other]
            found = _project(site, data, sides[other], kernels[own], sides[own], result, sizes)
            if found is not None:
                site.output(result.index(found[0]), found[1])
                _count_outputs(site, kernels[own], found[1])
            return

    # Of two computed tensors: channels pass only along an axis that isn't summed over.
    data_sides = [
        (x, s) for x, s in zip(operands, sides, strict=True) if not isinstance(x, FixedOperand)
    ]
    lanes = [(side[lane.axis], lane.ids) for x, side in data_sides if (lane := site.lane(x))]
    label, ids = next((pair for pair in lanes if pair[0] in result), ("", None))
    for other_label, other_ids in lanes:
        if other_label != label:
            site.pin(other_ids, "sums over them, or has other channels")
    if ids is not None:
        for operand, side, shape in zip(operands, sides, shapes, strict=True):
            if label in side and shape[side.index(label)] == len(ids):
                if isinstance(operand, FixedOperand):
                    site.pin(ids, "multiplies them by a constant")
                else:
                    site.tie(ids, site.input(side.index(label), operand))
        site.output(result.index(label), ids)
    if len(operands) > 1:
        site.totals(*[] if ids is None else [ids], macs=math.prod(sizes.values()) / site.batch_size)


def _project(
    site: Site,
    operand: int | None,
    data: str,
    variable: Any,
    kernel: str,
    result: str,
    sizes: dict[str, Any],
) -> tuple[str, np.ndarray] | None:
    """Data times a kernel. Returns the label of the output's channels, and those."""
    lane = None if operand is None else site.lane(operand)
    new = [axis for axis in kernel if axis not in data and axis in result]
    lanes, found = [], None
    if lane is not None:
        label = data[lane.axis]
        if label in kernel and label not in result:
            site.weight(variable, kernel.index(label), lane.ids, "reads")
        elif new or label not in result:
            site.pin(lane.ids, "works along another axis")
        else:
            found = label, lane.ids
            site.weight(variable if label in kernel else None, kernel.find(label), lane.ids)
        lanes.append(lane.ids)
    if new:  # Of heads and their size, the heads.
        found = new[0], site.fresh(sizes[new[0]])
        site.weight(variable, kernel.index(new[0]), found[1], "writes")
        site.coarse(found[1], math.prod(sizes[axis] for axis in new[1:]))
        lanes.append(found[1])
    bound = {binding.axis for binding in site.bindings}
    for axis in set(range(len(kernel))) - bound:
        site.weight(variable, axis, site.held(sizes[kernel[axis]], "works along another axis"))
    summed = math.prod(sizes[axis] or 1 for axis in kernel if axis not in result)
    weights = math.prod(sizes[axis] for axis in kernel)
    site.totals(*lanes, macs=site.call.outputs[0].count * summed, weights=weights)
    return found


def convolution(site: Site) -> None:
    op, is_depthwise = site.layer, site.layer.type == "DepthwiseConv2dNative"
    data, kernel = op.operands
    if isinstance(kernel, FixedOperand):
        raise Unfollowable("has a constant kernel")
    axis = 1 if op.attribute("data_format").startswith("NC") else -1
    shape, variable = site.shapes[kernel], _variable(site, kernel)
    if variable is None and not is_depthwise and shape[-2] == _width(site, data, axis):
        variable = kernel_variable(site, kernel, data)
    macs = site.call.outputs[0].count * math.prod(shape[: -2 if is_depthwise else -1])
    if isinstance(data, FixedOperand):
        inputs = site.held(data.shape[axis], "reads a constant")
    else:
        inputs = site.input(axis, data)
    if variable is None or shape[-2] != len(inputs):
        for ids in (inputs, site.input(-1, kernel)):
            site.pin(ids, "computes its kernel, or has groups")
        site.output(axis, site.held(site.output_shape[axis], "computes its kernel, or has groups"))
        return site.totals(macs=macs, weights=math.prod(shape))
    if is_depthwise:
        outputs, lanes = np.repeat(inputs, shape[-1]), [inputs]
        site.weight(variable, -2, inputs)
    else:
        lanes = [inputs, outputs := site.fresh(shape[-1])]
        site.weight(variable, -2, inputs, "reads")
        site.weight(variable, -1, outputs, "writes")
        _count_outputs(site, variable, outputs)
    site.totals(*lanes, macs=macs, weights=math.prod(shape))
    site.output(axis, outputs)


def convolution_operation(site: Site) -> None:
    """`keras.ops.conv` in a Functional model. Its channels stay, and its work counts."""
    args, kwargs = node_arguments(site.call.node, lambda x: x)
    kernel = args[1] if len(args) > 1 else kwargs["kernel"]
    shape, reason = np.shape(kernel), "has no kernel of its own"
    if None in shape:
        raise Unfollowable("has a kernel of unknown size")
    axis = 1 if site.layer.data_format == "channels_first" else -1
    site.pin_operands(range(len(site.shapes)), reason)
    site.output(axis, site.held(site.output_shape[axis], reason))
    site.totals(macs=site.call.outputs[0].count * math.prod(shape[:-1]))


def _width(site: Site, operand: int | FixedOperand, axis: int) -> int | None:
    return (operand.shape if isinstance(operand, FixedOperand) else site.shapes[operand])[axis]


def _count_outputs(site: Site, kernel: Any, ids: np.ndarray) -> None:
    """A subclass of a stock layer, whose own kernel this is, has their number as an attribute."""
    layer = site.call.scopes[-1].model if site.call.scopes else None
    for kind, name in _WIDTHS.items():
        if isinstance(layer, kind) and layer.weights[0] is kernel and len(ids) == kernel.shape[-1]:
            site.setting(name, ids, target=layer)


def _variable(site: Site, operand: int | FixedOperand) -> Any | None:
    return None if isinstance(operand, FixedOperand) else site.call.inputs[operand].variable


def parse_equation(equation: str, shapes: Sequence[Sequence[Any]]) -> tuple[list[str], str]:
    """The labels of each operand's axes and of the result's, with ellipses written out."""
    left, result = equation.replace(" ", "").split("->")
    sides = left.split(",")
    counts = [
        len(shape) - len(side.replace("...", "")) for side, shape in zip(sides, shapes, strict=True)
    ]
    unused = _UNUSED[: max(counts)]
    sides = [
        s.replace("...", unused[len(unused) - n :]) for s, n in zip(sides, counts, strict=True)
    ]
    return sides, result.replace("...", unused)
