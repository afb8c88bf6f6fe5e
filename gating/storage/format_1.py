"""What a run of format 1 gains when it is opened: whatever of today's tables can be had without its events' values."""

import dataclasses

import numpy as np

from ...populations.base import Frequencies
from ...populations.signs import NO_CUTS, summarize
from ..run import levels, tables
from ..run.run_data import Contents
from ..run.study_events import Tubes


def upgraded(contents: Contents, tubes: Tubes | None = None) -> Contents:
    """The run with the columns and tables of today's format. Its own numbers and names stay.

    Each component that holds events is a subset. Without `tubes` the subsets have no medians, and are named by number.
    """
    populations = contents.populations
    if populations.shape[1] == 4 + len(contents.preprocessing.markers):  # else it was opened and saved again
        populations = tables.with_column(populations, "stability", np.nan)
        contents = dataclasses.replace(
            contents, populations=populations, counts=tables.with_names(contents.counts, populations)
        )
    if contents.kind.command != "gate":
        return contents

    parts, samples = [], list(contents.events)
    by_fit = [[name] for name in samples] if len(contents.fits) > 1 else [samples]
    is_gated = {name: table["component"].to_numpy() > 0 for name, table in contents.events.items()}
    for fit, names, first_population, first_subset in zip(
        contents.fits, by_fit, contents.first_populations, contents.first_subsets, strict=True
    ):
        population, component = (
            np.concatenate([contents.events[name][column].to_numpy()[is_gated[name]] for name in names])
            for column in ("population", "component")
        )
        sample = np.repeat(np.arange(len(names)), [is_gated[name].sum() for name in names])
        frequencies = fit.tube_frequencies()
        # A pooled fit did not keep each tube's draws.
        if frequencies.subset.shape[2] < len(names) or contents.settings.sampler == "mode":
            frequencies = Frequencies(*(draws[:0, :0] for draws in frequencies))
        population = levels.in_run(population, 2 - first_population)
        parts.append(
            levels.Labelled(fit, frequencies, names, sample, population, component, first_population, first_subset)
        )

    columns = levels.subset_columns(parts, contents.settings.min_probability > 0)
    added = tables.rows_by_sample(samples, list(is_gated.values()), columns)
    counts = levels.count_tables(parts)[1]
    events = {name: table.assign(**added[name]) for name, table in contents.events.items()}
    contents, markers = dataclasses.replace(contents, events=events), contents.preprocessing.markers
    count, names = counts["subset"].to_numpy().max(), list(populations["name"])
    if tubes is not None:
        summary = summarize(tubes.values, contents.column(tubes, "subset"), count)
        cuts = tables.marker_cuts(tubes, contents.column(tubes, "population"), markers)
        more = levels.subset_tables(parts, counts, summary, cuts, names, contents.record)
    else:
        summary = summarize(np.empty((0, 0)), columns["subset"], count)
        more = levels.subset_tables(parts, counts, summary, NO_CUTS, names, contents.record)
        unknown = np.full((len(more["subsets"]), len(markers)), np.nan)
        more["subsets"] = tables.with_medians(dict(more["subsets"]), markers, unknown)
    return dataclasses.replace(contents, more_tables=more)
