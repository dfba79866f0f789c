"""TensorFlow's part of the names in `backends`."""

from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.batches.source import DataSource
from keras_prunetrain.backends.tensorflow.devices import gpus, take_peak_memory
from keras_prunetrain.backends.tensorflow.distribution import (
    gather,
    local_replicas,
    mean_over_replicas,
    sum_over_workers,
    worker_count,
    worker_index,
)
from keras_prunetrain.backends.tensorflow.evaluation import Evaluation
from keras_prunetrain.backends.tensorflow.features import SplitModel, forward_kernels, scorer
from keras_prunetrain.backends.tensorflow.inference import try_out
from keras_prunetrain.backends.tensorflow.kernels import fast_kernels, workspace
from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import (
    depthwise_forms,
    plain_grouped_convolutions,
)
from keras_prunetrain.backends.tensorflow.output_check import OutputCheck
from keras_prunetrain.backends.tensorflow.private.autotuning import (
    release_aside,
    untuned,
    untuned_replicas,
)
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.backends.tensorflow.private.storage import FUNCTIONS, Storage, sharing_kernels
from keras_prunetrain.backends.tensorflow.stepper import Stepper, loop_functions
from keras_prunetrain.backends.tensorflow.tracing import building, pieces, probe
from keras_prunetrain.graph.tracing.tracers import TRACERS, CodeTracer

TRACERS["tensorflow"] = CodeTracer(
    building.build, pieces.node_pieces, pieces.model_pieces, probe.first_departure
)
