"""`compare`: from counts or a run, and a sample sheet, to what differs between the groups."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.names import listing
from ...inference.compiled import release_old_code
from ...inference.regression.gibbs import DRAWS
from ...inference.runtime import one_blas_thread
from ..progress import warn
from ..result import Result
from ..run import medians
from . import abundance, pools
from .design import Design, Question, make_design
from .expression import median_features
from .findings import Features, call_discoveries, estimate
from .outcome import Outcome
from .positive import Marker, Positives, count_positives, parse_markers
from .result import Comparison
from .sources import Source, read_source

_FEWEST_DRAWS = 50


def compare(
    data: Any,
    *,
    by: str,
    reference: Any = None,
    pair: str | None = None,
    adjust: str | Sequence[str] | None = None,
    each: str | None = None,
    of: Any = None,
    positive: Any = None,
    sheet: Any = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> Comparison:
    """Find what differs between the groups of a study: abundance, expression and per cent positive.

    Args:
        data: A `Result` or its folder; or a table of counts, as a file or a DataFrame, with a column `sample` and one
            for each population.
        by: The sheet's column of groups, or of a numeric covariate.
        reference: The group that the others are compared with. By default the sheet's first, or the lowest dose.
        pair: The column that tells which tubes are from one donor.
        adjust: Further columns to allow for, such as a batch.
        each: A column within each of whose levels the effect is found apart.
        of: The denominator of every count: one or several populations, by name or number; or "all" for the whole
            tube. By default populations are compared with those that did not change, and subsets with their population.
            Several populations are counted together for a positive share.
        positive: Markers whose positive share to test, such as "CD69,CD25>1000". A threshold is in the units that the
            plots' axes show. Without one, it is learned from the reference tubes.
        sheet: A CSV file or a DataFrame with a row for each tube. By default the run's own, or the table's columns.
        draws: How many to keep from each of the four chains.
        seed: The same seed gives the same result.

    Returns:
        The effects, with their intervals.

    Raises:
        InputError: If the study cannot answer the question. The message names the cause.
    """
    for name, value, least in (("draws", draws, _FEWEST_DRAWS), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"--{name} is {value!r}; give a whole number of {least} or more")
    adjust = [name.strip() for name in adjust.split(",") if name.strip()] if isinstance(adjust, str) else adjust
    question = Question(by, None if reference is None else str(reference), pair, list(adjust or ()), each)
    markers = parse_markers(positive)
    source = read_source(data, sheet, question)
    batch = source.run and source.run._contents.record["settings"].get("batch")
    design = make_design(source.sheet, question, source.sheet_origin, batch)
    notices, left_out = [*source.notices, *design.notices], source.left_out | design.left_out

    features, relative_to = _abundance_features(source, design, of, notices)
    positives = _positives(source, design, markers, of, notices) if markers else None
    if source.run is not None:
        features |= _expression_features(source.run, source, design, notices)
    if positives:
        features["positive"] = positives.features

    release_old_code()
    with one_blas_thread():
        # A generator for each table, so that asking for one more leaves the others as they were.
        findings = {
            name: estimate(np.random.default_rng([seed, *name.encode()]), tested, design, draws)
            for name, tested in features.items()
        }
    for family in (("abundance", "subset_abundance"), ("expression",), ("positive",)):
        if present := [findings[name] for name in family if name in findings]:
            call_discoveries(*present)

    notices += [f"Left out {tube}: {reason}" for tube, reason in left_out.items()]
    options = design.question._asdict() | {
        "of": of and str(of),
        "positive": markers,
        "draws": int(draws),
        "seed": int(seed),
    }
    is_gated = source.populations.draws.shape[1] > 1
    scales = [one for held in medians.measured(source.run._contents) for one in held.transforms] if source.run else []
    outcome = Outcome(
        source.origin, options, design, findings, relative_to, is_gated, positives, left_out, notices, scales
    )
    warn(outcome.warnings)
    return Comparison(outcome)


def _abundance_features(
    source: Source, design: Design, of: Any, notices: list[str]
) -> tuple[dict[str, Features], str | None]:
    """The features by their table, and the populations' denominator in words, or None for the unchanged populations."""
    positions = np.array([source.tubes.index(tube) for tube in design.tubes])
    populations, totals = source.populations.of_tubes(positions), source.totals[positions]
    subsets = source.subsets and source.subsets.of_tubes(positions)
    members = None if of is None else source.members(of)
    relative_to, features = "all events", {}
    if members is not None:
        relative_to = listing(populations.labels["population_name"][members], 4)
        features["abundance"] = abundance.of_groups(populations, np.tile(members, (len(members), 1)), design)
    else:
        features["abundance"] = abundance.of_tube(populations, totals, design, is_composition=of is None)
        if of is None and np.count_nonzero(features["abundance"].constant == "") >= abundance.FEWEST_PARTS:
            relative_to = None
        elif of is None:
            features["abundance"] = abundance.of_tube(populations, totals, design, is_composition=False)
            notices.append(
                "With under three populations, one's rise cannot be told from another's fall; plain shares are tested"
            )
    if subsets:
        parent = subsets.labels["population"].to_numpy()
        if of is None:
            features["subset_abundance"] = abundance.of_groups(subsets, parent[:, None] == parent, design)
        elif members is None:
            features["subset_abundance"] = abundance.of_tube(subsets, totals, design, is_composition=False)
        else:
            features["subset_abundance"] = abundance.of_groups(
                subsets, np.tile(members[parent - 1], (len(parent), 1)), design
            )
    return features, relative_to


def _expression_features(run: Result, source: Source, design: Design, notices: list[str]) -> dict[str, Features]:
    try:
        tables = medians.tables_of(run._contents, run._events)
    except InputError as error:
        notices.append(
            f"Expression is not tested, as the run was saved without medians and its events are gone: {error}"
        )
        return {}
    return {
        "expression": median_features(tables["medians"], tables["spreads"], source.populations.labels, design.tubes)
    }


def _positives(
    source: Source, design: Design, thresholds: dict[str, float | None], of: Any, notices: list[str]
) -> Positives:
    if source.run is None:
        raise InputError(f"{source.origin}: --positive needs events, and a table has only counts; compare a run")
    if design.levels is None and (unset := [name for name, threshold in thresholds.items() if threshold is None]):
        raise InputError(
            f"{design.question.by} is a number, so no reference tubes can give {unset[0]} a threshold; "
            f"give one, as in '{unset[0]}>1000', or name a --reference"
        )
    positions, markers = [source.tubes.index(tube) for tube in design.tubes], []
    channels = medians.channel_events(source.run._contents, source.run._events, list(thresholds))
    names, members = list(source.populations.labels["population_name"]), None if of is None else source.members(of)
    places = pd.DataFrame(source.run._contents.medians, columns=pd.Index(source.run._contents.preprocessing.markers))
    for (name, samples), threshold in zip(channels, thresholds.values(), strict=True):
        values = [samples[at].events[:, samples[at].index(name)] for at in positions]
        pool = pools.parted_by(name, names, places)
        notices += [
            f"Only {name} parts population {guest + 1} from {host + 1}, so the positive share of {host + 1} is "
            "that of both together; --of counts other populations together"
            for guest, host in enumerate(pool)
            if guest != host and (members is None or not members[[guest, host]].any())
        ]
        pool = pool if members is None else pools.with_denominator(pool, members)
        markers.append((Marker(name, values, samples[0].preprocessing, pool), threshold))
    labels = source.run.labels
    return count_positives(markers, [labels[tube] for tube in design.tubes], source.populations.labels, design)
