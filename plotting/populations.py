"""Plots of the populations' frequencies and medians, which need no events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import ScaledTranslation

from .style import PngFigure, colours, grid, plain, shape, shorten

_MOST_PANELS = 60
_ROWS_BETWEEN_NAMES = 6
_ROWS_ON_SCREEN = 40  # Taller plots are labelled at both ends.


def _title(number: int, names: Sequence[str], width: int) -> str:
    return plain(f"{number}  {shorten(names[number - 1], width)}")


def _row_inches(count: int) -> float:
    """The height of this many rows of populations."""
    return count * (0.28 if count <= 20 else 0.18 if count <= 100 else 0.13)


def _name_rows(axes: Axes, numbers: Sequence[int], names: Sequence[str]) -> None:
    """Label rows 0, 1 and so on with their populations' names, shapes and colours, the first on top."""
    palette, beside, inches = colours(len(names)), axes.get_yaxis_transform(), axes.figure.dpi_scale_trans
    size = 8 if len(numbers) <= 100 else 6.5
    labels = [plain(f"{shorten(names[number - 1], 64)}   {number}") for number in numbers]
    # Plain text is several times quicker than tick labels, and only the widest need take part in the layout.
    widest = sorted(range(len(labels)), key=lambda row: len(labels[row]) + labels[row].count("+"))[-20:]
    for row, (number, label) in enumerate(zip(numbers, labels, strict=True)):
        at = beside + ScaledTranslation(-18 / 72, 0, inches)
        axes.text(0, row, label, ha="right", va="center", size=size, transform=at).set_in_layout(row in widest)
        at = beside + ScaledTranslation(-9 / 72, 0, inches)
        mark = Line2D([0], [row], marker=shape(number), ms=size - 1, mew=0, color=palette[number], transform=at)
        mark.set(clip_on=False, in_layout=False)
        axes.add_artist(mark)
    axes.set(yticks=[], ylim=(len(numbers) - 0.5, -0.5))


def _name_columns(axes: Axes, names: Sequence[str], most: int, size: float = 8) -> None:
    """Label the x axis with up to `most` of these names, evenly spaced."""
    step = -(-len(names) // most)
    labels = [plain(shorten(name, 24)) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), labels, rotation=90 if len(labels) > 12 else 45, fontsize=size)
    for tick in axes.xaxis.get_major_ticks() if len(labels) <= 12 else ():
        tick.label1.set(ha="right", rotation_mode="anchor")
        tick.label2.set(ha="left", rotation_mode="anchor")


def _plain_powers(axis: Axis) -> None:
    """Label a log axis 0.1, 1 and 10."""
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _heat_map(columns: Sequence[str], cells: np.ndarray, label: str, **style: Any) -> tuple[PngFigure, Axes, Colorbar]:
    """A heat map with a row for each population, its column names on top, and its scale beside the first rows."""
    height = _row_inches(len(cells))
    figure, (axes,) = grid(1, 1, (min(5.2 + 0.5 * len(columns), 12.5), max(height + 1.1, 2.4)))
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **style)
    bar = figure.colorbar(image, shrink=min(3 / height, 1), anchor=(0, 1), aspect=14, pad=0.02)
    bar.set_label(label, size=8)
    bar.ax.tick_params(labelsize=8)
    axes.xaxis.tick_top()
    axes.spines[:].set_visible(False)
    is_tall = len(cells) > _ROWS_ON_SCREEN
    axes.tick_params(bottom=is_tall, labelbottom=is_tall)
    _name_columns(axes, columns, 64)
    return figure, axes, bar


def plot_markers(
    medians: np.ndarray, markers: Sequence[str], names: Sequence[str], ranges: np.ndarray | None = None
) -> PngFigure:
    """Plot a heat map of each population's median in each channel.

    Args:
        medians: (populations, d). NaN, for a population without events, is white.
        markers: The name of each channel.
        names: The name of each population.
        ranges: (2, d), the bulk of all events. With it, a marker that separates nothing has an even colour.

    Returns:
        A figure with a row for each population.
    """
    ends = np.ma.masked_invalid(medians if ranges is None else np.vstack([medians, ranges]))
    low, span = ends.min(0), np.ma.filled(ends.max(0) - ends.min(0), 0)
    level = np.ma.where(span > 0, (ends[: len(medians)] - low) / np.where(span > 0, span, 1), 0.5)
    level = np.ma.masked_where(~np.isfinite(medians), level)
    label = f"median, within the\nrange of the {'medians' if ranges is None else 'events'}"
    figure, axes, bar = _heat_map(markers, level, label, cmap="cividis", vmin=0, vmax=1)
    bar.set_ticks([0, 1], labels=["dim", "bright"])
    _name_rows(axes, range(1, len(names) + 1), names)
    return figure


def plot_heatmap(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Plot a heat map of each population's frequency in each sample, on a log scale. White is no event.

    Args:
        counts: A row for each sample and population, with `sample`, `population`, and `frequency`.
        names: The name of each population.

    Returns:
        A figure with a row for each population and a column for each sample.
    """
    samples = list(dict.fromkeys(counts["sample"]))
    table = counts.pivot(index="population", columns="sample", values="frequency").reindex(columns=samples)
    percent = np.ma.masked_less_equal(100 * table.fillna(0).to_numpy(), 0)
    scale = LogNorm(min(percent.min() if percent.count() else 1, 1), 100)
    label = "% of the sample\n(white: no events)" if np.ma.is_masked(percent) else "% of the sample"
    figure, axes, bar = _heat_map(samples, percent, label, norm=scale, cmap="viridis")
    _plain_powers(bar.ax.yaxis)
    _name_rows(axes, table.index.tolist(), names)
    if len(samples) <= 15 and len(names) <= 40:
        for (row, column), value in np.ndenumerate(percent.filled(0)):
            colour = "white" if value and scale(value) < 0.6 else "black"
            text = "100" if value >= 99.5 else f"{value:.2g}"
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour).set_in_layout(False)
    return figure


def _plot_one_sample(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """The frequencies of a single sample, as a row for each population."""
    figure, (axes,) = grid(1, 1, (9, 0.9 + _row_inches(len(counts))))
    numbers, rows = counts["population"].tolist(), np.arange(len(counts))
    frequency, low, high = 100 * counts[["frequency", "low", "high"]].to_numpy(float).T
    row_colours = colours(len(names))[numbers]
    least = min(frequency.min(initial=100, where=frequency > 0), 10) / 4
    interval = ", with 95% interval" if np.isfinite(low).any() else ""
    axes.set(xscale="log", xlim=(least, 120), xlabel=f"% of the events{interval}")
    _plain_powers(axes.xaxis)
    axes.tick_params(labeltop=len(counts) > _ROWS_ON_SCREEN)
    axes.grid(axis="x", color="0.9", zorder=0)
    axes.hlines(rows, np.maximum(low, least), np.maximum(high, least), color="0.15", lw=1, zorder=4)
    for row in np.flatnonzero(frequency > 0):
        axes.plot(frequency[row], row, shape(numbers[row]), ms=6.5, mew=0, color=row_colours[row], zorder=3)
    _name_rows(axes, numbers, names)
    return figure


def plot_frequencies(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Plot each population's frequency with its 95% interval.

    Args:
        counts: A row for each sample and population, with `sample`, `population`, `frequency`, `low` and `high`.
        names: The name of each population.

    Returns:
        A figure of one panel for one sample, else with a panel for each of the first 60 populations.
    """
    palette, samples = colours(len(names)), list(dict.fromkeys(counts["sample"]))
    if len(samples) == 1:
        return _plot_one_sample(counts, names)
    shown = min(len(names), _MOST_PANELS)
    columns = min(4 if len(samples) <= 16 else 2, shown)
    width = 2.9 if len(samples) <= 16 else 5.8
    figure, panels = grid(shown, columns, (width, 1.9 if shown <= 12 else 1.2))
    named_rows = -(-shown // (columns * _ROWS_BETWEEN_NAMES))
    figure.set_figheight(figure.get_figheight() + 0.07 * min(max(map(len, samples)), 24) * named_rows)
    place = {name: at for at, name in enumerate(samples)}
    for number, axes in enumerate(panels, 1):
        rows = counts.loc[counts["population"] == number]
        position = [place[name] for name in rows["sample"]]
        axes.vlines(position, 100 * rows["low"], 100 * rows["high"], color="0.4", lw=0.8, zorder=1)
        style = {"ms": 5.5, "mew": 0, "color": palette[number], "clip_on": False, "in_layout": False}
        axes.plot(position, 100 * rows["frequency"], shape(number), **style)
        if number + columns > shown or -(-number // columns) % _ROWS_BETWEEN_NAMES == 0:
            _name_columns(axes, samples, 50, 7)
        else:
            axes.set_xticks([])
        axes.set_title(_title(number, names, int(12 * width)), fontsize=8.5, y=1)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}%"))
        axes.set(ylim=(0, 1.08 * axes.get_ylim()[1]), xlim=(-0.6, len(samples) - 0.4))
    figure.supylabel("share of the sample", fontsize=9)
    if shown < len(names):
        figure.suptitle(f"The first {shown} of {len(names)} populations")
    return figure
