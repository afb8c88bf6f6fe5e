"""Groups of events, where the fitted density is lowest, that a component of their own would explain better.

Bounded views of events that are scattered over several hosts, in which rare ones are still seen.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import gammaln

from ...models.priors import BaseMeasure
from ..events.hosts import Hosts

_CANDIDATE_SHARE = 0.05
_FEWEST_CANDIDATES, MOST_CANDIDATES = 200, 6000
_LEAST_GROUP, _NEIGHBOURS = 4, 40
_FOREIGN_GAIN = 2.0  # in log odds for each event: about seven times as common as the fit predicts


class Anomaly(NamedTuple):
    """Some events, by position, and the log odds that they are a component that the fit lacks."""

    members: np.ndarray
    log_odds: float

    @property
    def is_foreign(self) -> bool:
        """Whether the events are far from what was fitted, and not just a place where its shape is a little off."""
        return self.log_odds > _FOREIGN_GAIN * min(len(self.members), _NEIGHBOURS)


def _log_odds(
    neighbours: Float[np.ndarray, "m k d"],
    log_density: Float[np.ndarray, "m k"],
    base: BaseMeasure,
    scale: np.ndarray,
    event_count: int,
) -> Float[np.ndarray, "m k"]:
    """The odds of moving each event's first 1, 2, ... k neighbours to a new diagonal Gaussian component."""
    size = np.arange(1, neighbours.shape[1] + 1)[:, None]
    offsets = neighbours - neighbours[:, :1]
    mean = offsets.cumsum(1) / size
    shrink = 1 + size * float(base.variance[0])
    from_prior = size / shrink * (neighbours[:, :1] + mean - np.asarray(base.mean)[0]) ** 2
    squares = (offsets**2).cumsum(1) - size * mean**2 + from_prior
    dof, variance = float(base.covariance_dof), np.diag(scale)
    log_evidence = (
        gammaln((dof + size) / 2)
        - gammaln(dof / 2)
        - (size * np.log(np.pi * variance) + np.log(shrink) + (dof + size) * np.log1p(squares / variance)) / 2
    ).sum(-1)
    log_partition = gammaln(size[:, 0]) - size[:, 0] * np.log(event_count)
    return log_evidence + log_partition - log_density.cumsum(1)


def find_anomalies(
    values: Float[np.ndarray, "n d"],
    log_density: Float[np.ndarray, "n"],
    base: BaseMeasure,
    scale: np.ndarray,
    most: int,
    least_log_odds: float = 0.0,
    event_count: int | None = None,
) -> list[Anomaly]:
    """Up to `most` separate groups with at least these odds, the best first.

    With `event_count`, the values are only the least likely of so many events.
    """
    count = event_count or len(values)
    wanted = min(count, int(np.clip(_CANDIDATE_SHARE * count, _FEWEST_CANDIDATES, MOST_CANDIDATES)))
    if wanted < _LEAST_GROUP:
        return []
    candidates = np.argpartition(log_density, wanted - 1)[:wanted]
    points = values[candidates].astype(float)
    whitened = points / np.sqrt(np.diag(scale))
    nearest = np.asarray(KDTree(whitened).query(whitened, min(_NEIGHBOURS, wanted))[1])
    blocks = np.array_split(nearest, -(-wanted // 1000))
    odds = np.concatenate(
        [_log_odds(points[block], log_density[candidates][block], base, scale, count) for block in blocks]
    )
    odds[:, : _LEAST_GROUP - 1] = -np.inf
    best, sizes = odds.max(1), odds.argmax(1) + 1
    groups: list[Anomaly] = []
    owner = np.full(wanted, -1)
    for center in np.argsort(-best)[: np.count_nonzero(best > least_log_odds)]:
        members = nearest[center, : sizes[center]]
        # Neighbourhoods that overlap are parts of one group, which may be larger than any of them.
        known = owner[members][owner[members] >= 0]
        if not len(known):
            groups.append(Anomaly(members, float(best[center])))
        owner[members[owner[members] < 0]] = known[0] if len(known) else len(groups) - 1
    return [group._replace(members=candidates[owner == number]) for number, group in enumerate(groups[:most])]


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
