"""Files that compute in integers, and what is done where that loses too much."""

import os
import warnings

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import export_model
from keras_prunetrain.exporting.checked import checked_file
from keras_prunetrain.exporting.converting import Conversion, Form
from keras_prunetrain.exporting.examples import examples_of
from keras_prunetrain.exporting.isolation import isolated
from keras_prunetrain.exporting.litert import equalizing, inputs, rounding
from keras_prunetrain.exporting.litert.network import HEAVY, Network, Types
from keras_prunetrain.exporting.litert.ranges import measure_ranges
from keras_prunetrain.exporting.runtimes import open_file
from tests.budgets import HELD_OUT, trained

RANDOM = np.random.default_rng(0)
PIXELS = RANDOM.integers(256, size=(48, 8, 8, 3)).astype("float32")


def types_in(path, kinds=HEAVY):
    network = Network(path.read_bytes())
    chosen = [x for x in network.operations if kinds is None or network.kind(x) in kinds]
    return {network.tensors[x].type for each in chosen for x in (each.inputs[0], *each.outputs)}


def mobile_network():
    """Each kind of block, with channels whose ranges differ widely, and one dead filter."""
    x = images = keras.Input((8, 8, 3))
    x = layers.Normalization(mean=[0.4, 0.5, 0.6], variance=[0.04, 0.05, 0.06])(x / 255)
    for activation in ("hard_swish", "silu", "relu6", "relu"):
        y = layers.Activation(activation)(layers.Conv2D(8, 1)(x))
        y = layers.DepthwiseConv2D(3, depth_multiplier=2)(layers.ZeroPadding2D()(y))
        means = layers.GlobalAveragePooling2D(keepdims=True)(y)
        y = layers.Conv2D(3, 1)(y * layers.Conv2D(16, 1, activation="sigmoid")(means))
        x = x + y
    model = keras.Model(images, layers.Dense(2)(layers.GlobalMaxPooling2D()(x)))
    for layer in (x for x in model.layers if hasattr(x, "kernel")):
        factors = np.geomspace(0.03, 3, layer.kernel.shape[-1]) if layer.bias.shape[0] == 8 else 1
        layer.kernel.assign(layer.kernel * factors * (np.arange(layer.kernel.shape[-1]) != 4))
        layer.bias.assign(RANDOM.normal(0, 0.1, layer.bias.shape))
    return model


@pytest.fixture(scope="module")
def mobile(tmp_path_factory):
    keras.config.set_dtype_policy("float32")
    keras.utils.set_random_seed(0)
    model = mobile_network()
    examples, folder = examples_of(model, PIXELS), tmp_path_factory.mktemp("mobile")
    return model, Conversion(model, "litert_int8_only", examples, folder)


def test_equalizing_changes_no_output_and_evens_out_the_channels(mobile):
    model, conversion = mobile
    network = Network(conversion.write(Form("float32")).read_bytes())
    samples = [{"images": x[None]} for x in PIXELS]
    before = measure_ranges(network, samples)[0]
    inputs.merge_pixel_scaling(network)
    equalizing.equalize(network, ranges := dict(before), gain=0)
    outputs = np.concatenate([y for (y,) in network.values(network.graph.outputs, samples)])
    np.testing.assert_allclose(outputs, model(PIXELS), atol=1e-4)
    after = measure_ranges(network, samples)[0]
    wide = [x for x in before if network.shape(x) == [1, 8, 8, 8]]
    evenness = [[np.median(r[x].peak) / r[x].peak.max() for x in wide] for r in (before, after)]
    assert np.median(evenness[0]) < 0.2 and np.median(evenness[1]) > 0.6
    for tensor in wide:
        np.testing.assert_allclose(ranges[tensor].high, after[tensor].high, rtol=1e-3, atol=1e-4)


def test_a_chip_that_takes_only_int8_gets_nothing_else(mobile):
    model, conversion = mobile
    path = conversion.write(Form("int8"))
    assert types_in(path, None) == {Types.INT8}
    run = open_file(path, "litert_int8_only")
    outputs = np.concatenate([run({"images": x[None]})["output_0"] for x in PIXELS])
    assert np.abs(outputs - model(PIXELS)).mean() < 0.15 * np.std(model(PIXELS), 0).mean()


@pytest.mark.parametrize("shape", [(8, 3, 3, 4), (8, 5, 5, 1), (8, 16)])
def test_kernels_are_put_on_int8s_grid_with_errors_that_cancel(shape):
    exact = RANDOM.normal(size=shape)
    rounded = rounding.on_grid(exact, np.zeros(8))
    step = np.abs(exact).max(tuple(range(1, exact.ndim)), keepdims=True) / 127
    levels, errors = rounded / step, ((rounded - exact) / step).reshape(8, -1, shape[-1])
    np.testing.assert_allclose(levels, levels.round(), atol=1e-3)
    np.testing.assert_allclose(np.abs(levels).reshape(8, -1).max(1), 127, atol=1e-3)
    assert np.abs(errors).max() < 1 and np.abs(errors.sum(1)).max() < 0.501


def test_columns_in_other_units_are_normalized_before_they_are_rounded(tmp_path):
    x = (RANDOM.random((200, 3)) * [5000, 1, 6] + [0, 0, 2020]).astype("float32")
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    model.set_weights([np.array([[2e-4], [1], [0.2]]), np.array([-404.0])])
    result = export_model(model, tmp_path / "m", "litert_int8", data=x)
    assert result.precision == "int8" and result.error < 0.02
    with pytest.raises(ValueError, match=r"none was kept. In int8, column 0 .* to litert_int8,"):
        export_model(model, tmp_path / "only", "litert_int8_only", data=x)
    assert not (tmp_path / "only").exists()


def with_an_outlier():
    """One channel is large and unread. It is flattened, so equalizing can't reach it."""
    model = trained()
    bias, kernel = model.get_layer("last").bias.numpy(), model.get_layer("hidden").kernel.numpy()
    bias[0], kernel[::96] = 2e3, 0
    model.get_layer("last").bias.assign(bias)
    model.get_layer("hidden").kernel.assign(kernel)
    return model


@pytest.mark.parametrize("data", [HELD_OUT, HELD_OUT[0]], ids=["labelled", "unlabelled"])
def test_only_the_harmful_tensors_get_16_bits(data, tmp_path, capsys):
    result = export_model(with_an_outlier(), tmp_path / "m", "litert_int8", data=data)
    assert result.precision == "int8 and int16" and result.agreement > 0.98
    assert types_in(result.path) == {Types.INT8, Types.INT16}
    assert "has 16 bits in" in capsys.readouterr().out


def test_a_form_within_the_budget_goes_before_one_that_is_over_it(tmp_path):
    def fits(later, first):
        return later.precision in ("int8", "float16 weights")

    examples = examples_of(model := with_an_outlier(), HELD_OUT)
    result, _ = checked_file(model, "litert_int8", examples, tmp_path, None, 0.01, fits)
    assert result.precision == "float16 weights" and result.accuracy > 0.9


@pytest.mark.parametrize("units, name", [(48, "m_int8.tflite"), (4, "m_float16.tflite")])
def test_a_recurrent_layer_gets_another_form_under_a_true_name(units, name, tmp_path):
    model = keras.Sequential([keras.Input((5, 8)), layers.LSTM(units), layers.Dense(1)])
    data = RANDOM.normal(size=(16, 5, 8))
    with warnings.catch_warnings(record=True, action="always") as said:
        result = export_model(model, tmp_path / "m_int8.tflite", "litert_int8", data=data)
    assert os.listdir(tmp_path) == [name] == [result.path.name]
    assert any(f"has {result.precision} and float activations" in str(x.message) for x in said)


def test_a_crash_costs_only_that_call():
    with pytest.raises(ValueError, match="crashed"):
        isolated(os._exit, 139)
    assert isolated(os.getpid) != os.getpid()


@pytest.mark.parametrize("is_last", [False, True])
def test_a_layer_that_never_fires_stays_in_int8(is_last, tmp_path):
    dead = layers.Conv2D(8, 1, activation="relu", bias_initializer=keras.initializers.Constant(-99))
    after = layers.Conv2D(8, 3, activation="relu", bias_initializer="ones")
    inputs = keras.Input((8, 8, 3))
    maps = layers.Conv2D(8, 1)(inputs)
    parts = maps, dead(maps) if is_last else after(dead(maps))
    pooled = [layers.Dense(3)(layers.GlobalAveragePooling2D()(part)) for part in parts]
    x = np.random.default_rng(0).normal(size=(64, 1, 1, 3)) * np.ones((8, 8, 1))
    result = export_model(keras.Model(inputs, sum(pooled)), tmp_path / "m", "litert_int8", data=x)
    assert result.precision == "int8"
