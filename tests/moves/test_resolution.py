"""A pretrained classifier may shrink its images itself."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, build_model, load_weights, width_spec
from keras_prunetrain.graph.stem import find_stem
from keras_prunetrain.moves.resolution import smaller_sizes
from keras_prunetrain.redundancy.cutting import Redundancy
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.layers import scaled_images
from tests.helpers import LOSS, assert_exports
from tests.pretrained import as_trained, body_layers, classifier, smooth_images

X, Y = smooth_images(48)


@pytest.fixture
def lenient(monkeypatch):
    """These random networks drift by about the limit, more or less with each backend's weights."""
    monkeypatch.setattr("keras_prunetrain.moves.resolution.FEATURE_DRIFT", 0.3)


def sequential():
    body, head = body_layers(), [layers.GlobalAveragePooling2D(name="pool"), layers.Dense(3)]
    model = keras.Sequential([keras.Input((64, 64, 3))])
    for layer in (*body, keras.Sequential(head)):
        model.add(layer)
    as_trained(*body)
    model.compile("adam", LOSS)
    return model


def around_a_base_for_any_size():
    base = keras.Sequential([keras.Input((None, None, 3)), *body_layers()], name="base")
    as_trained(base)
    inputs = keras.Input((64, 64, 3))
    model = keras.Model(inputs, layers.Dense(3)(layers.GlobalAveragePooling2D()(base(inputs))))
    model.compile("adam", LOSS)
    return model


MODELS = {
    "flat": classifier,
    "nested": lambda: classifier(nested=True),
    "sequential": sequential,
}


def train(model, x=X, y=Y, **options):
    callback = PruneTrainCallback(**{"target_flops": 0.2, **options})
    return model.fit(x, y, 12, callbacks=[callback], verbose=0).history["flops_ratio"][-1]


def resolution(model):
    return width_spec(model).get("resolution")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("lenient")
def test_it_takes_the_same_images_and_comes_back_from_its_files(name, tmp_path):
    model = MODELS[name]()
    body = model.get_layer("base") if name == "nested" else model
    handle = keras.Model(body.inputs[0], body.get_layer("last").output)
    names, flops = {x.name for x in body.layers}, analyze(model, data=X).flops
    first, dense = model.get_weights(), model(X)

    ratio = train(model)
    assert resolution(model) == [32, 32] and ratio <= 0.2
    assert analyze(model, data=X).flops == pytest.approx(ratio * flops)
    assert {x.name for x in body.layers} == names | {"pad_resizing"}
    later = keras.Model(body.inputs[0], body.get_layer("last").output)
    assert handle(X).shape[1:3] == (1, 1) and np.array_equal(later(X), handle(X))
    assert handle.output.shape[1] == 1

    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    for other in (loaded, load_weights(MODELS[name](), tmp_path / "model.weights.h5")):
        np.testing.assert_allclose(other(X), model(X), atol=1e-5)
    if name == "nested":
        assert_exports(model, tmp_path / "export", X, model(X))
    with pytest.warns(UserWarning, match="larger network"):
        model.set_weights(first)
    assert resolution(model) is None and np.array_equal(model(X), dense)


@pytest.mark.usefixtures("lenient")
def test_earlier_weights_bring_their_resolution_back_even_at_the_same_widths(tmp_path):
    model = classifier()
    first, dense = model.get_weights(), model(X)
    model.save_weights(tmp_path / "first.weights.h5")
    assert train(model, target_flops=0.26) == pytest.approx(0.25, abs=0.01)
    last, pruned = model.get_weights(), model(X)
    model.set_weights([np.copy(array) for array in last])
    assert resolution(model) == [32, 32]
    for load, old in (
        (model.set_weights, first),
        (model.load_weights, tmp_path / "first.weights.h5"),
    ):
        load(old)
        assert np.array_equal(model(X), dense)
        assert model.evaluate(X, Y, verbose=0) == pytest.approx(float(LOSS(Y, dense)), rel=1e-3)
        model.set_weights(last)
        assert np.array_equal(model(X), pruned)
        assert model.evaluate(X, Y, verbose=0) == pytest.approx(float(LOSS(Y, pruned)), rel=1e-3)


@pytest.mark.usefixtures("lenient")
def test_a_model_for_any_size_scales_every_size_alike(tmp_path):
    model = classifier(size=None)
    first, dense = model.get_weights(), model(X)
    handle = keras.Model(model.input, model.get_layer("last").output)
    flops, ratio = analyze(model, data=X).flops, train(model)
    assert ratio <= 0.2 and analyze(model, data=X).flops == pytest.approx(ratio * flops)
    later = keras.Model(model.input, model.get_layer("last").output)
    assert handle(X).shape[1:3] == (1, 1) and np.array_equal(later(X), handle(X))
    assert handle.output.shape[1] is None
    maps = keras.Model(model.input, model.get_layer("stem").output)
    assert maps(np.ones((1, 64, 512, 3), "float32")).shape[1:3] == (8, 64)
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    for other in (loaded, load_weights(classifier(size=None), tmp_path / "model.keras")):
        np.testing.assert_allclose(other(X[:, :51]), model(X[:, :51]), atol=1e-5)
    with pytest.warns(UserWarning, match="larger network"):
        model.set_weights(first)
    assert np.array_equal(model(X), dense)


def test_a_ratio_gives_what_bilinear_resizing_does(tmp_path):
    images = keras.Input((None, None, 3))
    model = keras.Model(images, layers.Identity()(scaled_images(5, 7, "channels_last", images)))
    x = np.random.default_rng(0).random((2, 28, 43, 3), "float32")
    assert analyze(model, data=x).flops == 2 * (4 * 6) * (7 * 7 * 3) * (5 * 5 * 3)
    expected = keras.ops.image.resize(x[:, :, :42], (20, 30))
    model.save(tmp_path / "model.keras")
    assert_exports(
        keras.models.load_model(tmp_path / "model.keras"), tmp_path / "export", x, expected
    )


@pytest.mark.usefixtures("lenient")
def test_a_base_for_any_size_stays_one(tmp_path):
    train(model := around_a_base_for_any_size())
    larger = np.ones((1, 256, 256, 3), "float32")
    assert resolution(model) == [32, 32] and model.get_layer("base")(larger).shape[1] == 8
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    for other in (loaded, load_weights(around_a_base_for_any_size(), tmp_path / "model.keras")):
        np.testing.assert_allclose(other(X), model(X), atol=1e-5)


@pytest.mark.parametrize("head", ["new", "trained"])
def test_images_keep_their_size_if_a_label_is_in_a_fine_texture(head, capsys):
    """Only one class has it, and the features as a whole hardly notice."""
    x, y = smooth_images(192)
    x[y == 2] = x[y == 1] + 0.4 * (np.indices((64, 64)).sum(0) % 2 - 0.5)[..., None]
    model = classifier()
    if head == "trained":
        train(model, x, y, target_flops=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keras_prunetrain.moves.resolution.FEATURE_DRIFT", np.inf)
        assert train(model, x, y) <= 0.2 and resolution(model) is None
    assert "at 32x32 the held-out loss rises" in capsys.readouterr().out


def test_images_with_fine_detail_keep_their_size():
    noise = np.random.default_rng(0).normal(size=X.shape).astype("float32")
    assert train(model := classifier(), noise) <= 0.2 and resolution(model) is None


def test_the_smallest_size_is_tried_first_and_none_under_the_budget():
    assert list(smaller_sizes((224, 336), 0.47)) == [(160, 256), (192, 288)]
    assert next(smaller_sizes((224, 336), 0.2)) == (128, 192)
    assert not list(smaller_sizes((96, 96), 0.47))


@pytest.mark.parametrize("why", ["flatten", "maps", "handle"])
def test_the_resolution_stays_where_the_size_of_a_map_matters(why):
    base = keras.Sequential([keras.Input((64, 64, 3)), *body_layers()])
    as_trained(base)
    maps, y = base.outputs[0], Y
    other = keras.Model(base.inputs[0], layers.Flatten()(maps)) if why == "handle" else None
    if why == "maps":
        y = np.broadcast_to(Y[:, None, None], (48, 2, 2))
    else:
        maps = (layers.Flatten if why == "flatten" else layers.GlobalAveragePooling2D)()(maps)
    (model := keras.Model(base.inputs[0], layers.Dense(3)(maps))).compile("adam", LOSS)
    train(model, y=y)
    assert resolution(model) is None
    assert other is None or other(X).shape[1] == 4 * model.get_layer("last").filters


def test_a_width_that_equals_a_side_stays_and_the_spec_has_the_resolution():
    model = build_model("resnet20", (64, 64, 3))
    graph = (owner := Architecture.own(model)).graph()
    owner.resize(graph, find_stem(graph.flat), (32, 32))
    rebuilt = build_model("resnet20", (64, 64, 3), widths=width_spec(model))
    rebuilt.set_weights(list(model.get_weights()))
    np.testing.assert_allclose(rebuilt(X[:2]), model(X[:2]), atol=1e-5)
    assert analyze(rebuilt).flops == analyze(build_model("resnet20")).flops


@pytest.mark.parametrize("harm_of_size, expected", [(0.0, [32, 32]), (0.5, None)])
def test_a_harmful_cut_competes_with_smaller_images(harm_of_size, expected, monkeypatch):
    model, loss = classifier(), Redundancy._loss

    def with_harms(self, plan, values):
        is_small = resolution(model) is not None
        return loss(self, plan, values) + (harm_of_size if is_small else 0.8 * bool(plan))

    monkeypatch.setattr("keras_prunetrain.moves.resolution.FEATURE_DRIFT", -1)
    monkeypatch.setattr(Redundancy, "_loss", with_harms)
    assert train(model) <= 0.2 and resolution(model) == expected
    assert np.mean(np.argmax(model(X), 1) == Y) > 0.9
