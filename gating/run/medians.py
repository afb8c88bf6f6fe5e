"""Each population's median of every measured channel in each tube, whether or not the channel was clustered on.

A fit reads only the channels that it clusters on. The others are read once it is over, onto the same kind of scale.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError, Preprocessing, Sample, read_recorded, read_study
from ...cytometry.channel_names import group_copies
from ...cytometry.channel_types import Kind
from ...cytometry.names import describe_miss, find, listing, make_unique
from ...cytometry.raw_events import Share
from ...cytometry.transforms import Arcsinh, Linear
from ...populations.signs import summarize
from .run_data import Contents
from .study_events import Tubes

TABLES = ("medians", "spreads")
_SOURCE_OPTIONS = ("dataset", "sample_column", "sheet", "offsets")


def _unclustered_channels(record: Mapping[str, Any]) -> list[str]:
    """The stains and scatter that the run did not use, with one channel for each detector."""
    decisions = record.get("channel_decisions", [])
    compensated = [entry["channel"] for entry in decisions if entry["history"].startswith("compensated by")]
    copies = group_copies([entry["channel"] for entry in decisions], compensated)
    used = {entry["channel"] for entry in decisions if entry["is_used"]}
    return [
        entry["marker"]
        for entry in decisions
        if entry["kind"] in (Kind.STAIN, Kind.SCATTER)
        and copies[entry["channel"]][0] == entry["channel"]
        and used.isdisjoint(copies[entry["channel"]])
    ]


def _same_scale(preprocessing: Preprocessing) -> dict[str, Any]:
    """The options of `read_study` that treat further channels as most of these were."""
    options = {
        "compensate": preprocessing.compensate,
        "spillover": preprocessing.spillover,
        "panel": preprocessing.panel,
    }
    scales = Counter(scale for scale in preprocessing.transforms if scale != Linear())
    if not (preprocessing.assumes_linear and scales):
        return options | {"transform": "none" if preprocessing.transforms_tables else None}
    usual = scales.most_common(1)[0][0]
    return options | ({"cofactor": usual.cofactor} if isinstance(usual, Arcsinh) else {"transform": "logicle"})


def read_unclustered(data: Any, reading: Mapping[str, Any], contents: Contents) -> tuple[list[Sample], list[str]]:
    """Read the measured channels that a new run did not cluster on.

    Args:
        data: The run's input, as `gate` takes it.
        reading: The options with which `read_study` read it.
        contents: The run.

    Returns:
        Those channels of each of the run's samples, or none; and a warning if they could not be read. After a fit on
        several hosts, a sample holds only the first host's share.
    """
    names, hosts = _unclustered_channels(contents.record), contents.record.get("hosts", 1)
    if not names:
        return [], []
    options: dict[str, Any] = {name: reading[name] for name in _SOURCE_OPTIONS} | {"channels": names}
    if earlier := contents.record.get("unclustered"):  # of the run that `predict` applies
        options |= {"channels": None, "preprocessing": Preprocessing.from_dict(earlier)}
        options |= {name: reading.get(name) for name in ("spillover", "panel")}
    else:
        options |= _same_scale(contents.preprocessing)
    try:
        study = read_study(data, **options, share=Share(0, hosts) if hosts > 1 else None)
    except InputError as error:
        return [], [f"medians.csv lacks {listing(names)}, which could not be read: {str(error).partition(';')[0]}"]
    by_name = {sample.name: sample for sample in study.samples}
    return [by_name[name] for name in contents.events], []


def _reread(contents: Contents, preprocessing: Preprocessing, channels: Sequence[str] | None = None) -> list[Sample]:
    offsets = contents.record["reading"]["offsets"]
    return read_recorded(contents.record["inputs"], preprocessing, channels=channels, offsets=offsets)


def unclustered_events(contents: Contents) -> list[Sample]:
    """The channels that a finished run did not cluster on, for each sample. Files are read again."""
    if contents.unclustered or "unclustered" not in contents.record:
        return list(contents.unclustered)
    return _reread(contents, Preprocessing.from_dict(contents.record["unclustered"]))


def _summaries(values: np.ndarray, population: np.ndarray, count: int) -> np.ndarray:
    """(2, count, channels), the medians and robust standard deviations of the finite values."""
    if np.isfinite(values).all():
        summary = summarize(values, population, count)
        return np.stack([summary.medians, summary.spreads])
    channels = [
        _summaries(column[finite, None], population[finite], count)
        for column, finite in zip(values.T, np.isfinite(values.T), strict=True)
    ]
    return np.concatenate(channels, -1)


def with_medians(contents: Contents, tubes: Tubes, unclustered: Sequence[Sample]) -> Contents:
    """Add the tables `medians` and `spreads` to a run.

    Args:
        contents: The run.
        tubes: Its events.
        unclustered: Its other channels, from `read_unclustered` or `unclustered_events`.

    Returns:
        The run with those tables. It records how the other channels were read, and keeps them for its report.
    """
    count, hosts = len(contents.populations), contents.record.get("hosts", 1)
    population, sample = contents.column(tubes, "population"), tubes.sample
    if tubes.shown is not None:
        population, sample = population[tubes.shown], sample[tubes.shown]
    ends, sizes, summaries = np.searchsorted(sample, np.arange(len(tubes.samples) + 1)), [], []
    for at, name in enumerate(tubes.names):
        rows, labels = slice(ends[at], ends[at + 1]), contents.events[name]["population"].to_numpy()
        measured = tubes.samples[at].events[tubes.usable[at]] if name in tubes.shifts else tubes.values[rows]
        parts = [_summaries(measured, population[rows], count)]
        if unclustered:
            step = 1 if unclustered[at].total is None else hosts
            parts.append(_summaries(unclustered[at].events, labels[::step], count))
        sizes.append(np.bincount(labels, minlength=count + 1)[1:])
        summaries.append(np.concatenate(parts, -1))

    keys = {
        "sample": [name for name in tubes.names for _ in range(count)],
        "population": np.tile(np.arange(count) + 1, len(sizes)),
        "population_name": list(contents.populations["name"]) * len(sizes),
        "events": np.concatenate(sizes),
    }
    markers = make_unique([*keys, *tubes.samples[0].markers, *(unclustered[0].markers if unclustered else ())])[
        len(keys) :
    ]
    tables = {
        name: pd.DataFrame(keys | dict(zip(markers, values.T, strict=True)))
        for name, values in zip(TABLES, np.concatenate(summaries, 1), strict=True)
    }
    record = {key: value for key, value in contents.record.items() if key != "unclustered"}
    if unclustered:
        record["unclustered"] = unclustered[0].preprocessing.to_dict()
    kept = unclustered if hosts == 1 else ()
    return dataclasses.replace(
        contents, record=record, more_tables={**contents.more_tables, **tables}, unclustered=kept
    )


def tables_of(contents: Contents, events: Callable[[], Tubes]) -> Mapping[str, pd.DataFrame]:
    """A run's `medians` and `spreads`, by name. For one that was saved without them, `events` reads its files again."""
    if all(name in contents.more_tables for name in TABLES):
        return contents.more_tables
    return with_medians(contents, events(), unclustered_events(contents)).more_tables


def measured(contents: Contents) -> list[Preprocessing]:
    """That of the clustered channels, and that of the others if there are any. `medians` has them in this order."""
    others = contents.record.get("unclustered")
    return [contents.preprocessing, *([Preprocessing.from_dict(others)] if others else [])]


def channel_events(
    contents: Contents, events: Callable[[], Tubes], names: Sequence[str]
) -> list[tuple[str, list[Sample]]]:
    """Find measured channels, clustered on or not.

    Args:
        contents: The run.
        events: Reads its clustered channels.
        names: Detector or marker names.

    Returns:
        For each name, its marker, and samples that hold that channel for every input event.
    """
    sets, places = measured(contents), []
    for name in names:
        found = [
            (at, column)
            for at, held in enumerate(sets)
            if (column := find(name, held.channels, held.markers)) is not None
        ]
        if not found:
            raise InputError(f"the run has {describe_miss(name, [marker for held in sets for marker in held.markers])}")
        places.append(found[0])

    def clustered() -> list[Sample]:
        if contents.record.get("hosts", 1) == 1:
            return events().samples
        return _reread(contents, sets[0], contents.record["reading"]["channels"])

    samples = {at: unclustered_events(contents) if at else clustered() for at in {at for at, _ in places}}
    return [(sets[at].markers[column], samples[at]) for at, column in places]
