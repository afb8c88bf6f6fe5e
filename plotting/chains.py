"""Plots of the chains: their traces, R-hat as they grow, their relabeling, and their sorted weights."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, MaxNLocator, NullLocator

from ..diagnostics.arviz_adapter import varies
from ..diagnostics.convergence import RHAT_LIMIT, Traced, gelman_rubin_path
from .style import PngFigure, colours, fixed_grid, grid, plain, plain_powers, shorten, statement

ONE_CHAIN = "There is one chain, so convergence cannot be judged; run at least two."
_MOST_TRACES = 8
_PATH_POINTS = 40
_RHAT_TICKS = (1, RHAT_LIMIT, 1.2, 1.5, 2, 3, 5, 10, 30, 100)
_STYLES = tuple(itertools.product(("0", "0.55"), ("-", "--", ":", "-.")))
_APART = 0.25  # The spread of the chains' means against that within a chain, at which R-hat nears its limit.
_TITLES = {"log_density": "fit to the events (log density)", "occupied": "components in use"}


class Traces(NamedTuple):
    """A `Traced` made from arrays, such as those of one sample of a fit."""

    traces: dict[str, np.ndarray]
    frequency: np.ndarray


def _title(name: str) -> str:
    return _TITLES.get(name, plain(name).replace("_", " "))


def _populations_to_trace(frequency: np.ndarray) -> list[int]:
    """The indices of up to eight populations: those on which the chains disagree most, then the first ones."""
    means = frequency.mean(1)
    is_apart = means.std(0) > _APART * frequency.std(1).mean(0)
    gaps = (np.ptp(means, axis=0) * is_apart).max(0)
    return sorted(np.argsort(-gaps, kind="stable")[:_MOST_TRACES].tolist())


def plot_traces(fit: Traced, first: int = 1) -> PngFigure:
    """Plot each chain's label-free quantities, and its frequencies of some populations, averaged over samples.

    The chains are shades of a population's colour, or of grey, so that no colour stands for two things.

    Args:
        fit: The draws.
        first: The number of the fit's first population.

    Returns:
        A figure with a panel for each trace.
    """
    frequency = fit.frequency
    palette, percent = colours(first + frequency.shape[-1]), 100 * frequency.mean(2)
    traces = [(_title(name), trace, np.full(3, 0.55)) for name, trace in fit.traces.items()]
    for at in _populations_to_trace(frequency):
        traces.append((f"population {first + at}, %", percent[..., at], palette[first + at]))
    columns, top = 3 if len(traces) in (5, 6, 9) else 4, 0.25 if len(frequency) == 1 else 0
    figure, panels = fixed_grid(len(traces), columns, (2.15, 1.4), (0.62, 0.28, 0.3), (0, 0.22, top))
    for axes, (name, trace, colour) in zip(panels, traces, strict=True):
        # From nearly black to a little lighter than the colour itself.
        for chain, tint in zip(trace, np.linspace(-0.7, 0.15, len(trace)), strict=True):
            white_or_black = 1 if tint > 0 else 0
            axes.plot(chain, lw=0.7, color=colour + abs(tint) * (white_or_black - colour))
        axes.set_title(name, fontsize=9, y=1)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(axis="y", useOffset=False)
        if trace.dtype.kind in "iu":
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        if not varies(trace):
            axes.text(0.5, 0.85, "the same in every draw", transform=axes.transAxes, ha="center", fontsize=8)
    figure.supxlabel("draw", fontsize=9, y=0.05 / figure.get_figheight())
    if len(frequency) == 1:
        figure.suptitle(ONE_CHAIN, fontsize=9)
    return figure


def _draw_paths(axes: Axes, traces: Sequence[tuple[str, np.ndarray, dict]], warmup: int, thin: int) -> None:
    """Draw the R-hat path of each (name, trace, line style). The legend names the highest ones."""
    paths, constant, stuck = [], [], []
    for name, trace, style in traces:
        lengths, rhat = gelman_rubin_path(trace, _PATH_POINTS)
        if not varies(trace):
            constant.append(name)
            continue
        if not np.isfinite(rhat[-1]):
            stuck.append(name)
        if np.isfinite(rhat).any():
            (line,) = axes.plot(warmup + thin * lengths, np.where(np.isfinite(rhat), rhat, np.nan), lw=1, **style)
            paths.append((rhat[-1], name, line))
    named = sorted(paths, key=lambda path: -path[0])[:_MOST_TRACES]
    if named:
        axes.legend(
            [line for _, _, line in named], [name for _, name, _ in named], fontsize=7, framealpha=0.7, edgecolor="none"
        )
    axes.axhline(RHAT_LIMIT, color="#B2182B", lw=0.7)
    top = max(axes.get_ylim()[1], 1.25)
    axes.set_yscale("log")
    axes.set_yticks([tick for tick in _RHAT_TICKS if tick != RHAT_LIMIT or top < 3])
    axes.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_locator=NullLocator())
    axes.set(ylim=(0.95, top), xlim=(warmup, warmup + thin * traces[0][1].shape[1]))
    notes = {"The same in every draw, so without R-hat": constant, "Each chain stays at a value of its own": stuck}
    lines = [textwrap.fill(f"{note}: {shorten(', '.join(names), 120)}.", 70) for note, names in notes.items() if names]
    axes.set_xlabel("\n".join(["sweeps, with the warm-up", *lines]), fontsize=8)


def plot_gelman_rubin(fit: Traced, warmup: int, thin: int, first: int = 1) -> PngFigure:
    """Plot the split R-hat as the chains grow. Each population is shown in the sample where it ends worst.

    Args:
        fit: The draws.
        warmup: The sweeps before the first draw.
        thin: The sweeps between draws.
        first: The number of the fit's first population.

    Returns:
        A figure of two panels, or one that says why there is no R-hat.
    """
    frequency = fit.frequency
    if len(frequency) == 1:
        return statement(ONE_CHAIN)
    if not len(gelman_rubin_path(frequency[..., 0, 0], 1)[0]):
        return statement("There are too few draws to follow R-hat; run more.")
    scalars = [
        (_title(name), trace, {"color": grey, "ls": dashes})
        for (name, trace), (grey, dashes) in zip(fit.traces.items(), itertools.cycle(_STYLES))
    ]
    palette, populations = colours(first + frequency.shape[-1]), []
    for number, samples in enumerate(frequency.transpose(3, 2, 0, 1), first):
        worst = max(samples, key=lambda trace: gelman_rubin_path(trace, 1)[1][-1] if varies(trace) else 0)
        populations.append((f"population {number}", worst, {"color": palette[number]}))
    figure, panels = grid(2, 2, (4.8, 3.5))
    for axes, title, traces in zip(panels, ("the fit as a whole", "frequencies"), (scalars, populations), strict=True):
        _draw_paths(axes, traces, warmup, thin)
        axes.set_title(title, fontsize=9)
    panels[0].set_ylabel("R-hat", fontsize=9)
    return figure


def undo_relabeling(relabeled: Float[np.ndarray, "chain draw K"], permutations: np.ndarray) -> np.ndarray:
    """Put a (chain, draw, K) quantity of each component back in the sampler's order."""
    return np.take_along_axis(relabeled, np.argsort(permutations), -1)


def plot_relabeling(
    location: Float[np.ndarray, "chain draw K"],
    percent: Float[np.ndarray, "chain draw K"],
    permutations: Int[np.ndarray, "chain draw K"],
    marker: str,
) -> PngFigure:
    """Plot the components' traces before and after relabeling, chain after chain.

    Args:
        location: (chain, draw, K), the relabeled locations in one channel. NaN hides a component.
        percent: (chain, draw, K), the relabeled weights, in percent.
        permutations: (chain, draw, K), the sampler's number of each relabeled component.
        marker: The channel's name.

    Returns:
        A figure of four panels.
    """
    figure, panels = grid(4, 2, (4.8, 2.4), sharex=True, sharey="row")
    chains, length, _ = location.shape
    shades = colormaps["tab20"](np.r_[0:20:2, 1:20:2])  # the strong ones first
    rows = ((f"location in {plain(shorten(marker, 24))}", location), ("weight, %", percent))
    for (label, after), pair in zip(rows, (panels[:2], panels[2:]), strict=True):
        pair[0].set_ylabel(label, fontsize=9)
        for axes, traces in zip(pair, (undo_relabeling(after, permutations), after), strict=True):
            joined = np.pad(traces, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, traces.shape[-1])
            for at, slot in enumerate(np.flatnonzero(np.isfinite(joined).any(0))):
                axes.plot(joined[:, slot], ".-", lw=0.6, ms=1, color=shades[at % len(shades)], label=str(slot + 1))
            for chain in range(1, chains):
                axes.axvline(chain * (length + 1) - 1, color="0.6", lw=0.7)
    panels[0].set_title("before relabeling: a colour for each of the sampler's numbers", fontsize=9)
    panels[1].set_title("after: a colour for each component", fontsize=9)
    panels[2].set_yscale("log")
    panels[2].yaxis.set_major_formatter(FormatStrFormatter("%g"))
    panels[2].set_xticks((np.arange(chains) + 0.5) * (length + 1), [f"chain {chain + 1}" for chain in range(chains)])
    legend = {"title": "component", "title_fontsize": 8, "fontsize": 8, "markerscale": 8, "frameon": False}
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right center", **legend)
    return figure


def plot_weights(mixtures: Sequence[tuple[np.ndarray, np.ndarray]]) -> PngFigure:
    """Plot the sorted weights of each sample. If they do not drop below one event, the truncation is too low.

    Args:
        mixtures: The log weights and the counts of each mixture, both (chain, draw, samples, K).

    Returns:
        A figure of one panel.
    """
    figure, (axes,) = fixed_grid(1, 1, (5.1, 3), (0.8, 0.5, 0.1))
    for log_weights, counts in mixtures:
        ordered = np.median(-np.sort(-log_weights, -1), (0, 1))
        events = np.exp(ordered.astype(float)) * counts[0, 0].sum(1, keepdims=True)
        axes.plot(np.arange(1, events.shape[1] + 1), np.maximum(events.T, 1e-3), ".-", lw=0.7, ms=4, color="0.3")
    axes.axhline(1, color="grey", ls="--", lw=1)
    axes.set(yscale="log", xlabel="components, largest first", ylabel="expected events (floor at 0.001)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    plain_powers(axes.yaxis)  # Powers of ten would load the slow typesetter of mathematics.
    return figure
