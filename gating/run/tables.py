"""The tables of a result."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...cytometry.channel_names import is_scatter
from ...cytometry.names import make_unique
from ...cytometry.transforms import Linear
from ...inference.predictive.anomalies import Anomaly
from ...populations.base import Assignment, count_by_sample
from ...populations.naming import Subsets, name_populations
from ...populations.signs import Cuts, Summary, find_cuts, summarize
from .selection import event_columns
from .study_events import Tubes

_DECIMALS = 4
_JEFFREYS_EVENTS = 2.51  # the upper end of Jeffreys' interval for a count of 0
_LEAST_EVENTS = 0.05  # half of the lower end for a count of 1


class BySample(Protocol):
    """Events with the `names` of their samples, and each one's `sample` as a position among those."""

    @property
    def names(self) -> list[str]: ...

    @property
    def sample(self) -> np.ndarray: ...


def rows_by_sample(
    names: Sequence[str], usable: Sequence[np.ndarray], columns: Mapping[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    """Deal out columns over the gated events to the samples. Rows that are not `usable` get zeros."""
    ends, found = np.cumsum([rows.sum() for rows in usable]), {}
    for name, rows, end in zip(names, usable, ends, strict=True):
        found[name] = {column: np.zeros(len(rows), values.dtype) for column, values in columns.items()}
        for column, values in columns.items():
            found[name][column][rows] = values[end - rows.sum() : end]
    return found


def event_tables(tubes: Tubes, assignment: Assignment, **extra: np.ndarray) -> dict[str, pd.DataFrame]:
    """The tables of `Result.events`.

    Args:
        tubes: The n events that were gated.
        assignment: Their labels.
        **extra: Further (n,) columns.

    Returns:
        For each sample, a row for each input event. Those that could not be gated have zeros.
    """
    probability = assignment.probability.astype(float).round(_DECIMALS)
    columns = {
        "population": assignment.population,
        "probability": probability,
        "component": assignment.component,
        **extra,
    }
    tables = {}
    for at, (name, filled) in enumerate(rows_by_sample(tubes.names, tubes.usable, columns).items()):
        if tubes.parent is not None:
            filled["parent"] = tubes.parent[at].astype(np.int32)
        tables[name] = pd.DataFrame(filled | event_columns(tubes.samples[at].selection))
    return tables


def with_medians(columns: Mapping[str, Any], markers: Sequence[str], medians: np.ndarray) -> pd.DataFrame:
    """A table of these columns and the (rows, d) medians. A marker that is called like a column gets a suffix."""
    names = make_unique([*columns, *markers])[len(columns) :]
    return pd.DataFrame({**columns, **dict(zip(names, medians.T, strict=True))})


def with_column(table: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """The table with one more column at its end. A marker or a sheet's column of that name gets a suffix."""
    return table.set_axis(make_unique([name, *table.columns])[1:], axis=1).assign(**{name: values})


def with_names(counts: pd.DataFrame, populations: pd.DataFrame) -> pd.DataFrame:
    """A table of counts with each row's `population_name`."""
    return with_column(counts, "population_name", populations["name"].array[counts["population"].to_numpy() - 1])


def zeros_of(tubes: Tubes) -> np.ndarray:
    """(d,), where each channel's transform puts zero, or NaN if it has none."""
    scales = tubes.samples[0].preprocessing.transforms
    return np.array([np.nan if scale == Linear() else scale.forward(np.zeros(1))[0] for scale in scales])


def marker_cuts(tubes: Tubes, population: np.ndarray, markers: Sequence[str]) -> Cuts:
    """Where each of the first channels, which have these `markers`, turns positive, given the (n,) populations."""
    first, count = tubes.samples[0], len(markers)
    is_stain = [kind.is_signal for kind in first.channel_types]
    if len(is_stain) != len(first.channels):
        is_stain = [not is_scatter(name) for name in first.channels]
    labels = population if tubes.shown is None else population[tubes.shown]
    return find_cuts(
        markers, tubes.values[:, :count], labels, zeros_of(tubes)[:count], np.array(is_stain[:count], bool)
    )


def population_table(
    tubes: Tubes,
    population: np.ndarray,
    count: int,
    markers: Sequence[str],
    names: Sequence[str | None] = (),
    stability: np.ndarray | float = np.nan,
    subsets: Subsets | None = None,
    cuts: Cuts | None = None,
    summary: Summary | None = None,
) -> pd.DataFrame:
    """The table of `Result.populations`, with medians in the user's units.

    Args:
        tubes: The n events that were gated.
        population: (n,), from 1, or 0 for none.
        count: How many populations there are.
        markers: The name of each channel.
        names: Those that the first populations keep, where not None.
        stability: (count,), or NaN if it was not measured.
        subsets: Those inside the populations, whose signs the names must not contradict.
        cuts: From `marker_cuts`, if they are at hand.
        summary: Of each population's events, likewise.
    """
    if summary is None:
        summary = summarize(tubes.values, population, count, tubes.shown)
    columns = {
        "population": np.arange(1, count + 1),
        "name": name_populations(cuts or marker_cuts(tubes, population, markers), summary, subsets, names),
        "events": summary.sizes,
        "frequency": summary.sizes / len(population),
    }
    return with_column(with_medians(columns, markers, summary.medians), "stability", stability)


def honest_ends(ends: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of intervals for shares of so many events, no closer than counting allows.

    A sample never shows that a group is absent, and a small fraction of an event does not show that it is there.
    """
    low, high = ends[0], np.maximum(ends[1], np.minimum(_JEFFREYS_EVENTS / sizes, 1))
    return np.where(low * sizes < _LEAST_EVENTS, 0, low), np.where((1 - high) * sizes < _LEAST_EVENTS, 1, high)


def count_table(
    tubes: BySample,
    labels: np.ndarray,
    ends: np.ndarray,
    first: int = 1,
    level: str = "population",
    sizes: np.ndarray | None = None,
) -> pd.DataFrame:
    """Each group's events and frequency in each sample, with its interval.

    The count of labelled events is an estimate of its own, and can fall outside the interval: where groups
    overlap, or under a probability threshold. The interval is then stretched to hold it, and `stretched` says so.

    Args:
        tubes: The n events of one fit.
        labels: (n,), by the run's numbers, or 0 for none.
        ends: (2, sample, group), of the intervals.
        first: The run's number for the fit's first group.
        level: What to call the column of the groups' numbers.
        sizes: (sample,), the events that frequencies are shares of, if those are not all.
    """
    samples, count = ends.shape[1:]
    events = count_by_sample(np.where(labels > 0, labels - first + 1, 0), count, tubes.sample, samples)
    sizes = (np.bincount(tubes.sample, minlength=samples) if sizes is None else sizes)[:, None]
    frequency, (low, high) = events / sizes, honest_ends(ends, sizes)
    return pd.DataFrame(
        {
            "sample": [name for name in tubes.names for _ in range(count)],
            level: np.tile(np.arange(count) + first, samples),
            "events": events.ravel(),
            "frequency": frequency.ravel(),
            "low": np.minimum(low, frequency).ravel(),
            "high": np.maximum(high, frequency).ravel(),
            "stretched": ((frequency < low - 1e-12) | (frequency > high + 1e-12)).ravel(),
        }
    )


def finished_counts(counts: pd.DataFrame, populations: pd.DataFrame, record: Mapping[str, Any]) -> pd.DataFrame:
    """The table of `Result.counts`, from that of `count_table`. The sample sheet's columns follow the interval."""
    table = with_column(annotated(counts.drop(columns="stretched"), record), "stretched", counts["stretched"])
    return with_names(table, populations)


def annotated(table: pd.DataFrame, record: Mapping[str, Any]) -> pd.DataFrame:
    """A table by sample, with the further columns of the sample sheet."""
    sheet = pd.DataFrame.from_dict(record.get("annotations", {}), "index").reindex(table["sample"]).fillna("")
    names = make_unique([*table.columns, *sheet.columns])[table.shape[1] :]
    return table.assign(
        **{name: pd.array(sheet[column].to_numpy(), "str") for name, column in zip(names, sheet, strict=True)}
    )


def anomaly_table(tubes: Tubes, anomalies: Sequence[Anomaly], markers: Sequence[str]) -> pd.DataFrame:
    """Each anomalous group, with the sample that has most of it."""
    columns: dict[str, object] = {
        "anomaly": np.arange(1, len(anomalies) + 1),
        "sample": pd.array(
            [tubes.names[np.bincount(tubes.sample[anomaly.members]).argmax()] for anomaly in anomalies], "str"
        ),
        "events": np.array([len(anomaly.members) for anomaly in anomalies], int),
        "log_odds": np.array([anomaly.log_odds for anomaly in anomalies], float),
    }
    medians = np.array([np.median(tubes.values_at(anomaly.members), 0) for anomaly in anomalies], float).reshape(
        -1, len(markers)
    )
    return with_medians(columns, markers, medians)


def anomaly_numbers(anomalies: Sequence[Anomaly], event_count: int) -> np.ndarray:
    """Each event's anomalous group, from 1, or 0."""
    numbers = np.zeros(event_count, np.int32)
    for number, anomaly in enumerate(anomalies, 1):
        numbers[anomaly.members] = number
    return numbers


def unless_mode(ends: Any, sampler: str) -> np.ndarray:
    """The ends of intervals, which a fit to the mode does not have."""
    return np.full(np.shape(ends), np.nan) if sampler == "mode" else np.asarray(ends)
