"""Fills a graph's weights, then zeroes channels that must go and decoys that must stay."""

import math

import keras
import numpy as np
from keras import layers


def randomize(g):
    """Gives every weight a value well away from zero, keeping activations of order 1."""
    emptied = {layer.name for layer in g.emptied}
    for layer in g.layers:
        if isinstance(layer, keras.Model) or hasattr(layer, "parts"):
            continue
        for weight in layer.weights:
            if weight.dtype != "float32":
                continue
            shape = tuple(weight.shape)
            value = g.numbers.uniform(0.4, 1.4, shape)
            if weight.name not in ("variance", "moving_variance"):
                value *= g.numbers.choice([-1, 1], shape)
            if "kernel" in weight.name:
                value *= 0 if layer.name in emptied else math.prod(shape[:-1]) ** -0.5
            elif weight.name in ("bias", "beta", "mean", "moving_mean"):
                value *= 0.4
            weight.assign(value.astype("float32"))
        if isinstance(layer, layers.Normalization):
            layer.finalize_state()


def zero_channels(g):
    """Zeroes channel classes in the kernels, and returns the classes that must go."""
    ledger = g.ledger
    touching = {}
    for index, side in enumerate(ledger.sides):
        for channel in set(ledger.classes(side.channels)):
            touching.setdefault(channel, []).append(index)
    candidates = sorted(set(touching) - _anchors(g))
    rate = g.pick(0.3, 0.5, 0.8)
    dead = {channel for channel in candidates if g.chance(rate)}
    gone = dead - ledger.protected_classes()
    _even_out_groups(g, dead, gone)

    zeroed = [set() for _ in ledger.sides]
    for channel in candidates:
        indices = touching[channel]
        if channel not in dead:
            indices = _decoy(g, indices)
        for index in indices:
            zeroed[index].add(channel)
    for side, channels in zip(ledger.sides, zeroed, strict=True):
        kernel = np.array(side.kernel)
        for position, channel in enumerate(ledger.classes(side.channels)):
            if channel in channels:
                kernel[side.slice_of(position)] = 0
        side.kernel.assign(kernel)
    return gone


def _anchors(g):
    """One class that is left alone in each group of each side of each kernel.

    No layer then loses all its channels, and no channel dies as a side effect of zeroing the
    other side of its kernel.
    """
    anchors = set()
    for side in g.ledger.sides:
        for group in side.by_group():
            classes = g.ledger.classes(group)
            if anchors.isdisjoint(classes):
                anchors.add(g.pick(*classes))
    return anchors


def _even_out_groups(g, dead, gone):
    """Spares classes until each group of a grouped convolution loses as many as the others."""
    settled = False
    while not settled:
        settled = True
        for side in g.ledger.sides:
            losses = [[c for c in g.ledger.classes(ids) if c in gone] for ids in side.by_group()]
            most = max(losses, key=len)
            if len(most) > min(map(len, losses)):
                spared = g.pick(*most)
                gone.remove(spared)
                if not side.may_be_uneven:
                    dead.remove(spared)
                settled = False


def _decoy(g, indices):
    """Chooses some, but never all, of the kernel sides that touch a class."""
    writers = [index for index in indices if g.ledger.sides[index].writes]
    readers = [index for index in indices if index not in writers]
    all_but_one = g.random.sample(indices, len(indices) - 1)
    chosen = g.pick(writers, readers, all_but_one, [], [], [])
    return chosen if len(chosen) < len(indices) else []
