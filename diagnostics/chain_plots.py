"""Plots of the chains: their traces, and their sorted weights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from .convergence import Traced
from .figures import PngFigure, grid

_MOST_TRACES = 8


def plot_traces(fit: Traced) -> PngFigure:
    """Each chain's label-free quantities, and its frequencies of the largest populations, averaged over samples."""
    traces = fit.traces
    for index, trace in enumerate(np.moveaxis(fit.frequency.mean(2), -1, 0)[:_MOST_TRACES]):
        traces[f"population {index + 1}, %"] = 100 * trace
    figure, panels = grid(len(traces), 4, (2.9, 2))
    for axes, (name, trace) in zip(panels, traces.items(), strict=True):
        axes.plot(trace.T, lw=0.6)
        axes.set_title(name.replace("_", " "), fontsize=9)
    figure.supxlabel("draw", fontsize=9)
    return figure


def plot_weights(mixtures: Sequence[tuple[np.ndarray, np.ndarray]]) -> PngFigure:
    """The sorted weights of each sample. If they do not drop below one event, the truncation is too low."""
    figure, (axes,) = grid(1, 1, (6, 3.6))
    for log_weights, counts in mixtures:
        ordered = np.median(-np.sort(-log_weights, -1), (0, 1))
        events = np.exp(ordered.astype(float)) * counts[0, 0].sum(1, keepdims=True)
        axes.plot(np.arange(1, events.shape[1] + 1), np.maximum(events.T, 1e-3), ".-", lw=0.7, ms=4)
    axes.axhline(1, color="grey", ls="--", lw=1)
    axes.set(yscale="log", xlabel="components, largest first", ylabel="expected events (floor at 0.001)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
