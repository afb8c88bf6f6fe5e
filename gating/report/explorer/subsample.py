"""A subsample that keeps every tube and every rare group, and knows how many events each of its own stands for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

_PER_GROUP = 200  # events that a group keeps, if it has them
_SHARE_FOR_GROUPS = 0.35  # of the subsample, at most
_SEED = list(b"report")  # not one that a simulation of the events may have used


class Subsample(NamedTuple):
    """Events by stratum. A stratum is the events of one tube that have the same labels.

    Attributes:
        rows: The chosen events, stratum after stratum.
        tube: Each stratum's tube, from 0.
        population: Its population, or 0 for none.
        part: Its subset or specificity, or 0 for none.
        chosen: How many of its events are in `rows`.
        size: How many it has.
    """

    rows: Int[np.ndarray, "chosen"]
    tube: Int[np.ndarray, "strata"]
    population: Int[np.ndarray, "strata"]
    part: Int[np.ndarray, "strata"]
    chosen: Int[np.ndarray, "strata"]
    size: Int[np.ndarray, "strata"]


def _equal_shares(sizes: np.ndarray, total: float, most: float = np.inf) -> np.ndarray:
    """The fraction to keep of each of these sizes, so that each gives as many as the others, or all that it has."""
    ordered = np.sort(sizes)
    level = ((total - (ordered.cumsum() - ordered)) / np.arange(len(sizes), 0, -1)).max()
    return np.minimum(min(level, most) / np.maximum(sizes, 1), 1)


def subsample(
    tube: Int[np.ndarray, "n"], population: Int[np.ndarray, "n"], part: Int[np.ndarray, "n"], most: int
) -> Subsample:
    """Choose events at random, but the same ones each time.

    Args:
        tube: Each event's tube, from 0.
        population: Its population, from 1, or 0 for none.
        part: Its subset or specificity, likewise.
        most: About how many to choose at most.

    Returns:
        The subsample. Tubes have equal shares of it, and groups of up to 200 events are whole if there is room.
    """
    parts = int(part.max()) + 1
    label = population.astype(np.intp) * parts + part
    label_sizes = np.bincount(label)
    labels = np.flatnonzero(label_sizes)
    stratum = tube.astype(np.intp) * len(labels) + (np.cumsum(label_sizes > 0) - 1)[label]
    sizes = np.bincount(stratum, minlength=(int(tube.max()) + 1) * len(labels)).reshape(-1, len(labels))

    of_groups = _equal_shares(sizes.sum(0), _SHARE_FOR_GROUPS * most, _PER_GROUP)
    room = most if len(tube) <= most else most - of_groups @ sizes.sum(0)
    rate = np.maximum(_equal_shares(sizes.sum(1), room)[:, None], of_groups).ravel()
    rows = np.flatnonzero(np.random.default_rng(_SEED).random(len(tube)) < rate[stratum])
    rows = rows[np.argsort(stratum[rows], kind="stable")]

    strata, chosen = np.unique(stratum[rows], return_counts=True)
    stratum_tube, stratum_label = np.divmod(strata, len(labels))
    return Subsample(rows, stratum_tube, *np.divmod(labels[stratum_label], parts), chosen, sizes.ravel()[strata])
