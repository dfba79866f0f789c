"""The devices that a run names, and the precision that it picks for them."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain.cli import devices, options
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data import load_data
from tests.cli.tiny_runs import FLAGS, save_model


@pytest.fixture
def bfloat16_cpu(monkeypatch):
    monkeypatch.setattr(devices, "cpu_features", lambda: {"avx512_bf16"})
    monkeypatch.delenv("TF_ENABLE_ONEDNN_OPTS", raising=False)


@pytest.fixture
def two_gpus(monkeypatch):
    details = {"device_name": "NVIDIA A100", "compute_capability": (8, 0)}
    for name in ("get_visible_devices", "list_physical_devices"):
        monkeypatch.setattr(tf.config, name, lambda kind: ["first", "second"])
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda gpu: details)


def test_without_a_gpu_the_line_says_what_to_install(mirrored, monkeypatch):
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [])
    line = devices.describe_devices(tf.distribute.get_strategy())
    assert line.startswith("Devices: CPU. TensorFlow finds no GPU.") and "[and-cuda]" in line
    assert devices.describe_devices(mirrored).startswith("Devices: CPU, as 2 logical devices.")


def test_gpus_are_named_and_keep_bfloat16_under_xla(mirrored, two_gpus):
    assert devices.describe_devices(mirrored) == "Devices: GPU (2 x NVIDIA A100)"
    assert devices.resolve_precision("auto", jit_compile=True) == "mixed_bfloat16"


@pytest.mark.parametrize(
    "flags, precision", [([], "mixed_bfloat16"), (["--jit_compile"], "float32")]
)
def test_a_cpu_never_gets_bfloat16_under_xla(flags, precision, bfloat16_cpu):
    start = Origin(options.parse(flags)).start(load_data(max_examples=20))
    assert start.precision == start.model.layers[-2].dtype_policy.name == precision


def test_asking_for_both_on_a_cpu_is_refused():
    with pytest.raises(ValueError, match="Drop --jit_compile or --precision"):
        devices.resolve_precision("mixed_bfloat16", jit_compile=True)


@pytest.mark.parametrize(
    "own, flags, expected",
    [
        ("mixed_bfloat16", [], "mixed_bfloat16"),
        ("float32", [], "float32"),
        ("mixed_bfloat16", ["--jit_compile"], "float32"),
        ("mixed_bfloat16", ["--precision=float32"], "float32"),
        ("float32", ["--precision=mixed_bfloat16"], "mixed_bfloat16"),
    ],
)
def test_the_precision_of_a_users_model(own, flags, expected, tiny_inputs, bfloat16_cpu):
    save_model(dtype=own)
    start = Origin(options.parse([*FLAGS, *flags])).start(load_data("patients.npz"))
    convolution, x = start.model.layers[1], np.load("patients.npz")["x"][:4].astype("float32")
    assert start.precision == convolution.dtype_policy.name == expected
    assert convolution.output.dtype == expected.removeprefix("mixed_")
    assert start.model(x).dtype == "float32"
    np.testing.assert_allclose(
        start.model(x), keras.models.load_model("secret_net.keras")(x), atol=0.03
    )
