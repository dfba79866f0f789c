"""keras-hub's classifiers as `--model`."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from keras_prunetrain import analyze
from keras_prunetrain.cli import options
from keras_prunetrain.cli.main import main
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data import load_data
from keras_prunetrain.data.bundled import read_sample
from keras_prunetrain.exporting.saved_model import write_saved_model
from tests.pretrained import as_trained

hub = pytest.importorskip("keras_hub")
pytestmark = pytest.mark.cv


@pytest.fixture
def photos(tmp_path):
    split = read_sample().train
    for index in np.flatnonzero(split.labels[:200] < 3):
        (folder := tmp_path / "photos" / f"class{split.labels[index]}").mkdir(0o777, True, True)
        image = Image.fromarray(split.images.array[index, ..., 0]).convert("RGB")
        image.resize((40 + index % 7, 40)).save(folder / f"{index}.png")
    return tmp_path / "photos"


def test_a_presets_folder_brings_its_weights_and_its_preprocessing(photos, tmp_path):
    backbone = hub.models.ResNetBackbone([64], [3], [64], [1], [1], "basic_block")
    as_trained(backbone)
    converter = hub.layers.ResNetImageConverter((16, 16), [0.01, 0.02, 0.03], [-1, -2, -3])
    preprocessor = hub.models.ResNetImageClassifierPreprocessor(converter)
    task = hub.models.ResNetImageClassifier(backbone, 5, preprocessor=preprocessor)
    assert analyze(task).input_shapes == ((16, 16, 3),)
    task.save_to_preset(str(tmp_path / "preset"))

    flags = options.parse([f"--model={tmp_path / 'preset'}", "--precision=float32"])
    model = Origin(flags).start(load_data(str(photos), image_size=16)).model
    x = np.random.default_rng(0).uniform(0, 255, (2, 16, 16, 3)).astype("float32")
    features = keras.Model(model.input, model.layers[-1].input)(x)
    np.testing.assert_allclose(features, np.mean(backbone(preprocessor(x)), (1, 2)), atol=1e-4)
    assert model.output.shape == (None, 3)
    assert options.parse(["--model=resnet_18_imagenet"]).model == "resnet_18_imagenet"


def test_offline_the_error_says_what_to_bring(tmp_path, monkeypatch, capsys):
    def offline(**arguments):
        raise ConnectionError("no route")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    assert main(["--model=hf://timm/resnet18.a1_in1k", f"--output_dir={tmp_path}"]) == 1
    assert 'snapshot_download("timm/resnet18.a1_in1k"' in capsys.readouterr().err


@pytest.mark.slow
def test_a_network_from_the_hub_trains_exports_and_predicts(photos, monkeypatch, capsys):
    """It downloads the weights."""
    monkeypatch.chdir(photos.parent)
    model, short = "--model=hf://timm/resnet18.a1_in1k", ["--epochs=2", "--image_size=64"]
    assert main(["--dataset=photos", model, "--export=litert_int8", *short]) == 0
    folder = photos.parent / "runs" / "resnet18.a1_in1k-prunetrain"
    log = json.loads((folder / "run.json").read_text())
    assert log["epochs"][-1]["logs"]["flops_ratio"] <= 0.5 and "fitted" in log["remarks"][0]
    assert (folder / "model_int8.tflite").is_file() and not log["settings"]["lower_resolution"]
    assert main([model, f"--predict={next(photos.glob('class1/*'))}"]) == 0
    assert "class" in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.slow
def test_a_mobilenets_grouped_convolutions_are_exported_as_depthwise(photos, tmp_path, capsys):
    flags = options.parse(["--model=hf://timm/mobilenetv3_small_100.lamb_in1k"])
    data = load_data(str(photos), image_size=32)
    model = Origin(flags).start(data).model
    assert not capsys.readouterr().out
    write_saved_model(model, tmp_path / "served", data.input_shape, data.class_names)
    served = tf.saved_model.load(tmp_path / "served")
    graph = served.serve.concrete_functions[0].graph.as_graph_def()
    nodes = [*graph.node, *(node for f in graph.library.function for node in f.node_def)]
    assert sum(node.op == "DepthwiseConv2dNative" for node in nodes) == 11
    assert not any(node.attr["_XlaMustCompile"].b for node in nodes)


def test_a_backbone_that_was_saved_alone_gets_standardized_pixels(photos, tmp_path):
    backbone = hub.models.ResNetBackbone([64], [3], [64], [1], [1], "basic_block")
    backbone.save_to_preset(str(tmp_path / "preset"))
    flags = options.parse([f"--model={tmp_path / 'preset'}", "--precision=float32"])
    data = load_data(str(photos), image_size=16)
    with pytest.warns(UserWarning, match="how its pixels were scaled"):
        model = Origin(flags).start(data).model
    x = next(iter(data.test(2)))[0].numpy()
    expected = np.mean(backbone((x - data.mean) / data.std), (1, 2))
    features = keras.Model(model.input, model.layers[-1].input)(x)
    np.testing.assert_allclose(features, expected, atol=1e-4)
