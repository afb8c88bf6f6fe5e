"""Plots of a comparison between groups of tubes: effects, the tubes behind them, and thresholds on the events."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FixedFormatter, FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .style import PngFigure, Ticks, colours, fixed_grid, grid, mark_channel, plain, shorten, text_inches

_CALLED, _UNCALLED = "#D55E00", "#66707A"
_COLUMNS, _EFFECT_COLUMNS = 5, 4


class Layout(NamedTuple):
    """Where each tube stands along the horizontal axis.

    Attributes:
        title: What the axis shows.
        position: (tubes,).
        group: (tubes,), from 0, which gives the colour.
        ticks: The label of each place, or None for a numeric axis.
        lines: The tubes that each line joins, in order.
    """

    title: str
    position: np.ndarray
    group: np.ndarray
    ticks: dict[float, str] | None
    lines: list[np.ndarray]


def _title(axes: Axes, text: str, is_called: bool = False) -> None:
    lines = [plain(line) for part in text.splitlines() for line in textwrap.wrap(shorten(part, 64), 34)]
    axes.set_title("\n".join(lines), fontsize=8, y=1, color=_CALLED if is_called else "black")


def effects(
    names: Sequence[str], contrasts: Sequence[str], estimates: np.ndarray, significant: np.ndarray, measure: str
) -> PngFigure:
    """Draw effects with their intervals, in a panel for each contrast.

    Args:
        names: Of the features.
        contrasts: Their names.
        estimates: (3, features, contrasts): the effect, and the ends of its interval.
        significant: (features, contrasts).
        measure: What the effects are.

    Returns:
        The figure.
    """
    names, rows = [plain(shorten(name, 56)) for name in names], np.arange(len(names))
    size, border = (2.7, 0.1 + 0.21 * len(names)), (text_inches(names, 8), 0, 0)
    figure, panels = fixed_grid(len(contrasts), _EFFECT_COLUMNS, size, (0.2, 0.75, 0.4), border)
    least, most = (end(np.nan_to_num(estimates), initial=0) for end in (np.min, np.max))
    margin = 0.05 * (most - least) or 1
    for at, (axes, contrast) in enumerate(zip(panels, contrasts, strict=True)):
        middle, low, high = estimates[..., at]
        colour = np.where(significant[:, at], _CALLED, _UNCALLED).tolist()
        axes.axvline(0, color="0.75", linewidth=0.8, zorder=0)
        axes.hlines(rows, low, high, colors=colour, linewidth=1.4)
        axes.scatter(middle, rows, 22, np.where(significant[:, at], _CALLED, "white"), edgecolors=colour, zorder=3)
        axes.hlines(rows, least - margin, most + margin, color="0.94", linewidth=0.8, zorder=0)
        axes.set(xlim=(least - margin, most + margin), ylim=(len(names) - 0.4, -0.6), yticks=[])
        for row, name in enumerate(names if at % _EFFECT_COLUMNS == 0 else ()):
            axes.text(-0.02, row, name, ha="right", va="center", size=8, transform=axes.get_yaxis_transform())
        axes.set_xlabel("\n".join(map(plain, textwrap.wrap(measure, 32))), fontsize=8)
        _title(axes, contrast)
    return figure


def tubes(
    titles: Sequence[str], values: np.ndarray, significant: np.ndarray, layout: Layout, measure: str
) -> PngFigure:
    """Draw each feature's tubes as points, with pairs joined. A panel whose values span a decade has a log axis.

    Args:
        titles: Of the features.
        values: (features, tubes), NaN for none.
        significant: (features,), whether any of its effects is.
        layout: Where the tubes stand.
        measure: What the values are. If it starts with a per cent sign they cannot be negative.

    Returns:
        The figure.
    """
    places = len(layout.ticks or ())
    width = float(np.clip(0.36 * places, 2.4, 6))
    labels = [plain(shorten(label, 22)) for label in (layout.ticks or {}).values()]
    is_crowded = places * (text_inches(labels, 8) + 0.05) > width - 0.6
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    gaps = (0.5, 0.3 + 0.7 * text_inches(labels, 8) * is_crowded, 0.45)
    figure, panels = fixed_grid(len(titles), max(2, round(12 / width)), (width - 0.6, 1.55), gaps, (0.4, 0.25, 0.05))
    colour = colours(layout.group.max() + 1)[layout.group + 1]
    position = layout.position.astype(float)
    if layout.ticks and not layout.lines:
        position += np.random.default_rng(0).uniform(-0.16, 0.16, len(position))
    for axes, title, row, is_called in zip(panels, titles, values, significant, strict=True):
        lines = [np.column_stack([position[line], row[line]]) for line in layout.lines]
        axes.add_collection(LineCollection(lines, colors="0.72", linewidths=0.7, zorder=1), autolim=False)
        axes.scatter(position, row, 16, colour, linewidths=0, alpha=0.85, zorder=2)
        present = row[np.isfinite(row)]
        if measure.startswith("%") and len(present) and 0 < 10 * present.min() < present.max():
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if present.max() < 300 * present.min() else (1,)))
            axes.yaxis.set_minor_locator(NullLocator())
        else:
            axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        if layout.ticks:
            axes.xaxis.set_major_locator(FixedLocator(list(layout.ticks)))
            axes.xaxis.set_major_formatter(FixedFormatter(labels))
            axes.xaxis.majorTicks[0].label1.set(**turned)  # the other ticks copy the first
            axes.set_xlim(min(layout.ticks) - 0.5, max(layout.ticks) + 0.5)
        _title(axes, f"{title} *" if is_called else title, is_called)
    figure.supxlabel(plain(layout.title), fontsize=9, y=0.05 / figure.get_figheight())
    lines = textwrap.wrap(shorten(measure, int(22 * figure.get_figheight())), int(12 * figure.get_figheight()))
    figure.supylabel("\n".join(map(plain, lines)), fontsize=9, x=0.05 / figure.get_figwidth())
    return figure


def differences(
    populations: Sequence[str],
    channels: Sequence[str],
    contrasts: Sequence[str],
    sizes: np.ndarray,
    significant: np.ndarray,
) -> PngFigure:
    """Draw a heat map of the differences in medians, for each contrast.

    Args:
        populations: The names of the rows.
        channels: The names of the columns.
        contrasts: The names of the panels.
        sizes: (populations, channels, contrasts), in standard deviations of the events.
        significant: In the same shape.

    Returns:
        The figure.
    """
    names = [plain(shorten(name, 44)) for name in populations]
    width = 0.9 + 0.26 * len(channels)
    figure, panels = grid(len(contrasts), max(1, int(10 // width)), (width, 1.5 + 0.24 * len(names)), sharey=True)
    figure.set_figwidth(figure.get_figwidth() + 1.2 + 0.07 * max(map(len, names)))
    limit, images = max(0.5, np.abs(np.nan_to_num(sizes)).max()), []
    for at, (axes, contrast) in enumerate(zip(panels, contrasts, strict=True)):
        images.append(axes.imshow(sizes[..., at], "RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
        rows, columns = np.nonzero(significant[..., at])
        axes.scatter(columns, rows, 16, "black", edgecolors="white", linewidths=0.6)
        axes.set_xticks(range(len(channels)), [plain(shorten(name, 20)) for name in channels], rotation=90)
        _title(axes, contrast)
    panels[0].set_yticks(range(len(names)), names)
    bar = figure.colorbar(images[0], ax=panels, aspect=30)
    bar.set_label("difference, in standard\ndeviations of the events", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    return figure


def thresholds(
    titles: Sequence[str], cuts: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray, Ticks]], groups: Sequence[str]
) -> PngFigure:
    """Draw thresholds on histograms of the events, whose log axis shows a small positive tail.

    Args:
        titles: Of the panels.
        cuts: For each: the (bins + 1,) edges, the (groups, bins) events, the (tubes,) thresholds, and the axis' ticks.
        groups: The name of each histogram in a panel.

    Returns:
        The figure. The line is the median of the tubes' thresholds, and the band is their range.
    """
    figure, panels = grid(len(titles), _COLUMNS - 1, (3.0, 2.4))
    figure.set_figheight(figure.get_figheight() + 0.4)
    figure.set_figwidth(max(figure.get_figwidth(), 4.5))
    for axes, title, (edges, events, levels, ticks) in zip(panels, titles, cuts, strict=True):
        for counts, name, colour in zip(events, groups, colours(len(groups))[1:], strict=True):
            axes.stairs(100 * counts / max(counts.sum(), 1), edges, color=colour, label=f" {plain(shorten(name, 20))}")
        if len(levels := levels[np.isfinite(levels)]):
            axes.axvspan(levels.min(), levels.max(), color="0.88", zorder=0)
            axes.axvline(float(np.median(levels)), color="black", linestyle="--", linewidth=1)
        axes.set_ylim(50 / max(events.sum(1).max(), 1), 100)
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
        mark_channel(axes.xaxis, ticks, (edges[0], edges[-1]))
        axes.set_xlim(edges[0], edges[-1])
        _title(axes, title)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8, frameon=False
    )
    figure.supylabel("% of the group's events", fontsize=9)
    return figure
