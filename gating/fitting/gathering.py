"""From the shares of several hosts to one run: the first gets every label, and the values of a bounded subsample."""

from collections.abc import Sequence

import numpy as np

from ...inference.predictive.anomalies import some_of_each
from ...populations.base import Assignment
from ..run.study_events import Tubes, as_whole
from ..run.tables import anomaly_numbers
from .base import Outcome

_MOST_SHOWN, _LEAST_OF_EACH = 1_000_000, 5000


class Gathering:
    """Puts per-event arrays of all hosts in the order of the input. Only the first host's results mean anything."""

    def __init__(self, tubes: Tubes) -> None:
        self.tubes, self.hosts = tubes, tubes.hosts
        self.ends = np.cumsum([sample.total or 0 for sample in tubes.samples])
        rows = self._collect(self._input_rows(tubes.usable))
        self.order = np.argsort(rows, kind="stable")
        self.rows = rows[self.order]

    def _input_rows(self, masks: Sequence[np.ndarray]) -> np.ndarray:
        starts = np.append([0], self.ends[:-1]) + self.hosts.index
        return np.concatenate(
            [at + self.hosts.count * np.flatnonzero(mask) for at, mask in zip(starts, masks, strict=True)]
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

    def positions(self, local_rows: np.ndarray) -> np.ndarray:
        """Where some rows of each host, one host after another, are among all events."""
        return np.searchsorted(self.rows, self._collect(self._input_rows(self.tubes.usable)[local_rows]))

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

    def outcome(self, local: Outcome) -> Outcome:
        """The outcome of a fit to these tubes."""
        numbers = self.column(anomaly_numbers(local.anomalies, len(self.tubes.sample)))
        return local._replace(
            fit=local.fit.gathered(self.positions),
            assignment=Assignment(*map(self.column, local.assignment)),
            anomalies=[
                group._replace(members=np.flatnonzero(numbers == at)) for at, group in enumerate(local.anomalies, 1)
            ],
            columns={name: self.column(column) for name, column in local.columns.items()},
            totals={name: self.hosts.summed(total) for name, total in local.totals.items()},
        )


def gather(tubes: Tubes, parts: Sequence[Tubes], outcomes: list[Outcome]) -> tuple[Tubes, list[Outcome]]:
    """Bring the shares of all hosts to the first. One host alone gets back what it gave.

    Args:
        tubes: This host's events.
        parts: The same, fit by fit.
        outcomes: The outcome of each fit, for this host's events.

    Returns:
        The tubes and the outcomes of all hosts, which mean something only on the first.
    """
    if tubes.hosts.count == 1:
        return tubes, outcomes
    populations, wanted, first = [], [], 0
    for outcome in outcomes:
        populations.append(outcome.assignment.population + first)
        wanted.append((anomaly_numbers(outcome.anomalies, len(populations[-1])) > 0) | outcome.plotted)
        first += outcome.frequency.shape[-1]
    whole = Gathering(tubes).whole(np.concatenate(populations), np.concatenate(wanted))
    return whole, [Gathering(part).outcome(outcome) for part, outcome in zip(parts, outcomes, strict=True)]
