"""Counts of populations and subsets as features, with the uncertainty of their gating."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .design import Design
from .findings import Features, count_features

FEWEST_PARTS = 3  # With two populations, nothing tells one's rise from the other's fall.


class Groups(NamedTuple):
    """Populations or subsets, and their events in each tube.

    Attributes:
        labels: A row for each, with the columns that identify it in a table.
        counts: (groups, tubes), the events that carry its label.
        draws: (chain, draw, groups, tubes), posterior draws of its frequency, times each tube's events. With one
            chain and one draw, the counts are taken as exact.
    """

    labels: pd.DataFrame
    counts: np.ndarray
    draws: np.ndarray

    def of_tubes(self, positions: np.ndarray) -> "Groups":
        """The groups in these tubes only."""
        return Groups(self.labels, self.counts[:, positions], self.draws[..., positions])


def _gating_error(inside: np.ndarray, outside: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Part the gating's uncertainty into what is each tube's own and what the tubes share.

    The first is noise between tubes. The second is not: a boundary that moves in all tubes alike leaves an effect as it
    is, and counts only as far as it moves the groups differently.

    Args:
        inside: (chain, draw, features, tubes), the events of each feature under each draw.
        outside: The same, for the other events of its total.
        design: The comparison's.

    Returns:
        (features, tubes), by what factor each count's variance exceeds that of counting; and (features, columns), the
        variance that the shared part adds to each coefficient of the log odds.
    """
    log_odds, projection = np.log((inside + 0.5) / (outside + 0.5)), np.linalg.pinv(design.matrix)
    coefficients = log_odds @ projection.T
    leverage = np.einsum("tc,ct->t", design.matrix, projection)
    # Within a chain, so that a disagreement between chains or searches is never taken for noise.
    separate = (log_odds - coefficients @ design.matrix.T).var(1).mean(0) / np.maximum(1 - leverage, 0.1)
    counting = 1 / (inside.mean((0, 1)) + 0.5) + 1 / (outside.mean((0, 1)) + 0.5)
    shared = coefficients.var((0, 1)) - separate @ projection.T**2
    return np.maximum(separate / counting, 1), np.maximum(shared, 0)


def _expected(draws: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """The mean of the draws. An excess of up to one event over the labelled ones is the prior's, and is dropped."""
    mean = draws.mean((0, 1))
    return mean - np.clip(mean - labelled, 0, 1)


def _features(
    groups: Groups, shown: np.ndarray, others: Callable[[np.ndarray], np.ndarray], design: Design, is_composition: bool
) -> Features:
    """`others` maps counts to the other events of their totals. An uncertain count is worth a smaller, certain one."""
    outside = others(groups.draws)
    inflation, shared = _gating_error(groups.draws, outside, design)
    counts = _expected(groups.draws, groups.counts)
    totals = counts + _expected(outside, others(groups.counts))
    if is_composition:
        shared = shared * (1 - counts.sum(1) / totals.sum(1))[:, None] ** 2  # From log odds to log frequency.
    features = count_features(groups.labels, shown, counts / inflation, totals / inflation, design, is_composition)
    return dataclasses.replace(features, shared_variance=shared)


def _ratio(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return counts / np.where(totals > 0, totals, np.nan)


def of_tube(groups: Groups, totals: np.ndarray, design: Design, is_composition: bool) -> Features:
    """Make features of the populations' shares of their tubes.

    Args:
        groups: The populations.
        totals: (tubes,), the events in each tube.
        design: The comparison's.
        is_composition: Whether to compare each with those that do not change, or else to test its plain share.

    Returns:
        The features.
    """
    return _features(
        groups, _ratio(groups.counts, totals), lambda counts: np.maximum(totals - counts, 0), design, is_composition
    )


def of_groups(groups: Groups, in_denominator: np.ndarray, design: Design) -> Features:
    """Make features of counts over sums of counts.

    Args:
        groups: The populations or the subsets.
        in_denominator: (groups, groups), for each, which of them make up its denominator. One that is itself among
            them is a share, and any other is a ratio.
        design: The comparison's.

    Returns:
        The features.
    """
    others = (in_denominator & ~np.eye(len(in_denominator), dtype=bool)).astype(float)
    shown = _ratio(groups.counts, in_denominator.astype(float) @ groups.counts)
    features = _features(groups, shown, lambda counts: others @ counts, design, is_composition=False)
    return dataclasses.replace(features, is_share=in_denominator.diagonal())
