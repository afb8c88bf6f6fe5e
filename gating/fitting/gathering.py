"""From the shares of several hosts to one run: the first gets every label, and the values of a bounded subsample."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...inference.events.placement import DEFAULT_DEVICE
from ...inference.predictive.anomalies import some_of_each
from ...populations.decoding import Decoded
from ...populations.mixture import Assignment
from ..options.settings import Settings
from ..result import Result
from ..run.run_data import Contents
from ..run.study_events import Tubes, as_whole
from ..run.tables import anomaly_numbers
from .assembly import parts_of
from .mixture import Outcome

_MOST_SHOWN, _LEAST_OF_EACH = 1_000_000, 5000


class Gathering:
    """Puts per-event arrays of all hosts in the order of the input. Only the first host's results mean anything."""

    def __init__(self, tubes: Tubes) -> None:
        self.tubes, self.hosts = tubes, tubes.hosts
        self.ends = np.cumsum([own.total or 0 for own in tubes.samples])
        rows = self._collect(self._input_rows(tubes.usable))
        self.order = np.argsort(rows, kind="stable")
        self.rows = rows[self.order]

    def _input_rows(self, masks: Sequence[np.ndarray]) -> np.ndarray:
        starts = np.append(0, self.ends[:-1]) + self.hosts.index
        return np.concatenate(
            [at + self.hosts.count * np.flatnonzero(own) for at, own in zip(starts, masks, strict=True)]
        )

    def _collect(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.hosts.exchange(array, to_first=True))

    def _masks(self, rows: np.ndarray) -> list[np.ndarray]:
        mask = np.zeros(self.ends[-1], bool)
        mask[rows] = True
        return np.split(mask, self.ends[:-1])

    def column(self, per_event: np.ndarray) -> np.ndarray:
        """An array with a row for each event."""
        return self._collect(per_event)[self.order]

    def positions(self, own: np.ndarray) -> np.ndarray:
        """Where some rows of each host, one host after another, are among all events."""
        return np.searchsorted(self.rows, self._collect(self._input_rows(self.tubes.usable)[own]))

    def whole(self, population: np.ndarray, wanted: np.ndarray) -> Tubes:
        """The tubes, showing the `wanted` events and a random subsample in which no population is too small."""
        tubes, shuffle = self.tubes, np.random.default_rng(self.hosts.index).permutation(len(population))
        is_shown = wanted.copy()
        is_shown[shuffle[: -(-_MOST_SHOWN * len(shuffle) // tubes.total())]] = True
        is_shown[shuffle[some_of_each(population[shuffle], -(-_LEAST_OF_EACH // self.hosts.count))[0]]] = True
        shown, values = self.positions(is_shown), self._collect(tubes.values[is_shown])
        parent = tubes.parent and self._masks(self._collect(self._input_rows(tubes.parent)))
        samples, sample = list(map(as_whole, tubes.samples)), self.column(tubes.sample)
        return Tubes(samples, self._masks(self.rows), values[np.argsort(shown)], sample, parent, shown=np.sort(shown))

    def outcome(self, own: Outcome) -> Outcome:
        """The outcome of a fit to these tubes."""
        numbers = self.column(anomaly_numbers(own.anomalies, len(self.tubes.sample)))
        return own._replace(
            fit=dataclasses.replace(own.fit, tracked=self.positions(own.fit.tracked)),
            assignment=Assignment(*map(self.column, own.assignment)),
            anomalies=[
                group._replace(members=np.flatnonzero(numbers == at)) for at, group in enumerate(own.anomalies, 1)
            ],
            columns={name: self.column(column) for name, column in own.columns.items()},
        )


def gather(tubes: Tubes, outcomes: list[Outcome], settings: Settings) -> tuple[Tubes, list[Outcome]]:
    """The tubes and the outcomes of all hosts."""
    if tubes.hosts.count == 1:
        return tubes, outcomes
    firsts = np.cumsum([0, *(own.frequency.shape[-1] for own in outcomes[:-1])])
    population = np.concatenate([own.assignment.population + at for own, at in zip(outcomes, firsts, strict=True)])
    anomalous = np.concatenate([anomaly_numbers(own.anomalies, len(own.assignment.population)) for own in outcomes])
    whole = Gathering(tubes).whole(population, anomalous > 0)
    return whole, [Gathering(part).outcome(own) for part, own in zip(parts_of(tubes, settings), outcomes, strict=True)]


def gather_decoded(tubes: Tubes, decoded: Decoded, in_parent: np.ndarray) -> tuple[Tubes, Decoded, np.ndarray]:
    """The same for `decode`. Every event that has a code is shown, since the plots count them."""
    if tubes.hosts.count == 1:
        return tubes, decoded, in_parent
    gathering = Gathering(tubes)
    fields = [
        (tubes.hosts.summed if name.endswith("_counts") else gathering.column)(own)
        for name, own in decoded._asdict().items()
    ]
    return gathering.whole(decoded.subtype, decoded.code > 0), Decoded(*fields), gathering.column(in_parent)


def result_of(contents: Contents, tubes: Tubes) -> Result:
    """The result of a run, on whatever devices and hosts it was fitted."""
    if tubes.shown is None:
        return Result(contents, dataclasses.replace(tubes, placement=DEFAULT_DEVICE))
    is_shown = np.zeros(len(tubes.sample), bool)
    is_shown[tubes.shown] = True
    usable = [rows.copy() for rows in tubes.usable]
    for rows, own in zip(usable, np.split(is_shown, np.bincount(tubes.sample).cumsum()[:-1]), strict=True):
        rows[np.flatnonzero(rows)] = own
    return _GatheredResult(
        contents, Tubes(tubes.samples, usable, tubes.values, tubes.sample[tubes.shown], tubes.parent)
    )


class _GatheredResult(Result):
    """Its plots show the subsample. To regroup, it reads the files again, as a saved run does."""

    def regroup(self, *arguments: Any, **options: Any) -> Result:
        return Result(self._contents, None).regroup(*arguments, **options)
