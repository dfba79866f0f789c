"""The formats that a model can be exported to, and what each needs."""

import importlib.util
from typing import NamedTuple


class ExportFormat(NamedTuple):
    """`runtime` runs it. `extra` is the one of this package that brings `modules`."""

    runtime: str
    extra: str = ""
    modules: tuple[str, ...] = ()


# Those of `--export`. The command writes a SavedModel anyway.
FILE_FORMATS = {
    "litert": ExportFormat("LiteRT", "litert", ("ai_edge_litert",)),
    "litert_int8": ExportFormat("LiteRT", "litert", ("ai_edge_litert",)),
    "onnx": ExportFormat("ONNX Runtime", "onnx", ("onnxruntime", "tf2onnx")),
}
FORMATS = {**FILE_FORMATS, "saved_model": ExportFormat("TensorFlow")}


def check_format(argument: str, kind: str, formats: dict[str, ExportFormat]) -> None:
    if kind not in formats:
        raise ValueError(f"{argument} takes {', '.join(formats)}. Received: {kind}")
    if not all(map(importlib.util.find_spec, formats[kind].modules)):
        extra = formats[kind].extra
        raise ValueError(f'{argument}={kind} needs: pip install "keras-prunetrain[{extra}]"')
