"""The ways in which a model leaves a process and comes back.

Each takes the model, a function that makes its dense definition, and an empty folder.
"""

import copy
import functools
import pickle

import keras
import numpy as np

from keras_prunetrain import load_weights


def keras_file(model, make, folder):
    model.save(folder / "model.keras")
    return keras.models.load_model(folder / "model.keras")


def legacy_file(model, make, folder):
    model.save(folder / "model.h5")
    return keras.models.load_model(folder / "model.h5", compile=False)


def weights_file(model, make, folder):
    model.save_weights(folder / "model.weights.h5")
    return load_weights(make(), folder / "model.weights.h5")


def pickled(model, make, folder):
    return pickle.loads(pickle.dumps(model))


def deep_copy(model, make, folder):
    return copy.deepcopy(model)


def stock_load_weights(model, make, folder):
    model.save_weights(folder / "model.weights.h5")
    (fresh := make()).load_weights(folder / "model.weights.h5")
    return fresh


def sharded_weights(model, make, folder):
    largest = max(np.prod(weight.shape) for weight in model.weights) * 4 / 2**30
    model.save_weights(folder / "model.weights.json", max_shard_size=4 * largest)
    (fresh := make()).load_weights(folder / "model.weights.json")
    return fresh


def _with_weights(other, model):
    other.set_weights(model.get_weights())
    return other


def config(model, make, folder):
    return _with_weights(type(model).from_config(model.get_config()), model)


def json_text(model, make, folder):
    return _with_weights(keras.models.model_from_json(model.to_json()), model)


def clone(model, make, folder):
    return _with_weights(keras.models.clone_model(model), model)


def preset(model, make, folder):
    model.save_to_preset(str(folder))
    return type(model).from_preset(str(folder))


FILES = (keras_file, legacy_file, weights_file, pickled, deep_copy)
ALL = (*FILES, stock_load_weights, sharded_weights, config, json_text, clone)


def assert_same(outputs, expected):
    for a, b in zip(keras.tree.flatten(outputs), keras.tree.flatten(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4, rtol=1e-4)


def assert_comes_back(model, make, outputs, folder, ways=ALL, dense=None):
    """By each way that `dense()` survives, with the class and the `outputs` that it has there.

    Returns the models that came back, by the way's name.
    """

    def travel(traveller, expected, way, name):
        (place := folder / f"{name}_{way.__name__}").mkdir()
        back = way(traveller, make, place)
        assert_same(outputs(back), expected)
        assert type(back) is type(traveller)
        return back

    returned, expected, whole = {}, outputs(model), functools.cache(dense or make)
    for way in ways:
        try:
            returned[way.__name__] = travel(model, expected, way, "pruned")
        except Exception as error:
            try:
                travel(whole(), outputs(whole()), way, "dense")
            except Exception:
                continue
            error.add_note(f"The dense model survives `{way.__name__}`.")
            raise
    assert_same(outputs(model), expected)
    return returned
