"""The co-clustering heat map: how sure the draws are that two events belong together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Patch
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from ..diagnostics.partitions import co_clustering
from .style import PngFigure, colours, grid, plain

_MOST_EVENTS = 600
_FEWEST_EACH = 15
_MOST_NAMES = 36
_NAME_WIDTH = 34


def _choose_events(population: np.ndarray) -> list[np.ndarray]:
    """Some events of each population that has any: a few each, and the rest of the room by size."""
    numbers, sizes = np.unique(population[population > 0], return_counts=True)
    shown = np.minimum(sizes, np.clip(_MOST_EVENTS // (2 * len(sizes)), 1, _FEWEST_EACH))
    spare = sizes - shown
    shown += spare * np.clip(_MOST_EVENTS - shown.sum(), 0, spare.sum()) // max(spare.sum(), 1)
    return [
        np.flatnonzero(population == number)[np.arange(count) * size // count]
        for number, size, count in zip(numbers, sizes, shown, strict=True)
    ]


def _by_similarity(labels: np.ndarray, events: np.ndarray) -> np.ndarray:
    if len(events) < 3:
        return events
    distances = squareform(1 - co_clustering(labels[:, events]))
    return events[leaves_list(linkage(distances, "average", optimal_ordering=True))]


def _legend_entry(number: int, name: str) -> str:
    return plain(f"{number}  {name if len(name) <= _NAME_WIDTH else name[: _NAME_WIDTH - 1] + '…'}")


def plot_co_clustering(labels: Any, population: Any, names: Sequence[str]) -> PngFigure:
    """The share of draws that put two events in one cluster, for up to 600 events.

    Small populations get more than their share of the events, so that each can be seen.

    Args:
        labels: (S, n), each event's cluster in each draw.
        population: (n,), each event's population, from 1. Unassigned events (0) are left out.
        names: The name of each population.
    """
    labels, population = np.asarray(labels), np.asarray(population)
    if labels.ndim != 2 or population.shape != labels.shape[1:]:
        raise ValueError(f"labels of shape {labels.shape} need one population for each column, not {population.shape}")
    if not 1 <= population.max(initial=0) <= len(names):
        raise ValueError(f"populations must run from 1 to {len(names)}, the number of names")
    groups = [_by_similarity(labels, events) for events in _choose_events(population)]
    events = np.concatenate(groups)
    count, palette = len(events), colours(len(names))
    numbers = [int(population[own[0]]) for own in groups]

    figure, (axes,) = grid(1, 1, (9.4, 7.4))
    image = axes.imshow(co_clustering(labels[:, events]), cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    edge, far, near = palette[population[events]], -0.5 - 0.035 * count, -0.5 - 0.008 * count
    axes.imshow(edge[None], extent=(-0.5, count - 0.5, near, far), interpolation="nearest")
    axes.imshow(edge[:, None], extent=(far, near, count - 0.5, -0.5), interpolation="nearest")
    axes.set(xlim=(far, count - 0.5), ylim=(count - 0.5, far))
    axes.spines[:].set_visible(False)

    # Colours alone cannot tell many populations apart, so every band with room for it gets its number.
    sizes = np.array([len(own) for own in groups])
    roomy = sizes >= count / 60
    middles, ticks = (sizes.cumsum() - (sizes + 1) / 2)[roomy], [str(number) for number in np.array(numbers)[roomy]]
    axes.set_xticks(middles, ticks)
    axes.set_yticks(middles, ticks)
    axes.tick_params(length=0, labelsize=7, labeltop=True, labelbottom=False)
    axes.set_xlabel(f"{count:,} of {len(population):,} events; small populations are drawn larger", fontsize=8)
    bar = figure.colorbar(image, location="bottom", shrink=0.5, aspect=35, pad=0.02)
    bar.set_label("Share of draws with both events in one cluster", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    handles = [Patch(color=palette[number], label=_legend_entry(number, names[number - 1])) for number in numbers]
    if len(handles) > _MOST_NAMES:
        handles[_MOST_NAMES:] = [Patch(color="none", label=f"and {len(handles) - _MOST_NAMES} more")]
    figure.legend(handles=handles, loc="outside right upper", fontsize=8, frameon=False)
    return figure
