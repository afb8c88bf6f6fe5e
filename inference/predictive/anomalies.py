"""Find groups of events, where the fitted density is lowest, that a new component would explain better.

Hosts exchange only a bounded number of events for this, chosen so that rare groups are still seen.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import gammaln

from ...models.censoring import censored_sides
from ...models.priors import BaseMeasure
from ..events.hosts import Hosts

_CANDIDATE_SHARE = 0.05
_FEWEST_CANDIDATES, MOST_CANDIDATES = 200, 6000
_LEAST_GROUP, _NEIGHBOURS = 4, 40
_FOREIGN_GAIN = 2.0  # in log odds for each event: about seven times as common as the fit predicts


class Anomaly(NamedTuple):
    """A group of events that the fit explains badly.

    Attributes:
        members: The events' row numbers.
        log_odds: The log odds that they are a component which the fit lacks.
    """

    members: np.ndarray
    log_odds: float

    @property
    def is_foreign(self) -> bool:
        """Whether the events are far from every component, and not merely where one's shape fits a little badly."""
        return self.log_odds > _FOREIGN_GAIN * min(len(self.members), _NEIGHBOURS)


def _log_odds(
    neighbours: Float[np.ndarray, "m k d"],
    log_density: Float[np.ndarray, "m k"],
    base: BaseMeasure,
    scale: np.ndarray,
    event_count: int,
    resolution: Any,
) -> Float[np.ndarray, "m k"]:
    """The odds of moving each event's first 1, 2, ... k neighbours to a new diagonal Gaussian component."""
    size = np.arange(1, neighbours.shape[1] + 1)[:, None]
    offsets = neighbours - neighbours[:, :1]
    mean = offsets.cumsum(1) / size
    shrink = 1 + size * float(base.variance[0])
    from_prior = size / shrink * (neighbours[:, :1] + mean - np.asarray(base.mean)[0]) ** 2
    squares = (offsets**2).cumsum(1) - size * mean**2 + from_prior + size * resolution**2
    dof, variance = float(base.covariance_dof), np.diag(scale)
    log_evidence = (
        gammaln((dof + size) / 2)
        - gammaln(dof / 2)
        - (size * np.log(np.pi * variance) + np.log(shrink) + (dof + size) * np.log1p(squares / variance)) / 2
    ).sum(-1)
    log_partition = gammaln(size[:, 0]) - size[:, 0] * np.log(event_count)
    return log_evidence + log_partition - log_density.cumsum(1)


def _find_anomalies(
    values: Float[np.ndarray, "n d"],
    log_density: Float[np.ndarray, "n"],
    base: BaseMeasure,
    scale: np.ndarray,
    most: int,
    least_log_odds: float,
    event_count: int,
    resolution: Any,
) -> list[Anomaly]:
    """Up to `most` separate groups with at least these odds, the best first.

    The values need only include the least likely of the `event_count` events.
    """
    wanted = min(event_count, int(np.clip(_CANDIDATE_SHARE * event_count, _FEWEST_CANDIDATES, MOST_CANDIDATES)))
    if wanted < _LEAST_GROUP:
        return []
    candidates = np.argpartition(log_density, wanted - 1)[:wanted]
    points = values[candidates].astype(float)
    whitened = points / np.sqrt(np.diag(scale))
    nearest = np.asarray(KDTree(whitened).query(whitened, min(_NEIGHBOURS, wanted))[1])
    blocks = np.array_split(nearest, -(-wanted // 1000))
    scores = log_density[candidates]
    odds = np.concatenate(
        [_log_odds(points[block], scores[block], base, scale, event_count, resolution) for block in blocks]
    )
    odds[:, : _LEAST_GROUP - 1] = -np.inf
    best, sizes = odds.max(1), odds.argmax(1) + 1
    groups: list[Anomaly] = []
    group_of = np.full(wanted, -1)
    for center in np.argsort(-best)[: np.count_nonzero(best > least_log_odds)]:
        members = nearest[center, : sizes[center]]
        # Neighbourhoods that overlap are parts of one group, which may be larger than any of them.
        known = group_of[members][group_of[members] >= 0]
        if not len(known):
            groups.append(Anomaly(members, float(best[center])))
        group_of[members[group_of[members] < 0]] = known[0] if len(known) else len(groups) - 1
    return [group._replace(members=candidates[group_of == number]) for number, group in enumerate(groups[:most])]


def some_of_each(group: Int[np.ndarray, "n"], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Subsample large groups, and keep small ones whole.

    Args:
        group: (n,), each row's group, from 0.
        most: How many rows to keep of each group: its first ones.

    Returns:
        The kept rows, in order, and the number of rows that each of them stands for.
    """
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
    *,
    resolution: Float[np.ndarray, "d"] | None = None,
    limits: Float[np.ndarray, "2 d"] | None = None,
) -> tuple[list[Anomaly], Any]:
    """Find separate groups of badly explained events among those of all hosts. Every host must call it.

    Args:
        hosts: The hosts of the run.
        values: (n, d), this host's events.
        log_density: (n,), their log densities under the fit.
        base: The base measure, which is the prior of a new component.
        scale: (d, d), the current Λ.
        most: The most groups to return.
        least_log_odds: The log odds that a group must exceed.
        resolution: That at which `log_density` was scored. A new component is scored at the same.
        limits: Those at which the fit takes values as censored. Such events have no known place, and join no group.

    Returns:
        The groups, the best first; and `shown`, which indexes the rows that this host contributed. The groups' members
        are rows of `hosts.joined(values[shown])`.
    """
    if limits is not None:
        log_density = np.where(censored_sides(values, limits.astype(values.dtype)).any(1), np.inf, log_density)
    shown = slice(None) if hosts.count == 1 else hosts.lowest(log_density, MOST_CANDIDATES)
    candidates, candidate_log_density = hosts.joined(values[shown]), hosts.joined(log_density[shown])
    event_count = int(hosts.summed(len(values)))
    cloud = 0.0 if resolution is None else np.asarray(resolution, float)
    found = _find_anomalies(candidates, candidate_log_density, base, scale, most, least_log_odds, event_count, cloud)
    return found, shown
