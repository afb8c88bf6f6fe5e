"""The tree that a run shows: its leaves are the subsets, and every population is one of its nodes."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .merge_tree import Tree


class Nodes(NamedTuple):
    """The N = 2S - 1 nodes of a binary tree over S subsets: the root, then each child's branch, the larger first.

    Attributes:
        parent: (N,), the position of each one's parent, which comes before it; -1 at the root.
        subset: (N,), the subset that a leaf is, from 1; else 0.
        population: (N,), the population that a node is, from 1; else 0.
        members: (N, S), whether each subset lies under each node.
    """

    parent: np.ndarray
    subset: np.ndarray
    population: np.ndarray
    members: np.ndarray


class _Branch(NamedTuple):
    subsets: list[int]
    children: tuple["_Branch", ...] = ()
    population: int = 0


def _joined(
    merges: np.ndarray, branch_at: Mapping[int, _Branch], join: Callable[[_Branch, _Branch], _Branch]
) -> _Branch:
    """Join the branches that stand at some leaves of a tree, in the order in which its merges bring them together."""
    branches, leader = dict(branch_at), np.arange(merges.max(initial=0) + 1)
    for pair in merges:
        one, other = leader[pair].tolist()
        leader[leader == other] = one
        if other in branches:
            moved = branches.pop(other)
            branches[one] = join(branches[one], moved) if one in branches else moved
    return functools.reduce(join, branches.values())


def nodes_of(tree: Tree, leaf_subset: Int[np.ndarray, "leaves"], population: Int[np.ndarray, "S"]) -> Nodes:
    """Arrange subsets under their populations, and those under one root, as a fit's merges suggest.

    Populations that were joined by hand need not be branches of the fit's tree. So the subsets of each population
    are joined first, and the population then takes the place of its largest subset.

    Args:
        tree: The fit's merges, and the events of its leaves.
        leaf_subset: The subset that each leaf of the fit's tree is, from 1, or 0 for none.
        population: Each subset's population, from 1, or 0 for none.
    """
    merges, sizes = tree.merges, np.bincount(leaf_subset, tree.leaf_events, len(population) + 1)[1:]

    def join(*children: _Branch) -> _Branch:
        larger, smaller = sorted(children, key=lambda child: -sizes[child.subsets].sum())
        return _Branch(larger.subsets + smaller.subsets, (larger, smaller))

    # A subset that this fit's tree lacks stands at a leaf of its own, and so is joined last.
    leaf_of = len(leaf_subset) + np.arange(len(sizes))
    leaf_of[leaf_subset[leaf_subset > 0] - 1] = np.flatnonzero(leaf_subset)
    populations = {}
    for number in np.unique(population).tolist():
        subsets = np.flatnonzero(population == number)
        branch = _joined(merges, {leaf_of[at]: _Branch([at]) for at in subsets.tolist()}, join)
        populations[leaf_of[subsets[sizes[subsets].argmax()]]] = branch._replace(population=number)

    rows, waiting = [], [(-1, _joined(merges, populations, join))]
    while waiting:
        parent, branch = waiting.pop()
        waiting += [(len(rows), child) for child in reversed(branch.children)]
        subset = 0 if branch.children else branch.subsets[0] + 1
        rows.append((parent, subset, branch.population, np.isin(np.arange(len(sizes)), branch.subsets)))
    return Nodes(*map(np.array, zip(*rows, strict=True)))
