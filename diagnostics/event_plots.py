"""Scatter plots of the events, coloured by population."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .figures import PngFigure, colours, grid, plain

_MOST_POINTS = 20_000
_LEAST_PER_POPULATION = 200
_RARE = 300  # populations with fewer points get larger ones
_MOST_PAIRS = 6
_MOST_SAMPLES = 24
_MOST_IN_LEGEND = 24


class LabelledEvents(NamedTuple):
    """Events to draw, with each one's population and sample, and what to call them.

    `ticks` gives a channel's tick positions and labels in the instrument's units, or None.
    """

    values: np.ndarray
    population: np.ndarray
    sample: np.ndarray
    markers: Sequence[str]
    populations: Sequence[str]
    samples: Sequence[str]
    ticks: Callable[[int], tuple[list[float], list[str]] | None]


def separating_pairs(events: LabelledEvents, most: int) -> list[tuple[int, int]]:
    """Channel pairs chosen one at a time, each to separate populations that the earlier ones do not."""
    dimension = len(events.markers)
    if dimension == 1:
        return [(0, 0)]
    members = [events.values[events.population == number][:2000] for number in np.unique(events.population) if number]
    pairs = list(itertools.combinations(range(dimension), 2))
    if len(members) < 2:
        return pairs[:most]
    low, middle, high = np.stack([np.percentile(own, [16, 50, 84], axis=0) for own in members], 1)
    first, second = np.triu_indices(len(members), 1)
    apart = ((middle[first] - middle[second]) / ((high - low)[first] + (high - low)[second] + 1e-12)) ** 2
    sizes = np.array([len(own) for own in members]) ** 0.5
    shown, chosen = np.zeros(len(first)), []

    def clarity(pair: tuple[int, int]) -> np.ndarray:
        return -np.expm1(-apart[:, pair].sum(1)) * sizes[first] * sizes[second]

    while pairs and len(chosen) < most:
        best = max(pairs, key=lambda pair: np.maximum(clarity(pair), shown).sum() + 0.01 * clarity(pair).sum())
        shown = np.maximum(shown, clarity(best))
        chosen.append(best)
        pairs.remove(best)
    return chosen


def _thin(population: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """A random subset in which rare populations are whole, ordered so that they are drawn last."""
    sizes = np.bincount(population[rows], minlength=1)[population[rows]]
    keep = np.random.default_rng(0).random(len(rows)) < np.maximum(
        most / max(len(rows), 1), _LEAST_PER_POPULATION / sizes
    )
    return rows[keep][np.argsort(-sizes[keep], kind="stable")]


def _limits(events: LabelledEvents, rows: np.ndarray, channel: int) -> tuple[float, float]:
    """A range that holds the bulk of every population, and that a few wild values cannot stretch."""
    values, population = events.values[rows, channel], events.population[rows]
    ends = [
        np.percentile(values, [0.05, 99.95]),
        *(np.percentile(values[population == own], [10, 90]) for own in np.unique(population)),
    ]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.06 * (high - low) or 1.0
    return low - margin, high + margin


def _scatter(axes: Axes, events: LabelledEvents, rows: np.ndarray, pair: tuple[int, int], frame: np.ndarray) -> None:
    """Draw these rows, with the axis ranges of the rows in `frame`."""
    population, palette = events.population[rows], colours(len(events.populations))
    sizes = np.bincount(population, minlength=1)
    one_channel = pair[0] == pair[1]
    x, y = events.values[rows][:, pair].T
    if one_channel:
        y = np.random.default_rng(0).random(len(rows))
    for number in dict.fromkeys(population.tolist()):
        own, is_rare = population == number, sizes[number] < _RARE and number > 0
        axes.plot(
            x[own],
            y[own],
            "o",
            ms=2.8 if is_rare else 1.5,
            mew=0,
            alpha=1 if is_rare else 0.55,
            color=palette[number],
        )
        if number and len(sizes[sizes > 0]) <= _MOST_IN_LEGEND:
            outline = [withStroke(linewidth=2.5, foreground="white")]
            middle = float(np.median(x[own])), float(np.median(y[own]))
            axes.annotate(
                str(number),
                middle,
                (9, 9) if is_rare else (0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                weight="bold",
                path_effects=outline,
            )
    for name, axis, channel in zip("xy", (axes.xaxis, axes.yaxis), pair[: 1 if one_channel else 2], strict=False):
        axis.set_label_text(plain(events.markers[channel]))
        if ticks := events.ticks(channel):
            axis.set_ticks(*ticks)
        axes.set(**{f"{name}lim": _limits(events, frame, channel)})
    if one_channel:
        axes.set_yticks([])


def _legend(figure: PngFigure, events: LabelledEvents) -> None:
    palette, names = colours(len(events.populations)), events.populations[:_MOST_IN_LEGEND]
    labels = [
        plain(f"{number}  {name if len(name) <= 60 else name[:59] + '…'}") for number, name in enumerate(names, 1)
    ]
    marks = [Line2D([], [], marker="o", ls="", color=colour) for colour in palette[1 : len(names) + 1]]
    columns = max(1, int(figure.get_figwidth() / (0.9 + 0.075 * max(map(len, labels)))))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns) + 0.1)
    figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)


def plot_scatter(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """All samples together, in the channel pairs that best separate the populations."""
    pairs = [pair] if pair else separating_pairs(events, _MOST_PAIRS)
    figure, panels = grid(len(pairs), 3, (3.7, 3.5) if len(pairs) > 1 else (5.5, 5))
    rows = _thin(events.population, np.arange(len(events.values)), _MOST_POINTS)
    for axes, own in zip(panels, pairs, strict=True):
        _scatter(axes, events, rows, own, rows)
    _legend(figure, events)
    return figure


def plot_samples(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """The same two channels side by side across samples."""
    pair, names = pair or separating_pairs(events, 1)[0], events.samples[:_MOST_SAMPLES]
    figure, panels = grid(len(names), 3 if len(names) in (5, 6, 9) else 4, (3.2, 3.1))
    frame = _thin(events.population, np.arange(len(events.values)), _MOST_POINTS)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        _scatter(
            axes,
            events,
            _thin(events.population, np.flatnonzero(events.sample == number), _MOST_POINTS // 3),
            pair,
            frame,
        )
        axes.set_title(plain(name), fontsize=10)
    if len(names) < len(events.samples):
        figure.suptitle(f"The first {len(names)} of {len(events.samples)} samples")
    _legend(figure, events)
    return figure
