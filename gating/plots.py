"""The plots of a run, by name."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..cytometry import InputError
from ..diagnostics import chain_plots, event_plots, multimer_plots, summary_plots
from ..diagnostics.figures import PngFigure
from ..diagnostics.subtypes import pair_log_weights
from .contents import Contents
from .tubes import Tubes

CAPTIONS = {
    "colours": "Each pair of colours, with the decoded cells on top. A colour is bright beyond its dashed line.",
    "phenotypes": "The phenotype of each specificity's cells. Bars are medians, and dashed lines bound the parent.",
    "scatter": "The populations, in the pairs of channels that separate them best. Rare ones are drawn on top.",
    "samples": "The same two channels in each sample.",
    "heatmap": "Each population as a percentage of each sample.",
    "frequencies": "Frequencies with 95% intervals.",
    "traces": "The chains, one colour each. They have converged where they overlap.",
    "weights": "Sorted component weights. They should drop below the dashed line; if not, raise --components.",
}
_OF_PAIRS = ("scatter", "samples")
_OF_DECODING = ("colours", "phenotypes")


def default_kinds(contents: Contents) -> list[str]:
    """The plots that say something about this run."""
    skipped = ["samples", "heatmap"] if len(contents.events) == 1 else []
    if contents.record["command"] == "predict":
        skipped += ["traces", "weights"]
    if contents.model == "multimer":
        skipped += ["samples", "heatmap", "frequencies"] + ["phenotypes"] * (not contents.fits[0].markers)
    else:
        skipped += _OF_DECODING
    if len(contents.fits) > 1:
        skipped += ["traces", "frequencies"]
    return [kind for kind in CAPTIONS if kind not in skipped]


def draw(
    contents: Contents, events: Callable[[], Tubes], kind: str, channels: Sequence[str] | None = None
) -> PngFigure:
    """One plot. `events` is called only by those that need them."""
    if kind not in CAPTIONS:
        raise InputError(f"there is no plot called {kind!r}; choose one of {', '.join(CAPTIONS)}")
    if channels is not None and (kind not in _OF_PAIRS or isinstance(channels, str) or len(channels) != 2):
        raise InputError("channels takes two names, for the plots called scatter and samples")
    names = list(contents.populations["name"])
    if kind == "traces":
        if len(contents.fits) > 1:
            raise InputError("the trace plot needs one fit, but the run has one for each sample; use to_arviz")
        return chain_plots.plot_traces(contents.fits[0])
    if kind == "weights":
        return chain_plots.plot_weights(_weights(contents))
    if kind in _OF_DECODING:
        return _draw_decoded(contents, events, kind)
    if kind not in _OF_PAIRS:
        return (summary_plots.plot_heatmap if kind == "heatmap" else summary_plots.plot_frequencies)(
            contents.counts, names
        )
    tubes, preprocessing = events(), contents.preprocessing
    labelled = event_plots.LabelledEvents(
        values=tubes.values,
        population=_column(contents, tubes, "population"),
        sample=tubes.sample,
        markers=preprocessing.markers,
        populations=names,
        samples=tubes.names,
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    pair = None if channels is None else (tubes.samples[0].index(channels[0]), tubes.samples[0].index(channels[1]))
    return (event_plots.plot_scatter if kind == "scatter" else event_plots.plot_samples)(labelled, pair)


def _column(contents: Contents, tubes: Tubes, column: str) -> np.ndarray:
    """A column of the event tables, for the events that were gated."""
    parts = zip(tubes.names, tubes.usable, strict=True)
    return np.concatenate([contents.events[name][column].to_numpy()[rows] for name, rows in parts])


def _weights(contents: Contents) -> list[tuple[np.ndarray, np.ndarray]]:
    """The log weights and counts of each mixture."""
    if contents.model != "multimer":
        return [(fit.draws.log_weights, fit.draws.counts) for fit in contents.fits]
    first, markers = contents.fits[0].draws.phenotype, contents.fits[0].markers
    second = np.asarray(logsumexp(pair_log_weights(contents.fits[0].draws), 2, keepdims=True))
    return [(second, first.counts)] + [(first.log_weights, first.counts)] * bool(markers)


def _draw_decoded(contents: Contents, events: Callable[[], Tubes], kind: str) -> PngFigure:
    about, preprocessing = contents.record.get("decoding"), contents.preprocessing
    if about is None or (kind == "phenotypes" and not about["phenotype"]):
        raise InputError(f"the plot called {kind} needs a run of decode{' with --phenotype' * (kind == 'phenotypes')}")
    tubes, names, cuts = events(), list(about["codes"]), {marker: cut for marker, _, cut in about["parent_cuts"]}
    decoded = multimer_plots.DecodedEvents(
        values=tubes.values,
        code=pd.Index(names).get_indexer(pd.Index(_column(contents, tubes, "specificity"))) + 1,
        is_uncoded=_column(contents, tubes, "uncoded") > 0,
        in_parent=_column(contents, tubes, "parent") > 0,
        channels=preprocessing.markers,
        markers=len(about["phenotype"]),
        names=names,
        cuts=np.array([*(cuts.get(marker, np.nan) for marker in about["phenotype"]), *about["levels"]["cut"]]),
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    return (multimer_plots.plot_colours if kind == "colours" else multimer_plots.plot_phenotypes)(decoded)
