"""A study's figure: panels of its scores, and of some events in the colours of their populations."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ...plotting.style import PngFigure, colours, grid

_MOST_POINTS = 4000  # of each population, so that the rare ones stay whole
_DASHES = ("--", ":", "-.")
_LONG_LABELS = 36  # characters along one axis


class Chart(NamedTuple):
    """Each row is a dot, and each mean a bar, or a point on a line.

    Attributes:
        title: What the vertical axis shows.
        values: The columns to draw. Several get a colour each.
        across: The column along the horizontal axis.
        series: A column whose values get a colour each.
        only: A query that chooses the rows.
        paper: Levels to draw a dashed line at, by their labels.
        scale: "linear" or "log" joins the means by a line on that scale. By default `across` holds categories.
    """

    title: str
    values: Sequence[str]
    across: str = ""
    series: str = ""
    only: str = ""
    paper: Mapping[str, float] = {}
    scale: str = ""


class Scatter(NamedTuple):
    """Events in two channels, with a population for each."""

    title: str
    events: np.ndarray
    labels: np.ndarray
    axes: Sequence[str]


def _dots(chart: Chart, table: pd.DataFrame) -> pd.DataFrame:
    """One row for each dot: `place`, `series` and `value`."""
    table = table.query(chart.only) if chart.only else table
    parts = [
        pd.DataFrame(
            {
                "place": table[chart.across] if chart.across else name,
                "series": table[chart.series] if chart.series else name if chart.across else "",
                "value": table[name].astype(float),
            }
        )
        for name in chart.values
        if name in table
    ]
    return pd.concat(parts, ignore_index=True)


def _draw_chart(axes: Axes, chart: Chart, table: pd.DataFrame) -> None:
    dots, rng = _dots(chart, table), np.random.default_rng(0)
    numbers, places = pd.factorize(dots["place"])
    dots["at"], count = dots["place"] if chart.scale else numbers, len(set(dots["series"]))
    for index, (name, series) in enumerate(dots.groupby("series", sort=False)):
        colour, means = colours(count)[index + 1], series.groupby("at")["value"].mean()
        label, at = str(name) if count > 1 else "", np.asarray(means.index, float)
        if chart.scale:
            axes.plot(at, means, "o-", color=colour, markersize=3, label=label)
            axes.scatter(series["at"], series["value"], 6, color=colour, alpha=0.35, linewidths=0)
            continue
        half, shift = 0.35 / count, 0.8 * ((index + 0.5) / count - 0.5)
        axes.hlines(means, at + shift - half, at + shift + half, color=colour, label=label)
        spread = series["at"] + shift + rng.uniform(-half, half, len(series)) / 2
        axes.scatter(spread, series["value"], 14, color=colour, alpha=0.6, linewidths=0)
    for (name, level), dashes in zip(chart.paper.items(), itertools.cycle(_DASHES)):
        axes.axhline(level, color="0.3", linestyle=dashes, linewidth=1, label=name)
    if chart.scale == "log":
        axes.set(xscale="log")
        axes.set_xticks(list(places), [f"{place:,g}" for place in places])
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif not chart.scale:
        slanted = sum(len(str(place)) for place in places) > _LONG_LABELS
        turned = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axes.set_xticks(range(len(places)), list(map(str, places)), **turned)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_title(chart.title, fontsize=9)
    axes.set_xlabel(chart.across, fontsize=8)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7, framealpha=0.7)


def _draw_scatter(axes: Axes, scatter: Scatter) -> None:
    numbers, sizes = np.unique(scatter.labels, return_counts=True)
    palette, rng = colours(int(numbers.max())), np.random.default_rng(0)
    for at in np.argsort(-sizes):
        points = rng.permutation(scatter.events[scatter.labels == numbers[at]])[:_MOST_POINTS]
        axes.scatter(points[:, 0], points[:, 1], 10 if sizes[at] < 100 else 3, color=palette[numbers[at]], linewidths=0)
    axes.set_title(scatter.title, fontsize=9)
    axes.set_xlabel(scatter.axes[0], fontsize=8)
    axes.set_ylabel(scatter.axes[1], fontsize=8)


def draw(title: str, charts: Sequence[Chart], scatters: Sequence[Scatter], table: pd.DataFrame) -> PngFigure:
    """Draw a study's figure.

    Args:
        title: The figure's title.
        charts: The first panels, which show columns of the table.
        scatters: The last panels, which show events.
        table: A row for each fit.

    Returns:
        The figure.
    """
    count = len(charts) + len(scatters)
    columns = min(count, 2 if count == 4 else 3)
    figure, panels = grid(count, columns, (4.4, 3.8))
    for axes, chart in zip(panels, charts, strict=False):
        _draw_chart(axes, chart, table)
    for axes, scatter in zip(panels[len(charts) :], scatters, strict=True):
        _draw_scatter(axes, scatter)
    figure.suptitle("\n".join(textwrap.fill(line, 56 * columns) for line in title.splitlines()), fontsize=10)
    return figure
