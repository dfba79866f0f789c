"""The table of parts. A part takes a builder and a flow, and returns a flow with spatial axes."""

from dataclasses import dataclass

PARTS = {}


@dataclass(frozen=True)
class Part:
    function: object
    fits: object
    chain: bool
    resizes: bool
    nests: bool

    def __call__(self, g, x):
        g.parts.append(self.function.__name__)
        return self.function(g, x)


def part(fits=lambda g, x: True, chain=False, resizes=False, nests=False):
    """Registers a part.

    Args:
        fits: Whether the part can be applied to a flow.
        chain: It calls each layer once, on the previous one's output, so it suits `Sequential`.
        resizes: It may change the spatial size.
        nests: It holds other random parts.
    """

    def register(function):
        PARTS[function.__name__] = Part(function, fits, chain, resizes, nests)
        return function

    return register


def grow(g, x, count=1, chain=False, keep_size=False):
    """Applies `count` random parts."""
    for _ in range(count):
        options = [
            option
            for _, option in sorted(PARTS.items())
            if option.fits(g, x)
            and (option.chain or not chain)
            and not (option.resizes and keep_size)
            and not (option.nests and g.depth >= 2)
        ]
        g.depth += 1
        x = g.pick(*options)(g, x)
        g.depth -= 1
        if x.width > 16:
            x = g.conv(x)
    return x


def sized(g, x):
    return x.sized


def channels_last(g, x):
    return not x.first
