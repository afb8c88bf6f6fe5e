"""The plots that check a posterior: of its chains, and of the events that it predicts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ...cytometry import InputError
from ...cytometry.names import describe_miss, find, listing
from ...diagnostics.posterior_predictive import as_modelled, is_built_in, replicates
from ...inference.runtime import use_compilation_cache
from ...plotting import chains
from ...plotting.posterior import plot_predictive
from ...plotting.style import PngFigure, statement
from ..run.run_data import Contents
from ..run.study_events import Tubes
from ..storage.arviz_export import all_events
from .html import WITHOUT_CHAINS

KINDS = ("traces", "gelman-rubin", "relabeling", "predictive")
_MOST_EVENTS, _MOST_VALUES = 10_000, 100_000  # in one replicate
_MOST_PANELS = 12
_MOST_COMPONENTS = 10


def has_chains(contents: Contents) -> bool:
    """Whether the draws come from Markov chains."""
    return contents.record["settings"].get("sampler") not in WITHOUT_CHAINS


def is_quick_to_replicate(contents: Contents) -> bool:
    """Whether events can be drawn from the fit without compiling, and without the user's code."""
    return all(is_built_in(getattr(fit, "family", None)) for fit in contents.fits)


def draw(
    contents: Contents, events: Callable[[], Tubes], kind: str, channels: Sequence[str] | None, sample: str | None
) -> PngFigure:
    """Draw one of the plots that check a posterior.

    Args:
        contents: The run.
        events: Reads the run's events. It is called only for a plot that needs them.
        kind: One of `KINDS`.
        channels: The channels of "relabeling" or "predictive". None chooses them.
        sample: The name of one sample, or None for all.

    Returns:
        The figure.
    """
    names, settings = list(contents.events), contents.record["settings"]
    if sample is not None and sample not in names:
        raise InputError(f"the run has no sample {sample!r}; choose one of {listing(names, 12)}")
    position, columns = None if sample is None else names.index(sample), _columns(contents, channels)
    if kind == "predictive":
        return _draw_predictive(contents, all_events(contents, events), columns, position)
    if not has_chains(contents):
        return statement(f"This fit has no chains to plot, as it is {WITHOUT_CHAINS[settings['sampler']]}.")
    index, rows = _fit_and_rows(contents, kind, position)
    fit = contents.fits[index]
    if kind == "relabeling":
        return _draw_relabeling(contents, fit, rows, columns)
    first = contents.first_populations[index]
    traced = chains.Traces(fit.traces, fit.frequency[:, :, rows])
    if kind == "traces":
        return chains.plot_traces(traced, first)
    if contents.record["command"] == "predict":
        raise InputError("a run of predict keeps only some of the draws; plot gelman-rubin for the run that it used")
    return chains.plot_gelman_rubin(traced, settings["warmup"], contents.record["fits"][index]["thin"], first)


def _columns(contents: Contents, channels: Sequence[str] | None) -> list[int]:
    """The columns of these channels or markers."""
    known, columns = contents.preprocessing, []
    for name in () if channels is None else channels:
        if (column := find(str(name), known.channels, known.markers)) is None:
            raise InputError(describe_miss(str(name), known.markers + known.channels))
        columns.append(column)
    return columns


def _fit_and_rows(contents: Contents, kind: str, position: int | None) -> tuple[int, slice]:
    """Which fit has the sample at this position, and in which of its rows of weights."""
    if len(contents.fits) > 1:
        if position is None and not contents.is_sequence:
            raise InputError(f"the plot called {kind} needs one fit, but the run has one for each sample; give sample")
        return len(contents.fits) - 1 if position is None else position, slice(None)
    if position is None or len(contents.events) == 1:
        return 0, slice(None)
    if len(contents.record["fits"][0]["samples"]) == 1:
        raise InputError("the samples were fitted as one, so none has chains of its own; drop sample")
    return 0, slice(position, position + 1)


def _clearest_channel(location: Float[np.ndarray, "chain draw K d"]) -> int:
    """The channel in which the components' traces overlap least."""
    low, high = np.percentile(location, [10, 90], axis=(0, 1))
    return int((low[:, None] > high).sum((0, 1)).argmax())


def _draw_relabeling(contents: Contents, fit: Any, rows: slice, columns: Sequence[int]) -> PngFigure:
    """Plot the largest components' traces, by default in the channel that tells them apart best."""
    if not hasattr(fit, "permutations"):
        raise InputError(f"a run of {contents.kind.command} keeps its draws only after relabeling; plot its traces")
    if fit.permutations is None:
        raise InputError("this run was saved without the sampler's own numbers of the components; gate it again")
    components = fit.draws.components if rows.start is None else fit.draws.components.of_sample(rows.start)
    kept = np.flatnonzero(fit.reference_population)[:_MOST_COMPONENTS]
    is_shown = fit.draws.counts.any(2) & np.isin(np.arange(len(fit.reference_population)), kept)
    column = columns[0] if columns else _clearest_channel(components.location[:, :, kept])
    location = fit.scaling.center[column] + fit.scaling.spread[column] * components.location[..., column]
    percent = 100 * np.exp(fit.draws.log_weights[:, :, rows].astype(float)).mean(2)
    traces = [np.where(is_shown & (percent > 0), trace, np.nan) for trace in (location, percent)]
    return chains.plot_relabeling(traces[0], traces[1], fit.permutations, contents.preprocessing.markers[column])


def _draw_predictive(contents: Contents, tubes: Tubes, columns: list[int], position: int | None) -> PngFigure:
    """Plot up to 10,000 events of one sample, or of all, against replicates from the fits."""
    if not is_quick_to_replicate(contents):
        use_compilation_cache()
    rng, preprocessing, has_one_fit = np.random.default_rng(0), contents.preprocessing, len(contents.fits) == 1
    rows = np.arange(len(tubes.sample)) if position is None else np.flatnonzero(tubes.sample == position)
    most, most_panels = min(_MOST_EVENTS, _MOST_VALUES // len(preprocessing.markers)), len(columns) or _MOST_PANELS
    rows = np.sort(rng.choice(rows, min(len(rows), most), replace=False))
    columns, observed, streams = columns or list(range(len(preprocessing.markers))), [], []
    for index, fit in enumerate(contents.fits):
        fit_rows = rows if has_one_fit else rows[tubes.sample[rows] == index]
        if len(fit_rows):
            observed.append(as_modelled(rng, fit, tubes.values[fit_rows]))
            sample = tubes.sample[fit_rows] if has_one_fit else np.zeros_like(tubes.sample[fit_rows])
            streams.append(replicates(rng, fit, sample))
    drawn = (np.concatenate(parts)[:, columns] for parts in zip(*streams, strict=True))
    markers = [preprocessing.markers[column] for column in columns]
    ticks = [preprocessing.axis_ticks(marker) for marker in markers]
    try:
        return plot_predictive(np.concatenate(observed)[:, columns], drawn, markers, ticks, most_panels)
    except NotImplementedError:
        raise InputError("the family's distribution has no method called sample; add it for this plot") from None
