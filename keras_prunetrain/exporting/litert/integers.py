"""From a float LiteRT file to one that computes in integers, by way of ai-edge-quantizer."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_prunetrain.exporting.litert import equalizing, inputs
from keras_prunetrain.exporting.litert.harm import harms
from keras_prunetrain.exporting.litert.network import HEAVY, Network, Sample, Types, set_code
from keras_prunetrain.exporting.litert.ranges import Ranges, measure_ranges, widen_dead
from keras_prunetrain.exporting.litert.rounding import round_kernels
from keras_prunetrain.internals.journal import overridden

# Each further try gives 16 bits to enough tensors to leave this share of the harm.
HARM_LEFT = (0.5, 0.25, 0.1, 0.03)
# Kernels for 16 bits are slow, so with more than this share of the tensors other forms are better.
MOST_WIDE = 0.5
# LiteRT has these in int8, and the quantizer doesn't know them. It is shown one of like rules.
_STAND_INS = {
    **dict.fromkeys(("EXPAND_DIMS", "SQUEEZE", "TILE", "DEPTH_TO_SPACE"), "RESHAPE"),
    **dict.fromkeys(("SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND", "REDUCE_MAX"), "RESHAPE"),
    **dict.fromkeys(("RELU6", "LEAKY_RELU", "ELU", "ABS"), "RELU"),
    "MINIMUM": "MAXIMUM",
}


@dataclass(frozen=True)
class Calibrated:
    """A float file, and the ranges of its tensors.

    Attributes:
        is_strict: Whether its inputs, its outputs and all between them must be int8. Otherwise
            what comes before the first kernel and after the last stays in float.
        gain: What a further operation must gain; see `equalize`.
    """

    path: Path
    whole: Ranges
    clipped: Ranges
    is_strict: bool
    gain: float

    def prepared(self, is_clipped: bool) -> tuple[Network, Ranges, list[Any]]:
        """The network as it is to be rounded, its ranges, and its operations that stay in float."""
        network = Network(self.path.read_bytes())
        ranges, floats = dict(self.clipped if is_clipped else self.whole), []
        if self.is_strict:
            inputs.merge_pixel_scaling(network)
        else:
            inputs.normalize_columns(network, ranges)
            floats = [*network.beyond_heavy(True), *network.beyond_heavy(False)]
        equalizing.equalize(network, ranges, self.gain)
        widen_dead(network, ranges)
        round_kernels(network, ranges)
        return network, ranges, floats


def calibrate(
    path: Path, samples: Sequence[Sample], is_strict: bool, is_worst_case: bool
) -> Calibrated:
    """In the worst case, the file gets every operation that other weights might call for."""
    network = Network(path.read_bytes())
    inner = [x for graph in network.model.subgraphs[1:] for x in graph.operators or ()]
    if any(network.kind(x) in HEAVY for x in inner):
        raise ValueError("a loop, as in a recurrent layer, can't be calibrated")
    gain = 0 if is_worst_case else equalizing.WORTHWHILE_GAIN
    return Calibrated(path, *measure_ranges(network, samples), is_strict, gain)


def clipping_helps(calibrated: Calibrated, samples: Sequence[Sample], scratch: Path) -> bool:
    """Whether the outputs are closer to the float file's if the ranges leave outliers out."""
    if all(calibrated.clipped[x] is own for x, own in calibrated.whole.items()):
        return False

    def outputs(path: Path) -> np.ndarray:
        network, found = Network(path.read_bytes()), []
        for values in network.values(network.graph.outputs, samples):
            for tensor, value in zip(network.graph.outputs, values, strict=True):
                if value.dtype == "int8" and (grid := network.tensors[tensor].quantization):
                    value = (value.astype(float) - grid.zeroPoint[0]) * grid.scale[0]
                found.append(value.astype(float).ravel())
        return np.concatenate(found)

    exact, errors = outputs(calibrated.path), []
    for is_clipped in (False, True):
        quantize(calibrated, scratch, is_clipped, ())
        errors.append(np.square(outputs(scratch) - exact).mean())
    return bool(errors[1] < errors[0])


def widenings(calibrated: Calibrated, samples: Sequence[Sample]) -> list[tuple[int, ...]]:
    """Ever more tensors to give 16 bits, each by its place among the activations."""
    network, ranges, floats = calibrated.prepared(False)
    if any(network.kind(x) == "BATCH_MATMUL" for x in network.operations):
        return []  # Attention does better with ranges that are found for each example.
    every = network.activations()
    integers = [x for x in network.operations if x not in floats]
    touched = {x for each in integers for x in (*each.inputs, *each.outputs)}
    tensors = [x for x in every if x in touched]
    found = harms(network, ranges, tensors, samples)
    order = np.argsort(-found)
    left = 1 - found[order].cumsum() / max(found.sum(), 1e-30)
    counts = sorted({1 + int((left > share).sum()) for share in HARM_LEFT})
    most = max(MOST_WIDE * len(tensors), 4)
    return [tuple(every.index(tensors[x]) for x in order[:n]) for n in counts if n <= most]


def quantize(calibrated: Calibrated, path: Path, is_clipped: bool, wide: Sequence[int]) -> None:
    """Operations on the `wide` activations get 16 bits."""
    from ai_edge_quantizer.quantizer import Quantizer

    network, ranges, floats = calibrated.prepared(is_clipped)
    widened = {x for place, x in enumerate(network.activations()) if place in wide}
    names = [x.name.decode() for x in Network(network.content()).tensors]
    recipe: dict[tuple[str, int], list[str]] = {}
    for each in (each for each in network.operations if each not in floats):
        kind = network.kind(each)
        is_wide = widened.intersection([*each.inputs, *each.outputs]) and kind not in _STAND_INS
        key = _STAND_INS.get(kind, kind), 16 if is_wide else 8
        recipe.setdefault(key, []).append(re.escape(names[each.outputs[0]]))
    if calibrated.is_strict:
        recipe["INPUT", 8] = recipe["OUTPUT", 8] = [".*"]
    codes, kinds = (
        network.model.operatorCodes,
        {x.opcodeIndex: network.kind(x) for x in network.operations},
    )
    for index, kind in kinds.items():
        set_code(codes[index], _STAND_INS.get(kind, kind))
    quantizer = Quantizer(bytearray(network.content()))
    for (kind, bits), outputs in recipe.items():
        with suppress(ValueError):  # It has no such form, and stays in float.
            quantizer.add_static_config(f"^({'|'.join(outputs)});", kind, bits, 8)
    limits = {
        names[x]: {
            name: np.full([1] * len(network.shape(x)), end, "float32")
            for name, end in (("min", own.low.min()), ("max", own.high.max()))
        }
        for x, own in ranges.items()
    }
    if not quantizer.need_calibration:
        raise ValueError("it has no kernel")
    # That check runs the file, which the stand-ins have made invalid for now.
    with overridden(quantizer, _ensure_model_qsv_sufficient=lambda limits: None):
        done = quantizer.quantize(limits, enable_progress_bar=False, enable_progress_report=False)
    result = Network(bytes(done.quantized_model))
    for index, kind in kinds.items():
        set_code(result.model.operatorCodes[index], kind)
    if left := _in_float(result, calibrated.is_strict):
        raise ValueError(f"{', '.join(sorted(left))} would stay in float")
    path.write_bytes(result.content())


def _in_float(network: Network, is_strict: bool) -> set[str]:
    """The kinds of operation that must compute in integers, and don't."""
    kinds = {
        network.kind(each)
        for each in network.operations
        if any(
            network.tensors[x].type == Types.FLOAT32
            for x in (*each.inputs, *each.outputs)
            if x >= 0
        )
    }
    return (kinds - {"QUANTIZE", "DEQUANTIZE"} or kinds) if is_strict else kinds.intersection(HEAVY)
