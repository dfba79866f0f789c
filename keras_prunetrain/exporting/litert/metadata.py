"""LiteRT's own place for metadata: a `ModelMetadata` table, and files zipped onto the model."""

import json
import zipfile
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.litert.network import Network

LABELS = "labels.txt"
# Values of the schema's enums and unions.
_COLOURS = {"RGB": 1, "grey": 2}
_FEATURES, _IMAGE, _NORMALIZATION, _DESCRIPTIONS, _AXIS_LABELS = 1, 2, 1, 1, 2


def add_metadata(path: Path, about: About) -> None:
    network, files = Network(path.read_bytes()), dict[str, str]()
    if about.class_names:
        files[LABELS] = "".join(f"{' '.join(x.splitlines())}\n" for x in about.class_names)
    files |= {f"{name}.json": json.dumps(x, indent=1) for name, x in about.parts.items()}
    builder = flatbuffers.Builder()
    builder.Finish(_built(builder, _model_metadata(network, about, list(files))), b"M001")
    buffer, entry = schema.BufferT(), schema.MetadataT()
    buffer.data = np.frombuffer(builder.Output(), "uint8")
    entry.name, entry.buffer = b"TFLITE_METADATA", len(network.model.buffers)
    network.model.buffers.append(buffer)
    network.model.metadata = [*(network.model.metadata or ()), entry]
    path.write_bytes(network.content())
    with zipfile.ZipFile(path, "a") as archive:
        for name, text in files.items():  # Without a date, equal exports are equal files.
            archive.writestr(zipfile.ZipInfo(name), text.encode(errors="replace"))


def _model_metadata(network: Network, about: About, files: list[str]) -> dict[int, Any]:
    """Each table is a dict by the numbers of its fields in LiteRT's `metadata_schema.fbs`."""
    said = about.preprocessing or {}
    inputs: list[dict[int, Any]]
    outputs: list[dict[int, Any]]
    inputs, outputs = (
        [{0: network.tensors[x].name.decode(), 3: {0: _FEATURES, 1: {}}} for x in tensors]
        for tensors in (network.graph.inputs, network.graph.outputs)
    )
    if len(inputs) == 1 and (colours := _COLOURS.get(str(said.get("colour_order")))):
        inputs[0][3] = {0: _IMAGE, 1: {0: colours}}
        if said.get("value_range") == [0, 255]:  # A mean of 0 and a deviation of 1 change nothing.
            inputs[0][4] = [{0: _NORMALIZATION, 1: {0: np.zeros(1), 1: np.ones(1)}}]
            inputs[0][5] = {0: np.full(1, 255), 1: np.zeros(1)}
    if len(outputs) == 1:
        outputs[0][1] = str(said.get("outputs", ""))
        outputs[0][6] = [{0: LABELS, 2: _AXIS_LABELS}] * (LABELS in files)
    others = [{0: name, 2: _DESCRIPTIONS} for name in files if name != LABELS or len(outputs) > 1]
    return {3: [{2: inputs, 3: outputs}], 6: others, 7: "1.0.0"}


def _built(builder: Any, value: Any) -> int:
    """The offset of a string, a vector of floats or of tables, or a table. An int is a byte."""
    if isinstance(value, str):
        return builder.CreateString(value, errors="replace")
    if isinstance(value, np.ndarray):
        return builder.CreateNumpyVector(value.astype("float32"))
    if isinstance(value, list):
        offsets = [_built(builder, x) for x in value]
        builder.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            builder.PrependUOffsetTRelative(offset)
        return builder.EndVector()
    fields = {slot: x if isinstance(x, int) else _built(builder, x) for slot, x in value.items()}
    builder.StartObject(max(value, default=-1) + 1)
    for slot, field in fields.items():
        is_byte = isinstance(value[slot], int)
        (builder.PrependInt8Slot if is_byte else builder.PrependUOffsetTRelativeSlot)(
            slot, field, 0
        )
    return builder.EndObject()
