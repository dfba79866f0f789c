import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels import batch_norm_kernels

# The images' shape and type, and the width that the fused operation is to get.
CASES = [
    ((3, 8, 4, 5), "float32", 80),
    ((1, 4, 4, 12), "float32", 48),
    ((2, 8, 8, 1), "float32", 16),
    ((3, 7, 7, 5), "float32", 16),
    ((1, 4, 4, 19), "float32", 32),
    ((3, 4, 4, 24), "float32", 24),
    ((3, 4, 4, 24), "bfloat16", 48),
    ((3, 3, 3, 24), "bfloat16", 32),
]


@pytest.fixture(autouse=True)
def onednn_with_avx2(monkeypatch):
    monkeypatch.setattr(batch_norm_kernels, "cpu_features", lambda: {"avx2"})
    monkeypatch.setattr(batch_norm_kernels, "uses_onednn", lambda: True)


def ours(x, scale, offset):
    return batch_norm_kernels.normalize(x, scale, offset, 1e-3, channels_last=True)


def by_definition(x, scale, offset):
    x = tf.cast(x, "float32")
    # Not `tf.nn.moments`, whose second derivatives are wrong in TensorFlow 2.19.
    mean = tf.reduce_mean(x, [0, 1, 2])
    variance = tf.reduce_mean(tf.square(x - mean), [0, 1, 2])
    return (x - mean) / tf.sqrt(variance + 1e-3) * scale + offset, mean, variance


def arguments(shape, dtype):
    random = np.random.default_rng(0)
    # The mean differs from place to place, as it does at an image's border.
    x = 3 * random.normal(size=shape) + 2 * random.normal(size=shape[1:]) + 1
    weights = [tf.constant(random.uniform(0.5, 1.5, shape[-1]), "float32") for _ in range(2)]
    return [tf.cast(x, dtype), *weights]


def derivatives(normalize, values, order):
    """The results, then the gradients of a loss of them, or of a loss of those gradients."""

    def differentiated(function):
        with tf.GradientTape() as tape:
            tape.watch(values)
            first = tf.cast(function()[0], "float32")
            phases = tf.cast(tf.range(tf.size(first)) % 7, "float32")
            loss = tf.reduce_sum(tf.sin(tf.reshape(first, [-1]) + phases))
        return tape.gradient(loss, values)

    def gradients():
        return differentiated(lambda: normalize(*values))

    return [*normalize(*values), *(gradients() if order == 1 else differentiated(gradients))]


def assert_close(results, expected, tolerance):
    for a, b in zip(results, expected, strict=True):
        a, b = np.asarray(a, "float32"), np.asarray(b, "float32")
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max(), strict=True)


@pytest.mark.parametrize("shape, dtype, width", CASES)
def test_a_ragged_width_runs_as_a_round_one_with_the_same_results(shape, dtype, width):
    values = arguments(shape, dtype)
    specs = [tf.TensorSpec((None, *shape[1:]), dtype), *map(tf.TensorSpec.from_tensor, values[1:])]
    run = tf.function(lambda *v: derivatives(ours, list(v), 1), specs, autograph=False)
    operations = run.get_concrete_function().graph.get_operations()
    assert {op.inputs[0].shape[-1] for op in operations if op.type == "FusedBatchNormV3"} == {width}
    expected = derivatives(by_definition, values, 1)
    assert_close(run(*values), expected, 1e-5 if dtype == "float32" else 3e-2)


@pytest.mark.parametrize("shape", [(3, 8, 4, 5), (3, 7, 7, 5)])
@pytest.mark.parametrize("mode", ["traced", "eager", "xla"])
def test_a_gradient_penalty_gets_true_second_derivatives(shape, mode):
    def run(*values):
        return derivatives(ours, list(values), 2)

    if mode != "eager":
        run = tf.function(run, autograph=False, jit_compile=mode == "xla")
    values = arguments(shape, "float32")
    assert_close(run(*values), derivatives(by_definition, values, 2), 1e-4)


def test_images_of_unknown_size_keep_their_static_shape():
    def run(*values):
        outputs = ours(*values)[0]
        assert outputs.shape.as_list() == [None, None, None, 5]
        return outputs

    values = arguments((2, 8, 8, 5), "float32")
    specs = [tf.TensorSpec((None, None, None, 5)), tf.TensorSpec([5]), tf.TensorSpec([5])]
    outputs = tf.function(run, specs, autograph=False)(*values)
    assert_close([outputs], by_definition(*values)[:1], 1e-5)


@pytest.mark.parametrize("name, answer", [("uses_onednn", False), ("cpu_features", {"asimd"})])
def test_elsewhere_the_width_stays(name, answer, monkeypatch):
    monkeypatch.setattr(batch_norm_kernels, name, lambda: answer)
    run = tf.function(ours, autograph=False).get_concrete_function(*arguments(*CASES[0][:2]))
    fused = [op for op in run.graph.get_operations() if op.type == "FusedBatchNormV3"]
    assert [op.inputs[0].shape[-1] for op in fused] == [5]
