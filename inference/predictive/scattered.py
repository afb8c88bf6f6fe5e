"""Bounded views of events that are scattered over several hosts, in which rare ones are still seen."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...models.priors import BaseMeasure
from ..events.hosts import Hosts
from .anomalies import MOST_CANDIDATES, Anomaly, find_anomalies


def some_of_each(group: Int[np.ndarray, "n"], most: int) -> tuple[np.ndarray, np.ndarray]:
    """The first rows of each group, in order, and how many rows each stands for."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    rank = np.arange(len(group)) - (sizes.cumsum() - sizes)[group[order]]
    rows = np.sort(order[rank < most])
    return rows, np.maximum(sizes / most, 1)[group[rows]]


def anomalies_among(
    hosts: Hosts,
    values: Float[np.ndarray, "n d"],
    log_density: Float[np.ndarray, "n"],
    base: BaseMeasure,
    scale: np.ndarray,
    most: int,
    least_log_odds: float = 0.0,
) -> tuple[list[Anomaly], Any]:
    """`find_anomalies` for all hosts' events, and the rows that this host showed. Members count among those shown."""
    shown = slice(None) if hosts.count == 1 else hosts.lowest(log_density, MOST_CANDIDATES)
    seen, count = (hosts.joined(values[shown]), hosts.joined(log_density[shown])), int(hosts.summed(len(values)))
    return find_anomalies(*seen, base, scale, most, least_log_odds, count), shown
