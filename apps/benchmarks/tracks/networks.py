"""The tracks' Keras networks: dense, and as each rival makes them smaller."""

from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks.tracks.own_code import NETWORKS
from benchmarks.tracks.trial import ALLOWANCE, Trial
from keras_prunetrain import width_spec
from keras_prunetrain.graph.cost import Cost, term_sizes
from keras_prunetrain.graph.tracing.building import introduce
from keras_prunetrain.models.blocks import classifier, conv_norm_relu
from keras_prunetrain.models.catalog import make_model, narrowed
from keras_prunetrain.sparsity.levelling import downsamples
from keras_prunetrain.sparsity.plan import Cut, Plan, Prunable
from keras_prunetrain.surgery.prune import smaller_copy
from keras_prunetrain.surgery.widths import plan_for_spec


def dense(trial: Trial, classes: int) -> Any:
    keras.config.set_dtype_policy(trial.precision)
    keras.utils.set_random_seed(trial.seed)
    work = trial.work
    if work.is_pretrained:
        base = keras.models.load_model(trial.pretrained, compile=False)
        for layer in base.layers[1:]:
            layer.dtype_policy = trial.precision
        head = layers.Dense(classes, dtype="float32", name="logits")
        # Copied, so that the symbolic tensors have the new precision too.
        model = keras.Model(base.input, head(base.layers[-2].output))
        return smaller_copy(model, lambda graph: Plan())
    if work.network in NETWORKS:
        return _built(NETWORKS[work.network](classes), work.image_size)
    images = keras.Input((work.image_size, work.image_size, 3), name="images")
    normalize = layers.Rescaling(1 / 64, -1.9, dtype="float32")
    if work.network != "half_vgg11":
        return make_model(work.network, images, classes, normalize)
    x = normalize(images)
    for index, width in enumerate((32, 64, 128, 128, 256, 256, 256, 256)):
        x = conv_norm_relu(x, f"conv{index}", width)
        x = layers.MaxPooling2D()(x) if index in (0, 1, 3, 5) else x
    return keras.Model(images, classifier(x, classes))


def _built(model: Any, size: int) -> Any:
    model(images := np.zeros((1, size, size, 3), "float32"))
    introduce(model, (images,))
    return model


def macs(model: Any, size: int) -> float:
    return Cost.of(_graph(model, size)).macs


def _graph(model: Any, size: int) -> Prunable:
    return Prunable(model, (), [(1, size, size, 3)])


def _left(graph: Prunable, plan: Plan) -> float:
    sizes = term_sizes(graph, plan.keep(graph), plan.removed_calls(graph))
    return float(sizes @ [term.macs for term in graph.terms])


def rival(trial: Trial, model: Any) -> tuple[Any, int] | None:
    """The arm's network and its image size; `None` if its knob can't give so few FLOPs."""
    size = trial.work.image_size
    graph = _graph(model, size)
    limit = ALLOWANCE * trial.flops * _left(graph, Plan())
    if trial.arm == "narrow" and trial.work.network in NETWORKS:
        kind, classes = type(model), model.head.units
        options = (kind(classes, scale, int(trial.knob)) for scale in np.arange(0.8, 0.4, -0.02))
        return next(((x, size) for x in options if macs(_built(x, size), size) <= limit), None)
    if trial.arm == "narrow":
        spec = _narrow_spec(graph, int(trial.knob), limit)
        return spec and (narrowed(model, spec), size)
    if trial.arm == "shallow":
        plan = _without_blocks(graph, trial.knob, limit)
        return (smaller_copy(model, lambda graph: plan), size) if plan else None
    if trial.arm == "low_resolution":
        return model, next(n for n in range(size, 0, -2) if macs(model, n) <= limit)
    return model, size


def _narrow_spec(graph: Prunable, block: int, limit: float) -> Any:
    """The widest uniform scaling that fits, with widths at multiples of `block`."""
    spec = width_spec(graph.model)
    for scale in np.arange(1, 0, -0.01):
        widths = {
            name: width if name == "logits" else max(1, round(width * scale / block)) * block
            for name, width in spec["widths"].items()
        }
        if _left(graph, plan_for_spec(graph, {**spec, "widths": widths})) <= limit:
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
        if _left(graph, Plan(cuts=tuple(fewer))) <= limit:
            cuts = fewer
    plan = Plan(cuts=tuple(cuts))
    return plan if _left(graph, plan) <= limit else None
