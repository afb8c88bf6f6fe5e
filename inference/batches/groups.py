"""Groups of events within which two batches are compared: a mixture of normals with diagonal covariances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from ..numerics.kmeans import rough_kmeans
from ..tiling.units import local_spread

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_MOST_GROUPS, _EVENTS_PER_GROUP, _FEWEST_IN_GROUP = 24, 20, 8
_STEPS = 6  # of EM after each merge
_BLUR = 0.5  # of the local spread, so that no group sits on a spike of ties
_QUANTILE_VARIANCE = 7.0  # times a group's variance over its events. The five quantiles say about as much as a mean.
_UNKNOWN = 1e12  # a variance, which JSON can hold
# These are in a group's standard deviations.
_MISFIT = 0.15  # what a quantile may be off by, however many events it rests on
_NEAR, _FARTHEST = 2.5, 10.0  # beyond the usual distance of a group's events, which is the root of the channels


class Groups(NamedTuple):
    """A mixture of K normals."""

    means: Float[np.ndarray, "K d"]
    variances: Float[np.ndarray, "K d"]
    weights: Float[np.ndarray, "K"]

    def squares(self, events: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n K"]:
        """Return the squared Mahalanobis distances."""
        precisions = 1 / self.variances
        return events**2 @ precisions.T - 2 * events @ (self.means * precisions).T + (self.means**2 * precisions).sum(1)

    def log_odds(self, squares: Float[np.ndarray, "n K"]) -> Float[np.ndarray, "n K"]:
        """Return the log of each group's weight times its density at these distances, less a constant."""
        return np.log(self.weights) - (squares + np.log(self.variances).sum(1)) / 2


class Quantiles(NamedTuple):
    """Those at `LEVELS` of the events in each of K groups, and the variance of their errors."""

    values: Float[np.ndarray, "K levels d"]
    noise: Float[np.ndarray, "K d"]


def shares_of(log_odds: Float[np.ndarray, "n K"]) -> Float[np.ndarray, "n K"]:
    """Return the responsibilities. None is so small as to be a denormal number, which is slow."""
    odds = np.exp(np.maximum(log_odds - log_odds.max(1, keepdims=True), -50))
    return odds / odds.sum(1, keepdims=True)


def _merged(groups: Groups) -> Groups:
    """The groups with the two joined that one normal describes best."""
    means, variances, weights = groups
    first, second = np.triu_indices(len(weights), 1)
    weight = weights[first] + weights[second]
    share = (weights[first] / weight)[:, None]
    mean = share * means[first] + (1 - share) * means[second]
    variance = share * variances[first] + (1 - share) * variances[second]
    variance += share * (1 - share) * (means[first] - means[second]) ** 2

    def cost(variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights * (np.log(variances).sum(1) / 2 - np.log(weights))

    apart = cost(variances, weights)
    best = (cost(variance, weight) - apart[first] - apart[second]).argmin()
    others = (np.delete(part, [first[best], second[best]], 0) for part in groups)
    return Groups(*map(np.concatenate, zip(others, (mean[[best]], variance[[best]], weight[[best]]), strict=True)))


def fit_groups(events: Float[np.ndarray, "n d"], rng: np.random.Generator) -> Groups:
    """Fit groups by EM to events in common units. From many, they are merged as far as Schwarz's criterion asks."""
    blur = max(_BLUR * local_spread(events, rng), 1e-3)

    def maximize(shares: np.ndarray) -> Groups:
        shares = shares[:, shares.sum(0) > 2]
        sizes = shares.sum(0)[:, None]
        means = shares.T @ events / sizes
        return Groups(means, shares.T @ events**2 / sizes - means**2 + blur**2, sizes[:, 0] / sizes.sum())

    def criterion(groups: Groups) -> float:
        log_likelihood = np.asarray(logsumexp(groups.log_odds(groups.squares(events)), axis=1)).sum()
        return log_likelihood - (2 * groups.means.size + len(groups.means)) * np.log(len(events)) / 2

    labels = rough_kmeans(events, min(_MOST_GROUPS, len(events) // _EVENTS_PER_GROUP), rng)[0]
    groups, fits = maximize(np.eye(labels.max() + 1)[labels]), []
    while True:
        for _ in range(_STEPS):
            groups = maximize(shares_of(groups.log_odds(groups.squares(events))))
        fits.append(groups)
        if len(groups.weights) == 1:
            return max(fits, key=criterion)
        groups = _merged(groups)


def assign(events: np.ndarray, groups: Groups, uniform: np.ndarray) -> tuple[Bool[np.ndarray, "K n"], Groups]:
    """Draw each event's group by its uniform number; and give the groups the weights that these events have.

    Where a group has events close by, those further off are other cells, which the anchor lacks. They join no group.
    """
    squares, usual = groups.squares(events), np.sqrt(events.shape[1])

    def reweighted(groups: Groups) -> tuple[np.ndarray, Groups]:
        shares = shares_of(groups.log_odds(squares))
        return shares, groups._replace(weights=(shares.sum(0) + 1) / (len(events) + len(groups.weights)))

    for _ in range(2):
        groups = reweighted(groups)[1]
    shares, groups = reweighted(groups)
    members = (shares.cumsum(1)[:, :-1] < uniform[:, None]).sum(1) == np.arange(len(groups.weights))[:, None]
    for is_member, distance in zip(members, np.sqrt(np.maximum(squares.T, 0)), strict=True):
        if is_member.any():
            is_member &= distance < np.clip(np.quantile(distance[is_member], 0.1), usual, usual + _FARTHEST) + _NEAR
    return members, groups


def quantiles_within(events: np.ndarray, members: Bool[np.ndarray, "K n"], groups: Groups) -> Quantiles:
    """Summarise the members of each group. One with too few has a vast noise."""
    values, noise = groups.means[:, None].repeat(len(LEVELS), 1), np.full(groups.means.shape, _UNKNOWN)
    for group in np.flatnonzero(members.sum(1) >= _FEWEST_IN_GROUP):
        inside = events[members[group]]
        values[group] = np.quantile(inside, LEVELS, axis=0)
        noise[group] = (inside.var(0) + groups.variances[group]) / 2 * (_QUANTILE_VARIANCE / len(inside) + _MISFIT**2)
    return Quantiles(values, noise)
