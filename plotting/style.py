"""What all plots share: the figure, axes, text, and a colour and a shape for each population.

The colours are as distinct as they can be, for colour-blind readers too.
"""

import functools
import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import (
    EngFormatter,
    FixedFormatter,
    FixedLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
    StrMethodFormatter,
)

from .rendering import as_png, ems

# A channel's tick positions, and their labels in the instrument's units. None leaves the ticks to Matplotlib.
Ticks = tuple[list[float], list[str]] | None

_TICK_ROOM = 0.09  # of an axis
_UNASSIGNED = "#BBBBBB"
# The colours of Okabe and Ito, then three of Paul Tol's.
_SAFE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933", "#882255")
_MOST_COLOURS = 48  # More would be near copies. After these the colours start again, with other shapes.
_LIGHTNESS = (0.3, 0.84)  # In Oklab; lighter points vanish on white.
_CHROMA = 0.07  # Greyer points would pass for unassigned ones.
# Matplotlib's markers, and the characters that look like them. Seven shapes meet 48 colours in 336 ways.
_SHAPES = {"o": "●", "^": "▲", "s": "■", "v": "▼", "D": "◆", "P": "✚", "X": "✖"}

# Linear RGB as seen with full colour vision, protanopia and deuteranopia (Machado, Oliveira and Fernandes).
_VISION = (
    ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((0.152286, 1.052583, -0.204868), (0.114503, 0.786281, 0.099216), (-0.003882, -0.048116, 1.051998)),
    ((0.367322, 0.860646, -0.227968), (0.280085, 0.672501, 0.047413), (-0.011820, 0.042940, 0.968881)),
)
_TO_CONES = ((0.41222, 0.53633, 0.05145), (0.21190, 0.68070, 0.10740), (0.08830, 0.28172, 0.62998))
_TO_OKLAB = ((0.21045, 0.79362, -0.00407), (1.97800, -2.42859, 0.45059), (0.02590, 0.78277, -0.80868))


def as_seen(rgb: np.ndarray) -> np.ndarray:
    """Convert colours to Oklab, in which distance is about the difference that one sees.

    Args:
        rgb: (colours, 3), sRGB from 0 to 1.

    Returns:
        (3, colours, 3), as seen with full colour vision, protanopia and deuteranopia.
    """
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    seen = np.clip(linear @ np.transpose(_VISION, (0, 2, 1)), 0, 1)
    return np.cbrt(seen @ np.transpose(_TO_CONES)) @ np.transpose(_TO_OKLAB)


@functools.cache
def _palette() -> np.ndarray:
    """The safe colours, extended greedily by the colour farthest from all so far, under the worst of the visions."""
    candidates = np.array(list(itertools.product(np.linspace(0, 1, 16), repeat=3)))
    lightness, *hue = as_seen(candidates)[0].T
    candidates = candidates[(lightness > _LIGHTNESS[0]) & (lightness < _LIGHTNESS[1]) & (np.hypot(*hue) > _CHROMA)]
    seen, nearest = as_seen(candidates), np.full(len(candidates), np.inf)
    chosen = [to_rgb(colour) for colour in (_UNASSIGNED, *_SAFE)]
    for at in range(_MOST_COLOURS + 1):
        if at == len(chosen):
            chosen.append(candidates[nearest.argmax()])
        nearest = np.minimum(nearest, np.linalg.norm(seen - as_seen(np.array([chosen[at]])), axis=-1).min(0))
    return np.array(chosen)


def colours(count: int) -> np.ndarray:
    """The populations' colours. A number has the same colour whatever the count.

    Args:
        count: The number of populations.

    Returns:
        (count + 1, 3) in RGB. Row 0 is for unassigned events.
    """
    return _palette()[np.append([0], np.arange(count) % _MOST_COLOURS + 1)]


def shape(number: int) -> str:
    """Matplotlib's marker for the population of this number, from 1."""
    return list(_SHAPES)[max(number - 1, 0) % len(_SHAPES)]


def glyph(number: int) -> str:
    """The character that looks like the marker of the population of this number."""
    return _SHAPES[shape(number)]


class PngFigure(Figure):
    """A figure that needs no screen and no pyplot, and that notebooks show."""

    def png(self) -> bytes:
        """The figure as a PNG file."""
        return as_png(self)

    def _repr_png_(self) -> bytes:
        return self.png()


def shorten(text: str, width: int) -> str:
    """Cut text to at most about `width` characters.

    The cut is in the middle, since names often differ only at their ends. Where it can be, it is between words, since
    CD45 must not turn into CD4.
    """
    if len(text) <= width:
        return text
    head, tail = text[: width - 1 - width // 3], text[len(text) - width // 3 :]
    if " " in head and " " in tail:
        return f"{head.rpartition(' ')[0]} … {tail.partition(' ')[2]}"
    return f"{head}…{tail}"


def plain(text: Any) -> str:
    """Escape dollar signs, so that Matplotlib does not read a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def text_inches(texts: Sequence[str], size: float) -> float:
    """About the width of the widest of some texts, at this size in points."""
    return 1.05 * size * max((ems(text, FontProperties()) for text in texts), default=0) / 72


def bulk_range(values: np.ndarray, reach: float = 0.25) -> np.ndarray:
    """Find the range of the events without their wild outliers.

    Args:
        values: (n,) or (n, d).
        reach: How far beyond the middle 99% of the events it may go, as a multiple of their range.

    Returns:
        (2,) or (2, d), the ends of the middle 99.9% of the events, or of those within that reach.
    """
    least, low, high, most = np.percentile(values, [0.05, 0.5, 99.5, 99.95], axis=0)
    room = np.where(high > low, reach * (high - low), np.inf)
    is_near = (values >= np.maximum(low - room, least)) & (values <= np.minimum(high + room, most))
    return np.array([np.where(is_near, values, low).min(0), np.where(is_near, values, high).max(0)])


def plain_powers(axis: Axis) -> None:
    """Label a log axis 0.1, 1 and 10."""
    axis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter(), minor_locator=NullLocator())


def mark_channel(axis: Axis, ticks: Ticks, limits: tuple[float, float]) -> None:
    """Set the ticks of a channel's axis.

    Args:
        axis: The axis to change.
        ticks: Their positions and labels, or None for a linear channel, whose long numbers are written as 50k.
        limits: The range that the axis will show.
    """
    if ticks:
        # The labels next to zero would run into it on a short axis.
        zero, room = dict(zip(ticks[1], ticks[0], strict=True)).get("0", np.inf), _TICK_ROOM * (limits[1] - limits[0])
        labels = ["" if 0 < abs(at - zero) < room else label for at, label in zip(*ticks, strict=True)]
        # Unlike `set_ticks`, this builds no tick before it is drawn.
        axis.set_major_locator(FixedLocator(ticks[0]))
        axis.set_major_formatter(FixedFormatter(labels))
    elif max(map(abs, limits)) >= 10_000:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(EngFormatter(sep=""))


def grid(panels: int, columns: int, size: Sequence[float] = (3.6, 3.4), **options: Any) -> tuple[PngFigure, list[Axes]]:
    """Make a figure of equal panels.

    Args:
        panels: How many.
        columns: The most in one row.
        size: About the width and height of each, in inches.
        **options: For `Figure.subplots`, such as `sharey`.

    Returns:
        The figure, and its panels row by row.
    """
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    figure = PngFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    for spare in axes[panels:]:
        spare.remove()
    return figure, axes[:panels]


def add_axes(figure: PngFigure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes to a figure at this place, in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def fixed_grid(
    panels: int, columns: int, size: Sequence[float], gaps: Sequence[float], border: Sequence[float] = (0, 0, 0)
) -> tuple[PngFigure, list[Axes]]:
    """Make a figure of equal panels at fixed places. It is drawn in a third of the time that `grid`'s takes.

    Args:
        panels: How many.
        columns: The most in one row.
        size: The width and the height of each panel's axes, in inches.
        gaps: The room for labels to the left of each, below it and above it.
        border: Further room at the left, the bottom and the top of the figure.

    Returns:
        The figure, and its panels row by row.
    """
    columns, (width, height), (left, below, above) = min(columns, panels), size, gaps
    rows, across, up = math.ceil(panels / columns), left + width + 0.12, below + height + above
    figure, axes = PngFigure(figsize=(border[0] + columns * across + 0.08, border[1] + rows * up + border[2])), []
    for at in range(panels):
        row, column = divmod(at, columns)
        corner = border[0] + column * across + left, border[1] + (rows - 1 - row) * up + below
        axes.append(panel := add_axes(figure, *corner, width, height))
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def statement(text: str) -> PngFigure:
    """A figure that says in words why there is nothing to draw."""
    figure = PngFigure(figsize=(6, 1.2))
    figure.text(0.5, 0.5, textwrap.fill(text, 72), ha="center", va="center", fontsize=10)
    return figure
