"""The formats that a model can be exported to, and what each needs."""

import importlib.util
from typing import NamedTuple


class ExportFormat(NamedTuple):
    """`runtime` runs it, and it needs `modules`."""

    runtime: str
    modules: tuple[str, ...] = ()


# The accuracy that an int8 file may lose by default.
TOLERANCE = 0.01
INT8, INT8_ONLY = "litert_int8", "litert_int8_only"
_QUANTIZED = ExportFormat("LiteRT", ("ai_edge_litert", "ai_edge_quantizer"))
# Those of `--export`. The command writes a SavedModel anyway.
FILE_FORMATS = {
    "litert": ExportFormat("LiteRT", ("ai_edge_litert",)),
    INT8: _QUANTIZED,
    INT8_ONLY: _QUANTIZED,
    "onnx": ExportFormat("ONNX Runtime", ("onnxruntime", "tf2onnx")),
}
FORMATS = {**FILE_FORMATS, "saved_model": ExportFormat("TensorFlow")}


def check_format(argument: str, kind: str, formats: dict[str, ExportFormat]) -> None:
    if kind not in formats:
        raise ValueError(f"{argument} takes {', '.join(formats)}. Received: {kind}")
    if not all(map(importlib.util.find_spec, formats[kind].modules)):
        packages = " ".join(formats[kind].modules).replace("_", "-")
        raise ValueError(f"{argument}={kind} needs: pip install {packages}")
