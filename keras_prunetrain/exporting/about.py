"""What an app's developer needs to know of a file besides its signature."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class About:
    """In `preprocessing`, `colour_order` and `value_range` also fill standard fields."""

    class_names: Sequence[str] = ()
    preprocessing: Mapping[str, Any] | None = None

    @property
    def parts(self) -> dict[str, Any]:
        both = {"class_names": list(self.class_names), "preprocessing": self.preprocessing}
        return {name: value for name, value in both.items() if value}

    def add_to_onnx(self, path: Path) -> None:
        import onnx

        said, model = self.preprocessing or {}, onnx.load(path, "protobuf")
        fields = {name: json.dumps(value) for name, value in self.parts.items()}
        if pixels := {"RGB": "Rgb8", "BGR": "Bgr8", "grey": "Gray8"}.get(
            str(said.get("colour_order"))
        ):
            fields["Image.BitmapPixelFormat"] = pixels
        if said.get("value_range") == [0, 255]:
            fields["Image.NominalPixelRange"] = "NominalRange_0_255"
        onnx.helper.set_model_props(model, fields)
        onnx.save(model, path, "protobuf")
