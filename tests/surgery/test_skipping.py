"""A plain network that starts from scratch loses the convolutions past its full receptive field."""

import json

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, build_model, fit, load_weights, width_spec
from keras_prunetrain.backends import silence
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy.dead import dead_plan
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search, choose_skips
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.surgery.smaller_copy import smaller_copy
from tests.helpers import (
    LOSS,
    assert_exports,
    assert_same_weights,
    batches,
    deep_stack,
    images,
    zero,
)

X, Y = images(48)


def functional(stack, shape=(6, 6, 3)):
    x = inputs = keras.Input(shape)
    for layer in stack:
        x = layer(x)
    return keras.Model(inputs, x)


def sequential(stack):
    return keras.Sequential([keras.Input((6, 6, 3)), *stack])


def nested(stack):
    return functional([keras.Sequential(stack[:-2], name="base"), *stack[-2:]])


@keras.saving.register_keras_serializable("tests")
class Stack(keras.Sequential):
    def __init__(self, stack=None, **options):
        stack = stack or deep_stack()
        super().__init__([keras.Input((6, 6, 3)), *stack], **options)
        self.last = next(layer for layer in stack if layer.name == "conv3")

    def get_config(self):
        return {}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


@keras.saving.register_keras_serializable("tests")
class Wrapper(keras.Model):
    def __init__(self, stack=None, **options):
        super().__init__(**options)
        self.body = sequential(stack or deep_stack())

    def call(self, x, training=False):
        return 2 * self.body(x, training=training)

    def get_config(self):
        return {}

    @classmethod
    def from_config(cls, config):
        return cls()


def compiled(model):
    model.compile("adam", LOSS)
    return model


def redundant(model, **options):
    return [call.name for call in Prunable(model, **options).redundant]


def convolutions(model):
    return [name.rpartition("/")[2] for name in width_spec(model)["widths"]][:-1]


@pytest.mark.parametrize(
    "name, size, expected",
    [
        ("vgg11", 32, ["stage4_conv2", "stage5_conv1", "stage5_conv2"]),
        ("vgg13", 32, ["stage4_conv2", "stage5_conv1", "stage5_conv2"]),
        ("vgg11", 64, ["stage5_conv2"]),
        ("vgg13", 224, []),
        ("vgg11", None, []),
        ("resnet20", 8, []),
    ],
)
def test_what_is_spare_depends_on_the_image_size(name, size, expected):
    assert redundant(build_model(name, (size, size, 3))) == expected


def test_layers_that_must_stay():
    assert redundant(functional(deep_stack())) == ["conv2", "conv3"]
    assert redundant(functional(deep_stack()), exclude=["conv3"]) == ["conv2"]
    assert not redundant(functional(deep_stack(), (6, 60, 3)))
    assert not redundant(functional(deep_stack()[:-2]))
    assert not redundant(functional([x for x in deep_stack() if "norm" not in x.name]))
    assert not redundant(functional([*deep_stack()[:-2], layers.UpSampling2D(), layers.Flatten()]))
    frozen = functional(deep_stack())
    frozen.get_layer("conv2").trainable = False
    assert redundant(frozen) == ["conv3"]


@pytest.mark.parametrize("target, count", [(0.95, 0), (0.65, 1), (0.3, 2)])
@pytest.mark.parametrize("activation", [None, "relu"])
def test_plans_meet_the_target_and_fading_makes_them_exact(target, count, activation):
    model, rng = functional(deep_stack(activation)), np.random.default_rng(0)
    model.set_weights([w + rng.uniform(0, 0.05, w.shape) for w in model.get_weights()])
    graph = Prunable(model)
    macs = target * Cost.of(graph).macs
    budget = Search(graph, MACS, 4, choose_skips(graph, MACS, macs))
    plan = budget.choose(Scores(rng.random(graph.size), {}), macs, macs, Plan())
    assert len(plan.skips) == 2 * count and Plan.from_json(graph, plan.to_json(graph)) == plan

    assert not (switches := Switches(graph)).are_off(plan)
    silence(switches, plan)
    assert switches.are_off(plan)
    pruned = smaller_copy(model, lambda _: plan)
    for form in (pruned, fold_batch_norm(pruned)):
        np.testing.assert_allclose(form(X), model(X), rtol=1e-4, atol=1e-4)
    assert 0.85 * macs < analyze(pruned).flops / 2 <= macs


def test_a_channel_that_is_dead_at_one_end_of_a_skipped_layer_stays():
    model = functional(deep_stack())
    zero(model.get_layer("conv1"), outputs=[0])
    graph = Prunable(model)
    plan = Plan().skipping(graph, graph.redundant)
    assert dead_plan(graph, 1e-4, 1, plan) == plan


@pytest.mark.parametrize(
    "make",
    [
        functional,
        Stack,
        *(pytest.param(make, marks=pytest.mark.slow) for make in (sequential, nested)),
        pytest.param(Wrapper, marks=[pytest.mark.slow, pytest.mark.tensorflow]),
    ],
)
def test_training_saving_and_going_back(make, tmp_path):
    model = compiled(make(deep_stack()))
    model(X)
    dense = model.get_weights()
    callback = PruneTrainCallback(target_flops=0.3)
    logs = model.fit(X, Y, 8, 8, 0, [callback]).history
    assert convolutions(model) == ["conv0", "conv1"]
    assert 0.2 < logs["flops_ratio"][-1] <= 0.3 and logs["loss"][-1] < logs["loss"][0] / 2
    assert len(callback.run_log["rebuilds"][0]["removed_layers"]) == 2
    assert len(model.non_trainable_weights) == 4
    assert not isinstance(getattr(model, "last", None), layers.Conv2D)

    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    assert_exports(model, tmp_path / "served", X, model(X), atol=1e-5)
    for outputs in (
        keras.models.load_model(tmp_path / "model.keras")(X),
        load_weights(make(deep_stack()), tmp_path / "model.weights.h5")(X),
    ):
        np.testing.assert_allclose(outputs, model(X), atol=1e-5)
    stored = sum(path.stat().st_size for path in (tmp_path / "served/variables").glob("*.data*"))
    assert stored < sum(weight.nbytes for weight in dense)

    small = model.get_weights()
    with pytest.warns(UserWarning, match="larger"):
        model.set_weights(dense)
    assert convolutions(model) == ["conv0", "conv1", "conv2", "conv3"]
    assert np.isfinite(model.train_on_batch(X, Y))
    model.set_weights(small)
    assert_same_weights(model.get_weights(), small)


def test_weights_without_a_record_and_other_models_on_the_same_layers(tmp_path):
    model = compiled(sequential(deep_stack()))
    features = keras.Model(model.inputs[0], model.layers[-3].output)
    restacked = sequential(model.layers[:-2])
    model.fit(X, Y, 8, 2, 0, [PruneTrainCallback(target_flops=0.2)])
    head = model.layers[-2:]
    for handle in (features, restacked):
        np.testing.assert_allclose(head[1](head[0](handle(X))), model(X), atol=1e-5)

    stock = keras.Sequential.from_config(model.get_config())
    stock.build((None, 6, 6, 3))
    stock.set_weights(model.get_weights())
    stock.save_weights(path := tmp_path / "stock.weights.h5")
    np.testing.assert_allclose(load_weights(sequential(deep_stack()), path)(X), model(X), atol=1e-5)


@pytest.mark.slow
def test_a_trained_network_keeps_its_layers():
    model = compiled(sequential(deep_stack()))
    model.fit(X, Y, verbose=0)
    logs = model.fit(X, Y, 8, 2, 0, [PruneTrainCallback(target_flops=0.3)]).history
    assert logs["flops_ratio"][-1] <= 0.3 and len(convolutions(model)) == 4


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"interval": 1}, {"interval": 1, "prune_epoch": 5}])
@pytest.mark.tensorflow
def test_a_run_resumes_within_the_fade(options, tmp_path):
    def train(folder, *callbacks):
        keras.utils.set_random_seed(0)
        model = compiled(functional(deep_stack()))
        arguments = {"checkpoint_dir": folder, "callbacks": callbacks, "verbose": 0, **options}
        fit(model, batches(X, Y), epochs=6, batch_size=8, target_flops=0.2, **arguments)
        return model

    def interrupt(epoch, logs):
        if epoch == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "cut", keras.callbacks.LambdaCallback(on_epoch_begin=interrupt))
    resumed, whole = train(tmp_path / "cut"), train(tmp_path / "whole")
    assert convolutions(resumed) == ["conv0", "conv1"]
    assert_same_weights(resumed.get_weights(), whole.get_weights(), atol=1e-5)


def test_a_width_spec_has_the_skipped_layers():
    spec = width_spec(build_model("vgg11"))
    spec["widths"] = {name: 10 if name == "logits" else 16 for name in spec["widths"]}
    del spec["widths"]["stage4_conv2"], spec["widths"]["stage5_conv1"]
    spec["removed_branches"] = dict.fromkeys(["stage4_conv2", "stage4_conv2_norm", "stage5_conv1"])
    assert width_spec(build_model("vgg11", widths=json.loads(json.dumps(spec)))) == spec
    spec["removed_branches"]["stage4_conv1"] = None
    with pytest.raises(ValueError, match="stage4_conv1"):
        build_model("vgg11", widths=spec)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["float32", "mixed_bfloat16"])
def test_on_two_replicas(policy, mirrored):
    with mirrored.scope():
        stack = deep_stack("relu")
        for layer in stack[:-1]:
            layer.dtype_policy = policy
        model = compiled(sequential(stack))
        logs = model.fit(
            X, Y, 8, epochs=8, verbose=0, shuffle=False, callbacks=[PruneTrainCallback()]
        ).history
    assert len(convolutions(model)) == 3 and logs["loss"][-1] < logs["loss"][0] / 2
    assert model.get_layer("conv3").dtype_policy.name == policy
