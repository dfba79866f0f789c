"""The examples in the docs run, in the order of their page."""

import re
import shlex

import keras
import pytest
from PIL import Image

import keras_prunetrain
from keras_prunetrain.cli import options
from keras_prunetrain.cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW = ("benchmarks", "budgets", "command", "data", "export", "scaling")
BLOCK = re.compile(r"```(python|bash|sh)\n(.*?)```", re.DOTALL)
COMMAND = re.compile(r"(?:^prunetrain|python apps/train\.py)(.*?)(?:\s+#.*)?$", re.MULTILINE)
# A tiny model on little of the bundled data stands in for whatever a command names.
SHORT = "--dataset=sample --max_examples=32 --image_size=28 --epochs=2 --initial_model=tiny.keras"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "keras_prunetrain.cli.devices.tf.config.set_visible_devices", lambda *_: None
    )
    monkeypatch.setattr(
        "keras_prunetrain.cli.devices.tf.config.set_logical_device_configuration", lambda *_: None
    )
    stack = [keras.layers.Rescaling(1 / 255), keras.layers.Conv2D(32, 7, 7), keras.layers.Flatten()]
    keras.Sequential([keras.Input((28, 28, 1)), *stack, keras.layers.Dense(10)]).save("tiny.keras")
    Image.new("RGB", (30, 20)).save("photo.jpg")
    namespace = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in COMMAND.findall(code.replace("\\\n", " ")):
            flags = shlex.split(line.replace("=apps/", f"={ROOT.as_posix()}/apps/"))
            parsed = options.parse(flags)
            if parsed.augment in ("randaugment", "mixup", "cutmix"):
                flags.append("--augment=crop_flip")
            flags += ["--predict=photo.jpg"] * bool(parsed.predict)
            flags += ["--evaluate=sample"] * bool(parsed.evaluate)
            assert main([*flags, *SHORT.split(), "--overwrite"]) == 0, line
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in keras_prunetrain.__all__:
        assert f"`{name}(" in text and callable(getattr(keras_prunetrain, name))
