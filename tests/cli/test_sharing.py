"""The report and the run log can be shared. The user's photos are on a page of their own."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli import progress
from keras_prunetrain.cli.finished import FinishedRun
from keras_prunetrain.cli.main import main
from keras_prunetrain.data import load_data

_PNG = re.compile(r"data:image/png;base64,([\w+/=]+)")


def pictures(path):
    found = _PNG.findall(Path(path).read_text())
    return [np.array(Image.open(io.BytesIO(base64.b64decode(text)))) for text in found]


def test_the_photos_are_in_the_gallery_alone(tiny_run):
    images, labels = next(iter(load_data("patients.npz").test(64)))
    chances = FinishedRun(Path("out")).probabilities(images)
    wrong = [i for i in np.argsort(-chances.max(1)) if chances[i].argmax() != np.argmax(labels[i])]
    gallery = Path("out/mistakes_with_your_photos.html")
    assert wrong and re.search("<h1>[^<]*shows your photos", gallery.read_text())
    np.testing.assert_array_equal(pictures(gallery), images.numpy()[wrong])
    assert not any(picture.shape[:2] == (8, 8) for picture in pictures("out/report.html"))
    evaluation = json.loads(Path("out/run.json").read_text())["evaluation"]
    assert set(evaluation) == {"data", "classes", "confusion"}


@pytest.mark.parametrize(
    "kind", ["npz", *(pytest.param(k, marks=pytest.mark.slow) for k in ("folder", "csv"))]
)
def test_no_page_or_log_names_a_file_of_the_users(kind, tiny_inputs, tmp_path, monkeypatch):
    rows = ["file,label"]
    for index, pixels in enumerate(np.load("patients.npz")["x"]):
        path = Path("patients", str(index % 3), f"jane_doe_{index}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
        rows.append(f"{path},{index % 3}")
    Path("patients.csv").write_text("\n".join(rows))
    dataset = tmp_path / ("patients" if kind == "folder" else f"patients.{kind}")
    folder, texts = Path("runs/secret_net-prunetrain"), []
    read_interim = lambda *_: texts.extend(p.read_text() for p in folder.glob("report.html"))  # noqa: E731
    monkeypatch.setattr(progress, "REPORT_SECONDS", 0)
    monkeypatch.setattr(progress.EpochLines, "on_epoch_end", read_interim)

    inputs = [f"--dataset={dataset}", f"--initial_model={tmp_path / 'secret_net.keras'}"]
    assert main([*inputs, "--epochs=2", f"--evaluate={dataset}"]) == 0
    assert main([f"--compare={folder.resolve()},{folder}", f"--output_dir={folder}"]) == 0
    names = ("run.json", "report.html", "evaluation.html", "comparison.html")
    texts += [(folder / name).read_text() for name in names]
    assert len(texts) == 5
    for text in texts:
        assert "Own data: 54 training and 6 held-out images, 3 classes, 8x8x3" in text
        assert not re.search(f"patients|jane_doe|secret_net|{tmp_path.name}", text)
