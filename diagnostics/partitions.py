"""Choosing one partition among the draws (Hejblum et al., section 3.3), from contingency tables between them."""

from collections.abc import Iterator
from typing import Any, Literal, get_args

import numpy as np
from scipy.sparse import csr_array

Criterion = Literal["binder", "f-measure", "pear"]

_MOST_DRAWS = 1000
# Draws that are tabulated against another at once: few enough for their labels and tables to stay in the cache.
_BATCH = 16


def _checked(labels: Any) -> np.ndarray:
    """The labels as a (draws, events) array of whole numbers, or a ValueError."""
    labels = np.asarray(labels)
    if labels.ndim != 2 or not labels.size or labels.dtype.kind not in "iu":
        raise ValueError(f"labels must be whole numbers of shape (draws, events), not {labels.dtype} {labels.shape}")
    return labels


def _like_columns(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the events that share a label in every draw: the first event of each group, and each event's group."""
    columns = np.ascontiguousarray(labels.T)
    return np.unique(columns.view(f"V{columns[0].nbytes}").ravel(), return_index=True, return_inverse=True)[1:]


class _Draws:
    """Partitions of weighted events, with each draw's clusters numbered from 0."""

    def __init__(self, labels: np.ndarray, weight: np.ndarray) -> None:
        first, group = _like_columns(labels)
        labels, self.weight = labels[:, first], np.bincount(group, weight)
        self.clusters = np.empty(labels.shape, np.min_scalar_type(labels.shape[1]))
        for draw, partition in enumerate(labels):
            self.clusters[draw] = np.unique(partition, return_inverse=True)[1]
        self.sizes = [np.bincount(partition, self.weight) for partition in self.clusters]

    def tables(self, dtype: type) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """Contingency tables that cover every pair of draws in at least one order.

        Yields:
            A draw; a batch of draws; the tables side by side, with a row for each cluster of the draw and a column
            for each cluster of the batch; and the column at which each table starts.
        """
        batches = []
        for first in range(0, len(self.clusters), _BATCH):
            batch = slice(first, first + _BATCH)
            edges = np.cumsum([0, *map(len, self.sizes[batch])])
            batches.append((batch, edges, np.ascontiguousarray(self.clusters[batch].T + edges[:-1], np.int32)))
        for draw, partition in enumerate(self.clusters):
            order = np.argsort(partition, kind="stable")
            bounds = np.cumsum([0, *np.bincount(partition)], dtype=np.int32)
            weight = self.weight[order].astype(dtype)
            repeated = np.empty(0, dtype)
            for batch, edges, columns in batches[: draw // _BATCH + 1]:
                if len(repeated) != columns.size:
                    repeated = weight.repeat(columns.shape[1])
                # A sparse matrix adds up its repeated entries, several times faster than `bincount` does.
                entries = (repeated, columns.take(order, axis=0).ravel(), bounds * columns.shape[1])
                yield draw, batch, csr_array(entries, shape=(len(bounds) - 1, edges[-1])).toarray(), edges[:-1]


def _shared_pairs(draws: _Draws) -> np.ndarray:
    """(S, S), the ordered pairs of distinct events that are together in both of two draws."""
    squares = np.empty((len(draws.sizes),) * 2)
    for draw, batch, tables, starts in draws.tables(np.float64):
        squares[draw, batch] = squares[batch, draw] = np.add.reduceat(np.einsum("rc,rc->c", tables, tables), starts)
    return squares - draws.weight.sum()


def _binder_losses(draws: _Draws) -> np.ndarray:
    """(S,), each draw's squared distance from the mean co-clustering matrix."""
    shared = _shared_pairs(draws)
    return np.maximum(shared.diagonal() - 2 * shared.mean(1) + shared.mean(), 0)


def _pear_losses(draws: _Draws) -> np.ndarray:
    """(S,), 1 less each draw's posterior expected adjusted Rand index."""
    shared, events = _shared_pairs(draws), draws.weight.sum()
    together = shared.diagonal()
    if not together.any() or all(len(sizes) == 1 for sizes in draws.sizes):
        return np.zeros(len(shared))  # The index is 0/0, and all the draws are the same.
    highest = (together + together.mean()) / 2
    by_chance = together * together.mean() / (events * (events - 1))
    return (highest - shared.mean(1)) / (highest - by_chance)


def _f_losses(draws: _Draws) -> np.ndarray:
    """(S,), 1 less each draw's mean F-measure against the others."""
    count = len(draws.sizes)
    sizes = [cluster_sizes.astype(np.float32) for cluster_sizes in draws.sizes]
    # Half of each F, times the events; the row is the estimate and the column the reference.
    matched = np.empty((count, count))
    for draw, batch, tables, starts in draws.tables(np.float32):
        others = np.concatenate(sizes[batch])
        tables /= sizes[draw][:, None] + others
        matched[draw, batch] = np.add.reduceat(tables.max(0) * others, starts, dtype=float)
        # Floats that are not negative sort as their bits do, and integers have the faster maximum.
        best = np.maximum.reduceat(tables.view(np.int32), starts, axis=1).view(np.float32)
        matched[batch, draw] = draws.sizes[draw] @ best
    losses = np.maximum(1 - 2 * matched / draws.weight.sum(), 0)
    np.fill_diagonal(losses, 0)
    return losses.sum(1) / max(count - 1, 1)


def partition_losses(labels: Any, weight: Any = None, criterion: Criterion = "binder") -> np.ndarray:
    """Compute each draw's loss as an estimate of the partition.

    The work grows with the square of the draws. So more than 1,000 are thinned evenly to 1,000, which are compared
    among themselves; the others get an infinite loss.

    Args:
        labels: (S, n), each event's cluster in each draw. 0 is a cluster like any other, and the numbers need not
            agree between draws.
        weight: (n,), how many events each column stands for: 0, or at least 1. The default is 1.
        criterion: "binder" is the squared distance between the draw's co-clustering matrix and the posterior's
            (equation 17). "f-measure" is 1 less the draw's mean F, with each other draw as the reference (equation
            22). "pear" is 1 less the posterior expected adjusted Rand index, in the form that Fritsch and Ickstadt
            (2009) give it for a co-clustering matrix.

    Returns:
        (S,), the losses.
    """
    if criterion not in get_args(Criterion):
        raise ValueError(f"the criterion must be one of {', '.join(get_args(Criterion))}, not {criterion!r}")
    labels = _checked(labels)
    weight = np.ones(labels.shape[1]) if weight is None else np.asarray(weight, float)
    if weight.shape != labels.shape[1:]:
        raise ValueError(f"there are {labels.shape[1]} columns of labels but weights of shape {weight.shape}")
    if not (np.isfinite(weight).all() and ((weight == 0) | (weight >= 1)).all() and weight.any()):
        raise ValueError("weights count events: each must be 0 or at least 1, and not all may be 0")
    kept = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_DRAWS)).round().astype(int)
    draws = _Draws(labels[kept][:, weight > 0], weight[weight > 0])
    losses = np.full(len(labels), np.inf)
    losses[kept] = {"binder": _binder_losses, "f-measure": _f_losses, "pear": _pear_losses}[criterion](draws)
    return losses


def best_partition(labels: Any, weight: Any = None, criterion: Criterion = "binder") -> int:
    """Choose the draw of least loss as the estimate of the partition.

    Args:
        labels: (S, n), each event's cluster in each draw. More than 1,000 draws are thinned evenly.
        weight: (n,), how many events each column stands for.
        criterion: The loss, as in `partition_losses`.

    Returns:
        The draw's index.
    """
    return int(partition_losses(labels, weight, criterion).argmin())


def co_clustering(labels: Any, dtype: type = float) -> np.ndarray:
    """Compute the posterior co-clustering matrix of a small subset of the events.

    Args:
        labels: (S, m), each event's cluster in each draw.
        dtype: That of the result.

    Returns:
        (m, m), the share of the draws in which two events are in one cluster.
    """
    labels = _checked(labels)
    # Most events share their cluster with others in every draw, and each such group is counted once.
    first, group = _like_columns(labels)
    together = np.zeros((len(first),) * 2, np.min_scalar_type(len(labels)))
    for partition in np.ascontiguousarray(labels[:, first]):
        together += partition[:, None] == partition
    return np.divide(together[np.ix_(group, group)], len(labels), dtype=dtype)
