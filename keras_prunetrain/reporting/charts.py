"""Line charts over the epochs, as SVG.

Titles and legends are HTML, so matplotlib draws only numbers. Users' names thus never meet its
mathtext, its legend rules or its fonts.
"""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from keras_prunetrain.reporting.markup import Html, image, note

_DASHES = {"solid": "-", "dashed": (0, (4, 2.5)), "dotted": (0, (1, 1.5))}
# Given in full, so that the user's matplotlib style neither shows nor has to be changed.
_TEXT: dict[str, Any] = {
    "color": "#5b6577",
    "fontfamily": "DejaVu Sans",
    "fontsize": 8,
    "usetex": False,
}


@dataclass(frozen=True)
class Line:
    """One curve. A NaN in `y` leaves a gap; `stepped` holds each value until the next."""

    x: Sequence[float]
    y: Sequence[float]
    label: str = ""
    color: str = "#2563eb"
    style: str = "solid"
    stepped: bool = False

    @property
    def has_data(self) -> bool:
        return any(math.isfinite(value) for value in self.y)


def line_chart(
    lines: Sequence[Line],
    description: str,
    label: Callable[[float], str],
    span: tuple[float, float],
    *,
    from_zero: bool = True,
    marks: Sequence[float] = (),
) -> Html:
    """An image of `lines` over the epochs in `span`, with a tick at each epoch in `marks`."""
    values = [value for line in lines for value in line.y if math.isfinite(value)]
    if not values:
        return note("Not recorded.")
    figure = Figure(figsize=(4.2, 1.9), facecolor="white")
    figure.set_layout_engine("none")
    axes = figure.add_axes((0.145, 0.125, 0.83, 0.835), facecolor="white")
    for line in reversed(lines):
        _draw(axes, line)
    if marks:
        axes.vlines(marks, 0, 0.05, "#d97706", lw=1.2, transform=axes.get_xaxis_transform())
    _frame(axes, span, min(*values, 0) if from_zero else min(values), max(values), label)
    figure.text(0.015, 0.02, "epoch", **_TEXT)
    stream = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(stream, metadata={"Date": None, "Creator": None})
    return image(stream.getvalue(), "svg+xml", description)


def _draw(axes: Axes, line: Line) -> None:
    known = [False, *(math.isfinite(value) for value in line.y), False]
    # A point with no neighbour has no segment, and would be invisible without a marker.
    alone = [i for i in range(len(line.y)) if known[i : i + 3] == [False, True, False]]
    axes.plot(
        line.x,
        line.y,
        color=line.color,
        linestyle=_DASHES[line.style],
        linewidth=1.7 if line.style == "solid" else 1.2,
        drawstyle="steps-post" if line.stepped else "default",
        marker="o" if alone else "",
        markevery=alone or None,
        markersize=4,
        clip_on=False,
    )


def _frame(
    axes: Axes, span: tuple[float, float], low: float, high: float, label: Callable[[float], str]
) -> None:
    if high - low <= abs(high) * 1e-6:
        low, high = (low - abs(low) * 0.05, high + abs(high) * 0.05) if high else (0, 1)
    levels = list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    epochs = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(*span)
    shown = [epoch for epoch in epochs if span[0] <= epoch <= span[1]]
    axes.set_xticks(shown, [f"{epoch:g}" for epoch in shown], **_TEXT)
    axes.set_yticks(levels, [label(level) for level in levels], **_TEXT)
    axes.set_xlim(span)
    axes.set_ylim(levels[0], levels[-1])
    axes.minorticks_off()
    axes.tick_params(length=0, pad=6)
    axes.tick_params(axis="x", pad=8)
    axes.grid(False, axis="x")
    axes.grid(True, axis="y", color="#e6e9ef", linewidth=0.8, linestyle="-", clip_on=False)
    axes.set_axisbelow(True)
    axes.spines[:].set_visible(False)
