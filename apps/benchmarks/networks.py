"""The tracks' Keras networks: dense, and as each rival makes them smaller."""

from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks import sentences
from benchmarks.trial import ALLOWANCE, Trial
from keras_prunetrain import width_spec
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.models import hub
from keras_prunetrain.models.blocks import classifier, conv_norm_relu
from keras_prunetrain.models.catalog import make_model, narrowed
from keras_prunetrain.moves.momenta import LEAST_MOMENTUM
from keras_prunetrain.policy.importance import downsamples
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Cut, Plan, Prunable
from keras_prunetrain.saving.widths import plan_for_spec
from keras_prunetrain.surgery.smaller_copy import smaller_copy

# Each convolution's width, and those that a pooling follows.
_VGGS = {
    "half_vgg11": ((32, 64, 128, 128, 256, 256, 256, 256), (0, 1, 3, 5)),
    "small_vgg": ((32, 64, 128, 128), (0, 1, 2, 3)),
}


def dense(trial: Trial, classes: int) -> Any:
    keras.config.set_dtype_policy(trial.precision)
    keras.utils.set_random_seed(trial.seed)
    work = trial.work
    if trial.pretrained and work.is_text:
        return sentences.classifier(trial.pretrained, classes)
    if trial.pretrained and work.is_pretrained and hub.is_preset(trial.pretrained):
        task = hub.load_classifier(trial.pretrained)
        images = keras.Input((None, None, 3), name="images")
        maps = task.backbone((hub.normalizer(task) or layers.Identity())(images))
        features = layers.GlobalAveragePooling2D()(maps)
        return keras.Model(images, layers.Dense(classes, name="logits")(features))
    if work.is_pretrained:
        base = keras.models.load_model(trial.pretrained, compile=False)
        for layer in base.layers[1:]:
            layer.dtype_policy = trial.precision
        head = layers.Dense(classes, dtype="float32", name="logits")
        # Copied, so that the symbolic tensors have the new precision too.
        model = keras.Model(base.input, head(base.layers[-2].output))
        return smaller_copy(model, lambda graph: Plan())
    images = keras.Input((work.image_size, work.image_size, 3), name="images")
    normalize = layers.Rescaling(1 / 64, -1.9, dtype="float32")
    if work.network == "vit":
        return keras.Model(images, _transformer(normalize(images), classes))
    if work.network not in _VGGS:
        return make_model(work.network, images, classes, normalize)
    x, (widths, pools) = normalize(images), _VGGS[work.network]
    for index, width in enumerate(widths):
        x = conv_norm_relu(x, f"conv{index}", width)
        x = layers.MaxPooling2D()(x) if index in pools else x
    return keras.Model(images, classifier(x, classes))


def hasten_statistics(model: Any) -> None:
    """Gives batch norm the momentum that we fine-tune with."""
    for norm in all_layers(model):
        if isinstance(norm, layers.BatchNormalization):
            norm.momentum = min(norm.momentum, LEAST_MOMENTUM)


def _transformer(x: Any, classes: int, width: int = 192) -> Any:
    """A small ViT, on patches of 4 by 4."""
    x = layers.Reshape((-1, width))(layers.Conv2D(width, 4, 4)(x))
    for _ in range(6):
        y = layers.LayerNormalization()(x)
        x = layers.Add()([x, layers.MultiHeadAttention(6, width // 6)(y, y)])
        y = layers.Dense(4 * width, activation="gelu")(layers.LayerNormalization()(x))
        x = layers.Add()([x, layers.Dense(width)(y)])
    return layers.Dense(classes)(layers.GlobalAveragePooling1D()(layers.LayerNormalization()(x)))


def macs(model: Any, size: int) -> float:
    return MACS.cost(graph_at(model, size))


def graph_at(model: Any, size: int) -> Prunable:
    shapes: Any = [
        (1, size, size, 3) if x.ndim == 4 else (1, sentences.LENGTH) for x in model.inputs
    ]
    return Prunable(model, (), shapes)


def rival(trial: Trial, model: Any) -> tuple[Any, int] | None:
    """The arm's network and its image size; `None` if its knob can't give so few FLOPs."""
    size = trial.work.image_size
    graph = graph_at(model, size)
    limit = ALLOWANCE * trial.flops * MACS.cost(graph, Plan())
    if trial.arm == "narrow":
        spec = _narrow_spec(graph, int(trial.knob), limit)
        return spec and (narrowed(model, spec), size)
    if trial.arm == "shallow":
        plan = _without_blocks(graph, trial.setting, limit)
        return (smaller_copy(model, lambda graph: plan), size) if plan else None
    if trial.arm in ("low_resolution", "solved_small"):
        step = int(trial.setting or 2)
        sizes = (n for n in range(size // step * step, 0, -step) if macs(model, n) <= limit)
        return (model, smaller) if (smaller := next(sizes, 0)) else None
    return model, size


def _narrow_spec(graph: Prunable, block: int, limit: float) -> Any:
    """The widest uniform scaling that fits, with widths at multiples of `block`."""
    spec = width_spec(graph.model)
    for scale in np.arange(1, 0, -0.01):
        widths = {
            name: width if name == "logits" else max(1, round(width * scale / block)) * block
            for name, width in spec["widths"].items()
        }
        if MACS.cost(graph, plan_for_spec(graph, {**spec, "widths": widths})) <= limit:
            return {**spec, "widths": widths}
    return None


def _without_blocks(graph: Prunable, kept: str, limit: float) -> Plan | None:
    """Deletes all residual blocks, then puts back as many as fit, the `kept` ones first."""
    branches = [branch for branch in graph.branches.values() if branch.gate]
    cuts = [Cut(*branch.key) for branch in branches]
    centre = {"middle": (len(cuts) - 1) / 2, "last": len(cuts) - 1}.get(kept, 0)
    ranks = [abs(index - centre) for index in range(len(cuts))]
    if kept == "strided":  # Then the first of the rest: for ResNet20, the usual ResNet8.
        if not any(strided := list(map(downsamples, branches))):
            return None
        ranks = [-1 if first else rank for first, rank in zip(strided, ranks, strict=True)]
    for cut in [cuts[index] for index in np.argsort(ranks, kind="stable")]:
        fewer = [other for other in cuts if other != cut]
        if MACS.cost(graph, Plan(cuts=tuple(fewer))) <= limit:
            cuts = fewer
    plan = Plan(cuts=tuple(cuts))
    return plan if MACS.cost(graph, plan) <= limit else None
