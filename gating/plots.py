"""The plots of a run, by name."""

from collections.abc import Callable, Sequence

import numpy as np

from ..cytometry import InputError
from ..diagnostics import event_plots, summary_plots
from ..diagnostics.figures import PngFigure
from .contents import Contents
from .tubes import Tubes

CAPTIONS = {
    "scatter": "The populations, in the pairs of channels that separate them best. Rare ones are drawn on top.",
    "samples": "The same two channels in each sample.",
    "heatmap": "Each population as a percentage of each sample.",
    "frequencies": "Frequencies with 95% intervals.",
    "traces": "The chains, one colour each. They have converged where they overlap.",
    "weights": "Sorted component weights. They should drop below the dashed line; if not, raise --components.",
}
NEED_EVENTS = ("scatter", "samples")


def default_kinds(contents: Contents) -> list[str]:
    """The plots that say something about this run."""
    skipped = ["samples", "heatmap"] if len(contents.events) == 1 else []
    if contents.record["command"] == "predict":
        skipped += ["traces", "weights"]
    if len(contents.fits) > 1:
        skipped += ["traces", "frequencies"]
    return [kind for kind in CAPTIONS if kind not in skipped]


def draw(
    contents: Contents, events: Callable[[], Tubes], kind: str, channels: Sequence[str] | None = None
) -> PngFigure:
    """One plot. `events` is called only by those that need them."""
    if kind not in CAPTIONS:
        raise InputError(f"there is no plot called {kind!r}; choose one of {', '.join(CAPTIONS)}")
    if channels is not None and (kind not in NEED_EVENTS or isinstance(channels, str) or len(channels) != 2):
        raise InputError("channels takes two names, for the plots called scatter and samples")
    names = list(contents.populations["name"])
    if kind == "traces":
        contents.require_one_fit("the trace plot")
        return summary_plots.plot_traces(contents.fits[0])
    if kind == "weights":
        return summary_plots.plot_weights(contents.fits)
    if kind not in NEED_EVENTS:
        return (summary_plots.plot_heatmap if kind == "heatmap" else summary_plots.plot_frequencies)(
            contents.counts, names
        )
    tubes, preprocessing = events(), contents.preprocessing
    labels = [
        contents.events[name]["population"].to_numpy()[rows]
        for name, rows in zip(tubes.names, tubes.usable, strict=True)
    ]
    labelled = event_plots.LabelledEvents(
        values=tubes.values,
        population=np.concatenate(labels),
        sample=tubes.sample,
        markers=preprocessing.markers,
        populations=names,
        samples=tubes.names,
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    pair = None if channels is None else (tubes.samples[0].index(channels[0]), tubes.samples[0].index(channels[1]))
    return (event_plots.plot_scatter if kind == "scatter" else event_plots.plot_samples)(labelled, pair)
