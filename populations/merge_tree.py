"""The merges of leaves into populations, as a tree that can be cut anywhere."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_SIZE_POWER = 0.5


class Tree(NamedTuple):
    """Merges in order, from single leaves to one population.

    Attributes:
        merges: (R - 1, 2), a leaf, from 0, of each of the two branches that merge.
        leaf_events: (K,), how many events lie in each leaf.
    """

    merges: np.ndarray
    leaf_events: np.ndarray

    @property
    def most_populations(self) -> int:
        """The finest cut."""
        return int(np.count_nonzero(self.leaf_events))

    @property
    def leaf_ranks(self) -> Int[np.ndarray, "K"]:
        """Each leaf's rank by its events: from 1 for the largest, and 0 for those with none."""
        return self.numbered(np.arange(len(self.leaf_events)))

    def cut(self, count: int) -> Int[np.ndarray, "K"]:
        """Each leaf's population when there are `count` that hold events."""
        branch, held = np.arange(len(self.leaf_events)), self.leaf_events > 0
        for one, other in self.merges:
            one, other = branch[one], branch[other]
            if held[one] and held[other] and held.sum() <= count:
                break
            branch[branch == other] = one
            held[one], held[other] = held[one] | held[other], False
        return self.numbered(branch)

    def numbered(self, group: Int[np.ndarray, "K"]) -> Int[np.ndarray, "K"]:
        """Groups of leaves as populations: from 1 for the largest, and 0 for those with no event."""
        sizes = np.bincount(group, self.leaf_events)
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        return np.where(sizes > 0, rank + 1, 0)[group].astype(np.int32)


def _within(means: np.ndarray, sizes: np.ndarray, group: np.ndarray, power: float = 1.0) -> list[tuple[int, int]]:
    """Ward's merges inside the groups, so that a finer cut makes the largest split first and not the smallest.

    Below a `power` of 1 the sizes count less, and a small distant branch stays apart for longer.
    """
    means, sizes, merges = means.astype(float), sizes + 1e-3, []
    allowed = np.triu(group[:, None] == group, 1)
    squares = ((means[:, None] - means) ** 2).sum(-1)
    while allowed.any():
        cost = np.where(allowed, squares / (1 / sizes[:, None] + 1 / sizes) ** power, np.inf)
        one, other = divmod(int(cost.argmin()), len(sizes))
        means[one] = np.average(means[[one, other]], 0, sizes[[one, other]])
        sizes[one] += sizes[other]
        squares[one] = squares[:, one] = ((means - means[one]) ** 2).sum(1)
        allowed[other] = allowed[:, other] = False
        merges.append((one, other))
    return merges


def _between(log_peaks: np.ndarray, log_saddles: np.ndarray, group: np.ndarray) -> list[tuple[int, int]]:
    """Merges of whole groups, by the depth of the valley under the lower one's peak."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    peaks, saddles = np.full(len(first), -np.inf), np.full((len(first), len(first)), -np.inf)
    np.maximum.at(peaks, group, log_peaks)
    np.maximum.at(saddles, (group[:, None], group), np.maximum(log_saddles, -1e30))
    allowed, merges = np.triu(np.ones(saddles.shape, bool), 1), []
    while allowed.any():
        depth = np.where(allowed, np.minimum.outer(peaks, peaks) - saddles, np.inf)
        one, other = divmod(int(depth.argmin()), len(first))
        peaks[one] = max(peaks[one], peaks[other])
        saddles[one] = saddles[:, one] = np.maximum(saddles[one], saddles[other])
        allowed[other] = allowed[:, other] = False
        merges.append((first[one], first[other]))
    return merges


def grow_tree(
    leaf_events: Int[np.ndarray, "K"],
    means: Float[np.ndarray, "R d"],
    group: Int[np.ndarray, "R"],
    log_peaks: Float[np.ndarray, "R"],
    log_saddles: Float[np.ndarray, "R R"],
) -> Tree:
    """The tree of the first R of K components that has a given grouping as one of its cuts.

    Args:
        leaf_events: How many events have each component as their own.
        means: Where each lies; Ward's criterion merges them inside a group.
        group: Each one's group.
        log_peaks: The log density at each one's peak.
        log_saddles: That at the pass between each two, symmetric. The shallowest valleys between groups merge first.
    """
    merges = _within(means, leaf_events[: len(means)], group) + _between(log_peaks, log_saddles, group)
    return Tree(np.array(merges, np.int32).reshape(-1, 2), leaf_events)


def agglomerated(
    leaf_events: Int[np.ndarray, "G"], means: Float[np.ndarray, "G d"], group: Int[np.ndarray, "G"]
) -> Tree:
    """The tree of leaves that has a given grouping as one of its cuts, by distances alone.

    Args:
        leaf_events: How many events lie in each leaf.
        means: Where each lies.
        group: Each one's group. The groups merge into lineages as the leaves do into groups.
    """
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    members = (group == np.arange(len(first))[:, None]) * (leaf_events + 1e-3)
    sizes = members.sum(1)
    above = _within(members @ means / sizes[:, None], sizes, np.zeros(len(first)), _SIZE_POWER)
    merges = _within(means, leaf_events, group, _SIZE_POWER) + [(first[one], first[other]) for one, other in above]
    return Tree(np.array(merges, np.int32).reshape(-1, 2), leaf_events)
