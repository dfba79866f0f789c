"""keras-hub's tasks and backbones come back whole, and work with every public function."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, analyze, export_model, preview, prune
from keras_prunetrain.data.bundled import read_sample
from keras_prunetrain.exporting.runtimes import open_file
from tests.helpers import finish, start
from tests.pretrained import as_trained
from tests.saving import ways_out
from tests.saving.ways_out import assert_comes_back, assert_same
from tests.zoo import uses

hub = pytest.importorskip("keras_hub")
pytestmark = pytest.mark.cv

PIXELS = np.random.default_rng(0).uniform(0, 255, (32, 20, 20, 3)).astype("float32")
TEXTS = np.array(["the quick fox", "a slow dog", "the dog", "a quick slow fox"] * 8, object)
LABELS = np.arange(32) % 2
TOKENS = np.random.default_rng(0).integers(1, 50, (32, 8), "int32")


def resnet():
    backbone = hub.models.ResNetBackbone([64], [3], [64, 32], [1, 1], [1, 2], "basic_block")
    converter = hub.layers.ResNetImageConverter(image_size=(16, 16), scale=1 / 255)
    preprocessor = hub.models.ResNetImageClassifierPreprocessor(converter)
    return hub.models.ResNetImageClassifier(backbone, 2, preprocessor=preprocessor)


def vit():
    backbone = hub.models.ViTBackbone((8, 8, 3), 2, 2, 4, 32, 64)
    converter = hub.layers.ViTImageConverter(image_size=(8, 8), scale=1 / 255)
    preprocessor = hub.models.ViTImageClassifierPreprocessor(converter)
    return hub.models.ViTImageClassifier(backbone, 2, preprocessor=preprocessor)


def bert():
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(set(" ".join(TEXTS).split()))]
    backbone = hub.models.BertBackbone(len(words), 2, 4, 32, 128, max_sequence_length=8)
    preprocessor = hub.models.BertTextClassifierPreprocessor(hub.models.BertTokenizer(words), 8)
    return hub.models.BertTextClassifier(backbone, 2, preprocessor=preprocessor)


@pytest.mark.parametrize(
    "make",
    [resnet, *(pytest.param(make, marks=pytest.mark.slow) for make in (vit, bert))],
)
def test_a_task_and_its_backbone(make, tmp_path, monkeypatch):
    uses.use_fast_clock(monkeypatch)
    task, x, callback = make(), tf.constant(TEXTS if make is bert else PIXELS), PruneTrainCallback()
    logs = task.fit(x, LABELS, batch_size=4, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5
    uses.assert_is_described(task, callback, tmp_path)

    def answers(model):
        assert type(model.backbone) is type(task.backbone)
        return model(model.preprocessor(x))

    ways = (*ways_out.FILES, ways_out.stock_load_weights, ways_out.preset)
    assert {"keras_file", "preset"} <= set(assert_comes_back(task, make, answers, tmp_path, ways))

    inputs, folder = task.preprocessor(x), tmp_path / "backbone"
    folder.mkdir()
    returned = assert_comes_back(
        task.backbone, lambda: make().backbone, lambda m: m(inputs), folder, ways
    )
    assert {"keras_file", "preset"} <= set(returned)

    task.export(tmp_path / "export", verbose=False)
    served = tf.saved_model.load(tmp_path / "export")
    typed = keras.tree.map_structure(lambda x, spec: tf.cast(x, spec.dtype), inputs, task.input)
    assert_same(served.serve(typed), task(inputs))

    uses.assert_is_copied(task, typed, tmp_path)
    uses.assert_meets_further_budgets(task, (x, LABELS), tmp_path)


def test_text_is_as_long_as_the_model_says():
    task = bert()
    task.preprocessor.sequence_length = 6
    for model, length in ((task, 6), (task.backbone, 8)):
        account = analyze(model)
        assert account.input_shapes == ((length,),)
        assert not any("can't be traced" in reason for reason in account.protected.values())


LANGUAGE_MODELS = {
    "GPT2CausalLM": {"num_layers": 2, "num_heads": 4, "max_sequence_length": 8},
    "LlamaCausalLM": {"num_layers": 1, "num_query_heads": 4, "num_key_value_heads": 2},
    "BartSeq2SeqLM": {"num_layers": 1, "num_heads": 4, "max_sequence_length": 8},
}


def language_model(name):
    kind, sizes = getattr(hub.models, name), {"hidden_dim": 32, "intermediate_dim": 128}
    return with_greedy_sampler(kind(kind.backbone_cls(50, **sizes, **LANGUAGE_MODELS[name]), None))


def with_greedy_sampler(model):
    model.compile("adam", sampler="greedy", jit_compile=False)
    return model


def inputs_of(model, count=None):
    return {key: (TOKENS if "ids" in key else TOKENS * 0 + 1)[:count] for key in model.input}


def assert_generates(model):
    """With its cache, it must choose the tokens that a plain call does."""
    x, side = inputs_of(model, 2), "decoder_" if "decoder_token_ids" in model.input else ""
    prompt = {**x, f"{side}padding_mask": np.tile(np.arange(8) < 3, (2, 1))}
    written = model.generate(prompt, stop_token_ids=None)[f"{side}token_ids"]
    logits = model({**x, f"{side}token_ids": written})
    np.testing.assert_array_equal(np.argmax(logits, -1)[:, 2:-1], written[:, 3:])


@pytest.mark.slow
@pytest.mark.parametrize("name", LANGUAGE_MODELS)
def test_a_language_model_goes_on_generating(name, tmp_path, monkeypatch):
    uses.use_fast_clock(monkeypatch)
    model, callback = language_model(name), PruneTrainCallback()
    assert_generates(model)  # From here on, it has a traced function for that.
    logs = model.fit(
        inputs_of(model), TOKENS, batch_size=4, callbacks=[callback], verbose=0
    ).history
    assert logs["flops_ratio"][-1] <= 0.5
    assert_generates(model)
    assert_generates(with_greedy_sampler(ways_out.keras_file(model, None, tmp_path)))
    if name != "GPT2CausalLM":
        return

    for way in (ways_out.weights_file, ways_out.preset):
        assert_generates(with_greedy_sampler(way(model, lambda: language_model(name), tmp_path)))
    copy = prune(model)
    copy.set_weights([-weight for weight in copy.get_weights()])
    assert_generates(copy)  # With its own weights.
    uses.assert_is_described(model, callback, tmp_path)
    uses.assert_is_copied(model, inputs_of(model, 4), tmp_path)
    uses.assert_meets_further_budgets(model, (inputs_of(model), TOKENS), tmp_path)
    assert_generates(model)


IN_A_NEW_PROCESS = """
import keras, keras_hub, keras_prunetrain, numpy as np, tensorflow as tf
x, prepared, expected = np.load("answers.npz").values()
served = tf.saved_model.load("export")
np.testing.assert_allclose(served.serve(prepared), expected, atol=1e-3)
for model in (
    keras.models.load_model("model.keras"), keras_hub.models.ImageClassifier.from_preset("preset")
):
    np.testing.assert_allclose(model.predict(x, verbose=0), expected, atol=1e-3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet18.a1_in1k", "mobilenetv3_small_100.lamb_in1k"])
def test_pretrained_weights_are_fine_tuned_and_shipped(name, tmp_path):
    """On the bundled photos of clothes. It downloads the weights."""
    model = hub.models.ImageClassifier.from_preset(f"hf://timm/{name}", num_classes=10)
    model.preprocessor.image_size = (32, 32)
    split = read_sample().train
    x, y = np.repeat(split.images.array[:272], 3, -1).astype("float32"), split.labels[:272]
    stopping = keras.callbacks.EarlyStopping(patience=1, restore_best_weights=True)
    model.compile(keras.optimizers.Adam(1e-3), metrics=["accuracy"])
    callbacks = [PruneTrainCallback(), stopping]
    arguments = {"batch_size": 16, "epochs": 2, "validation_data": (x[256:], y[256:])}
    logs = model.fit(x[:256], y[:256], callbacks=callbacks, verbose=0, **arguments).history
    prepared = model.preprocessor(x[:8])
    assert model.count_params() == logs["params"][-1] and logs["flops_ratio"][-1] <= 0.5
    assert logs["accuracy"][-1] > 0.3

    model.save(tmp_path / "model.keras")
    model.save_to_preset(str(tmp_path / "preset"))
    model.export(tmp_path / "export", verbose=False)
    np.savez(tmp_path / "answers.npz", x[:8], prepared, model(prepared))
    finish(start("-c", IN_A_NEW_PROCESS, cwd=tmp_path))


def test_a_text_task_is_pruned_and_previewed_from_sentences():
    task, texts = bert(), list(TEXTS) * 8
    smaller = prune(task, round_to=1, target_flops=0.75, data=texts)
    assert smaller.count_params() < task.count_params()
    before, after = (x.predict(list(TEXTS), verbose=0) for x in (task, smaller))
    assert np.square(after - before).mean() < 0.1 * before.var()
    as_trained(task)
    shown = preview(task, [{"target_flops": 0.75}], round_to=1, data=(texts, np.ones(len(texts))))
    assert all(0 <= row.metric <= 1 for row in shown.rows)


@pytest.mark.parametrize("kind", ["litert", "litert_int8", "onnx", "saved_model"])
def test_a_text_task_is_exported_from_sentences(kind, tmp_path):
    task, texts = bert(), list(TEXTS) * 4
    data = texts, [n % 2 for n in range(len(texts))]
    result = export_model(task, tmp_path / "model", kind, data=data, tolerance=0.05)
    tokens = {name: np.asarray(x, "int32") for name, x in task.preprocessor(texts[:1]).items()}
    outputs = open_file(result.path, kind)(tokens)["output_0"]
    np.testing.assert_allclose(outputs, task(tokens), atol=0.05 if "int8" in kind else 1e-5)
