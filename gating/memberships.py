"""What a fit says of single events, as plain frames: their populations' probabilities, and which belong together."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..cytometry import InputError
from ..cytometry.limits import require_memory
from ..cytometry.names import listing
from ..diagnostics import partitions
from ..diagnostics.log_likelihood import weight_rows
from ..inference.runtime import use_compilation_cache
from .run.run_data import Contents
from .run.study_events import Tubes, standardize
from .storage.arviz_export import all_events


def _position(contents: Contents, tube: str | None) -> int:
    """Where a sample is among the run's. None stands for the only one."""
    names = list(contents.events)
    if tube is None and len(names) == 1:
        return 0
    if not isinstance(tube, str) or tube not in names:
        problem = "the run has several samples" if tube is None else f"the run has no sample {tube!r}"
        raise InputError(f"{problem}; give one of {listing(names)}")
    return names.index(tube)


def _require_gate(contents: Contents, purpose: str) -> None:
    if contents.kind.command != "gate":
        raise InputError(f"{purpose} needs a run of gate; after {contents.kind.command}, see the table `events`")


def probabilities(contents: Contents, events: Callable[[], Tubes], tube: str | None) -> pd.DataFrame:
    """See `Result.probabilities`. `events` reads the run's events."""
    _require_gate(contents, "probabilities")
    position = _position(contents, tube)
    number, table = position if len(contents.fits) > 1 else 0, list(contents.events.values())[position]
    fit, count = contents.fits[number], contents.fits[number].frequency.shape[-1]
    require_memory(16 * len(table) * count, "the table of probabilities", "read the column `probability` of `events`")
    tubes = all_events(contents, events)
    if len(contents.fits) > 1:
        tubes, position = tubes.each()[position], 0
    in_tube = tubes.sample == position
    if contents.kind.has_draws:
        use_compilation_cache()
        values = standardize(fit.scaling, tubes, contents.record["settings"]["seed"])[in_tube]
        gated = np.hstack(list(fit.probabilities(values, weight_rows(fit, tubes.sample[in_tube])))).T[:, 1:]
    else:
        gated = fit.probabilities(tubes.values[in_tube])
    found = np.full((len(table), count), np.nan)
    found[tubes.usable[position]] = gated
    found[contents.is_dropped(list(contents.events)[_position(contents, tube)])] = np.nan
    found /= found.sum(1, keepdims=True)  # only rounding, or a dropped population, is missing from 1
    if "unexplained" in table:
        found[table["unexplained"].to_numpy() > 0] = np.nan
    populations = pd.Index(contents.first_populations[number] + np.arange(count), name="population")
    return pd.DataFrame(found, table.index, populations, copy=False)


def co_clustering(contents: Contents, tube: str | None) -> pd.DataFrame:
    """See `Result.co_clustering`."""
    _require_gate(contents, "co_clustering")
    if not contents.kind.has_draws:
        raise InputError(f"{contents.kind.title} draws no posterior; gate with another model")
    names, fit = list(contents.events), contents.fits[0]
    if len(contents.fits) > 1:
        position = _position(contents, tube)
        names, fit = [names[position]], contents.fits[position]
    if not len(fit.tracked):
        raise InputError("a run of predict has no label draws; take the co-clustering of the run that it used")
    gated = [np.flatnonzero(contents.events[name]["component"].to_numpy()) for name in names]
    sample = np.repeat(np.array(names, object), list(map(len, gated)))[fit.tracked]
    kept = np.argsort(fit.tracked)
    if tube is not None:
        kept = kept[sample[kept] == list(contents.events)[_position(contents, tube)]]
    if not len(kept):
        raise InputError(f"no event of {tube} was tracked; gate that sample alone")
    index = pd.MultiIndex.from_arrays([sample[kept], np.concatenate(gated)[fit.tracked[kept]]], names=["sample", "row"])
    shares = partitions.co_clustering(np.concatenate(fit.draws.labels)[:, kept], np.float32)
    return pd.DataFrame(shares, index, index, copy=False)
