import keras
import pytest

from keras_prunetrain import GroupLasso, PruneTrainCallback
from tests.helpers import answer, chain, finish, images, start

X, Y = images(8)


@pytest.mark.slow
def test_pytorchs_backend_is_refused():
    script = "import keras; keras.backend.backend = lambda: 'torch'; import keras_prunetrain"
    assert "tensorflow or jax before Keras is imported" in finish(start("-c", script), code=1)


def test_a_missing_private_attribute_is_named():
    model = chain()
    del vars(model.optimizer)["_distribution_strategy"]
    with pytest.raises(RuntimeError, match="lacks SGD._distribution_strategy.*pip install"):
        model.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)
    assert int(model.optimizer.iterations) == 0


@pytest.mark.slow
def test_a_missing_private_function_is_named():
    script = (
        "import keras.src.ops.function as f; del f.map_graph; "
        "from keras_prunetrain import PruneTrainCallback"
    )
    assert "lacks a part of keras.src.ops.function" in finish(start("-c", script), code=1)


@pytest.mark.parametrize(
    "imports",
    ["keras_prunetrain, keras", pytest.param("keras, keras_prunetrain", marks=pytest.mark.slow)],
)
def test_a_saved_group_lasso_loads_after_a_plain_import(imports, tmp_path):
    layer = keras.layers.Dense(3, kernel_regularizer=GroupLasso(0.25))
    keras.Sequential([keras.Input((4,)), layer]).save(tmp_path / "model.keras")
    script = (
        f"import sys, {imports}; "
        "layer = keras.models.load_model(sys.argv[1]).layers[0]; "
        "print('answer:', layer.kernel_regularizer.coefficient)"
    )
    assert answer(finish(start("-c", script, tmp_path / "model.keras"))) == "0.25"
