"""Plots of frequencies and of the chains, which need no events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from .convergence import label_free_traces
from .figures import PngFigure, colours, grid, plain
from .posterior import Fit

_MOST_PANELS = 36
_MOST_TRACES = 8


def _title(number: int, names: Sequence[str], width: int) -> str:
    name = names[number - 1]
    return plain(f"{number}  {name if len(name) <= width else name[: width - 1] + '…'}")


def plot_heatmap(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Samples × populations, coloured by frequency on a log scale; white is no event."""
    samples = list(dict.fromkeys(counts["sample"]))
    table = counts.pivot(index="population", columns="sample", values="frequency").reindex(columns=samples)
    percent = np.ma.masked_less_equal(100 * table.fillna(0).to_numpy(), 0)
    figure, (axes,) = grid(1, 1, (min(5.5 + 0.55 * len(samples), 24), min(1.8 + 0.3 * len(names), 24)))
    scale = LogNorm(min(percent.min() if percent.count() else 1, 1), 100)
    figure.colorbar(axes.imshow(percent, norm=scale, cmap="viridis", aspect="auto"), label="% of the sample", aspect=30)
    axes.set_xticks(range(len(samples)), map(plain, samples), rotation=45, ha="right", fontsize=8)
    axes.set_yticks(range(len(table)), [_title(number, names, 45) for number in table.index], fontsize=8)
    if len(samples) <= 20 and len(names) <= 40:
        for (row, column), value in np.ndenumerate(percent.filled(0)):
            colour = "white" if value and scale(value) < 0.6 else "black"
            axes.text(
                column,
                row,
                "100" if value > 99.5 else f"{value:.2g}",
                ha="center",
                va="center",
                fontsize=7,
                color=colour,
            )
    return figure


def plot_frequencies(counts: pd.DataFrame, names: Sequence[str]) -> PngFigure:
    """Each population's frequency with its 95% interval: one panel for one sample, else one for each population."""
    palette, samples = colours(len(names)), list(dict.fromkeys(counts["sample"]))
    if len(samples) == 1:
        figure, (axes,) = grid(1, 1, (8, min(1.2 + 0.28 * len(names), 24)))
        rows, own = counts["population"].to_numpy(), palette[counts["population"].to_numpy()]
        axes.hlines(rows, 100 * counts["low"], 100 * counts["high"], colors=own.tolist())
        axes.scatter(100 * counts["frequency"], rows, c=own, s=18)
        axes.set_yticks(rows, [_title(number, names, 45) for number in rows], fontsize=8)
        axes.set(xscale="log", xlabel="% of the events, with 95% interval", ylim=(rows.max() + 0.6, 0.4))
        axes.set_xlim(
            left=100 * max(counts["low"].to_numpy().min(), 0.1 / max(counts["events"].to_numpy().sum(), 1)) / 1.5
        )
        return figure
    figure, panels = grid(min(len(names), _MOST_PANELS), 4, (max(2.9, min(0.12 * len(samples), 6)), 2.5))
    for number, axes in enumerate(panels, 1):
        own = counts.loc[counts["population"] == number]
        position = [samples.index(name) for name in own["sample"]]
        axes.vlines(position, 100 * own["low"], 100 * own["high"], color=palette[number])
        axes.plot(position, 100 * own["frequency"], "o", ms=4, color=palette[number], clip_on=False)
        step = -(-len(samples) // 50)
        axes.set_xticks(range(0, len(samples), step), map(plain, samples[::step]), rotation=60, ha="right", fontsize=7)
        axes.set_title(_title(number, names, 34), fontsize=9)
        axes.set(ylabel="%", ylim=(0, None), xlim=(-0.6, len(samples) - 0.4))
    if len(panels) < len(names):
        figure.suptitle(f"The first {len(panels)} of {len(names)} populations")
    return figure


def plot_traces(fit: Fit) -> PngFigure:
    """Each chain's label-free quantities, and its frequencies of the largest populations, averaged over samples."""
    traces = label_free_traces(fit)
    for index, trace in enumerate(np.moveaxis(fit.frequency.mean(2), -1, 0)[:_MOST_TRACES]):
        traces[f"population {index + 1}, %"] = 100 * trace
    figure, panels = grid(len(traces), 4, (2.9, 2))
    for axes, (name, trace) in zip(panels, traces.items(), strict=True):
        axes.plot(trace.T, lw=0.6)
        axes.set_title(name.replace("_", " "), fontsize=9)
    figure.supxlabel("draw", fontsize=9)
    return figure


def plot_weights(fits: Sequence[Fit]) -> PngFigure:
    """The sorted weights of each sample. If they do not drop below one event, the truncation is too low."""
    figure, (axes,) = grid(1, 1, (6, 3.6))
    for fit in fits:
        ordered = np.median(-np.sort(-fit.draws.log_weights, -1), (0, 1))
        events = np.exp(ordered.astype(float)) * fit.draws.counts[0, 0].sum(1, keepdims=True)
        axes.plot(np.arange(1, events.shape[1] + 1), np.maximum(events.T, 1e-3), ".-", lw=0.7, ms=4)
    axes.axhline(1, color="grey", ls="--", lw=1)
    axes.set(yscale="log", xlabel="components, largest first", ylabel="expected events (floor at 0.001)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
