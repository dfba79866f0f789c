"""New weights, with which the channels that are left stand in for those that go."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_prunetrain.graph.readers import Reader
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.redundancy.statistics import COPY_DAMPING, COPY_ERROR, Inputs

# The last kernel's regression is held to its stand-ins by this much, for each column over each row.
RIDGE = 0.5
# Variables, each with its value. Of two for one variable, the later counts.
Values = list[tuple[Any, np.ndarray]]


def silenced(graph: Prunable, plan: Plan, values: Values) -> Values:
    """`values`, and zeros in all the weights that read what `plan` removes."""
    switches, found = Switches(graph), {id(pair[0]): pair for pair in values}
    stays, start = switches.masks(plan, plan)[0], 0
    for binding in switches.bindings:
        own = stays[start : (start := start + binding.index.size)].reshape(binding.index.shape)
        if not own.all():
            variable = binding.variable
            value = found[id(variable)][1] if id(variable) in found else variable.numpy()
            found[id(variable)] = variable, (value * own).astype(value.dtype)
    return list(found.values())


def refitted(graph: Prunable, plan: Plan, every: list[Inputs]) -> Values:
    """Each kernel that loses inputs gets their least-squares estimates from the others."""
    keep, removed = plan.keep(graph), plan.removed_calls(graph)
    losing = (x for x in every if x.reader.binding.call not in removed and not keep[x.ids].all())
    return [pair for x in losing for pair in _rewritten(x.reader, _stand_ins(x, keep))]


def regressed(
    inputs: Inputs,
    keep: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    total: Callable[[np.ndarray], np.ndarray],
) -> Values:
    """For a kernel that gets `rows` in the cut network, where it had `targets` in the dense one.

    It then also makes up for a part of what the cut has changed in all the layers before it.
    """
    maps, (count,) = _stand_ins(inputs, keep), total(np.array([len(rows)], float))
    for block, (x, y) in enumerate(zip(*map(inputs.in_blocks, (rows, targets)), strict=True)):
        left = _columns(inputs, keep, block)
        x = np.hstack([x, np.ones((len(x), 1))])[:, left]
        square, beside = (total(x.T @ z) / count for z in (x, y - x @ maps[block, left]))
        ridge = (1e-3 + RIDGE * len(left) / count) * inputs.variances(block)[left]
        maps[block, left] += _solve(square, ridge, beside) if len(left) else 0
    return _rewritten(inputs.reader, maps)


def _rewritten(reader: Reader, maps: np.ndarray) -> Values:
    kernel, shift = reader.rewritten(maps)
    values = [(reader.kernel, kernel)]
    if (bias := reader.bias) is not None:
        values.append((bias, bias.numpy() + shift.reshape(bias.shape)))
    return [(variable, value.astype(variable.dtype)) for variable, value in values]


def _columns(inputs: Inputs, keep: np.ndarray, block: int) -> np.ndarray:
    return np.flatnonzero(np.append(keep[inputs.ids[block]], inputs.reader.bias is not None))


def _solve(moments: np.ndarray, ridge: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(moments + np.diag(ridge), right)


def _stand_ins(inputs: Inputs, keep: np.ndarray) -> np.ndarray:
    """For each block, the matrix from the columns that are left, and a 1, to all the columns."""
    maps = np.zeros((len(inputs.ids), inputs.size + 1, inputs.size), "float32")
    for block, moments in enumerate(inputs.moments):
        left, gone = _columns(inputs, keep, block), np.flatnonzero(~keep[inputs.ids[block]])
        same = left[left < inputs.size]
        maps[block, same, same] = 1
        if not (len(left) and len(gone)):
            continue
        square, beside = moments[left][:, left], moments[left][:, gone].astype(float)
        variances = inputs.variances(block)
        found = _solve(square, inputs.damping * variances[left], beside)
        if inputs.shows_copies:
            exact = _solve(square, COPY_DAMPING * variances[left], beside)
            errors = moments[gone, gone] - (exact * beside).sum(0)
            found = np.where(errors < COPY_ERROR * variances[gone], exact, found)
        maps[block, left[:, None], gone] = found
    return maps
