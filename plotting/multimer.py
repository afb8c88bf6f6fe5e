"""Plots of decoded events: each pair of colours, and the phenotype of each specificity."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .style import PngFigure, Ticks, colours, grid, mark_channel, plain, shape, shorten

_MOST_OTHERS, _MOST_EACH = 15_000, 1500
_MOST_NAMES = 24
_OTHERS, _UNCODED = "#CFCFCF", "#555555"


class DecodedEvents(NamedTuple):
    """Events of a multimer assay to draw, with their specificities.

    Attributes:
        values: (n, d), the phenotype markers and then the colours, on the transformed scale.
        code: (n,), each event's specificity from 1, or 0 for none.
        is_uncoded: (n,), whether it is bright in a pattern that no specificity has.
        in_parent: (n,), whether it is in the parent population.
        channels: The name of each channel.
        markers: How many of them are phenotype markers.
        names: The name of each specificity.
        cuts: (d,), each channel's threshold, or NaN.
        ticks: Gives the ticks of the channel in a column.
    """

    values: np.ndarray
    code: np.ndarray
    is_uncoded: np.ndarray
    in_parent: np.ndarray
    channels: Sequence[str]
    markers: int
    names: Sequence[str]
    cuts: np.ndarray
    ticks: Callable[[int], Ticks]


def _random_rows(chosen: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the rows that a mask marks, at random."""
    return np.random.default_rng(0).permutation(np.flatnonzero(chosen))[:most]


def _set_axis(axes: Axes, name: str, events: DecodedEvents, channel: int, groups: Sequence[np.ndarray]) -> None:
    """Set the "x" or "y" axis to a range that holds the bulk of each group, and draw the channel's cut."""
    ends = [np.percentile(events.values[rows, channel], [0.2, 99.8]) for rows in groups if len(rows)]
    low, high = float(np.min(ends)), float(np.max(ends))
    if np.isfinite(cut := events.cuts[channel]):
        (axes.axvline if name == "x" else axes.axhline)(cut, color="black", ls="--", lw=0.6)
        low, high = min(low, cut), max(high, cut)
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_label_text(plain(events.channels[channel]))
    mark_channel(axis, events.ticks(channel), (low, high))
    axes.set(**{f"{name}lim": (low - 0.08 * (high - low), high + 0.08 * (high - low))})


def plot_colours(events: DecodedEvents) -> PngFigure:
    """Plot each pair of colours, with the decoded cells on top, the rarest last.

    Args:
        events: The decoded events.

    Returns:
        A figure with a panel for each pair.
    """
    colour_channels = range(events.markers, len(events.channels))
    pairs = list(itertools.combinations(colour_channels, 2)) or [(colour_channels[0], colour_channels[0])]
    figure, panels = grid(len(pairs), 3 if len(pairs) <= 6 else 5, (3.5, 3.3) if len(pairs) <= 6 else (2.7, 2.6))
    palette, sizes = colours(len(events.names)), np.bincount(events.code, minlength=len(events.names) + 1)
    layers: list[tuple[np.ndarray, str, Any, str, float]] = [
        (_random_rows((events.code == 0) & ~events.is_uncoded, _MOST_OTHERS), "other events", _OTHERS, "o", 1.5),
        (_random_rows(events.is_uncoded, _MOST_EACH), "bright, with no name", _UNCODED, "o", 1.8),
    ]
    for number in map(int, np.argsort(-sizes[1:], kind="stable") + 1):
        label = f"{shorten(events.names[number - 1], 40)} ({sizes[number]:,})"
        size = 4.5 if sizes[number] < 100 else 2.2
        layers.append((_random_rows(events.code == number, _MOST_EACH), label, palette[number], shape(number), size))
    for axes, (first, second) in zip(panels, pairs, strict=True):
        for rows, _, colour, mark, size in layers:
            height = events.values[rows, second] if first != second else np.random.default_rng(0).random(len(rows))
            axes.plot(events.values[rows, first], height, mark, ms=size, mew=0, color=colour)
        _set_axis(axes, "x", events, first, [layer[0] for layer in layers])
        if first != second:
            _set_axis(axes, "y", events, second, [layer[0] for layer in layers])
        else:
            axes.set_yticks([])
    shown = layers[: _MOST_NAMES + 2]
    marks = [Line2D([], [], marker=mark, ls="", color=colour) for _, _, colour, mark, _ in shown]
    columns = max(1, int(figure.get_figwidth() / (0.9 + 0.075 * max(len(layer[1]) for layer in shown))))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(shown) // columns) + 0.1)
    labels = [plain(layer[1]) for layer in shown]
    figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)
    return figure


def plot_phenotypes(events: DecodedEvents) -> PngFigure:
    """Plot the cells of each specificity beside all events and the parent population.

    Args:
        events: The decoded events.

    Returns:
        A figure with a panel for each phenotype marker.
    """
    sizes, palette = np.bincount(events.code, minlength=len(events.names) + 1), colours(len(events.names))
    numbers = np.sort(np.argsort(-sizes[1:], kind="stable")[: min(_MOST_NAMES, np.count_nonzero(sizes[1:]))]) + 1
    strips: list[tuple[str, np.ndarray, Any]] = [("all events", _random_rows(events.code >= 0, 4000), "#999999")]
    if not events.in_parent.all():
        strips.append(("parent", _random_rows(events.in_parent, 4000), _UNCODED))
    for number in map(int, numbers):
        strips.append(
            (shorten(events.names[number - 1], 30), _random_rows(events.code == number, 600), palette[number])
        )
    figure, panels = grid(events.markers, 3, (3.7, 1 + 0.42 * len(strips)), sharey=True)
    for channel, axes in enumerate(panels):
        for position, (_, rows, colour) in enumerate(strips):
            jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
            few = len(rows) < 100
            values = events.values[rows, channel]
            axes.plot(
                values, position + jitter, "o", ms=3.5 if few else 1.6, mew=0, alpha=1 if few else 0.5, color=colour
            )
            axes.vlines(np.median(values) if len(values) else [], position - 0.4, position + 0.4, color="black", lw=1.2)
        _set_axis(axes, "x", events, channel, [strip[1] for strip in strips])
        axes.set_yticks(range(len(strips)), [plain(strip[0]) for strip in strips])
        axes.set_ylim(len(strips) - 0.4, -0.6)
    return figure
