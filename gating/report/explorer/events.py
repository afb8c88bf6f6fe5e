"""The events that a page holds: a subsample in every measured channel, packed small."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ....cytometry import InputError, Sample
from ....inference.tiling.units import common_units
from ....plotting.events import separating_pairs
from ....plotting.limits import axis_limits
from ...run.medians import unclustered_events
from ...run.run_data import Contents
from ...run.study_events import Tubes
from ..document import packed
from .axes import axis
from .event_map import event_map
from .subsample import subsample

_MOST_EVENTS = 100_000
_MOST_BYTES = 3_000_000  # of the values, which are a third larger in the page
_RANGE_EVENTS, _GROUP_EVENTS = 20_000, 500  # from which the axes get their ranges


def part_labels(contents: Contents, tubes: Tubes) -> np.ndarray:
    """(n,), each event's specificity after `decode`, and else its subset; from 1, or 0 for none."""
    if decoding := contents.record.get("decoding"):
        return pd.Index(list(decoding["codes"])).get_indexer(pd.Index(contents.column(tubes, "specificity"))) + 1
    return contents.column(tubes, "subset") if "subsets" in contents.more_tables else np.zeros_like(tubes.sample)


def _unclustered(contents: Contents) -> list[Sample]:
    try:
        return unclustered_events(contents)
    except InputError:
        return []


def _values(tubes: Tubes, unclustered: Sequence[Sample], rows: np.ndarray) -> np.ndarray:
    """(rows, channels), with the unclustered channels last. The rows are in the order of their tubes."""
    if not unclustered:
        return tubes.values[rows]
    starts = np.searchsorted(tubes.sample, np.arange(len(unclustered)))
    by_tube = np.split(rows, np.searchsorted(tubes.sample[rows], np.arange(1, len(unclustered))))
    others = [
        sample.events[np.flatnonzero(usable)[chosen - start]]
        for sample, usable, chosen, start in zip(unclustered, tubes.usable, by_tube, starts, strict=True)
    ]
    return np.hstack([tubes.values[rows], np.concatenate(others)])


def _quantized(places: np.ndarray, kind: type[np.unsignedinteger]) -> dict[str, str]:
    """(n, columns) from 0 to 1 as whole numbers from 1, column after column. 0 stands for a missing value."""
    steps = np.iinfo(kind).max
    return packed(np.nan_to_num(np.minimum(places * steps, steps - 1) + 1).astype(kind).T)


def _first_pair(contents: Contents, values: np.ndarray, population: np.ndarray) -> tuple[int, int]:
    """The first two colours of `decode`, or else the two channels that separate the populations best."""
    if decoding := contents.record.get("decoding"):
        return len(decoding["phenotype"]), min(len(decoding["phenotype"]) + 1, values.shape[1] - 1)
    return separating_pairs(values, population, 1)[0]


def shown_events(contents: Contents, tubes: Tubes) -> dict[str, Any]:
    """Choose and pack the events of a run's page.

    Args:
        contents: The run.
        tubes: Its events.

    Returns:
        The `axes` of the clustered channels and then of the others, with any `cut` of `decode`; how many are
        `clustered`; the `firstPair` to show; the `strata` of the subsample; its `values` on those axes; and its
        places on the `map`.
    """
    unclustered, preprocessing = _unclustered(contents), contents.preprocessing
    sets = [preprocessing, *(sample.preprocessing for sample in unclustered[:1])]
    names, scales = [name for held in sets for name in held.markers], [one for held in sets for one in held.transforms]
    population, part = contents.column(tubes, "population"), part_labels(contents, tubes)
    chosen = subsample(tubes.sample, population, part, min(_MOST_EVENTS, _MOST_BYTES // len(names)))
    values = _values(tubes, unclustered, chosen.rows)
    group = np.repeat(chosen.population * (chosen.part.max() + 1) + chosen.part, chosen.chosen)

    spaced = np.arange(0, len(tubes.values), -(-len(tubes.values) // _RANGE_EVENTS))
    members = pd.Series(group).groupby(group).indices
    groups = [values[rows[:: -(-len(rows) // _GROUP_EVENTS)]] for label, rows in members.items() if label]
    low, high = axis_limits(_values(tubes, unclustered, spaced), groups)
    # As in a cytometer's software, events that are off the scale lie on its edge.
    places = ((values - low) / (high - low)).clip(0.004, 0.996).astype(np.float32)
    axes = [axis(*described) for described in zip(names, scales, low.tolist(), high.tolist(), strict=True)]
    for at, cut in enumerate(decoding_cuts(contents)):
        if np.isfinite(cut):
            axes[at]["cut"] = float((cut - low[at]) / (high[at] - low[at]))

    clustered = len(preprocessing.markers)
    held = places[:, :clustered] * (high - low)[:clustered].astype(np.float32)
    return {
        "axes": axes,
        "clustered": clustered,
        "firstPair": _first_pair(contents, held, np.repeat(chosen.population, chosen.chosen)),
        "strata": {name: packed(getattr(chosen, name).astype(np.uint32)) for name in chosen._fields[1:]},
        "values": _quantized(places, np.uint16 if 2 * places.size <= _MOST_BYTES else np.uint8),
        "map": _quantized(event_map(held / common_units(held).astype(np.float32), group), np.uint16),
    }


def decoding_cuts(contents: Contents) -> np.ndarray:
    """The threshold of each channel of a run of `decode`, or NaN. Other runs have none."""
    if not (decoding := contents.record.get("decoding")):
        return np.empty(0)
    cuts = {marker: cut for marker, _, cut in decoding["parent_cuts"]}
    return np.array([*(cuts.get(marker, np.nan) for marker in decoding["phenotype"]), *decoding["levels"]["cut"]])
