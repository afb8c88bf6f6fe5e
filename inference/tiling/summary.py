"""A weighted sample of the events, in which rare cells are over-represented, for the searches to work on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..events.hosts import ALONE, Hosts
from ..numerics.kmeans import nearest_center, rough_kmeans
from .units import held_near

_FEWEST, _MOST, _ONE_IN = 20_000, 50_000, 40  # the summary's size, as a share of the events within bounds
_PILOT_EVENTS, _CELLS = 5000, 30
_FARTHEST = 500  # about so many of the events that lie farthest from any cell are certain to be taken
_BATCH = 65_536


class EventSummary(NamedTuple):
    """m events that stand for all.

    Attributes:
        values: (m, d), in common units.
        sample: (m,), each event's row of weights, from 0.
        weight: (m,), how many events each stands for.
        to_common: (d,), the factors from standardised to common units.
    """

    values: np.ndarray
    sample: np.ndarray
    weight: np.ndarray
    to_common: np.ndarray


def _importance(values: np.ndarray, to_common: np.ndarray, rng: np.random.Generator) -> Float[np.ndarray, "n"]:
    """Higher for an event in a small cell of k-means, or far from its cell's centre; after Bachem et al. (2018)."""
    pilot = held_near(values[rng.choice(len(values), min(len(values), _PILOT_EVENTS), replace=False)] * to_common)
    centers = rough_kmeans(pilot, _CELLS, rng)[1]
    cell, squares = np.empty(len(values), np.uint8), np.empty(len(values), np.float32)
    for first in range(0, len(values), _BATCH):
        rows = slice(first, first + _BATCH)
        batch = values[rows] * to_common
        cell[rows] = nearest_center(batch, centers)
        squares[rows] = ((batch - centers[cell[rows]]) ** 2).sum(1)
    by_rank = np.empty(len(values), np.float32)
    by_rank[np.argsort(-squares)] = 1 / (_FARTHEST + np.arange(len(values)))
    by_cell = 1 / np.bincount(cell)[cell]
    by_distance = np.minimum(squares, np.quantile(squares, 0.999)) + 1e-12
    return sum(share * part / part.sum() for share, part in ((0.45, by_cell), (0.45, by_distance), (0.1, by_rank)))  # pyright: ignore[reportReturnType]


def summarize_events(
    values: Float[np.ndarray, "n d"],
    sample: Int[np.ndarray, "n"],
    to_common: Float[np.ndarray, "d"],
    rng: np.random.Generator,
    hosts: Hosts = ALONE,
) -> EventSummary:
    """Take all the events if they are few, and else a priority sample (Duffield et al. 2007), whose sums are unbiased.

    Args:
        values: This host's standardised events.
        sample: Each one's row of weights.
        to_common: The factors from standardised to common units.
        rng: Draws the sample, and its order.
        hosts: Those that hold the other events. Each gives an equal part, and gets the whole summary.
    """
    to_common = to_common.astype(np.float32)
    size = int(np.clip(int(hosts.summed(len(values))) // _ONE_IN, _FEWEST, _MOST)) // hosts.count
    if len(values) <= size:
        rows, weight = rng.permutation(len(values)), np.ones(len(values))
    else:
        importance = _importance(values, to_common, rng)
        priority = importance / (1 - rng.random(len(values)))
        order = np.argpartition(-priority, size)
        rows = rng.permutation(order[:size])
        weight = np.maximum(1, priority[order[size]] / importance[rows])
    chosen = hosts.joined(values[rows].astype(np.float32) * to_common)
    return EventSummary(
        held_near(chosen), hosts.joined(sample[rows]), hosts.joined(weight.astype(np.float32)), to_common
    )
