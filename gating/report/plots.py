"""The plots of a run, by name."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.stats import mode

from ...cytometry import InputError
from ...plotting import chains, flowpeaks, heat_maps, multimer, populations, posterior
from ...plotting import events as event_plots
from ...plotting.style import PngFigure
from ..fitting.registry import fitter_of
from ..options.table import PARTITIONS
from ..run.run_data import Contents
from ..run.study_events import Tubes
from . import cell_types, check_plots, groups, selection
from .explorer.events import decoding_cuts, part_labels

CAPTIONS = {
    "types": cell_types.CAPTION,
    "tree": "Each population's median in each marker, from dim (dark) to bright (light), beside their tree.",
    "subsets": "The same for the subsets. White lines part the populations.",
    "cleaning": "Each step in each tube, among the events that reached it. What it flagged is orange, with its share.",
    "colours": "Each pair of colours, with the decoded cells on top. A colour is bright beyond its dashed line.",
    "phenotypes": "The phenotype of each specificity's cells. Bars are medians, and dashed lines bound the parent.",
    "scatter": "The populations, in the pairs of channels that separate them best. Rare ones are drawn on top.",
    "peaks": "The k-means centres and the peaks of the density; for one or two channels, also the boundaries.",
    "markers": "Each population's median in each channel, from dim (dark) to bright (light).",
    "samples": "The same two channels in each sample.",
    "heatmap": "Each population as a percentage of each sample. White is no event.",
    "frequencies": "Frequencies with 95% intervals.",
    "co-clustering": "How often two events share a component, on a subset that shows every population.",
    "traces": "The chains, one shade each. They have converged where they overlap.",
    "gelman-rubin": "R-hat as the chains grow. It should fall below the red line and stay there.",
    "relabeling": "The largest components, under the sampler's numbers and after relabeling.",
    "predictive": "Each channel's events (grey), blurred by the fit's resolution, against events simulated from the "
    "fit (red). Where the fit is good, the dark outline stays in the red band in all but a few bins.",
    "weights": "Sorted component weights. Under a truncation that is high enough, they drop below the dashed line.",
}
_OF_PAIRS = ("scatter", "samples", "peaks")
_OF_EVERY_RUN = ("types", "cleaning", "scatter", *groups.KINDS, "samples", "heatmap", "frequencies")
_OF_DECODING = ("colours", "phenotypes")


def default_kinds(contents: Contents) -> list[str]:
    """Choose the plots that are saved with a run: those that are useful to a biologist, and compile nothing.

    Args:
        contents: The run.

    Returns:
        Keys of `CAPTIONS`, in its order.
    """
    fitter = fitter_of(contents.kind)
    skipped = ["gelman-rubin", "relabeling", *fitter.unsaved_plots(contents), *groups.unsaved_plots(contents)]
    if not contents.record.get("cleaning"):
        skipped += ["cleaning"]
    if "types" not in contents.record:
        skipped += ["types"]
    if len(contents.events) == 1:
        skipped += ["samples", "heatmap"]
    if not check_plots.is_quick_to_replicate(contents):
        skipped += ["predictive"]
    if not check_plots.has_chains(contents):
        skipped += ["traces"]
    if contents.record["command"] == "predict":
        skipped += ["traces", "weights"]
    if len(contents.fits) > 1 and not contents.is_sequence:
        skipped += ["traces", "frequencies"]
    if contents.record["settings"].get("populations") not in PARTITIONS or "traces" in skipped:
        skipped += ["co-clustering"]
    return [kind for kind in CAPTIONS if kind in (*_OF_EVERY_RUN, *fitter.plots) and kind not in skipped]


def draw(
    contents: Contents,
    events: Callable[[], Tubes],
    kind: str,
    channels: Sequence[str] | None = None,
    sample: str | None = None,
) -> PngFigure:
    """Draw one plot of a run.

    Args:
        contents: The run.
        events: Reads the run's events. It is called only for a plot that needs them.
        kind: A key of `CAPTIONS`.
        channels: Two for "scatter", "samples" and "peaks", one for "relabeling", any for "predictive". None chooses
            them.
        sample: The name of one sample, for the plots of `check_plots.KINDS`.

    Returns:
        The figure.

    Raises:
        InputError: If the run has no such plot, or the options do not suit it.
    """
    if kind not in CAPTIONS:
        raise InputError(f"there is no plot called {kind!r}; choose one of {', '.join(CAPTIONS)}")
    if kind not in (*_OF_EVERY_RUN, *_OF_DECODING, *fitter_of(contents.kind).plots):
        raise InputError(f"a {contents.model} fit has no plot called {kind}; try {', '.join(default_kinds(contents))}")
    _check_options(kind, channels, sample)
    if kind == "types":
        return cell_types.draw(contents, events)
    if kind == "cleaning":
        return selection.draw_cleaning(contents, events)
    if kind in check_plots.KINDS:
        return check_plots.draw(contents, events, kind, channels, sample)
    names = list(contents.populations["name"])
    if kind == "co-clustering":
        return _draw_co_clustering(contents, names)
    if kind == "weights":
        return chains.plot_weights([mixture for fit in contents.fits for mixture in fit.weight_draws])
    if kind in groups.KINDS:
        return groups.draw(contents, events, kind)
    if kind in _OF_DECODING:
        return _draw_decoded(contents, events, kind)
    if kind not in _OF_PAIRS:
        return (heat_maps.plot_heatmap if kind == "heatmap" else populations.plot_frequencies)(contents.counts, names)
    tubes, preprocessing = events(), contents.preprocessing
    labelled = event_plots.LabelledEvents(
        values=tubes.values,
        population=contents.column(tubes, "population"),
        sample=tubes.sample,
        markers=preprocessing.markers,
        populations=names,
        samples=tubes.names,
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    pair = None if channels is None else (tubes.samples[0].index(channels[0]), tubes.samples[0].index(channels[1]))
    if kind == "peaks":
        contents.require_one_fit("the plot of the peaks")
        arguments = labelled.values, labelled.population, labelled.markers, pair or (0, 1), labelled.ticks
        return flowpeaks.plot_peaks(contents.fits[0], *arguments)
    return (event_plots.plot_scatter if kind == "scatter" else event_plots.plot_samples)(labelled, pair)


def _check_options(kind: str, channels: Sequence[str] | None, sample: str | None) -> None:
    """Refuse `channels` and `sample` where the plot cannot use them."""
    if sample is not None and kind not in check_plots.KINDS:
        raise InputError(f"sample applies only to the plots called {', '.join(check_plots.KINDS)}; drop it")
    if channels is None:
        return
    count = len(channels) if pd.api.types.is_list_like(channels) else 0
    if kind in _OF_PAIRS:
        is_valid = count == 2
    elif kind == "relabeling":
        is_valid = count == 1
    else:
        is_valid = kind == "predictive" and count > 0
    if not is_valid:
        raise InputError(
            "channels takes two names, for the plots called scatter, samples and peaks; "
            "a list of one for relabeling; and a list of any for predictive"
        )


def _draw_co_clustering(contents: Contents, names: Sequence[str]) -> PngFigure:
    contents.require_one_fit("the co-clustering plot")
    fit = contents.fits[-1]
    if not len(fit.tracked):
        raise InputError("a run of predict has no label draws; plot the co-clustering of the run that it used")
    population_draws = np.take_along_axis(fit.population[0], fit.draws.labels[0].astype(int), 1)
    return posterior.plot_co_clustering(np.concatenate(fit.draws.labels), mode(population_draws).mode, names)


def _draw_decoded(contents: Contents, events: Callable[[], Tubes], kind: str) -> PngFigure:
    decoding, preprocessing = contents.record.get("decoding"), contents.preprocessing
    if decoding is None or (kind == "phenotypes" and not decoding["phenotype"]):
        needed = "decode with --phenotype" if kind == "phenotypes" else "decode"
        raise InputError(f"the plot called {kind} needs a run of {needed}")
    tubes = events()
    decoded = multimer.DecodedEvents(
        values=tubes.values,
        code=part_labels(contents, tubes),
        is_uncoded=contents.column(tubes, "uncoded") > 0,
        in_parent=contents.column(tubes, "parent") > 0,
        channels=preprocessing.markers,
        markers=len(decoding["phenotype"]),
        names=list(decoding["codes"]),
        cuts=decoding_cuts(contents),
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    return (multimer.plot_colours if kind == "colours" else multimer.plot_phenotypes)(decoded)
