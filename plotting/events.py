"""Scatter plots of the events, coloured by population."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from .limits import MARGIN, axis_limits
from .style import PngFigure, Ticks, colours, fixed_grid, mark_channel, plain, shape, shorten, text_inches

_MOST_POINTS = 20_000
_LEAST_PER_POPULATION = 200
_RARE_POINTS, _RARE_SHARE = 60, 0.01  # populations with fewer points, or less than this share, get larger ones
_MOST_PAIRS, _MOST_PAIRS_OF_MANY = 6, 9
_MANY = 12  # populations or channels
_MOST_IN_ONE_PLACE, _CROWD_INCHES = 6, 0.25
_MOST_SAMPLES = 60
_MOST_NAMED = 48  # in the legend, which beyond that has only numbers
_MOST_IN_LEGEND = 100
_MOST_CONTRASTS = 1000
_NUMBER_INCHES = (0.24, 0.16)  # the room that a population's number takes
_NUMBER_PLACES = ((0, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1.5), (0, -1.5), (1.5, 0), (-1.5, 0))


class LabelledEvents(NamedTuple):
    """Events to draw, with their labels and names.

    Attributes:
        values: (n, d), on the transformed scale.
        population: (n,), from 1, or 0 for unassigned.
        sample: (n,), from 0.
        markers: The name of each channel.
        populations: The name of each population.
        samples: The name of each sample.
        ticks: Gives the ticks of the channel in a column.
    """

    values: np.ndarray
    population: np.ndarray
    sample: np.ndarray
    markers: Sequence[str]
    populations: Sequence[str]
    samples: Sequence[str]
    ticks: Callable[[int], Ticks]


def _members(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The positions of each label that occurs."""
    groups = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    return {number: rows for number, rows in enumerate(groups) if len(rows)}


def separating_pairs(values: np.ndarray, population: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Choose pairs of channels greedily, each to separate populations that the earlier pairs do not.

    Args:
        values: (n, d), the events.
        population: (n,), from 1, or 0 for unassigned.
        most: How many pairs at most.

    Returns:
        Pairs of columns, the best first. A single channel gives [(0, 0)].
    """
    dimension = values.shape[1]
    if dimension == 1:
        return [(0, 0)]
    groups = [rows for number, rows in _members(population).items() if number]
    members = [values[rows[:: -(-len(rows) // 500)]] for rows in groups]
    pairs = list(itertools.combinations(range(dimension), 2))
    if len(members) < 2:
        return pairs[:most]
    low, middle, high = np.stack([np.percentile(member, [16, 50, 84], axis=0) for member in members], 1)
    first, second = np.triu_indices(len(members), 1)
    contrasts = np.random.default_rng(0).permutation(len(first))[:_MOST_CONTRASTS]
    first, second = first[contrasts], second[contrasts]
    apart = ((middle[first] - middle[second]) / ((high - low)[first] + (high - low)[second] + 1e-12)) ** 2
    sizes = np.minimum([len(rows) for rows in groups], 2000) ** 0.5
    clarity = -np.expm1(-apart.T[np.array(pairs)].sum(1)) * sizes[first] * sizes[second]
    # Between pairs that add as much, the one with channels not yet shown wins.
    shown, uses, chosen = np.zeros(len(first)), np.zeros(dimension), []
    while len(chosen) < min(most, len(pairs)):
        merit = np.maximum(clarity, shown).sum(1) + 0.01 * clarity.sum(1) / (1 + uses[np.array(pairs)].sum(1))
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
        shown = np.maximum(shown, clarity[chosen[-1]])
        uses[list(pairs[chosen[-1]])] += 1
    return [pairs[at] for at in chosen]


class _Layer(NamedTuple):
    """The rows of one population that are drawn."""

    number: int
    rows: np.ndarray
    is_rare: bool


def _layers(population: np.ndarray, rows: np.ndarray, most: int, least: int = _LEAST_PER_POPULATION) -> list[_Layer]:
    """A random subset in which rare populations are whole, in the order of drawing: unassigned first, rarest last."""
    rng, members, layers = np.random.default_rng(0), _members(population[rows]), []
    for number in sorted(members, key=lambda number: (number > 0, -len(members[number]))):
        member_rows = rows[members[number]]
        count = min(len(member_rows), max(len(member_rows) * most // len(rows), least))
        is_rare = number > 0 and len(member_rows) < max(_RARE_POINTS, _RARE_SHARE * len(rows))
        layers.append(_Layer(number, rng.choice(member_rows, count, replace=False, shuffle=False), is_rare))
    return layers


def _limits(
    events: LabelledEvents, layers: Sequence[_Layer], channels: Sequence[int]
) -> dict[int, tuple[float, float]]:
    """The `axis_limits` of these channels."""
    spaced = events.values[:: -(-len(events.values) // _MOST_POINTS), channels]
    groups = (events.values[rows[:, None], channels] for number, rows, _ in layers if number)
    return dict(zip(channels, map(tuple, axis_limits(spaced, groups).T.tolist()), strict=True))


def _set_axes(
    axes: Axes, events: LabelledEvents, pair: tuple[int, int], limits: dict[int, tuple[float, float]]
) -> None:
    """Give the axes the names, ticks and limits of a pair of channels."""
    for name, axis, channel in zip("xy", (axes.xaxis, axes.yaxis), dict.fromkeys(pair), strict=False):
        axis.set_label_text(plain(shorten(events.markers[channel], 32)))
        if axis.get_visible():
            mark_channel(axis, events.ticks(channel), limits[channel])
        (axes.set_xlim if name == "x" else axes.set_ylim)(limits[channel])
    if pair[0] == pair[1]:
        axes.set(yticks=[], ylim=(-0.05, 1.05))


def _scatter(
    axes: Axes, events: LabelledEvents, layers: Sequence[_Layer], pair: tuple[int, int], inches: float, numbers: int
) -> None:
    """Draw on square axes that are set up and `inches` wide, and number up to `numbers` populations."""
    palette, (corner, far) = colours(len(events.populations)), np.transpose([axes.get_xlim(), axes.get_ylim()])
    # As in a cytometer's software, events that are off the scale lie on its edge.
    edge = 0.2 * MARGIN * (far - corner)
    points = [events.values[layer.rows[:, None], pair].clip(corner + edge, far - edge) for layer in layers]
    for layer, drawn in zip(layers, points, strict=True) if pair[0] == pair[1] else ():
        drawn[:, 1] = np.random.default_rng(layer.number).random(len(drawn))
    middles = (np.array([np.median(drawn, 0) for drawn in points]) - corner) / (far - corner) * inches
    # Populations that this pair does not show pile up in one place, where numbers and large points would help nobody.
    is_crowded = (np.abs(middles[:, None] - middles).max(-1) < _CROWD_INCHES).sum(1) > _MOST_IN_ONE_PLACE
    rare_size = (4.0 if sum(layer.is_rare for layer in layers) <= 12 else 2.8) * min(inches / 3.1, 1) ** 0.5
    numbered = []
    for at in np.argsort(~is_crowded, kind="stable"):
        number, _, is_rare = layers[at]
        is_large = is_rare and not is_crowded[at]
        style = {"marker": shape(number), "ms": rare_size} if is_large else {"marker": "o", "ms": 1.6, "alpha": 0.6}
        axes.add_line(Line2D(points[at][:, 0], points[at][:, 1], ls="", mew=0, color=tuple(palette[number]), **style))
        if number and not is_crowded[at]:
            numbered.append((number, middles[at], is_rare))
    _write_numbers(axes, sorted(numbered, key=lambda entry: entry[0])[:numbers], inches)


@functools.cache
def _outline(number: int) -> Path:
    """The digits of a number, centred, in inches."""
    path = TextPath((0, 0), str(number), 9, FontProperties(weight="bold"))
    return Path((path.vertices - (path.vertices.max(0) + path.vertices.min(0)) / 2) / 72, path.codes)


def _write_numbers(axes: Axes, middles: Sequence[tuple[int, np.ndarray, bool]], inches: float) -> None:
    """Write each population's number on its middle (in inches), or beside it if it is rare or the place is taken."""
    room, taken, outlines, leaders = np.array(_NUMBER_INCHES), np.empty((0, 2)), [], []
    for number, middle, is_rare in middles:
        steps = np.array(_NUMBER_PLACES[1:] if is_rare else _NUMBER_PLACES)
        places = middle / room + steps
        is_free = (np.abs(places[:, None] - taken).max(-1) >= 1).all(1)
        is_free &= ((places > 0.4) & (places < inches / room - 0.4)).all(1)
        if is_free.any():
            taken = np.vstack([taken, places[is_free.argmax()]])
            outlines.append(_outline(number))
            leaders.append(np.array([middle, middle + 0.65 * steps[is_free.argmax()] * room]) / inches)
    axes.add_collection(LineCollection(leaders, lw=0.6, colors="black", transform=axes.transAxes, zorder=3), False)
    # As shapes, the numbers are drawn many times faster than as text with a white edge.
    where = {"offsets": taken * room / inches, "offset_transform": axes.transAxes, "zorder": 4}
    for colour, width in (("white", 2.5), ("black", 0)) if outlines else ():
        numbers = PathCollection(outlines, color=colour, lw=width, joinstyle="round", **where)
        numbers.set_transform(axes.figure.dpi_scale_trans)
        axes.add_collection(numbers, autolim=False)


def _with_legend(
    events: LabelledEvents, panels: int, columns: int, inches: float, gaps: Sequence[float], border: Sequence[float]
) -> tuple[PngFigure, list[Axes]]:
    """A `fixed_grid` of square panels, above a legend of the populations."""
    names, palette = events.populations, colours(len(events.populations))
    numbers = list(range(1, min(len(names), _MOST_IN_LEGEND) + 1))
    is_named = len(names) <= _MOST_NAMED
    labels = [plain(f"{number}  {shorten(names[number - 1], 44)}") if is_named else str(number) for number in numbers]
    if not events.population.all():
        numbers, labels = [*numbers, 0], [*labels, "unassigned" if is_named else "none"]
    width = border[0] + min(columns, panels) * (gaps[0] + inches)
    across = max(1, int(width / (0.3 + text_inches(labels, 8))))
    height = 0.172 * -(-len(labels) // across) + 0.15
    figure, axes = fixed_grid(panels, columns, (inches, inches), gaps, (border[0], border[1] + height, border[2]))
    marks = [Line2D([], [], marker=shape(number), ls="", mew=0, ms=7, color=palette[number]) for number in numbers]
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1, "borderaxespad": 0.1}
    figure.legend(marks, labels, loc="lower center", ncols=across, frameon=False, fontsize=8, **spacing)
    return figure, axes


def plot_scatter(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """Plot the events of all samples together, coloured by population.

    Args:
        events: The events and their labels.
        pair: The columns of two channels. By default, the six or nine pairs that best separate the populations.

    Returns:
        A figure with a panel for each pair.
    """
    is_wide = min(len(events.populations), len(events.markers)) > _MANY
    pairs = (
        [pair]
        if pair
        else separating_pairs(events.values, events.population, _MOST_PAIRS_OF_MANY if is_wide else _MOST_PAIRS)
    )
    inches = 5 if len(pairs) == 1 else 3.1
    figure, panels = _with_legend(events, len(pairs), 3, inches, (0.66, 0.5, 0.1), (0, 0, 0))
    layers = _layers(events.population, np.arange(len(events.values)), _MOST_POINTS)
    limits = _limits(events, layers, sorted(set(itertools.chain(*pairs))))
    for axes, panel_pair in zip(panels, pairs, strict=True):
        _set_axes(axes, events, panel_pair, limits)
        _scatter(axes, events, layers, panel_pair, inches, _MOST_IN_LEGEND)
    return figure


def plot_samples(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """Plot the same two channels for each sample, side by side.

    Args:
        events: The events and their labels.
        pair: The columns of two channels. By default, the pair that best separates the populations.

    Returns:
        A figure with a panel for each of the first 60 samples.
    """
    pair, names = pair or separating_pairs(events.values, events.population, 1)[0], events.samples[:_MOST_SAMPLES]
    columns = 3 if len(names) in (5, 6, 9) else 4 if len(names) <= 16 else 6
    inches, has_title = 2.55 if columns < 6 else 1.65, len(names) > 3 * columns
    gaps = (0.04, 0.04, 0.26)
    figure, panels = _with_legend(events, len(names), columns, inches, gaps, (0.62, 0.45, 0.3 if has_title else 0))
    frame = _layers(events.population, np.arange(len(events.values)), _MOST_POINTS)
    limits = _limits(events, frame, sorted(set(pair)))
    members = _members(events.sample)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        # Ticks are most of the work of drawing, so only the outer panels have them.
        axes.xaxis.set_visible(number + columns >= len(names))
        axes.yaxis.set_visible(number % columns == 0)
        _set_axes(axes, events, pair, limits)
        if number in members:
            layers = _layers(events.population, members[number], int(800 * inches**2), 100)
            _scatter(axes, events, layers, pair, inches, 12 if columns < 6 else 6)
        axes.set_title(plain(shorten(name, int(12 * inches))), fontsize=9, y=1)
    if has_title:  # The label of the x axis is then off the screen.
        shown = " against ".join(shorten(events.markers[channel], 32) for channel in dict.fromkeys(pair[::-1]))
        if len(names) < len(events.samples):
            shown += f", in the first {len(names)} of {len(events.samples)} samples"
        figure.suptitle(plain(shown), fontsize=11, y=1 - 0.06 / figure.get_figheight())
    return figure
