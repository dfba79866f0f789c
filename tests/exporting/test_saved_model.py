import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.saved_model import write_saved_model
from tests.budgets import X, network, weight_bytes


def test_kernels_of_convolutions_are_constants_and_are_stored_once(tmp_path):
    model = network()
    write_saved_model(model, tmp_path, X.shape[1:], ["a", "b", "c"])
    served = tf.saved_model.load(tmp_path)
    np.testing.assert_allclose(served.serve(X[:1]), model(X[:1]), atol=1e-5)
    assert {len(v.shape) for v in served.signatures["serving_default"].variables} == {1, 2}
    assert sum(x.stat().st_size for x in tmp_path.rglob("*") if x.is_file()) < 1.5 * weight_bytes(
        model
    )
