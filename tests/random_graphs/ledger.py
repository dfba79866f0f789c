"""The test's own account of which channels are tied, and of the kernels that touch them."""

from dataclasses import dataclass


@dataclass
class Side:
    """The input or the output side of a kernel, with one channel id for each position."""

    layer: object
    kernel: object
    axis: int
    channels: list
    writes: bool
    groups: int = 1
    # No other side with groups touches these channels, so uneven groups have one right width.
    may_be_uneven: bool = False

    def by_group(self):
        size = len(self.channels) // self.groups
        return [self.channels[i : i + size] for i in range(0, len(self.channels), size)]

    def slice_of(self, position):
        """Returns the index of the weights that write or read `position`."""
        index = [slice(None)] * len(self.kernel.shape)
        index[self.axis] = position
        if self.groups > 1 and not self.writes:
            group, index[self.axis] = divmod(position, self.kernel.shape[-2])
            filters = self.kernel.shape[-1] // self.groups
            index[-1] = slice(group * filters, (group + 1) * filters)
        return tuple(index)


class Ledger:
    """A union-find over channel ids."""

    def __init__(self):
        self.sides = []
        self._parents = []
        self._protected = []

    def new(self, count, protected=False):
        channels = list(range(len(self._parents), len(self._parents) + count))
        self._parents += channels
        if protected:
            self.protect(channels)
        return channels

    def find(self, channel):
        while self._parents[channel] != channel:
            channel = self._parents[channel]
        return channel

    def classes(self, channels):
        return [self.find(channel) for channel in channels]

    def tie(self, first, second):
        for a, b in zip(first, second, strict=True):
            self._parents[self.find(a)] = self.find(b)

    def protect(self, channels):
        self._protected += channels

    def protected_classes(self):
        return set(self.classes(self._protected))
