import gc
import os
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import keras  # noqa: E402
import pytest  # noqa: E402

ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
# The files that run with `KERAS_BACKEND=jax` too.
SHARED = {
    *("test_optimizers", "test_catalog", "test_budget", "test_policies", "test_weights"),
    *("test_handles", "test_random_graphs", "test_resolution", "test_skipping", "test_callback"),
    *("test_monitors", "test_several_fits", "test_user_actions", "test_warm_start"),
    *("test_budgets", "test_max_drop", "test_preview"),
    *("test_sample", "test_head_checks", "test_awkward_data"),
    *("test_copies", "test_order", "test_prune_to_a_budget", "test_redundant_cut"),
    "test_keras_features",
}

# Before the backend starts, so that tests can use two devices.
if ON_TENSORFLOW:
    import tensorflow as tf

    tf.config.set_visible_devices([], "GPU")
    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
    )
else:
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    # Compiling takes far longer than these tests' steps.
    jax.config.update("jax_disable_most_optimizations", True)
# Each rebuild collects garbage; this spares it the backend's own million objects.
gc.freeze()


def pytest_ignore_collect(collection_path: Path):
    if collection_path.name in ("cli", "data") and not ON_TENSORFLOW:
        return True
    is_for_jax = collection_path.parent.name == "jax"
    if collection_path.name.startswith("test_") and collection_path.stem not in SHARED:
        return is_for_jax == ON_TENSORFLOW or None


def pytest_runtest_setup(item):
    if item.get_closest_marker("tensorflow") and not ON_TENSORFLOW:
        pytest.skip("It needs TensorFlow.")


@pytest.fixture(autouse=True)
def fresh_keras():
    keras.config.set_dtype_policy("float32")
    keras.utils.set_random_seed(0)


@pytest.fixture(scope="session")
def mirrored():
    """Two replicas. On JAX, `fit` must be in its scope too."""
    if ON_TENSORFLOW:
        return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    return keras.distribution.DataParallel()
