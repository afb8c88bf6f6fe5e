"""Plots of frequencies and of the chains, which need no events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import offset_copy

from .convergence import label_free_traces
from .figures import PngFigure, colours, grid, plain, shorten
from .palette import shape
from .posterior import Fit

_MOST_PANELS = 60
_ROWS_BETWEEN_NAMES = 6
_MOST_TRACES = 8


def _title(number: int, names: Sequence[str], width: int) -> str:
    return plain(f"{number}  {shorten(names[number - 1], width)}")


def _row_inches(count: int) -> float:
    return count * (0.28 if count <= 20 else 0.18 if count <= 100 else 0.13)


def _name_rows(axes: Axes, numbers: Sequence[int], names: Sequence[str]) -> None:
    """Label rows 0, 1 and so on with their populations' names, shapes and colours, the first on top."""
    palette, beside = colours(len(names)), axes.get_yaxis_transform()
    size = 8 if len(numbers) <= 100 else 6.5
    labels = [plain(f"{shorten(names[number - 1], 48)}   {number}") for number in numbers]
    # Plain text is several times quicker than tick labels, and only the widest need take part in the layout.
    widest = sorted(range(len(labels)), key=lambda row: len(labels[row]) + labels[row].count("+"))[-20:]
    for row, (number, label) in enumerate(zip(numbers, labels, strict=True)):
        at = offset_copy(beside, axes.figure, -18, units="points")
        axes.text(0, row, label, ha="right", va="center", size=size, transform=at).set_in_layout(row in widest)
        at = offset_copy(beside, axes.figure, -9, units="points")
        mark = Line2D([0], [row], marker=shape(number), ms=size - 1, mew=0, color=palette[number], transform=at)
        mark.set(clip_on=False, in_layout=False)
        axes.add_artist(mark)
    axes.set(yticks=[], ylim=(len(numbers) - 0.5, -0.5))


def _name_columns(axes: Axes, names: Sequence[str], most: int, size: float = 8) -> None:
    step = -(-len(names) // most)
    labels = [plain(shorten(name, 24)) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), labels, rotation=90 if len(labels) > 12 else 45, fontsize=size)
    if len(labels) <= 12:
        setp(axes.get_xticklabels(), ha="left" if axes.xaxis.get_ticks_position() == "top" else "right")
        setp(axes.get_xticklabels(), rotation_mode="anchor")


def _map(rows: int, columns: Sequence[str], cells: np.ndarray, label: str, **style: Any) -> tuple[PngFigure, Axes]:
    """A heat map with a row for each population, its column names on top, and its scale beside the first rows."""
    height = _row_inches(rows)
    figure, (axes,) = grid(1, 1, (min(5.2 + 0.5 * len(columns), 12.5), max(height + 1.1, 2.4)))
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **style)
    bar = figure.colorbar(image, shrink=min(3 / height, 1), anchor=(0, 1), aspect=14, pad=0.02)
    bar.set_label(label, size=8)
    bar.ax.tick_params(labelsize=8)
    axes.xaxis.tick_top()
    axes.spines[:].set_visible(False)
    _name_columns(axes, columns, 64)
    return figure, axes


def plot_markers(
    medians: np.ndarray, markers: Sequence[str], names: Sequence[str], ranges: np.ndarray | None = None
) -> PngFigure:
    """Populations × markers, coloured by the median; white is a population without events.

    `ranges` is (2, d), the bulk of all events. With it, a marker that separates nothing looks even, as it should.
    """
    ends = np.ma.masked_invalid(medians if ranges is None else np.vstack([medians, ranges]))
    low, span = ends.min(0), np.ma.filled(ends.max(0) - ends.min(0), 0)
    level = np.ma.where(span > 0, (ends[: len(medians)] - low) / np.where(span > 0, span, 1), 0.5)
    level = np.ma.masked_where(~np.isfinite(medians), level)
    label = f"median, within the\nrange of the {'medians' if ranges is None else 'events'}"
    figure, axes = _map(len(names), markers, level, label, cmap="cividis", vmin=0, vmax=1)
    _name_rows(axes, range(1, len(names) + 1), names)
    return figure


def plot_heatmap(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Samples × populations, coloured by frequency on a log scale; white is no event."""
    samples = list(dict.fromkeys(counts["sample"]))
    table = counts.pivot(index="population", columns="sample", values="frequency").reindex(columns=samples)
    percent = np.ma.masked_less_equal(100 * table.fillna(0).to_numpy(), 0)
    scale = LogNorm(min(percent.min() if percent.count() else 1, 1), 100)
    figure, axes = _map(len(table), samples, percent, "% of the sample", norm=scale, cmap="viridis")
    _name_rows(axes, table.index.tolist(), names)
    if len(samples) <= 15 and len(names) <= 40:
        for (row, column), value in np.ndenumerate(percent.filled(0)):
            colour = "white" if value and scale(value) < 0.6 else "black"
            text = "100" if value >= 99.5 else f"{value:.2g}"
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour).set_in_layout(False)
    return figure


def _plot_one_sample(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    figure, (axes,) = grid(1, 1, (9, 0.9 + _row_inches(len(counts))))
    numbers, rows = counts["population"].tolist(), np.arange(len(counts))
    frequency, low, high = 100 * counts[["frequency", "low", "high"]].to_numpy(float).T
    own = colours(len(names))[numbers]
    least = min(frequency.min(initial=100, where=frequency > 0), 10) / 4
    interval = ", with 95% interval" * bool(np.isfinite(low).any())
    axes.set(xscale="log", xlim=(least, 120), xlabel=f"% of the events{interval}")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(labeltop=len(counts) > 40)
    axes.grid(axis="x", color="0.9", zorder=0)
    axes.hlines(rows, np.maximum(low, least), np.maximum(high, least), color="0.15", lw=1, zorder=4)
    axes.scatter(np.where(frequency > 0, frequency, np.nan), rows, c=own, s=30, zorder=3)
    _name_rows(axes, numbers, names)
    return figure


def plot_frequencies(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Each population's frequency with its 95% interval: one panel for one sample, else one for each population."""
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
        own = counts.loc[counts["population"] == number]
        position = [place[name] for name in own["sample"]]
        axes.vlines(position, 100 * own["low"], 100 * own["high"], color="0.15", lw=0.8, zorder=3)
        style = {"ms": 4.5, "mew": 0, "color": palette[number], "clip_on": False, "in_layout": False}
        axes.plot(position, 100 * own["frequency"], shape(number), **style)
        if number + columns > shown or -(-number // columns) % _ROWS_BETWEEN_NAMES == 0:
            _name_columns(axes, samples, 50, 7)
        else:
            axes.set_xticks([])
        axes.set_title(_title(number, names, int(12 * width)), fontsize=8.5, y=1)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set(ylim=(0, None), xlim=(-0.6, len(samples) - 0.4))
    figure.supylabel("% of the sample", fontsize=9)
    if shown < len(names):
        figure.suptitle(f"The first {shown} of {len(names)} populations")
    return figure


def plot_traces(fit: Fit) -> PngFigure:
    """Each chain's label-free quantities, and its frequencies of the largest populations, averaged over samples."""
    traces = label_free_traces(fit)
    for index, trace in enumerate(np.moveaxis(fit.frequency.mean(2), -1, 0)[:_MOST_TRACES]):
        traces[f"population {index + 1}, %"] = 100 * trace
    figure, panels = grid(len(traces), 4, (2.9, 2))
    for axes, (name, trace) in zip(panels, traces.items(), strict=True):
        axes.plot(trace.T, lw=0.6)
        axes.set_title(name.replace("_", " "), fontsize=9)
    figure.supxlabel("draw", fontsize=9)
    return figure


def plot_weights(fits: Sequence[Fit]) -> PngFigure:
    """The sorted weights of each sample. If they do not drop below one event, the truncation is too low."""
    figure, (axes,) = grid(1, 1, (6, 3.6))
    for fit in fits:
        ordered = np.median(-np.sort(-fit.draws.log_weights, -1), (0, 1))
        events = np.exp(ordered.astype(float)) * fit.draws.counts[0, 0].sum(1, keepdims=True)
        axes.plot(np.arange(1, events.shape[1] + 1), np.maximum(events.T, 1e-3), ".-", lw=0.7, ms=4)
    axes.axhline(1, color="grey", ls="--", lw=1)
    axes.set(yscale="log", xlabel="components, largest first", ylabel="expected events (floor at 0.001)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
