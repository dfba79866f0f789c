"""What the rest of the package asks of Keras's backend. Only the present one's is imported.

The modules beside this file serve both.
"""

from typing import TYPE_CHECKING

import keras

from keras_prunetrain.backends.faded_norms import as_silenced
from keras_prunetrain.backends.fading import silence
from keras_prunetrain.backends.features import features_at, model_losses, moments_at
from keras_prunetrain.backends.group_lasso import GroupLasso
from keras_prunetrain.backends.inference import (
    compare_speed,
    median_seconds,
    model_speeds,
    prediction,
)
from keras_prunetrain.backends.lookahead import SPARE_BATCHES
from keras_prunetrain.backends.mismatch import Mismatch
from keras_prunetrain.backends.penalty import Calibration, Penalty
from keras_prunetrain.backends.primitives import stateless
from keras_prunetrain.backends.probing import outputs_and_rows, prober

if TYPE_CHECKING or keras.backend.backend() == "tensorflow":
    from keras_prunetrain.backends.tensorflow.interface import *
else:
    from keras_prunetrain.backends.jax.interface import *
