"""Every preset gets the scaling of the pixels that it was trained with, or is refused."""

import json

import numpy as np
import pytest

from keras_prunetrain.models import hub
from keras_prunetrain.models.pixel_scaling import stated_scaling

keras_hub = pytest.importorskip("keras_hub")
pytestmark = pytest.mark.cv

PIXELS = np.random.default_rng(0).uniform(0, 255, (1, 8, 8, 3)).astype("float32")
MEAN, STD = [0.4, 0.5, 0.6], [0.1, 0.2, 0.3]
STATISTICS = {"image_mean": MEAN, "image_std": STD, "size": 8}
NORMALIZED = (PIXELS / 255 - MEAN) / STD
# What keras-hub reads of the config.json of a ViT, a DeiT or a Swin.
CONFIG = {
    **{"architectures": ["Model"], "image_size": 8, "patch_size": 2, "qkv_bias": True},
    **{"num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 8, "intermediate_size": 8},
    **{"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0, "layer_norm_eps": 1e-6},
    **{"embed_dim": 8, "depths": [1], "num_heads": [2], "window_size": 2, "mlp_ratio": 1},
    "drop_path_rate": 0,
}


@pytest.fixture
def folder_of(tmp_path, monkeypatch):
    """Makes a folder as Hugging Face has them, but for the weights."""

    def make(kind, processor):
        if kind == "swin":
            pytest.importorskip("keras_hub", "0.32")  # The first to load it from Hugging Face.
        module = "swin_transformer" if kind == "swin" else kind
        converter = f"keras_hub.src.utils.transformers.convert_{module}.convert_weights"
        monkeypatch.setattr(converter, lambda *arguments: None)
        (tmp_path / "config.json").write_text(json.dumps({**CONFIG, "model_type": kind}))
        if processor is not None:
            (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
        return str(tmp_path)

    return make


def assert_scales(task, expected):
    np.testing.assert_allclose(hub.normalizer(task)(PIXELS), expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "processor", "expected"),
    [
        ("vit", STATISTICS, NORMALIZED),
        ("deit", STATISTICS, NORMALIZED),
        ("vit", {"image_mean": 0.5, "image_std": 0.5}, PIXELS / 127.5 - 1),
        ("vit", {**STATISTICS, "rescale_factor": 0.01}, (PIXELS / 100 - MEAN) / STD),
        ("vit", {**STATISTICS, "do_rescale": False}, (PIXELS - MEAN) / STD),
        ("swin", {**STATISTICS, "do_normalize": False}, PIXELS / 255),
    ],
)
def test_hugging_faces_file_is_followed(kind, processor, expected, folder_of):
    task = hub.load_classifier(folder_of(kind, processor))
    assert_scales(task, expected)
    assert hub.supplied_scaling(task) is not None


def test_a_scaling_that_keras_hub_gets_right_is_left_alone(folder_of):
    task = hub.load_classifier(folder_of("swin", STATISTICS))
    assert_scales(task, NORMALIZED)
    assert hub.supplied_scaling(task) is None


@pytest.mark.parametrize(
    ("processor", "cause"),
    [
        (None, "no preprocessor_config.json"),
        ({"size": 8}, "must give image_mean and image_std"),
        ({**STATISTICS, "image_mean": [0.5, 0.5]}, "one number or 3"),
        ({**STATISTICS, "image_std": 0}, "must give"),
    ],
)
def test_an_unknown_scaling_is_refused(processor, cause, folder_of):
    with pytest.raises(ValueError, match=f"wants its pixels scaled.*{cause}"):
        hub.load_classifier(folder_of("vit", processor))


def test_a_backbone_without_a_classifier_is_refused(folder_of):
    with pytest.raises(ValueError, match="no image classifier for this kind"):
        hub.load_classifier(folder_of("dinov2", STATISTICS))


@pytest.mark.parametrize("is_nested", [True, False])
def test_timms_config_is_followed(is_nested, tmp_path):
    entries = {"mean": MEAN, "std": STD}
    config = {"architecture": "resnet18", **({"pretrained_cfg": entries} if is_nested else entries)}
    (tmp_path / "config.json").write_text(json.dumps(config))
    scale, offset = stated_scaling(str(tmp_path), 3, has_converter=False)
    np.testing.assert_allclose(PIXELS * scale + offset, NORMALIZED, atol=1e-5)


def test_a_saved_task_that_lost_its_scaling_is_refused_until_it_has_the_file(folder_of, tmp_path):
    task = keras_hub.models.ImageClassifier.from_preset(folder_of("vit", STATISTICS), num_classes=2)
    task.save_to_preset(str(saved := tmp_path / "saved"))
    with pytest.raises(ValueError, match="copy that file"):
        hub.load_classifier(str(saved))
    (saved / "preprocessor_config.json").write_text(json.dumps(STATISTICS))
    assert_scales(hub.load_classifier(str(saved)), NORMALIZED)


def test_a_converters_padding_is_not_taken_for_a_part_of_its_scaling(tmp_path):
    fitting = {"crop_to_aspect_ratio": False, "pad_to_aspect_ratio": True}
    converter = keras_hub.layers.ViTImageConverter((8, 16), 0.01, -1, **fitting)
    preprocessor = keras_hub.models.ViTImageClassifierPreprocessor(converter)
    backbone = keras_hub.models.ViTBackbone((8, 16, 3), 2, 1, 2, 8, 8)
    keras_hub.models.ViTImageClassifier(backbone, 2, preprocessor).save_to_preset(str(tmp_path))
    assert_scales(hub.load_classifier(str(tmp_path)), PIXELS / 100 - 1)
