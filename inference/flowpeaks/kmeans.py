"""k-means: the seeds of k-means++, Lloyd's steps, then the transfers of Hartigan and Wong.

Events are held channel by channel, as (d, n), since NumPy is slow along a short last axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.kmeans import seed_rows

_CELLS = 2**16  # events × clusters at a time, which stay in the cache
_SUBSET, _SUBSET_PER_CLUSTER = 2**15, 256  # the events that choose the seeds and take the first steps
_PAIRS = 2**26  # event-cluster pairs that the passes of one stage may visit, within the next bounds
_LEAST_PASSES, _MOST_PASSES = 4, 100
_NARROWING = 6  # quick transfers go on among the one event in this many that is nearest to a boundary
_FEW = 1500  # events, below which narrowing saves nothing
_QUICK_ROUNDS, _QUICK_STEPS = 3, 12  # among many events, and among few
_NO_GAIN = 1e-12  # rounding error, for events scaled to a range of about 1


class Clustering(NamedTuple):
    """The clusters' means, and whether no single event's transfer would lower the sum of squares."""

    centers: Float[np.ndarray, "K d"]
    converged: bool


def _weighted_squares(
    events: Float[np.ndarray, "d n"], centers: Float[np.ndarray, "K d"], factor: Float[np.ndarray, "K"] | float = 1.0
) -> Iterator[tuple[slice, Float[np.ndarray, "block K"]]]:
    """Squared distances to the centres, each times its centre's factor, for some events at a time."""
    table = np.vstack([-2 * centers.T, (centers**2).sum(1), np.ones(len(centers))]) * factor
    size = max(1, _CELLS // len(centers))
    features = np.ones((len(table), size))
    for first in range(0, events.shape[1], size):
        batch = events[:, first : first + size]
        block = features[:, : batch.shape[1]]
        block[:-2], block[-1] = batch, _squared_length(batch)
        yield slice(first, first + size), block.T @ table


def _squared_length(vectors: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "n"]:
    return np.einsum("dn,dn->n", vectors, vectors)


def nearest(events: Float[np.ndarray, "d n"], centers: Float[np.ndarray, "K d"]) -> Int[np.ndarray, "n"]:
    """The index of the closest of the centres (K, d) to each of the events (d, n), with shape (n,)."""
    found = np.empty(events.shape[1], np.intp)
    for rows, squares in _weighted_squares(events, centers):
        found[rows] = squares.argmin(1)
    return found


class Partition:
    """Events in clusters, which only ever changes so that the sum of squares falls and no cluster empties.

    An event gains by a move what it costs where it is, less what it would cost in its rival cluster.
    To Lloyd, a cost is the squared distance to the mean. Hartigan allows for the shift of both means:
    the factor is m/(m − 1) in the event's current cluster of m, and m/(m + 1) in another.
    """

    def __init__(self, events: Float[np.ndarray, "d n"], centers: Float[np.ndarray, "K d"]) -> None:
        closest = nearest(events, centers)
        counts = np.bincount(closest)
        self.events, self.cluster, self.counts = events, ((counts > 0).cumsum() - 1)[closest], counts[counts > 0]
        self._sums = np.array([np.bincount(self.cluster, channel) for channel in events])
        self._hartigan = False

    @property
    def centers(self) -> Float[np.ndarray, "K d"]:
        """Each cluster's mean."""
        return (self._sums / self.counts).T

    def improve(self, *, hartigan: bool, passes: int | None = None) -> bool:
        """Move events until none gains, and return True; or return False after so many passes over all events.

        As in Hartigan and Wong's algorithm, a pass finds each event's best rival, and quick
        transfers between each event's two clusters follow it.
        """
        self._hartigan, everyone = hartigan, np.arange(len(self.cluster))
        if passes is None:
            passes = min(max(_PAIRS // (len(everyone) * len(self.counts)), _LEAST_PASSES), _MOST_PASSES)
        for _ in range(passes):
            rival, gain = self._best_rivals()
            if not self._transfer(everyone, rival, gain):
                return True
            close = _near_boundary(gain)
            self._quick_transfers(close, rival[close])
        return False

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies the squared distance to each cluster, for a member and for another event."""
        if not self._hartigan:
            return np.ones(len(self.counts)), np.ones(len(self.counts))
        return self.counts / np.maximum(self.counts - 1, 1), self.counts / (self.counts + 1)

    def _best_rivals(self) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"]]:
        """Each event's cheapest other cluster, and what a move there would gain."""
        (stay, join), size = self._factors(), len(self.counts)
        rival, gain, ratio = np.empty_like(self.cluster), np.empty(len(self.cluster)), stay / join
        for rows, costs in _weighted_squares(self.events, self.centers, join):
            current, flat, starts = self.cluster[rows], costs.ravel(), np.arange(0, costs.size, size)
            staying = flat[starts + current] * ratio[current]
            flat[starts + current] = np.inf
            rival[rows] = costs.argmin(1)
            gain[rows] = staying - flat[starts + rival[rows]]
        return rival, gain

    def _quick_transfers(self, rows: Int[np.ndarray, "m"], rival: Int[np.ndarray, "m"]) -> None:
        """Move these events between their cluster and its rival, revisiting most often those near a boundary."""
        events, many = self.events.take(rows, 1), len(rows) > _FEW
        pair_sum = self.cluster[rows] + rival  # a move swaps the two, so this gives the rival ever after
        for _ in range(_QUICK_ROUNDS if many else _QUICK_STEPS):
            (stay, join), centers, current = self._factors(), self.centers.T, self.cluster[rows]
            rival = pair_sum - current
            gain = stay[current] * _squared_length(events - centers.take(current, 1))
            gain -= join[rival] * _squared_length(events - centers.take(rival, 1))
            if not self._transfer(rows, rival, gain):
                return
            if many:
                close = _near_boundary(gain)
                self._quick_transfers(rows[close], rival[close])

    def _transfer(self, rows: Int[np.ndarray, "m"], rival: Int[np.ndarray, "m"], gain: Float[np.ndarray, "m"]) -> bool:
        """Move the events that gain, make the clusters that they left their rivals, and say whether any moved.

        Moves that each gain may lose together. The better half is then tried, down to the one best move.
        """
        movers = np.flatnonzero(gain > _NO_GAIN)
        while len(movers):
            source = self.cluster[rows[movers]]
            if self._move_if_better(rows[movers], source, rival[movers]):
                rival[movers] = source
                return True
            movers = movers[np.argsort(-gain[movers], kind="stable")[: len(movers) // 2]]
        return False

    def _move_if_better(self, rows: np.ndarray, source: np.ndarray, target: np.ndarray) -> bool:
        """Make all these moves if together they lower the sum of squares and empty no cluster; say whether they did."""
        size, events, centers = len(self.counts), self.events.take(rows, 1), self.centers.T
        arrivals = np.bincount(target, minlength=size) - np.bincount(source, minlength=size)
        if not (counts := self.counts + arrivals).all():
            return False
        offsets, values = size * np.arange(len(events))[:, None], events.ravel()
        added = np.bincount((offsets + target).ravel(), values, centers.size)
        added = (added - np.bincount((offsets + source).ravel(), values, centers.size)).reshape(centers.shape)
        # The change in Σ |sum|²/count, written so that no large terms cancel.
        shift = added - arrivals * centers
        if (centers * (added + shift) + shift**2 / counts).sum() <= 0:
            return False
        self.cluster[rows], self.counts, self._sums = target, counts, self._sums + added
        return True


def _near_boundary(gain: Float[np.ndarray, "m"]) -> Int[np.ndarray, "fewer"]:
    """The events that gain most by a move, or lose least."""
    rank = max(0, len(gain) - max(len(gain) // _NARROWING, _FEW))
    bound = np.partition(gain, rank)[rank]
    chosen: Bool[np.ndarray, "m"] = gain > bound
    chosen[np.flatnonzero(gain == bound)[: len(gain) - rank - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def kmeans(events: Float[np.ndarray, "d n"], count: int, rng: np.random.Generator) -> Clustering:
    """Cluster events by k-means.

    Args:
        events: (d, n), with a range of about 1 in each channel.
        count: The number of clusters. Few distinct events give fewer.
        rng: Draws the seeds, and the subsample that takes the first steps.

    Returns:
        The centres, and whether they are a local optimum.
    """
    size, subset = max(_SUBSET, _SUBSET_PER_CLUSTER * count), events
    if events.shape[1] > 2 * size:
        subset = events.take(np.sort(rng.choice(events.shape[1], size, replace=False)), 1)
    partition = Partition(subset, subset.T[seed_rows(subset.T, count, rng)])
    partition.improve(hartigan=False)
    if subset is not events:
        partition = Partition(events, partition.centers)
    converged = partition.improve(hartigan=True)
    return Clustering(np.ascontiguousarray(partition.centers), converged)
