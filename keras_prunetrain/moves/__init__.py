"""Moves: what a run with a budget does to a model besides scoring and fading. One file each.

The engine calls them in the order of this list.
"""

from keras_prunetrain.moves.base import Move
from keras_prunetrain.moves.baseline import Baseline
from keras_prunetrain.moves.front import FrozenFront
from keras_prunetrain.moves.head import FittedHead
from keras_prunetrain.moves.max_drop import MaxDrop
from keras_prunetrain.moves.measured_limits import MeasuredLimits
from keras_prunetrain.moves.momenta import FasterStatistics
from keras_prunetrain.moves.own_statistics import OwnStatistics
from keras_prunetrain.moves.redundant_cut import RedundantCut
from keras_prunetrain.moves.resolution import SmallerImages

MOVES: list[type[Move]] = [
    MeasuredLimits,
    Baseline,
    OwnStatistics,
    SmallerImages,
    FittedHead,
    FasterStatistics,
    RedundantCut,
    FrozenFront,
    MaxDrop,
]
