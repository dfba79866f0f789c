"""`build_model`: the paper's networks by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import keras

from keras_prunetrain.checks import check_integer
from keras_prunetrain.graph.stem import find_stem
from keras_prunetrain.models.blocks import classifier
from keras_prunetrain.models.resnet import cifar_resnet, imagenet_resnet50
from keras_prunetrain.models.vgg import vgg
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.saving.widths import plan_for_spec
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.smaller_copy import smaller_copy

MODELS: dict[str, Callable[[Any], Any]] = {
    "resnet20": partial(cifar_resnet, blocks=3),
    "resnet32": partial(cifar_resnet, blocks=5),
    "resnet56": partial(cifar_resnet, blocks=9),
    "resnet50": partial(cifar_resnet, blocks=8, bottleneck=True),
    "resnet50_imagenet": imagenet_resnet50,
    "vgg11": partial(vgg, depths=(1, 1, 2, 2, 2)),
    "vgg13": partial(vgg, depths=(2, 2, 2, 2, 2)),
}


def build_model(
    name: str,
    input_shape: tuple[int | None, ...] | None = None,
    num_classes: int | None = None,
    widths: Mapping[str, Any] | None = None,
) -> Any:
    """Builds one of the paper's networks, newly initialized, as a Functional model with logits out.

    Args:
        name: `resnet20`, `resnet32`, `resnet56`, `resnet50` (the paper's CIFAR one),
            `resnet50_imagenet`, `vgg11` or `vgg13`.
        input_shape: Height, width and channels. By default CIFAR's, or ImageNet's for its ResNet.
        num_classes: By default 10, or 1000 for the ImageNet ResNet.
        widths: A width spec from `width_spec`, to build a pruned architecture.

    Example:
        model = build_model("resnet20", input_shape=(28, 28, 1), num_classes=10)
    """
    if name not in MODELS:
        raise ValueError(f"`name` must be one of {', '.join(MODELS)}. Received: {name!r}")
    imagenet = name.endswith("imagenet")
    if input_shape is None:
        input_shape = (224, 224, 3) if imagenet else (32, 32, 3)
    if num_classes is None:
        num_classes = 1000 if imagenet else 10
    if len(input_shape) != 3:
        raise ValueError(
            f"`input_shape` must be (height, width, channels). Received: {input_shape!r}"
        )
    check_integer("num_classes", num_classes, 1)
    model = make_model(name, keras.Input(input_shape, name="images"), num_classes)
    return model if widths is None else narrowed(model, widths)


def make_model(name: str, images: Any, num_classes: int, preprocess: Any = None) -> Any:
    features = MODELS[name](images if preprocess is None else preprocess(images))
    return keras.Model(images, classifier(features, num_classes), name=name)


def narrowed(model: Any, widths: Mapping[str, Any]) -> Any:
    """`model` cut to a width spec, and initialized for its new widths."""
    narrow = smaller_copy(model, lambda graph: plan_for_spec(graph, widths))
    if (size := widths.get("resolution")) and (stem := find_stem((graph := Prunable(narrow)).flat)):
        Architecture.own(narrow).resize(graph, stem, tuple(size))
    for layer in narrow.layers:
        if hasattr(layer, "kernel"):
            layer.kernel.assign(layer.kernel_initializer(layer.kernel.shape))
    return narrow
