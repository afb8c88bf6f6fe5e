"""Heat maps with a row for each population or subset, between a tree and a table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.transforms import blended_transform_factory

from .style import PngFigure, add_axes, colours, plain, plain_powers, shape, shorten, text_inches

_WARNING, _WARNING_BAND, _BAND = "#B3480A", "#FDEBD3", "#F1F4F7"
_ROWS_ON_SCREEN = 45  # Taller plots are labelled at both ends.
_MOST_COLUMN_NAMES = 64
_MOST_IN_PANEL_ORDER = 12
# In inches:
_MARGIN, _GAP, _MARK, _TREE, _SCALE = 0.08, 0.18, 0.26, 1.0, 1.3


class Column(NamedTuple):
    """A column of the table beside a heat map: its `heading`, each row's text, and the rows that it `warns` of."""

    heading: str
    texts: Sequence[str]
    is_number: bool = False
    warns: Sequence[int] = ()


class Branches(NamedTuple):
    """One or more trees over the rows: each node's `parent`, which comes before it, and its `row`; -1 for none."""

    parent: Int[np.ndarray, "nodes"]
    row: Int[np.ndarray, "nodes"]


def branch_lines(branches: Branches) -> dict[int, list[tuple[float, float]]]:
    """The line from each node up to its parent, as (height, row) points. The rows have height 0."""
    parent, count = branches.parent, len(branches.parent)
    height, first, last = np.zeros(count), *(np.where(branches.row < 0, np.nan, branches.row) for _ in range(2))
    for node in range(count - 1, -1, -1):
        if (above := parent[node]) >= 0 and branches.row[above] < 0 and np.isfinite(first[node]):
            middle = (first[node] + last[node]) / 2
            first[above], last[above] = np.fmin(first[above], middle), np.fmax(last[above], middle)
            height[above] = max(height[above], height[node] + 1)
    at, heights = ((first + last) / 2).tolist(), height.tolist()
    return {
        node: [(heights[node], at[node]), (heights[above], at[node]), (heights[above], at[above])]
        for node, above in enumerate(parent.tolist())
        if above >= 0 and np.isfinite(at[node])
    }


def _name_columns(axes: Axes, labels: Sequence[str], step: int, size: float, angle: int, is_tall: bool) -> None:
    """Write the label of every `step`th column above it, and below it too on a tall plot."""
    style = {"size": size, "rotation": angle, "rotation_mode": "anchor", "va": "center"}
    rows, gap = axes.get_ylim()[0] + 0.5, 0.45
    for at, label in enumerate(labels):
        axes.text(at * step, -0.5 - gap, label, ha="left", **style)
        if is_tall:
            axes.text(at * step, rows - 0.5 + gap, label, ha="right", **style)


def _write_table(
    axes: Axes, numbers: Sequence[int], table: Sequence[Column], edges: Sequence[float], size: float
) -> None:
    """Write each row's mark and columns, between these edges in inches, on bands that lead the eye along it."""
    place = blended_transform_factory(axes.figure.dpi_scale_trans, axes.transData)
    palette, left, right = colours(max(numbers)), edges[0] - _MARK, edges[-1] - _GAP / 2
    warned = {row for column in table for row in column.warns}
    shades = dict.fromkeys(range(1, len(numbers), 2), _BAND) | dict.fromkeys(warned, _WARNING_BAND)
    bands = [[(left, row - 0.5), (right, row - 0.5), (right, row + 0.5), (left, row + 0.5)] for row in shades]
    style = {"transform": place, "clip_on": False}
    axes.add_collection(PolyCollection(bands, facecolors=list(shades.values()), lw=0, **style), autolim=False)
    for row, number in enumerate(numbers):
        mark = {"marker": shape(number), "ms": size - 1.5, "mew": 0, "color": palette[number]}
        axes.add_artist(Line2D([left + _MARK / 2], [row], **mark, **style))
    for column, start, end in zip(table, edges, edges[1:], strict=False):
        x, side = (end - _GAP, "right") if column.is_number else (start, "left")
        style = {"transform": place, "size": size, "ha": side}
        axes.text(x, -0.7, column.heading, va="bottom", weight="bold", **style)
        for row, text in enumerate(column.texts):
            emphasis: dict[str, Any] = {"color": _WARNING, "weight": "bold"} if row in column.warns else {}
            if text:
                axes.text(x, row, plain(text), va="center_baseline", **style, **emphasis)


def _heat_map(
    cells: Float[np.ndarray, "rows columns"],
    names: Sequence[str],
    numbers: Sequence[int],
    table: Sequence[Column],
    branches: Branches | None = None,
    **style: Any,
) -> tuple[PngFigure, Axes, Colorbar]:
    """A heat map of named columns, whose rows belong to the populations of these numbers, and its scale."""
    rows, columns = cells.shape
    row_inches, size = (0.25, 9) if rows <= 20 else (0.165, 8.5) if rows <= 60 else (0.135, 7.5)
    width, step = min(0.5 * columns, 3.4 + 0.06 * columns, 7), -(-columns // _MOST_COLUMN_NAMES)
    labels, angle = [plain(shorten(name, 24)) for name in names[::step]], 45 if columns <= 12 else 90
    label_size, is_tall = min(size, 64 * step * width / columns), rows > _ROWS_ON_SCREEN
    label_inches = text_inches(labels, label_size) * np.sin(np.radians(angle)) + 0.2

    lines = [] if branches is None else list(branch_lines(branches).values())
    left = _MARGIN + (_TREE if lines else 0)
    widths = [max(text_inches(column.texts, size), 1.15 * text_inches([column.heading], size)) for column in table]
    edges = left + width + _MARK + np.cumsum([0, *np.add(widths, _GAP)])
    bottom, height = label_inches if is_tall else _MARGIN, rows * row_inches
    total_width = max(edges[-1], edges[0] + label_inches + _SCALE + 0.4)
    figure = PngFigure(figsize=(total_width, bottom + height + max(label_inches, 0.72)))
    axes = add_axes(figure, left, bottom, width, height)
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **style)
    axes.set_axis_off()
    _name_columns(axes, labels, step, label_size, angle, is_tall)
    _write_table(axes, numbers, table, edges.tolist(), size)
    if lines:
        points = np.array(lines)
        points[..., 0] = left - 0.02 - (_TREE - 0.02) * points[..., 0] / points[..., 0].max()
        place = blended_transform_factory(figure.dpi_scale_trans, axes.transData)
        axes.add_collection(LineCollection(list(points), colors="0.3", lw=0.8, transform=place, clip_on=False), False)
    scale = add_axes(figure, total_width - _SCALE - 0.3, bottom + height + 0.43, _SCALE, 0.08)
    bar = figure.colorbar(image, scale, orientation="horizontal")
    scale.tick_params(labelsize=7.5, length=2, pad=1)
    return figure, axes, bar


def brightness(medians: Float[np.ndarray, "groups d"], ranges: Float[np.ndarray, "2 d"] | None) -> np.ndarray:
    """Place each median from 0 to 1 in its channel's range.

    Args:
        medians: NaN for a group without events.
        ranges: The bulk of the events, or None to take that of the medians. A rare and bright group widens it, but
            one that is wildly far off does not.

    Returns:
        (groups, d), with NaN where the medians have it.
    """
    if ranges is None:
        ranges = np.percentile(medians[np.isfinite(medians).all(1)], [5, 95], axis=0, method="nearest")
    low, high = ranges
    high = np.where(medians < high + 2 * (high - low), medians, high).max(0).clip(high)
    level = np.divide(medians - low, high - low, out=0.5 + 0 * medians, where=high > low)
    return level.clip(0, 1)


def marker_order(levels: Float[np.ndarray, "groups d"]) -> np.ndarray:
    """The panel's order; or on a wide panel, that of the rows where the markers are bright, which makes blocks."""
    if levels.shape[1] <= _MOST_IN_PANEL_ORDER:
        return np.arange(levels.shape[1])
    weights = np.nan_to_num(levels) ** 4 + 1e-9
    return np.argsort(np.arange(len(levels)) @ weights / weights.sum(0), kind="stable")


def plot_groups(
    levels: Float[np.ndarray, "groups d"],
    markers: Sequence[str],
    numbers: Sequence[int],
    table: Sequence[Column],
    branches: Branches | None = None,
) -> PngFigure:
    """Plot a heat map of groups by markers.

    Args:
        levels: From `brightness`. NaN is white.
        markers: The name of each channel.
        numbers: The population of each row, for its colour and shape.
        table: The columns of text beside the rows.
        branches: The tree over the rows, if there is one.

    Returns:
        A figure with a row for each group.
    """
    figure, axes, bar = _heat_map(levels, markers, numbers, table, branches, cmap="cividis", vmin=0, vmax=1)
    bar.set_ticks([0, 1], labels=["dim", "bright"])
    bar.ax.set_title("median", size=7.5, y=1, pad=3)
    if len(set(numbers)) < len(numbers):
        axes.hlines(np.flatnonzero(np.diff(numbers)) + 0.5, -0.5, len(markers) - 0.5, color="white", lw=1.2)
        axes.set(xlim=(-0.5, len(markers) - 0.5), ylim=(len(numbers) - 0.5, -0.5))
    return figure


def name_column(numbers: Sequence[int], names: Sequence[str], heading: str = "Population", width: int = 48) -> Column:
    """A column of each row's number and name, which is cut to `width` characters."""
    return Column(heading, [f"{number}  {shorten(name, width)}" for number, name in zip(numbers, names, strict=True)])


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
    percent, numbers = np.ma.masked_less_equal(100 * table.fillna(0).to_numpy(), 0), table.index.tolist()
    scale = LogNorm(min(percent.min() if percent.count() else 1, 1), 100)
    column = name_column(numbers, [names[int(number) - 1] for number in numbers])
    figure, axes, bar = _heat_map(percent, samples, numbers, [column], norm=scale, cmap="viridis")
    plain_powers(bar.ax.xaxis)
    bar.ax.set_title("% of the sample", size=7.5, y=1, pad=3)
    if len(samples) <= 12 and percent.size <= 200:
        for (row, at), value in np.ndenumerate(percent.filled(0)):
            colour = "white" if value and scale(value) < 0.6 else "black"
            text = "100" if value >= 99.5 else f"{value:.2g}"
            axes.text(at, row, text, ha="center", va="center", fontsize=7, color=colour)
    return figure
