import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, build_model, prune
from keras_prunetrain.exporting.folding import fold_batch_norm, portable_copy
from keras_prunetrain.exporting.gating import gate_channels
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
