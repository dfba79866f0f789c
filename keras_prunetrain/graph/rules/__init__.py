"""The one table of layer rules. A call that isn't in it, and isn't opened, keeps its channels."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
from keras import layers

from keras_prunetrain.graph.kinds import RULES, has_rule, rule_key
from keras_prunetrain.graph.rules import (
    attention,
    kernels,
    layouts,
    merges,
    norms,
    operations,
    pointwise,
    products,
    sequences,
    shapes,
    slices,
)
from keras_prunetrain.graph.site import NoChannels, Site, Unfollowable

Rule = Callable[[Site], None]


def _ranks(*names: str) -> list[type]:
    return [getattr(layers, name.format(f"{rank}D")) for name in names for rank in (1, 2, 3)]


def _ops(names: str) -> list[str]:
    return [f"ops.{name}" for name in names.split()]


def _tf(names: str) -> list[str]:
    return [f"tf.{name}" for name in names.split()]


def _spectral_normalization(site: Site) -> None:
    """It rescales the wrapped layer's kernel in place, and has a value for each of its columns."""
    wrapper, site.layer = site.layer, site.layer.layer
    if not has_rule(site.layer):
        raise Unfollowable("wraps a layer that has no rule")
    site.channel_axis = 1 if getattr(site.layer, "data_format", None) == "channels_first" else -1
    apply_rule(site)
    kernel = wrapper.kernel
    last = [b.ids for b in site.bindings if b.variable is kernel and b.axis == kernel.ndim - 1]
    for ids in last:
        site.weight(wrapper.vector_u, 1, ids)


_TABLE: list[tuple[Rule, list[Any]]] = [
    (kernels.dense, [layers.Dense]),
    (kernels.convolution, _ranks("Conv{}")),
    (kernels.transposed_convolution, _ranks("Conv{}Transpose")),
    (kernels.depthwise_convolution, [layers.DepthwiseConv1D, layers.DepthwiseConv2D]),
    (kernels.separable_convolution, [layers.SeparableConv1D, layers.SeparableConv2D]),
    (pointwise.activation, [layers.Activation]),
    (pointwise.batch_normalization, [layers.BatchNormalization]),
    (pointwise.dropout, [layers.Dropout, layers.AlphaDropout]),
    (pointwise.elementwise, [layers.ELU, layers.Identity, layers.LeakyReLU, layers.ReLU]),
    (pointwise.elementwise, [layers.GaussianDropout, layers.GaussianNoise]),
    (pointwise.elementwise, _ranks("SpatialDropout{}")),
    (pointwise.elementwise, _ops("Abs Absolute Cast Cos Exp Log Log1p Negative Rsqrt Sin Sqrt")),
    (pointwise.elementwise, _ops("Celu Elu Gelu HardSigmoid HardSilu HardTanh LeakyRelu Mish")),
    (pointwise.elementwise, _ops("LogSigmoid ReLU Relu Relu6 Selu Sigmoid Silu Softplus Softsign")),
    (pointwise.elementwise, _ops("Square StopGradient Tanh")),
    (pointwise.clip, _ops("Clip")),
    (pointwise.normalization, [layers.Normalization]),
    (pointwise.prelu, [layers.PReLU]),
    (pointwise.rescaling, [layers.Rescaling]),
    (pointwise.softmax, [layers.Softmax, *_ops("LogSoftmax Softmax")]),
    (merges.merge, [layers.Add, layers.Average, layers.Multiply, layers.Subtract]),
    (merges.merge, [layers.Maximum, layers.Minimum]),
    (merges.binary_operation, _ops("Add Divide Maximum Minimum Multiply Power Subtract")),
    (merges.binary_operation, _ops("TrueDivide")),
    (merges.concatenate, [layers.Concatenate, *_ops("Concatenate")]),
    (shapes.spatial, _ranks("AveragePooling{}", "GlobalAveragePooling{}")),
    (shapes.spatial, _ranks("MaxPooling{}", "GlobalMaxPooling{}")),
    (shapes.spatial, _ranks("Cropping{}", "UpSampling{}", "ZeroPadding{}")),
    (shapes.spatial, _ranks("AdaptiveAveragePooling{}", "AdaptiveMaxPooling{}")),
    (shapes.spatial, [layers.Resizing]),
    (shapes.expand_dims, _ops("ExpandDims")),
    (shapes.flatten, [layers.Flatten]),
    (slices.get_item, _ops("GetItem")),
    (shapes.permute, [layers.Permute]),
    (shapes.reduction, _ops("Amax Amin Max Mean Min Sum")),
    (shapes.reshape_layer, [layers.Reshape]),
    (shapes.reshape_operation, _ops("Reshape")),
    (shapes.squeeze, _ops("Squeeze")),
    (shapes.transpose, _ops("Transpose")),
    (attention.attention, [layers.GroupQueryAttention, layers.MultiHeadAttention]),
    (norms.group_normalization, [layers.GroupNormalization]),
    (norms.layer_normalization, [layers.LayerNormalization, layers.RMSNormalization]),
    (products.convolution_operation, _ops("Conv")),
    (products.einsum_dense, [layers.EinsumDense]),
    (_spectral_normalization, [layers.SpectralNormalization]),
    (sequences.embedding, [layers.Embedding]),
    (sequences.recurrent, [layers.Bidirectional, *sequences.RECURRENT]),
    # Rules, and not traces, so that the files of these networks load without this package.
    (merges.merge, ["applications.CustomScaleLayer"]),
    (pointwise.elementwise, ["applications.StochasticDepth"]),
    (pointwise.layer_scale, ["applications.LayerScale"]),
    # What traced code is made of.
    (pointwise.elementwise, _tf(" ".join(operations.ELEMENTWISE))),
    (operations.broadcast, _tf(" ".join(operations.BROADCASTS))),
    (operations.along_axes, _tf("Cumprod Cumsum LogSoftmax ReverseV2 Roll Softmax")),
    (operations.broadcast_to, _tf("BroadcastTo")),
    (operations.constant, _tf("Constant")),
    (operations.pad, _tf("MirrorPad Pad PadV2")),
    (operations.reduction, _tf("All Any Max Mean Min Prod Sum")),
    (operations.spatial, _tf("AvgPool AvgPool3D MaxPool MaxPool3D ScaleAndTranslate")),
    (operations.spatial, _tf("ResizeArea ResizeBicubic ResizeBilinear ResizeNearestNeighbor")),
    (operations.variable, _tf("Variable")),
    (layouts.concatenate, _tf("ConcatV2")),
    (layouts.depth_to_space, _tf("DepthToSpace SpaceToDepth")),
    (layouts.gather, _tf("GatherV2")),
    (layouts.plain_slice, _tf("Slice")),
    (layouts.reshape, _tf("ExpandDims Reshape Squeeze")),
    (layouts.split, _tf("Split SplitV")),
    (layouts.stack, _tf("Pack")),
    (layouts.strided_slice, _tf("StridedSlice")),
    (layouts.tile, _tf("Tile")),
    (layouts.transpose, _tf("Transpose")),
    (layouts.unstack, _tf("Unpack")),
    (products.convolution, _tf("Conv2D Conv3D DepthwiseConv2dNative")),
    (products.einsum, _tf("Einsum")),
    (products.matrix_product, _tf("BatchMatMul BatchMatMulV2 BatchMatMulV3 MatMul")),
]
RULES.update({key: rule for rule, keys in _TABLE for key in keys})
_SEVERAL_OUTPUTS = (attention.attention, layouts.split, layouts.unstack, sequences.recurrent)

MIXERS = (
    layers.GroupNormalization,
    layers.LayerNormalization,
    layers.RMSNormalization,
    layers.UnitNormalization,
)


def apply_rule(site: Site) -> None:
    """Runs the rule for a call, or raises `Unfollowable`."""
    rule = RULES.get(rule_key(site.layer) or "")
    if isinstance(site.layer, MIXERS) and rule is None:
        raise Unfollowable("mixes channels")
    if rule is None:
        raise Unfollowable("has no rule")
    if len(site.call.outputs) != 1 and rule not in _SEVERAL_OUTPUTS:
        raise Unfollowable("has several outputs")
    try:
        rule(site)
    except NoChannels:
        site.forward()


def register_rule(
    layer_class: type,
    *,
    like: type | None = None,
    weights: Mapping[str, int] | None = None,
    width_argument: str | None = None,
    axis: int = -1,
) -> None:
    """Says how a layer class of your own treats channels, where tracing its code can't tell.

    Without `like`, you promise that the layer takes one tensor and that each output channel
    depends on the same input channel alone. It must be constructible from its `get_config`.

    Args:
        layer_class: A subclass of `keras.Layer`.
        like: A stock layer class that has the same attributes and treats channels the same way,
            such as `keras.layers.Conv2D` for a subclass of it.
        weights: For each attribute holding a variable with an entry per channel, the variable's
            channel axis.
        width_argument: The constructor argument, if any, that gives the number of channels.
        axis: The channel axis of the layer's input and output.

    Example:
        register_rule(LayerScale, weights={"gamma": 0})
    """
    if not (isinstance(layer_class, type) and issubclass(layer_class, keras.Layer)):
        raise TypeError(f"Expected a subclass of `keras.Layer`. Received: {layer_class!r}")
    if like is not None and (like not in RULES or weights or width_argument):
        raise ValueError(
            "`like` must be a layer class that has a rule, and can't be combined with `weights` "
            f"or `width_argument`. Received: like={like!r}"
        )

    def channelwise(site: Site) -> None:
        if len(site.shapes) != 1:
            raise Unfollowable("takes more than one tensor")
        ids = site.input(axis)
        for name, weight_axis in (weights or {}).items():
            variable = getattr(site.layer, name, None)
            if not isinstance(variable, keras.Variable) or variable.shape[weight_axis] != len(ids):
                raise ValueError(
                    f"The rule for {layer_class.__name__} expects `{name}` to be a variable with "
                    f"{len(ids)} entries on axis {weight_axis}. Correct `weights` in "
                    f"`register_rule`. Received: {name}={variable!r}"
                )
            site.weight(variable, weight_axis, ids)
        if width_argument is not None:
            site.setting(width_argument, ids)
        site.output(axis, ids)

    RULES[layer_class] = channelwise if like is None else RULES[like]
