"""The plot of Ge and Sealfon: events, k-means clusters, the boundaries between them, and the density's peaks."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from ..inference.flowpeaks import FlowPeaks
from .style import PngFigure, Ticks, bulk_range, colours, fixed_grid, mark_channel, plain

_MOST_POINTS, _LEAST_PER_POPULATION = 30_000, 200
_MOST_NUMBERED = 40
_MARGIN = 0.04  # of the range


def voronoi_edges(
    centers: Float[np.ndarray, "K 2"], reach: float
) -> tuple[Float[np.ndarray, "E 2 2"], Int[np.ndarray, "E 2"]]:
    """Find the edges of the Voronoi diagram of points in the plane.

    Each bisector is cut down by all other centres. Unlike Qhull, that also serves two centres, or a row of them.

    Args:
        centers: (K, 2).
        reach: How far from the midpoint of its two centres an endless edge is cut.

    Returns:
        (E, 2, 2), the two ends of each edge; and (E, 2), the indices of the centres on its sides.
    """
    segments, sides = [np.empty((0, 2, 2))], [np.empty((0, 2), int)]
    for first, center in enumerate(centers):
        others, seconds = centers - center, np.arange(first + 1, len(centers))
        middle = others[seconds] / 2
        along = middle[:, ::-1] * (1, -1) / np.linalg.norm(middle, axis=1, keepdims=True)
        # middle + t × along is nearer to this centre than to another while t × rate < room.
        rate, room = along @ others.T, (others**2).sum(1) / 2 - middle @ others.T + 1e-12
        is_parallel = np.abs(rate) < 1e-12
        bound = room / np.where(is_parallel, 1, rate)
        start = bound.max(1, where=~is_parallel & (rate < 0), initial=-reach)
        end = bound.min(1, where=~is_parallel & (rate > 0), initial=reach)
        kept = (start < end) & ~(is_parallel & (room < 0)).any(1)
        segments.append((center + middle[:, None] + np.column_stack([start, end])[..., None] * along[:, None])[kept])
        sides.append(np.column_stack([np.full(len(seconds), first), seconds])[kept])
    return np.concatenate(segments), np.concatenate(sides)


def _draw_boundaries(axes: Axes, fit: FlowPeaks, project: Callable[[np.ndarray], np.ndarray]) -> None:
    """Draw the boundaries between clusters: solid where their populations differ, else dotted."""
    dimension = len(fit.span)
    centers = np.pad((fit.centers - fit.middle) / fit.span, ((0, 0), (0, 2 - dimension)))
    segments, sides = voronoi_edges(centers, 2 + 2 * np.abs(centers).max())
    ends = segments.reshape(-1, 2)
    drawn = project(fit.middle + fit.span * ends[:, :dimension])
    if dimension == 1:
        drawn[:, 1] = ends[:, 1]
    drawn, between = drawn.reshape(-1, 2, 2), fit.population[sides[:, 0]] != fit.population[sides[:, 1]]
    for is_drawn, style, width, name in ((~between, ":", 0.7, "cluster"), (between, "-", 1.5, "population")):
        lines = LineCollection(list(drawn[is_drawn]), colors="black", linestyles=style, linewidths=width, zorder=3)
        lines.set_label(f"{name} boundary")
        axes.add_collection(lines, autolim=False)


def plot_peaks(
    fit: FlowPeaks,
    values: Float[np.ndarray, "n d"],
    population: Int[np.ndarray, "n"],
    markers: Sequence[str],
    pair: tuple[int, int] = (0, 1),
    ticks: Callable[[int], Ticks] | None = None,
) -> PngFigure:
    """Plot events in two channels, coloured by population, under the fit's centres and peaks.

    Boundaries are drawn for a fit of one or two channels. With more, clusters overlap in any one view.

    Args:
        fit: The flowPeaks fit.
        values: (n, d), in the units that were fitted.
        population: (n,), from 1. Unassigned events (0) are grey.
        markers: The name of each channel.
        pair: The columns of the two channels.
        ticks: Gives the ticks of the channel in a column.

    Returns:
        A figure of one panel.
    """
    dimension, rng = len(fit.span), np.random.default_rng(0)
    shown = [0] if dimension == 1 else list(pair)
    if dimension > 1 and (pair[0] == pair[1] or not all(0 <= channel < dimension for channel in pair)):
        raise ValueError(f"the pair must be two different channels from 0 to {dimension - 1}, but is {pair}")

    def project(points: np.ndarray, height: np.ndarray | float = 0.5) -> np.ndarray:
        return points[:, shown] if dimension > 1 else np.column_stack([points, np.full(len(points), height)])

    figure, (axes,) = fixed_grid(1, 1, (5.5, 5.3), (0.75, 0.55, 0.1), (0, 0.5, 0))
    sizes = np.bincount(population)[population]
    share = np.maximum(_MOST_POINTS / max(len(values), 1), _LEAST_PER_POPULATION / sizes)
    rows = np.flatnonzero(rng.random(len(values)) < share)
    count = int(fit.population.max())
    palette = colours(max(count, int(population.max(initial=0))))
    points, size = project(values[rows], rng.random(len(rows))), 2 if len(rows) > 5000 else 6
    for number in np.unique(population[rows]):
        axes.plot(*points[population[rows] == number].T, "o", ms=size**0.5, mew=0, color=palette[number], alpha=0.6)
    if dimension <= 2:
        _draw_boundaries(axes, fit, project)

    weights = fit.counts * (fit.population == np.arange(1, count + 1)[:, None])
    middles = project(weights @ fit.centers / weights.sum(1, keepdims=True), 0.7)
    axes.plot(*project(fit.centers).T, "o", ms=4, mfc="white", mec="black", mew=0.7, label="cluster centre")
    axes.plot(*middles.T, marker="P", ls="", ms=8, mew=0.5, mec="white", color="black", label="population centre")
    axes.plot(*project(fit.peaks, 0.6).T, "^", ms=6, mfc="yellow", mec="black", mew=0.7, label="peak")
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for number, (x, y) in enumerate(middles[:_MOST_NUMBERED], 1):
        axes.annotate(str(number), (x, y), (6, 6), textcoords="offset points", weight="bold", path_effects=outline)

    for name, axis, channel in zip("xy", (axes.xaxis, axes.yaxis), shown, strict=False):
        axis.set_label_text(plain(markers[channel]))
        ends = bulk_range(values[:: -(-len(values) // _MOST_POINTS), channel], 0.5)
        margin = _MARGIN * np.ptp(ends)
        limits = ends.min() - margin, ends.max() + margin
        mark_channel(axis, ticks(channel) if ticks else None, limits)
        axes.set(**{f"{name}lim": limits})
    if dimension == 1:
        axes.set(ylim=(0, 1), yticks=[])
    figure.legend(loc="lower center", ncols=3, frameon=False, fontsize=8.5)
    return figure
