"""What `--predict` prints, with a stand-in for the model."""

import csv
import io
import os
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli.using import photos_in, predict
from keras_prunetrain.data import DataError
from keras_prunetrain.data.decode import Framing


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model(*class_names):
    """Answers with the first class for dark photos, and the last for bright ones."""
    return SimpleNamespace(
        class_names=class_names,
        framing=Framing((4, 4, 1)),
        probabilities=lambda images: np.eye(2)[(images.mean((1, 2, 3)) > 127).astype(int)],
    )


def rows(capsys):
    return list(csv.reader(io.StringIO(capsys.readouterr().out)))[1:]


@pytest.mark.parametrize(
    "name, cell",
    [
        *(
            (name, f"'{name}")
            for name in ("=1+1", "+cmd()", "-2+3", "@SUM(1)", " =1", "\tx", "＝1")
        ),
        ("a;=1+1", "a;'=1+1"),
        *((name, name) for name in ("-1", "T-shirt/top", "a=b", 'say "hi", then')),
    ],
)
def test_no_class_is_printed_as_a_formula(name, cell, capsys):
    Image.new("L", (4, 4)).save("a.png")
    predict(model(name, "other"), ["a.png"], as_csv=True)
    assert rows(capsys) == [["a.png", cell, "1.0000"]]


def test_no_path_is_printed_as_a_formula_and_each_still_opens(capsys):
    names = ["=2+2.png", "-1.png", "@a.png"]
    for name in names:
        Image.new("L", (4, 4)).save(name)
    predict(model("dark", "bright"), names, as_csv=True)
    assert [row[0] for row in rows(capsys)] == [f"./{name}" for name in names]


def test_each_photo_in_a_folder_is_answered_or_named(capsys):
    os.mkdir("new")
    white = Image.new("RGB", (16, 16), "white")
    for name, kind in {"a.avif": "AVIF", "b.HEIC": "HEIF", "c": "JPEG", "d.dng": "TIFF"}.items():
        white.save(f"new/{name}", kind)
    for name in ("e.heic", "notes.txt"):
        with open(f"new/{name}", "w") as file:
            file.write("no image")
    with pytest.warns(UserWarning) as named, pytest.raises(DataError, match="2 of 5 images"):
        predict(model("dark", "bright"), photos_in(["new"]), as_csv=True)
    assert [row[:2] for row in rows(capsys)] == [
        [os.path.join("new", name), "bright"] for name in ("a.avif", "b.HEIC", "c")
    ]
    assert "d.dng" in str(named[0].message) and "e.heic" in str(named[1].message)
