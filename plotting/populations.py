"""Plots of the populations' frequencies with their intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from .style import PngFigure, colours, fixed_grid, plain, plain_powers, shape, shorten, text_inches

_MOST_PANELS = 60
_MOST_SAMPLE_NAMES = 50
_ROWS_ON_SCREEN = 40  # Taller plots are labelled at both ends.


def _title(number: int, names: Sequence[str], width: int) -> str:
    return plain(f"{number}  {shorten(names[number - 1], width)}")


def _plot_one_sample(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """The frequencies of a single sample, as a row for each population."""
    numbers, rows = counts["population"].tolist(), np.arange(len(counts))
    labels, size = [_title(number, names, 56) for number in numbers], 8 if len(rows) <= 100 else 6.5
    height = len(rows) * (0.26 if len(rows) <= 20 else 0.17 if len(rows) <= 100 else 0.13)
    left = text_inches(labels, size) + 0.2
    figure, (axes,) = fixed_grid(1, 1, (5.5, height), (left, 0.5, 0.25))
    frequency, low, high = 100 * counts[["frequency", "low", "high"]].to_numpy(float).T
    row_colours = colours(len(names))[numbers]
    least = min(frequency.min(initial=100, where=frequency > 0), 10) / 4
    interval = ", with 95% interval" if np.isfinite(low).any() else ""
    axes.set(xscale="log", xlim=(least, 120), xlabel=f"% of the events{interval}")
    plain_powers(axes.xaxis)
    axes.tick_params(labeltop=len(counts) > _ROWS_ON_SCREEN)
    axes.grid(axis="x", color="0.9", zorder=0)
    axes.hlines(rows, np.maximum(low, least), np.maximum(high, least), color="0.15", lw=1, zorder=4)
    for row in np.flatnonzero(frequency > 0):
        style = {"marker": shape(numbers[row]), "ms": 6.5, "mew": 0, "color": row_colours[row], "zorder": 3}
        axes.add_line(Line2D([frequency[row]], [row], **style))
    # Plain text is several times quicker than tick labels.
    for row, label in enumerate(labels):
        axes.text(-0.015, row, label, ha="right", va="center", size=size, transform=axes.get_yaxis_transform())
    axes.set(yticks=[], ylim=(len(rows) - 0.5, -0.5))
    return figure


def _name_samples(axes: Axes, labels: Sequence[str], step: int, height: float, side: str) -> None:
    """Write the label of every `step`th sample, with this side of it at this height on the axes."""
    for at, label in enumerate(labels):
        axes.text(
            at * step, height, label, rotation=90, ha="center", va=side, size=7, transform=axes.get_xaxis_transform()
        )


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
    shown, step = min(len(names), _MOST_PANELS), -(-len(samples) // _MOST_SAMPLE_NAMES)
    columns, width = (4, 2.25) if len(samples) <= 16 else (2, 5.1)
    labels = [plain(shorten(name, 24)) for name in samples[::step]]
    is_tall, room = shown > 6 * columns, text_inches(labels, 7) + 0.15
    border = (0.25, room, (room if is_tall else 0) + (0.3 if shown < len(names) else 0))
    figure, panels = fixed_grid(shown, columns, (width, 1.4 if shown <= 12 else 0.75), (0.5, 0.08, 0.27), border)
    position, rows_of = pd.Index(samples).get_indexer(pd.Index(counts["sample"])), counts.groupby("population").indices
    percent = 100 * counts[["frequency", "low", "high"]].to_numpy(float)
    for number, axes in enumerate(panels, 1):
        rows = rows_of.get(number, [])
        frequency, low, high = percent[rows].T
        axes.set(ylim=(0, 1.08 * np.nanmax(percent[rows], initial=0) or 1), xlim=(-0.6, len(samples) - 0.4))
        style = {"marker": shape(number), "ms": 5.5, "mew": 0, "color": palette[number], "clip_on": False}
        axes.add_line(Line2D(position[rows], frequency, ls="", **style))
        ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
        axes.add_line(Line2D(position[rows].repeat(3), ends, color="0.4", lw=0.8, zorder=1))
        axes.xaxis.set_visible(False)
        if number > (shown - 1) // columns * columns:
            _name_samples(axes, labels, step, -0.06, "top")
        if is_tall and number <= columns:
            _name_samples(axes, labels, step, 1.4, "bottom")
        axes.set_title(_title(number, names, int(14 * width)), fontsize=8, y=1)
        axes.yaxis.set(major_locator=MaxNLocator(3), major_formatter=StrMethodFormatter("{x:g}%"))
    figure.supylabel("share of the sample", fontsize=9, x=0.06 / figure.get_figwidth())
    if shown < len(names):
        figure.suptitle(f"The first {shown} of {len(names)} populations", y=1 - 0.05 / figure.get_figheight())
    return figure
