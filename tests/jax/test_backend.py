"""What works on JAX, what is refused, and what passes between the backends."""

import importlib.util
import os
import re
import sys

import keras
import numpy as np
import pytest
from keras import layers
from PIL import Image

from keras_prunetrain import PruneTrainCallback, analyze, fit, prune, register_rule
from tests.helpers import LOSS, ROOT, chain, finish, images, kill, start
from tests.jax import both

X, Y = images(32)
# A Python that has TensorFlow.
OTHER = os.environ.get(
    "PRUNETRAIN_TENSORFLOW_PYTHON", importlib.util.find_spec("tensorflow") and sys.executable
)


def test_the_readmes_example_runs_without_tensorflow(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    check = "assert model.layers[0].filters == 32 and not sys.modules['tensorflow']"
    finish(start("-c", f"import sys; sys.modules['tensorflow'] = None\n{code}{check}"))


@pytest.mark.skipif(not OTHER, reason="Set PRUNETRAIN_TENSORFLOW_PYTHON.")
def test_both_backends_train_alike_and_read_each_others_files(tmp_path):
    ours, theirs = tmp_path / "jax", tmp_path / "tensorflow"
    both.store(ours)
    env = {"KERAS_BACKEND": "tensorflow"}
    finish(start("-m", "tests.jax.both", ours, theirs, env=env, python=OTHER))
    both.compare(theirs)
    for path in ours.glob("*.npy"):
        np.testing.assert_allclose(np.load(path), np.load(theirs / path.name), atol=2e-3)


def with_own_layer(layer):
    stack = [layers.Conv2D(32, 3, name="a"), layer, layers.Conv2D(32, 3, name="b")]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack, layers.Flatten(), layers.Dense(3)])
    model.compile("sgd", LOSS)
    return model


def test_a_layer_of_the_users_keeps_its_channels_unless_it_has_a_rule():
    class Double(keras.Layer):
        def call(self, x):
            return 2 * x

    model = with_own_layer(Double())
    assert "only Keras's TensorFlow backend can look into" in analyze(model).protected["a"]
    model.fit(X, Y, 4, callbacks=[PruneTrainCallback(target_flops=0.7)], verbose=0)
    assert model.get_layer("a").filters == 32 > model.get_layer("b").filters
    register_rule(Double, like=layers.ReLU)
    assert prune(kill(with_own_layer(Double()), range(8))).get_layer("a").filters == 24


def test_what_is_tensorflows_says_so_before_any_step(monkeypatch):
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.head = layers.Dense(3)

        def call(self, x):
            return self.head(x[:, 0, 0])

    own, stock = Net(), chain()
    own.compile("sgd", LOSS)
    monkeypatch.setattr("jax.process_count", lambda: 2)
    for subject, use in (
        ("`call` of its own", lambda: own.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)),
        ("`call` of its own", lambda: analyze(own, data=X)),
        ("`call` of its own", lambda: prune(own)),
        ("keras_prunetrain.fit", lambda: fit(stock, lambda size: None)),
        ("several workers", lambda: stock.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)),
    ):
        with pytest.raises(RuntimeError, match=f"{subject}.* needs Keras's TensorFlow backend"):
            use()
    assert int(own.optimizer.iterations) == int(stock.optimizer.iterations) == 0


def test_the_command_says_that_it_needs_tensorflow():
    script = (
        "import sys; sys.modules['tensorflow'] = None; "
        "from prunetrain_command.main import main; sys.exit(main())"
    )
    output = finish(start("-c", script), code=1)
    assert "needs TensorFlow" in output and "Traceback" not in output


def test_model_parallel_is_refused():
    mesh = keras.distribution.DeviceMesh((1, 2), ["batch", "model"])
    layouts = keras.distribution.LayoutMap(mesh)
    with keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch").scope():
        model = chain()
        with pytest.raises(ValueError, match="Use DataParallel"):
            model.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)


@pytest.mark.slow
def test_the_gpu_benchmark_runs_shortened(tmp_path):
    random = np.random.default_rng(0)
    for index in range(96):
        path = tmp_path / ("train" if index < 64 else "test") / str(index % 2) / f"{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(256, size=(8, 8, 3), dtype="uint8")).save(path)
    flags = f"--dataset={tmp_path} --output_dir={tmp_path / 'out'} --short --networks=resnet20"
    finish(start("apps/benchmark_gpu.py", *flags.split(), "--step_network=resnet20"))
    text = (tmp_path / "out" / "results.md").read_text(encoding="utf-8")
    assert re.search(r"\| resnet20 \| PruneTrain \| [\d.]+ \| 0\.3", text) and "ms at 0.4" in text
