"""Functions that were traced before a rebuild never answer with old weights."""

import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback
from tests.helpers import chain, images

X, Y = images(32)


def test_they_follow_the_model_or_raise():
    model, other = chain(), chain()
    plain = tf.function(lambda x: model(x))
    functions = [plain, tf.function(lambda x: plain(x)), tf.function(model, jit_compile=True)]
    unrelated, concrete = tf.function(lambda x: other(x)), plain.get_concrete_function(X)
    mapped = tf.data.Dataset.from_tensors(X).map(model)
    for function in (*functions, unrelated):
        function(X)
    dense = model.get_weights()
    model.fit(X, Y, batch_size=8, callbacks=[PruneTrainCallback(verbose=False)], verbose=0)

    for function in functions:
        np.testing.assert_allclose(function(X), model(X), atol=1e-5)
    with pytest.raises(RuntimeError, match="traced before its model was pruned"):
        concrete(X)
    with pytest.raises(tf.errors.OpError):
        mapped.get_single_element()
    unrelated(X)
    assert unrelated.experimental_get_tracing_count() == 1

    with pytest.warns(UserWarning, match="again the larger network"):
        model.set_weights(dense)
    np.testing.assert_allclose(plain(X), model(X), atol=1e-5)
