"""Each named type on the markers that define it, beside the other types of its parent."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.ndimage import gaussian_filter1d

from .style import PngFigure, Ticks, add_axes, bulk_range, colours, mark_channel, plain, shorten, text_inches

_BINS = 64
_MOST_EVENTS = 20_000  # of a type
_ROW, _PANEL, _GAP, _ABOVE, _BELOW = 0.3, 1.05, 0.1, 0.5, 0.3  # in inches
_MOST_WIDTH = 14.0
_HEIGHT = 0.85  # of a ridge, in rows


class TypedEvents(NamedTuple):
    """n events, and T types on their d channels.

    Attributes:
        values: (n, d).
        kind: (n,), each event's type, from 1, or 0 for none.
        names: The name of each type.
        parents: The name of each type's parent, or "".
        populations: The number whose colour each type has, or 0 for grey.
        signs: (T, d): 1, -1, a number in between for mid, or NaN for any.
        edges: (2, T, d), where each type begins and ends. Those that are not finite are not drawn.
        markers: The name of each channel.
        ticks: Gives a channel's ticks.
    """

    values: np.ndarray
    kind: np.ndarray
    names: Sequence[str]
    parents: Sequence[str]
    populations: Sequence[int]
    signs: np.ndarray
    edges: np.ndarray
    markers: Sequence[str]
    ticks: Callable[[int], Ticks]


def _draw_marker(
    axes: Axes, typed: TypedEvents, kinds: list[int], members: list[np.ndarray], channel: int, limits: np.ndarray
) -> None:
    """One ridge for each of these types, with its sign and its borders. It is pale if the marker does not define it."""
    bins, palette = np.linspace(limits[0], limits[1], _BINS + 1), colours(max(typed.populations))
    at, ridges, fills = (bins[1:] + bins[:-1]) / 2, [], []
    for row, kind in enumerate(kinds, 1):
        sign = typed.signs[kind, channel]
        counts = gaussian_filter1d(np.histogram(members[kind][:, channel].clip(*limits), bins)[0].astype(float), 1)
        heights = _HEIGHT * np.sqrt(counts / max(counts.max(), 1e-9))
        ridges.append(np.column_stack([[at[0], *at, at[-1]], row - np.pad(heights, 1)]))
        fills.append((*palette[typed.populations[kind]], 0.2 if np.isnan(sign) else 0.9))
        if not np.isnan(sign):
            side, word = (0.97, "−") if sign == -1 else (0.03, "+" if sign == 1 else "mid")
            axes.text(
                side,
                row - 0.6,
                word,
                ha="right" if sign == -1 else "left",
                va="center",
                size=8,
                transform=axes.get_yaxis_transform(),
            )
    axes.add_collection(PolyCollection(ridges, facecolors=fills, linewidths=0))
    side, rows = np.nonzero(np.isfinite(edges := typed.edges[:, kinds, channel]))
    axes.vlines(edges[side, rows], rows + 0.05, rows + 1, color="0.1", lw=0.8)
    mark_channel(axes.xaxis, typed.ticks(channel), tuple(limits))
    axes.set(xlim=limits, ylim=(len(kinds), 0), yticks=[])
    axes.set_title(plain(shorten(typed.markers[channel], 14)), fontsize=8, pad=2)
    axes.tick_params(labelsize=6, pad=1, length=2)
    axes.spines[["top", "right", "left"]].set_visible(False)


def plot_types(typed: TypedEvents) -> PngFigure:
    """Plot a block for each parent, with a row for each of its types and a column for each marker that defines one.

    The markers that tell the types apart come first. Those that they share follow, as far as there is room.
    """
    members = [np.flatnonzero(typed.kind == number) for number in range(1, len(typed.names) + 1)]
    labels = [plain(f"{shorten(name, 36)} ({len(rows):,})") for name, rows in zip(typed.names, members, strict=True)]
    members = [typed.values[rows[:: len(rows) // _MOST_EVENTS + 1]] for rows in members]
    limits = bulk_range(typed.values[:: len(typed.values) // (5 * _MOST_EVENTS) + 1])
    ends = np.vstack([limits, *(np.percentile(events, [10, 90], axis=0) for events in members if len(events))])
    limits = np.stack([ends.min(0), ends.max(0)])  # a rare type may lie beyond the bulk
    left, blocks = text_inches(labels, 8) + 0.25, []
    for parent in dict.fromkeys(typed.parents):
        kinds = [kind for kind, name in enumerate(typed.parents) if name == parent]
        signs = np.nan_to_num(typed.signs[kinds], nan=2)
        is_shared = (signs == signs[0]).all(0)
        channels = sorted(
            np.flatnonzero((signs != 2).any(0)), key=lambda at: (is_shared[at], -signs[0, at] * is_shared[at])
        )
        blocks.append(
            (parent, kinds, channels[: max(np.count_nonzero(~is_shared), int((_MOST_WIDTH - left) / (_PANEL + _GAP)))])
        )
    top = sum(_ABOVE + _ROW * len(kinds) + _BELOW for _, kinds, _ in blocks)
    figure = PngFigure(figsize=(left + (_PANEL + _GAP) * max(len(channels) for *_, channels in blocks) + 0.1, top))
    inches = figure.dpi_scale_trans
    for parent, kinds, channels in blocks:
        title = parent or ("No parent" if len(blocks) > 1 else "")
        figure.text(0.1, top - 0.2, plain(shorten(title, 60)), size=9, weight="bold", transform=inches)
        top -= _ABOVE
        for row, kind in enumerate(kinds):
            figure.text(
                left - 0.1, top - (row + 0.6) * _ROW, labels[kind], ha="right", va="center", size=8, transform=inches
            )
        top -= _ROW * len(kinds)
        for column, channel in enumerate(channels):
            axes = add_axes(figure, left + column * (_PANEL + _GAP), top, _PANEL, _ROW * len(kinds))
            low, high = limits[:, channel]
            _draw_marker(axes, typed, kinds, members, channel, np.array([low, high if high > low else low + 1]))
        top -= _BELOW
    return figure
