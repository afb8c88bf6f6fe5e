"""Plots of the chains: their traces, and their sorted weights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from .convergence import Traced
from .figures import PngFigure, colours, grid

_MOST_TRACES = 8
_APART = 0.25  # The spread of the chains' means against that within a chain, at which R-hat nears its limit.
_TITLES = {"log_density": "fit to the events (log density)", "occupied": "components in use"}


def _most_telling(frequency: np.ndarray) -> list[int]:
    """The indices of the populations on which the chains disagree most, and after them of the first."""
    means = frequency.mean(1)
    is_apart = means.std(0) > _APART * frequency.std(1).mean(0)
    gaps = (np.ptp(means, axis=0) * is_apart).max(0)
    return sorted(np.argsort(-gaps, kind="stable")[:_MOST_TRACES].tolist())


def plot_traces(fit: Traced) -> PngFigure:
    """Each chain's label-free quantities, and its frequencies of some populations, averaged over samples.

    The chains are shades of a population's colour, or of grey, so that no colour stands for two things.
    """
    frequency = fit.frequency
    palette, percent = colours(frequency.shape[-1]), 100 * frequency.mean(2)
    traces = [(_TITLES.get(name, name.replace("_", " ")), own, np.full(3, 0.55)) for name, own in fit.traces.items()]
    traces += [(f"population {at + 1}, %", percent[..., at], palette[at + 1]) for at in _most_telling(frequency)]
    figure, panels = grid(len(traces), 3 if len(traces) in (5, 6, 9) else 4, (2.9, 2))
    for axes, (name, trace, colour) in zip(panels, traces, strict=True):
        # From nearly black to a little lighter than the colour itself.
        for chain, tint in zip(trace, np.linspace(-0.7, 0.15, len(trace)), strict=True):
            axes.plot(chain, lw=0.7, color=colour + abs(tint) * ((tint > 0) - colour))
        axes.set_title(name, fontsize=9)
        axes.ticklabel_format(axis="y", useOffset=False)
        if trace.dtype.kind in "iu":
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    figure.supxlabel("draw", fontsize=9)
    return figure


def plot_weights(mixtures: Sequence[tuple[np.ndarray, np.ndarray]]) -> PngFigure:
    """The sorted weights of each sample. If they do not drop below one event, the truncation is too low."""
    figure, (axes,) = grid(1, 1, (6, 3.6))
    for log_weights, counts in mixtures:
        ordered = np.median(-np.sort(-log_weights, -1), (0, 1))
        events = np.exp(ordered.astype(float)) * counts[0, 0].sum(1, keepdims=True)
        axes.plot(np.arange(1, events.shape[1] + 1), np.maximum(events.T, 1e-3), ".-", lw=0.7, ms=4, color="0.3")
    axes.axhline(1, color="grey", ls="--", lw=1)
    axes.set(yscale="log", xlabel="components, largest first", ylabel="expected events (floor at 0.001)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
