import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, build_model, prune
from keras_prunetrain.exporting.folding import fold_batch_norm, portable_copy
from keras_prunetrain.exporting.gating import gate_channels
from keras_prunetrain.exporting.int8 import ready_for_int8
from keras_prunetrain.graph.relus import repeated_relus
from tests.helpers import images, residual, zero

X, _ = images(4)


def with_statistics(model):
    rng = np.random.default_rng(0)
    for variable in model.weights:
        if len(variable.shape) == 1:
            variable.assign(rng.uniform(0.5, 1.5, variable.shape))
    return model


def test_folding_removes_batch_norm_and_keeps_outputs():
    model = with_statistics(residual())
    folded = fold_batch_norm(model)
    assert not any(isinstance(x, keras.layers.BatchNormalization) for x in folded.layers)
    np.testing.assert_allclose(folded(X), model(X), atol=1e-4)


@pytest.mark.parametrize("multiplier", [1, 2])
def test_batch_norm_folds_into_a_depthwise_convolution(multiplier):
    stack = [layers.DepthwiseConv2D(3, depth_multiplier=multiplier), layers.BatchNormalization()]
    model = with_statistics(keras.Sequential([keras.Input(X.shape[1:]), *stack]))
    assert len((folded := fold_batch_norm(model)).weights) == 2
    np.testing.assert_allclose(folded(X), model(X), atol=1e-4)


@pytest.mark.parametrize(
    "convolution",
    [lambda: layers.Conv2D(8, 3), lambda: layers.DepthwiseConv2D(5, depth_multiplier=8)],
)
def test_kernels_are_put_on_int8s_grid_with_errors_that_cancel(convolution):
    model = keras.Sequential([keras.Input(X.shape[1:]), convolution()])
    exact, rounded = model.get_weights()[0], ready_for_int8(model).get_weights()[0]
    axes = (0, 1, 2) if isinstance(model.layers[0], layers.Conv2D) else (0, 1)
    step = np.abs(exact).max(axes, keepdims=True) / 127
    levels, errors = rounded / step, (rounded - exact) / step
    np.testing.assert_allclose(levels, levels.round(), atol=1e-3)
    np.testing.assert_allclose(np.abs(levels).max(axes), 127, atol=1e-3)
    assert np.abs(errors).max() < 1 and np.abs(errors.sum((0, 1))).max() < 0.501


def test_pixels_are_shifted_once_and_then_scaled_for_int8():
    normalization = layers.Normalization(mean=[0.4, 0.5, 0.6], variance=[0.04, 0.05, 0.06])
    stack = [layers.Rescaling(1 / 255), normalization, layers.Rescaling(2.0, 1.0)]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack])
    shift, scale = (ready := ready_for_int8(model)).layers[-2:]
    assert (shift.scale, scale.offset) == (1, 0) and not ready.weights
    np.testing.assert_allclose(ready(100 * X), model(100 * X), atol=1e-4)


def test_a_normalized_image_with_a_second_reader_keeps_its_values_for_int8():
    images = keras.Input(X.shape[1:])
    x = layers.Rescaling(0.5, 1.0)(images)
    model = keras.Model(images, layers.Concatenate()([x, layers.Rescaling(3.0, 2.0)(x)]))
    np.testing.assert_allclose(ready_for_int8(model)(X), model(X), atol=1e-5)


def test_a_relu_left_behind_by_a_removed_branch_is_skipped():
    model = residual()
    zero(model.get_layer("out2"), outputs=range(16))
    assert not repeated_relus(model)
    pruned = prune(model)
    assert [layer.name for layer in repeated_relus(pruned)] == ["relu2"]
    np.testing.assert_allclose(fold_batch_norm(pruned)(X), model(X), atol=1e-4)


def test_gating_skips_what_union_must_keep():
    model = with_statistics(residual())
    zero(model.get_layer("out1"), inputs=[0, 1], outputs=[3, 4, 5])
    gated = gate_channels(model, 1e-4)
    assert analyze(model).flops - analyze(gated).flops == 2 * 36 * 9 * (32 * 16 - 30 * 13)
    np.testing.assert_allclose(gated(X), model(X), atol=1e-4)


def test_portable_copy_is_float32():
    keras.config.set_dtype_policy("mixed_bfloat16")
    model = build_model("resnet20", (6, 6, 3))
    copy = portable_copy(model)
    assert {layer.output.dtype for layer in copy.layers} == {"float32"}
    np.testing.assert_allclose(copy(X), model(X), rtol=0.1, atol=0.3)
