import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

from keras_prunetrain import analyze, build_model
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.union import ChannelUnion
from tests.helpers import answer, chain, finish, residual, start


def test_union_follows_long_chains():
    union = ChannelUnion()
    ids = np.random.default_rng(0).permutation(union.fresh(1000))
    union.tie(ids[:499], ids[1:500])
    labels = union.labels()
    assert len(set(labels[ids[:500]])) == 1 and len(set(labels)) == 501


def test_ties_and_branches():
    analysis = analyze(residual())
    assert analysis.tied == (("stem", "out1", "out2"),)
    assert analysis.branches == ("add1", "add2")
    assert analysis.protected == {"logits": "is tied to the model's output"}


def test_protected_layers_have_reasons_and_lower_the_share():
    stack = [
        layers.Dense(10, name="free"),
        layers.Dense(10, name="normed"),
        layers.UnitNormalization(name="norm"),
        layers.Dense(10, name="frozen", trainable=False),
        layers.Dense(10, name="last"),
        layers.Masking(name="unknown"),
    ]
    analysis = analyze(keras.Sequential([keras.Input((10,)), *stack]))
    assert analysis.prunable_share == 0.5
    assert "'norm' (UnitNormalization) mixes channels" in analysis.protected["normed"]
    assert "frozen" in analysis.protected["frozen"]
    assert "(Masking) has no rule" in analysis.protected["last"]
    assert "50.0% of the FLOPs can be pruned" in str(analysis)


def test_costs_by_hand():
    cost = Cost.of(ChannelGraph(chain(norm=True)))
    macs = 16 * 9 * 3 * 32 + 4 * 9 * 32 * 32 + 128 * 3
    trainable = (27 * 32 + 32) + 64 + (288 * 32 + 32) + (128 * 3 + 3)
    assert (cost.flops, cost.training_flops) == (2 * macs, 6 * macs)
    assert (cost.params, cost.gradient_bytes) == (trainable + 64, 4 * trainable)
    assert cost.batch_norm_bytes == 8 * 16 * 32 * 4
    activations = 4 * (108 + 512 + 512 + 128 + 2 * 512)
    assert cost.memory(10, slots=2) == 4 * (6 * trainable + 64) + 10 * activations


@pytest.mark.parametrize(
    "layer, macs",
    [
        (lambda: layers.Conv2D(8, 3, groups=2), 16 * 9 * 2 * 8),
        (lambda: layers.Conv2D(8, 3, groups=4), 16 * 9 * 8),
        (lambda: layers.Conv2DTranspose(5, 2, 2), 36 * 4 * 4 * 5),
        (lambda: layers.DepthwiseConv2D(3, depth_multiplier=2), 16 * 9 * 8),
        (lambda: layers.SeparableConv2D(5, 3, depth_multiplier=2), 16 * (9 * 8 + 8 * 5)),
    ],
)
def test_convolution_costs_by_hand(layer, macs):
    assert analyze(keras.Sequential([keras.Input((6, 6, 4)), layer()])).flops == 2 * macs


def test_unknown_sizes_take_those_of_the_data():
    inner = keras.Sequential(
        [keras.Input((None, None, 3)), layers.Conv2D(4, 3), layers.Conv2D(2, 3)]
    )
    graph = ChannelGraph(
        keras.Sequential([keras.Input((None, None, 3)), inner]), (), [(1, 6, 6, 3)]
    )
    assert Cost.of(graph).macs == 16 * 27 * 4 + 4 * 36 * 2


def test_flops_match_tensorflows_profiler():
    model = build_model("resnet20")
    function = tf.function(model, autograph=False).get_concrete_function(
        tf.TensorSpec((1, 32, 32, 3))
    )
    builder = tf.compat.v1.profiler.ProfileOptionBuilder
    options = builder(builder.float_operation()).with_empty_output().build()
    options["account_type_regexes"] = ["Conv2D", "MatMul"]
    graph = convert_variables_to_constants_v2(function).graph
    assert (
        tf.compat.v1.profiler.profile(graph, options=options).total_float_ops
        == analyze(model).flops
    )


@pytest.mark.slow
def test_memory_estimate_is_near_the_measured_peak():
    script = """
import sys; sys.path.insert(0, "apps")
import tensorflow as tf
from benchmarks.micro import _step
from keras_prunetrain import build_model
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
before = tf.config.experimental.get_memory_info("CPU:0")["current"]
step = _step(model := build_model("resnet20"))
tf.config.experimental.reset_memory_stats("CPU:0")
step()
peak = tf.config.experimental.get_memory_info("CPU:0")["peak"] - before
print("answer:", Cost.of(ChannelGraph(model)).memory(128, slots=1) / peak)
"""
    output = finish(start("-c", script, env={"TF_ENABLE_ONEDNN_OPTS": "1"}))
    assert 0.7 < float(answer(output)) < 1.4
