"""Plots that check a posterior: the events that it predicts, and how often its draws put two events together."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from ..diagnostics.partitions import co_clustering
from .style import PngFigure, Ticks, bulk_range, colours, fixed_grid, grid, mark_channel, plain, shorten

# The predictive check.
_BINS = 60
_MARGIN = 0.08  # of the events' range, on each side; a fit with too heavy a tail shows there
_EVENTS, _FIT = "0.8", "#B2182B"  # neither is a population's colour

# The co-clustering map.
_MOST_EVENTS = 600
_FEWEST_EACH = 15
_MOST_NAMES = 36
_NAME_WIDTH = 34


def histograms(values: Float[np.ndarray, "n d"], limits: Float[np.ndarray, "2 d"]) -> np.ndarray:
    """Count (n, d) events in equal bins between (2, d) limits, giving (d, bins). Events beyond them are in none."""
    # With a row for each channel, NumPy's inner loops are long. `fmax` also takes NaN to the bin below the first.
    position = (np.ascontiguousarray(values.T) - limits[0, :, None]) * (_BINS / (limits[1] - limits[0]))[:, None]
    cells = (np.minimum(np.fmax(position, -1), _BINS) + 1).astype(int) + (_BINS + 2) * np.arange(len(position))[:, None]
    return np.bincount(cells.ravel(), minlength=(_BINS + 2) * values.shape[1]).reshape(-1, _BINS + 2)[:, 1:-1]


def _signed_root(counts: np.ndarray) -> np.ndarray:
    return np.sign(counts) * np.sqrt(np.abs(counts))


def _signed_square(roots: np.ndarray) -> np.ndarray:
    return roots * np.abs(roots)


def plot_predictive(
    observed: Float[np.ndarray, "n d"],
    replicates: Iterable[Float[np.ndarray, "n d"]],
    markers: Sequence[str],
    ticks: Sequence[Ticks],
    most_panels: int | None = None,
) -> PngFigure:
    """Plot each channel's histogram against a band that spans those of the replicates.

    Counts are on a square-root axis, on which their noise is as tall in every bin.

    Args:
        observed: (n, d), the events.
        replicates: Sets of (n, d) events that were simulated from the fit.
        markers: The name of each channel.
        ticks: The ticks of each channel.
        most_panels: If there are more channels, only those that are fitted worst are shown.

    Returns:
        A figure with a panel for each channel.
    """
    low, high = bulk_range(observed)
    margin = np.where(high > low, _MARGIN * (high - low), 1)
    limits = np.stack([low - margin, high + margin])
    counts, drawn = histograms(observed, limits), np.stack([histograms(replicate, limits) for replicate in replicates])
    least, middle, most = np.percentile(drawn, [0, 50, 100], axis=0)
    shown = np.sort(np.argsort(-np.square(np.sqrt(counts) - np.sqrt(middle)).sum(1), kind="stable")[:most_panels])
    size = (2.3, 1.9 if len(shown) <= 4 else 1.5) if len(shown) > 1 else (3.6, 2.4)
    figure, panels = fixed_grid(len(shown), 3 if len(shown) in (5, 6, 9) else 4, size, (0.45, 0.5, 0.1), (0.25, 0, 0.3))
    for at, axes in zip(shown, panels, strict=True):
        edges = np.linspace(limits[0, at], limits[1, at], _BINS + 1)
        top = 1.1 * max(counts[at].max(), most[at].max(), 1)
        seen, lower, median, upper = (
            np.append(heights[at], heights[at, -1]) for heights in (counts, least, middle, most)
        )
        axes.fill_between(edges, seen, step="post", color=_EVENTS, lw=0, label=f"{len(observed):,} events")
        axes.fill_between(edges, lower, upper, step="post", color=_FIT, alpha=0.3, lw=0, label="fit, 95% band")
        axes.plot(edges, median, drawstyle="steps-post", color=_FIT, lw=0.6)
        axes.plot(edges, seen, drawstyle="steps-post", color="0.15", lw=0.7)
        axes.set_yscale("function", functions=(_signed_root, _signed_square))
        levels = {0, *(int(float(f"{top * share:.1g}")) for share in (0.04, 0.25, 0.65))}
        axes.yaxis.set_major_locator(FixedLocator(sorted(levels)))
        mark_channel(axes.xaxis, ticks[at], (edges[0], edges[-1]))
        axes.set(xlim=(edges[0], edges[-1]), ylim=(0, top))
        axes.set_xlabel(plain(shorten(markers[int(at)], 30)), fontsize=9)
    figure.supylabel("events (square-root axis)", fontsize=9, x=0.06 / figure.get_figwidth())
    handles, labels = panels[0].get_legend_handles_labels()
    if len(shown) < len(markers):
        labels[-1] += f", in the {len(shown)} of {len(markers)} channels that are fitted worst"
    figure.legend(handles, labels, loc="upper center", ncols=2, frameon=False, fontsize=8)
    return figure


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
    """Order these events so that those which often share a cluster are adjacent."""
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

    Returns:
        The heat map, with the events grouped by population.
    """
    labels, population = np.asarray(labels), np.asarray(population)
    if labels.ndim != 2 or population.shape != labels.shape[1:]:
        raise ValueError(f"labels of shape {labels.shape} need one population for each column, not {population.shape}")
    if not 1 <= population.max(initial=0) <= len(names):
        raise ValueError(f"populations must run from 1 to {len(names)}, the number of names")
    groups = [_by_similarity(labels, events) for events in _choose_events(population)]
    events = np.concatenate(groups)
    count, palette = len(events), colours(len(names))
    numbers = [int(population[group[0]]) for group in groups]

    figure, (axes,) = grid(1, 1, (9.4, 7.4))
    image = axes.imshow(co_clustering(labels[:, events]), cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    edge, far, near = palette[population[events]], -0.5 - 0.035 * count, -0.5 - 0.008 * count
    axes.imshow(edge[None], extent=(-0.5, count - 0.5, near, far), interpolation="nearest")
    axes.imshow(edge[:, None], extent=(far, near, count - 0.5, -0.5), interpolation="nearest")
    axes.set(xlim=(far, count - 0.5), ylim=(count - 0.5, far))
    axes.spines[:].set_visible(False)

    # Colours alone cannot tell many populations apart, so every band with room for it gets its number.
    sizes = np.array([len(group) for group in groups])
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
