"""Posterior predictive checks: each channel's histogram, against those of events drawn from the fit."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from .style import PngFigure, grid, mark_channel, plain, shorten

Ticks = tuple[list[float], list[str]] | None

_BINS = 60
_TICK_ROOM = 0.1  # of the axis
_MARGIN = 0.08  # of the events' range, on each side; a fit with too heavy a tail shows there
_EVENTS, _FIT = "0.8", "#B2182B"  # neither is a population's colour


def histograms(values: Float[np.ndarray, "n d"], limits: Float[np.ndarray, "2 d"]) -> np.ndarray:
    """(d, bins) counts of equal bins. Events beyond the limits are in none."""
    position = np.nan_to_num((values - limits[0]) / (limits[1] - limits[0]) * _BINS, nan=-1)
    cells = (np.clip(position, -1, _BINS) + 1).astype(int) + (_BINS + 2) * np.arange(values.shape[1])
    return np.bincount(cells.ravel(), minlength=(_BINS + 2) * values.shape[1]).reshape(-1, _BINS + 2)[:, 1:-1]


def _signed_root(counts: np.ndarray) -> np.ndarray:
    return np.sign(counts) * np.sqrt(np.abs(counts))


def _signed_square(roots: np.ndarray) -> np.ndarray:
    return roots * np.abs(roots)


def _uncrowded(ticks: Ticks, span: float) -> Ticks:
    """The panels are narrow, so the ticks next to zero may have to do without their labels."""
    if not ticks or "0" not in ticks[1]:
        return ticks
    zero = ticks[0][ticks[1].index("0")]
    return ticks[0], ["" if 0 < abs(at - zero) < _TICK_ROOM * span else label for at, label in zip(*ticks, strict=True)]


def plot_predictive(
    observed: Float[np.ndarray, "n d"],
    replicates: Iterable[Float[np.ndarray, "n d"]],
    markers: Sequence[str],
    ticks: Sequence[Ticks],
) -> PngFigure:
    """The band spans the replicates. On a square-root axis, the noise of a count is as tall in every bin."""
    low, high = np.percentile(observed, [0.02, 99.98], axis=0)
    margin = np.where(high > low, _MARGIN * (high - low), 1)
    limits = np.stack([low - margin, high + margin])
    counts, drawn = histograms(observed, limits), np.stack([histograms(own, limits) for own in replicates])
    least, middle, most = np.percentile(drawn, [0, 50, 100], axis=0)
    figure, panels = grid(len(markers), 3 if len(markers) in (5, 6, 9) else 4, (3, 2.3 + 0.4 * (len(markers) <= 4)))
    for at, axes in enumerate(panels):
        edges = np.linspace(limits[0, at], limits[1, at], _BINS + 1)
        top = 1.1 * max(counts[at].max(), most[at].max(), 1)
        seen, lower, median, upper = (np.append(own[at], own[at, -1]) for own in (counts, least, middle, most))
        axes.fill_between(edges, seen, step="post", color=_EVENTS, lw=0, label=f"{len(observed):,} events")
        axes.fill_between(edges, lower, upper, step="post", color=_FIT, alpha=0.3, lw=0, label="fit, 95% band")
        axes.plot(edges, median, drawstyle="steps-post", color=_FIT, lw=0.6)
        axes.plot(edges, seen, drawstyle="steps-post", color="0.15", lw=0.7)
        axes.set_yscale("function", functions=(_signed_root, _signed_square))
        axes.set_yticks(sorted({0, *(int(float(f"{top * share:.1g}")) for share in (0.04, 0.25, 0.65))}))
        mark_channel(axes.xaxis, _uncrowded(ticks[at], edges[-1] - edges[0]), (edges[0], edges[-1]))
        axes.set(xlim=(edges[0], edges[-1]), ylim=(0, top))
        axes.set_xlabel(plain(shorten(markers[at], 30)), fontsize=9)
    figure.supylabel("events (square-root axis)", fontsize=9)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return figure
