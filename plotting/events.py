"""Scatter plots of the events, coloured by population."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .style import PngFigure, Ticks, colours, grid, mark_channel, plain, shape, shorten

_MOST_POINTS = 20_000
_LEAST_PER_POPULATION = 200
_RARE_POINTS, _RARE_SHARE = 60, 0.01  # populations with fewer points, or less than this share, get larger ones
_MOST_PAIRS = 6
_MOST_SAMPLES = 60
_MOST_NAMED = 24  # in the legend, which beyond that has only numbers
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


def separating_pairs(events: LabelledEvents, most: int) -> list[tuple[int, int]]:
    """Choose pairs of channels greedily, each to separate populations that the earlier pairs do not.

    Args:
        events: The events and their labels.
        most: How many pairs at most.

    Returns:
        Pairs of columns, the best first. A single channel gives [(0, 0)].
    """
    dimension = len(events.markers)
    if dimension == 1:
        return [(0, 0)]
    groups = [rows for number, rows in _members(events.population).items() if number]
    members = [events.values[rows[:: -(-len(rows) // 2000)]] for rows in groups]
    pairs = list(itertools.combinations(range(dimension), 2))
    if len(members) < 2:
        return pairs[:most]
    low, middle, high = np.stack([np.percentile(values, [16, 50, 84], axis=0) for values in members], 1)
    first, second = np.triu_indices(len(members), 1)
    contrasts = np.random.default_rng(0).permutation(len(first))[:_MOST_CONTRASTS]
    first, second = first[contrasts], second[contrasts]
    apart = ((middle[first] - middle[second]) / ((high - low)[first] + (high - low)[second] + 1e-12)) ** 2
    sizes = np.array([len(values) for values in members]) ** 0.5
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


def _limits(events: LabelledEvents, layers: Sequence[_Layer], channel: int) -> tuple[float, float]:
    """A range that holds the bulk of every population, and that a few wild values cannot stretch."""
    columns = [events.values[layer.rows, channel] for layer in layers]
    ends = [np.percentile(np.concatenate(columns), [0.05, 99.95])]
    for column in columns:
        first, last = np.percentile(column, [10, 90])
        ends.append(np.clip([column.min(), column.max()], first - 0.7 * (last - first), last + 0.7 * (last - first)))
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def _set_axes(
    axes: Axes, events: LabelledEvents, pair: tuple[int, int], limits: dict[int, tuple[float, float]]
) -> None:
    """Give the axes the names, ticks and limits of a pair of channels."""
    for name, axis, channel in zip("xy", (axes.xaxis, axes.yaxis), dict.fromkeys(pair), strict=False):
        axis.set_label_text(plain(shorten(events.markers[channel], 32)))
        mark_channel(axis, events.ticks(channel), limits[channel])
        axes.set(**{f"{name}lim": limits[channel]})
    if pair[0] == pair[1]:
        axes.set(yticks=[], ylim=(-0.05, 1.05))


def _scatter(
    axes: Axes, events: LabelledEvents, layers: Sequence[_Layer], pair: tuple[int, int], inches: float, numbers: int
) -> None:
    """Draw on axes that are set up and about `inches` wide, and number up to `numbers` populations."""
    palette, middles = colours(len(events.populations)), []
    # Large points for the rare would bury the others if there were dozens.
    rare_size = (4.0 if sum(layer.is_rare for layer in layers) <= 12 else 2.6) * min(inches / 3.3, 1) ** 0.5
    for number, rows, is_rare in layers:
        x, y = events.values[rows[:, None], pair].T
        if pair[0] == pair[1]:
            y = np.random.default_rng(number).random(len(rows))
        style = {"marker": shape(number), "ms": rare_size} if is_rare else {"marker": "o", "ms": 1.6, "alpha": 0.6}
        axes.add_line(Line2D(x, y, ls="", mew=0, color=palette[number], **style))
        if number:
            middles.append((number, (float(np.median(x)), float(np.median(y))), is_rare))
    _write_numbers(axes, sorted(middles)[:numbers], inches)


def _write_numbers(axes: Axes, middles: Sequence[tuple[int, tuple[float, float], bool]], inches: float) -> None:
    """Write each population's number on it, or beside it if it is rare or the place is taken."""
    corner, far = np.transpose([axes.get_xlim(), axes.get_ylim()])
    room, taken = np.array(_NUMBER_INCHES), np.empty((0, 2))
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for number, middle, is_rare in middles:
        steps = np.array(_NUMBER_PLACES[1:] if is_rare else _NUMBER_PLACES)
        places = (middle - corner) / (far - corner) * inches / room + steps
        is_free = (np.abs(places[:, None] - taken).max(-1) >= 1).all(1)
        is_free &= ((places > 0.4) & (places < inches / room - 0.4)).all(1)
        if not is_free.any():
            continue
        step, taken = steps[is_free.argmax()], np.vstack([taken, places[is_free.argmax()]])
        if step.any():
            end = middle + 0.65 * step * room / inches * (far - corner)
            axes.add_line(Line2D(*np.transpose([middle, end]), lw=0.6, color="black"))
        x, y = middle + step * room / inches * (far - corner)
        style = {"ha": "center", "va": "center", "weight": "bold", "size": 9, "path_effects": outline}
        axes.text(x, y, str(number), **style).set_in_layout(False)


def _legend(figure: PngFigure, events: LabelledEvents) -> None:
    """Add a legend of the populations below the panels, and make the figure taller for it."""
    names, palette = events.populations, colours(len(events.populations))
    numbers = list(range(1, min(len(names), _MOST_IN_LEGEND) + 1))
    is_named = len(names) <= _MOST_NAMED
    labels = [plain(f"{number}  {shorten(names[number - 1], 60)}") if is_named else str(number) for number in numbers]
    if not events.population.all():
        numbers, labels = [*numbers, 0], [*labels, "unassigned" if is_named else "none"]
    marks = [Line2D([], [], marker=shape(number), ls="", mew=0, ms=7, color=palette[number]) for number in numbers]
    columns = max(1, int(figure.get_figwidth() / (0.45 + 0.075 * max(map(len, labels)))))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns) + 0.1)
    spacing = {"handletextpad": 0.1, "columnspacing": 0.8}
    figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5, **spacing)


def plot_scatter(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """Plot the events of all samples together, coloured by population.

    Args:
        events: The events and their labels.
        pair: The columns of two channels. By default, the six pairs that best separate the populations.

    Returns:
        A figure with a panel for each pair.
    """
    pairs = [pair] if pair else separating_pairs(events, _MOST_PAIRS)
    is_large = len(pairs) == 1 or len(events.populations) > 12
    figure, panels = grid(len(pairs), 2 if is_large else 3, (5.5, 5.3) if is_large else (3.7, 3.6))
    layers = _layers(events.population, np.arange(len(events.values)), _MOST_POINTS)
    limits = {channel: _limits(events, layers, channel) for channel in set(itertools.chain(*pairs))}
    for axes, panel_pair in zip(panels, pairs, strict=True):
        _set_axes(axes, events, panel_pair, limits)
        _scatter(axes, events, layers, panel_pair, 4.8 if is_large else 3.1, _MOST_IN_LEGEND)
    _legend(figure, events)
    return figure


def plot_samples(events: LabelledEvents, pair: tuple[int, int] | None = None) -> PngFigure:
    """Plot the same two channels for each sample, side by side.

    Args:
        events: The events and their labels.
        pair: The columns of two channels. By default, the pair that best separates the populations.

    Returns:
        A figure with a panel for each of the first 60 samples.
    """
    pair, names = pair or separating_pairs(events, 1)[0], events.samples[:_MOST_SAMPLES]
    columns = 3 if len(names) in (5, 6, 9) else 4 if len(names) <= 16 else 6
    inches = 3.0 if columns < 6 else 1.9
    figure, panels = grid(len(names), columns, (inches, inches))
    frame = _layers(events.population, np.arange(len(events.values)), _MOST_POINTS)
    limits = {channel: _limits(events, frame, channel) for channel in pair}
    members = _members(events.sample)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        _set_axes(axes, events, pair, limits)
        # Ticks are most of the work of drawing, so only the outer panels have them.
        axes.xaxis.set_visible(number + columns >= len(names))
        axes.yaxis.set_visible(number % columns == 0)
        if number in members:
            layers = _layers(events.population, members[number], int(700 * inches**2), 100)
            _scatter(axes, events, layers, pair, inches - 0.3, 12 if columns < 6 else 6)
        axes.set_title(plain(shorten(name, int(11 * inches))), fontsize=9, y=1)
    if len(names) > 3 * columns:  # The label of the x axis is then off the screen.
        shown = " against ".join(shorten(events.markers[channel], 32) for channel in dict.fromkeys(pair[::-1]))
        if len(names) < len(events.samples):
            shown += f", in the first {len(names)} of {len(events.samples)} samples"
        figure.suptitle(plain(shown), fontsize=11)
    _legend(figure, events)
    return figure
