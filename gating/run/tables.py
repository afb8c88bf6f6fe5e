"""The tables of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry.names import make_unique
from ...inference.predictive.anomalies import Anomaly
from ...populations.base import Assignment
from ...populations.naming import name_populations
from .selection import event_columns
from .study_events import Tubes

_DECIMALS = 4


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
    ends = np.cumsum([rows.sum() for rows in tubes.usable])
    tables = {}
    for at, (name, rows, end) in enumerate(zip(tubes.names, tubes.usable, ends, strict=True)):
        filled = {column: np.zeros(len(rows), values.dtype) for column, values in columns.items()}
        for column, values in columns.items():
            filled[column][rows] = values[end - rows.sum() : end]
        if tubes.parent is not None:
            filled["parent"] = tubes.parent[at].astype(np.int32)
        tables[name] = pd.DataFrame(filled | event_columns(tubes.samples[at].selection))
    return tables


def _with_medians(columns: dict[str, object], markers: Sequence[str], medians: np.ndarray) -> pd.DataFrame:
    """A marker that is called like one of the other columns gets a suffix."""
    names = make_unique([*columns, *markers])[len(columns) :]
    return pd.DataFrame(columns | dict(zip(names, medians.T, strict=True)))


def summarize(
    values: np.ndarray, population: np.ndarray, count: int, shown: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Describe the events of each population.

    Args:
        values: (n, d), or only the rows that are `shown`.
        population: (n,), from 1, or 0 for none.
        count: How many populations there are.
        shown: As in `Tubes`.

    Returns:
        The (count,) sizes, and the (count, d) medians and robust standard deviations.
    """
    sizes = np.bincount(population, minlength=count + 1)
    population = population if shown is None else population[shown]
    members = np.split(np.argsort(population, kind="stable"), np.bincount(population).cumsum()[:-1])[1:]
    quantiles = np.full((3, count, values.shape[1]), np.nan)
    for index in np.flatnonzero(sizes[1:]) if values.size else ():
        quantiles[:, index] = np.percentile(values[members[index]], [16, 50, 84], axis=0)
    return sizes[1:], quantiles[1], (quantiles[2] - quantiles[0]) / 2


def population_table(
    tubes: Tubes,
    population: np.ndarray,
    count: int,
    markers: Sequence[str],
    names: Sequence[str | None] = (),
) -> pd.DataFrame:
    """The table of `Result.populations`, with medians in the user's units.

    Args:
        tubes: The n events that were gated.
        population: (n,), from 1, or 0 for none.
        count: How many populations there are.
        markers: The name of each channel.
        names: Those that the first populations keep, where not None.
    """
    sizes, medians, spreads = summarize(tubes.values, population, count, tubes.shown)
    columns = {
        "population": np.arange(1, count + 1),
        "name": name_populations(markers, medians, spreads, sizes, names),
        "events": sizes,
        "frequency": sizes / len(population),
    }
    return _with_medians(columns, markers, medians)


def interval(frequency_draws: np.ndarray) -> np.ndarray:
    """The ends of the 95% intervals, from (chain, draw, sample, population) draws; NaN if there are none."""
    if not frequency_draws.size:
        return np.full((2, *frequency_draws.shape[2:]), np.nan)
    return np.quantile(frequency_draws, [0.025, 0.975], axis=(0, 1))


def count_table(tubes: Tubes, population: np.ndarray, ends: np.ndarray, first_population: int = 1) -> pd.DataFrame:
    """The table of `Result.counts`.

    The count of labelled events is an estimate of its own, and can fall outside the posterior
    interval: at zero, or under a probability threshold. The interval is then stretched to hold it.

    Args:
        tubes: The n events of one fit.
        population: (n,), by the run's numbers, or 0 for none.
        ends: (2, sample, population), of the intervals.
        first_population: The run's number for the fit's first population.
    """
    samples, count = ends.shape[1:]
    position = np.where(population > 0, population - first_population + 1, 0)
    table = np.bincount(tubes.sample.astype(int) * (count + 1) + position, minlength=samples * (count + 1)).reshape(
        samples, -1
    )
    frequency = table[:, 1:] / table.sum(1, keepdims=True)
    low, high = ends
    # A population with no component in a sample is not shown to be absent: Jeffreys' bound for a count of 0.
    high = np.where(high == 0, np.minimum(2.51 / table.sum(1, keepdims=True), 1), high)
    return pd.DataFrame(
        {
            "sample": [name for name in tubes.names for _ in range(count)],
            "population": np.tile(np.arange(count) + first_population, samples),
            "events": table[:, 1:].ravel(),
            "frequency": frequency.ravel(),
            "low": np.minimum(low, frequency).ravel(),
            "high": np.maximum(high, frequency).ravel(),
        }
    )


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
    return _with_medians(columns, markers, medians)


def anomaly_numbers(anomalies: Sequence[Anomaly], event_count: int) -> np.ndarray:
    """Each event's anomalous group, from 1, or 0."""
    numbers = np.zeros(event_count, np.int32)
    for number, anomaly in enumerate(anomalies, 1):
        numbers[anomaly.members] = number
    return numbers


def unless_mode(ends: Any, sampler: str) -> np.ndarray:
    """The ends of intervals, which a fit to the mode does not have."""
    return np.full(np.shape(ends), np.nan) if sampler == "mode" else np.asarray(ends)
