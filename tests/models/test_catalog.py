import json

import numpy as np
import pytest

from keras_prunetrain import analyze, build_model, prune, width_spec
from keras_prunetrain.models.catalog import MODELS
from tests.helpers import ROOT, kill, zero


@pytest.mark.parametrize(
    "name, params, mega_macs",
    [
        ("resnet32", 466_906, 69.1),
        ("resnet50", 776_794, 114.0),
        ("vgg11", 9_228_362, 152.8),
        ("resnet50_imagenet", 25_557_032, 4089.2),
    ],
)
def test_sizes_are_the_papers(name, params, mega_macs):
    model = build_model(name)
    assert sum(np.prod(v.shape) for v in model.trainable_weights) == params
    assert round(analyze(model).flops / 2e6, 1) == mega_macs


def test_the_shipped_widths_build_the_network_that_the_benchmarks_describe():
    spec = json.loads((ROOT / "apps" / "paper" / "cifar10_resnet32.widths.json").read_text())
    dense, pruned = build_model("resnet32"), build_model("resnet32", widths=spec)
    assert width_spec(pruned) == spec
    assert pruned.count_params() == 187_850
    assert round(analyze(pruned).flops / analyze(dense).flops, 3) == 0.374


@pytest.mark.tensorflow
def test_the_command_offers_what_exists():
    from keras_prunetrain.cli import options
    from keras_prunetrain.data import AUGMENTATIONS

    assert set(options.MODELS) == set(MODELS)
    assert set(options.AUGMENTATIONS) == set(AUGMENTATIONS)


def test_width_spec_round_trip_keeps_removed_branches_and_their_constants():
    model = kill(
        build_model("resnet20", (8, 8, 3)), [0, 5], "stage1_block1_conv1", "stage1_block1_conv2"
    )
    for block in ("stage2_block2", "stage3_block3"):
        zero(
            model.get_layer(f"{block}_conv2"),
            outputs=range(model.get_layer(f"{block}_conv2").filters),
        )
    model.get_layer("stage2_block2_conv2_norm").beta.assign(np.linspace(-1, 1, 32))
    pruned = prune(model)
    spec = json.loads(json.dumps(width_spec(pruned)))
    assert spec["widths"]["stage1_block1_conv1"] == 14
    assert set(spec["removed_branches"]) == {"stage2_block2_add", "stage3_block3_add"}

    rebuilt = build_model("resnet20", (8, 8, 3), widths=spec)
    assert width_spec(rebuilt) == spec
    rebuilt.set_weights(pruned.get_weights())
    x = np.random.default_rng(0).normal(size=(2, 8, 8, 3))
    np.testing.assert_allclose(rebuilt(x), model(x), atol=1e-4)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"widths": {"nowhere": 8}}, "another model"),
        ({"widths": {"stem": 17}}, "outgrow"),
        ({"widths": {"stem": 8, "stage1_block1_conv2": 12}}, "must agree"),
        ({"widths": {"stem": 0}}, "1 or more"),
        ({"version": 3}, "upgrade"),
        ({"format": "other"}, "width_spec"),
    ],
)
def test_bad_specs(change, message):
    spec = {"format": "keras-prunetrain-widths", "version": 1, "widths": {}, **change}
    with pytest.raises(ValueError, match=message):
        build_model("resnet20", widths=spec)


def test_unknown_name_lists_the_models():
    with pytest.raises(ValueError, match="resnet20.*vgg13"):
        build_model("resnet18")
