"""Heat maps of each output channel's largest weight over the epochs."""

import io
import math

import numpy as np
from matplotlib import colormaps
from PIL import Image

from keras_prunetrain.reporting.markup import Html, image, note, panel, tag

# Sixteen colours make a 4-bit PNG, which keeps millions of cells to a few megabytes at worst.
_SHADES = 14
_REMOVED, _UNDER, _FIRST_SHADE = range(3)
_PALETTE = [
    (226, 229, 235),
    (251, 146, 60),
    *map(tuple, colormaps["YlGnBu"](np.linspace(0.15, 1, _SHADES), bytes=True)[:, :3].tolist()),
]


def revived_channels(peaks: np.ndarray, threshold: float) -> np.ndarray:
    """For `peaks[epoch, channel]`, which channels were under the threshold and later over it."""
    was_under = np.logical_or.accumulate(peaks < threshold, axis=0)
    return np.asarray((was_under & (peaks > threshold)).any(axis=0))


def heat_maps(log: dict) -> Html:
    """One heat map a layer, on a shared colour scale, and the count of revived channels."""
    title, threshold = "Largest weight of each channel", log["threshold"]
    layers = [(layer["name"], np.array(layer["peaks"], np.float64)) for layer in log["layers"]]
    layers = [(name, peaks) for name, peaks in layers if peaks.size]
    if not layers:
        return panel(title, note("Not recorded."))
    low = threshold if threshold > 0 else 1e-8
    largest = max(peaks.max(where=np.isfinite(peaks), initial=low * 10) for _, peaks in layers)
    high = 10.0 ** math.ceil(math.log10(largest))

    figures, revived, channels = [], 0, 0
    for name, peaks in layers:
        count = int(revived_channels(peaks, threshold).sum())
        revived, channels = revived + count, channels + peaks.shape[1]
        picture = image(_png(peaks, threshold, low, high), "png", f"Channel peaks of {name}")
        detail = tag("span", f"{peaks.shape[1]:,} channels", f", {count:,} revived" * (count > 0))
        figures.append(tag("figure", picture, tag("figcaption", tag("bdi", name), detail)))
    return panel(
        title,
        note(
            tag("strong", f"{revived:,} of {channels:,} channels revived"),
            f": their largest weight was under {threshold:g} at the end of one epoch and over it "
            "at the end of a later one. A removed channel cannot revive. Epochs run left to "
            "right; each row is an output channel, the longest-lived at the top.",
        ),
        _scale(low, high),
        tag("div", *figures, class_="maps"),
    )


def _png(peaks: np.ndarray, threshold: float, low: float, high: float) -> bytes:
    known = np.isfinite(peaks)
    clipped = np.where(known, peaks, low).clip(low, high)
    shade = np.minimum(np.log(clipped / low) / math.log(high / low) * _SHADES, _SHADES - 1)
    cells = shade.astype(np.uint8) + _FIRST_SHADE
    cells[peaks < threshold] = _UNDER
    cells[~known] = _REMOVED
    order = np.lexsort((-shade.sum(axis=0), -(peaks >= threshold).sum(axis=0), -known.sum(axis=0)))
    picture = Image.fromarray(np.ascontiguousarray(cells.T[order]))
    picture.putpalette([part for color in _PALETTE for part in color])
    stream = io.BytesIO()
    picture.save(stream, "PNG", bits=4)
    return stream.getvalue()


def _scale(low: float, high: float) -> Html:
    removed, under, *shades = (tag("i", style=f"background:rgb{color}") for color in _PALETTE)
    return tag(
        "p",
        tag("span", removed, " removed, or not finite"),
        tag("span", under, " under the threshold"),
        tag("span", f"{low:g} ", *shades, f" {high:g} (log scale)"),
        class_="legend scale",
    )
