"""Turns a seed into a model, its inputs and what pruning must leave of it."""

import math
from dataclasses import dataclass

import keras
from keras import layers

from tests.random_graphs import weights
from tests.random_graphs.builder import Builder, Flow
from tests.random_graphs.catalogue import PARTS, grow
from tests.random_graphs.parts import (  # noqa: F401 (importing them fills the catalogue)
    convolutions,
    merges,
    mixing,
    opaque,
    shapes,
    state,
    structure,
)

if keras.backend.backend() == "tensorflow":  # No other follows the user's code.
    from tests.random_graphs.parts import code  # noqa: F401

SETTINGS = (
    *("1d", "2d", "3d", "channels_first", "channels_last", "unknown_size"),
    *("sequential", "input_list", "input_dict", "output_list", "output_dict"),
    *("flatten", "global_pooling", "feature_map_output"),
)
ALL_PARTS = frozenset(PARTS) | frozenset(SETTINGS)


@dataclass(frozen=True)
class Case:
    seed: int
    parts: list
    model: keras.Model
    inputs: object
    reloads: bool  # Keras can save and load it as it stands, without `custom_objects`.
    widths: dict  # Layer name -> (input channels, output channels) after pruning.
    dead_outputs: dict  # Layer name -> the positions of the outputs that go.
    removed: set  # The layers of emptied branches.
    replaced: set  # The `Add` layers that those branches fed.

    def __str__(self):
        return f"seed {self.seed}: {', '.join(self.parts)}"


def generate(seed):
    g = Builder(seed)
    # The seeds take turns to lead with each part, so a short range reaches them all.
    lead = PARTS[sorted(PARTS)[seed % len(PARTS)]]
    x = _first_input(g, lead)
    model = (_sequential if lead.chain and g.chance(0.3) else _functional)(g, x, lead)
    weights.randomize(g)
    gone = weights.zero_channels(g)

    def lost(channels):
        return [i for i, channel in enumerate(g.ledger.classes(channels)) if channel in gone]

    removed = {layer.name for layer in g.emptied}
    ends = {name: pair for name, pair in g.ends.items() if name not in removed}
    return Case(
        seed=seed,
        parts=g.parts,
        model=model,
        inputs=_sample(g, model),
        reloads=g.reloads,
        widths={name: tuple(len(c) - len(lost(c)) for c in pair) for name, pair in ends.items()},
        dead_outputs={name: lost(written) for name, (_, written) in ends.items()},
        removed=removed,
        replaced={layer.name for layer in g.emptied_adds},
    )


def _first_input(g, lead):
    while True:
        rank = g.pick(1, 1, 2, 2, 2, 3)
        # Rare, because on a CPU each such convolution is compiled when it is called.
        first = g.chance(0.12)
        size = [None if g.chance(0.2) else g.pick(3, 4)] * rank
        if size[0]:
            size[-1] = g.pick(3, 4, 5)
        shape = (3, *size) if first else (*size, 3)
        if lead.fits(g, Flow(keras.KerasTensor((None, *shape)), [0] * 3, first)):
            x = g.input(shape, first)
            g.parts += [f"{rank}d", x.data_format] + ["unknown_size"] * (not x.sized)
            return x


def _sequential(g, x, lead):
    g.parts.append("sequential")
    _head(g, grow(g, lead(g, g.conv(x)), count=2, chain=True))
    return keras.Sequential([keras.Input(x.tensor.shape[1:]), *g.layers])


def _functional(g, x, lead):
    shape = x.tensor.shape[1:]
    if g.chance(0.2):
        x = grow(g, x, keep_size=True)
    x = g.conv(x)
    if g.chance(0.25):
        other = g.conv(g.input(shape, x.first), x.width)
        x = g.merge(g.make(layers.Add), x, other) if g.chance(0.5) else g.concatenate(x, other)
    middle = lead(g, x)
    outputs = [_head(g, grow(g, middle, count=g.pick(1, 2, 3)))]
    if g.chance(0.25):
        outputs.append(_head(g, middle))
    return keras.Model(_pack(g, "input", g.inputs), _pack(g, "output", outputs))


def _head(g, x):
    can_flatten = x.sized and math.prod(x.size) * x.width < 2000
    kind = g.pick("global_pooling", "feature_map_output", *["flatten"] * 2 * can_flatten)
    g.parts.append(kind)
    if kind == "feature_map_output":
        x = g.conv(x) if g.chance(0.8) else g.activation(x)
    else:
        if kind == "flatten":
            x = _flatten(g, x)
        else:
            x = g.spatial(x, g.pick("GlobalAveragePooling{}D", "GlobalMaxPooling{}D"))
            x = Flow(x.tensor, x.channels)
        if g.chance(0.3):
            x = g.batch_norm(x)
        if g.chance(0.4):
            x = g.dense(x)
        x = g.dense(x, activation=g.pick(None, None, "softmax"))
    g.ledger.protect(x.channels)
    return x.tensor


def _flatten(g, x):
    positions = math.prod(x.size)
    if x.first and g.chance(0.5):
        channels = [channel for channel in x.channels for _ in range(positions)]
        return Flow(g.make(layers.Flatten)(x.tensor), channels)
    # Told the format, `Flatten` first moves the channels to the end.
    return Flow(g.make(layers.Flatten, x.data_format)(x.tensor), x.channels * positions)


def _pack(g, role, tensors):
    if len(tensors) == 1:
        return tensors[0]
    if g.chance(0.5):
        g.parts.append(f"{role}_list")
        return list(tensors)
    g.parts.append(f"{role}_dict")
    return {f"{role}_{index}": tensor for index, tensor in reversed(list(enumerate(tensors)))}


def _sample(g, model):
    def array(tensor):
        shape = [2] + [length or 4 for length in tensor.shape[1:]]
        return g.numbers.normal(size=shape).astype("float32")

    is_sequential = isinstance(model, keras.Sequential)
    return keras.tree.map_structure(array, g.inputs[0] if is_sequential else model.input)
