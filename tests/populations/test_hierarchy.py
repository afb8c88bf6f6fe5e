import numpy as np
import pytest

from cytobayes.populations.hierarchy import nodes_of
from cytobayes.populations.merge_tree import Tree
from cytobayes.populations.naming import name_nodes
from cytobayes.populations.signs import Cuts, Summary


def described(markers, medians, sizes):
    """Cuts at 2.5 in the first two markers, and a summary of subsets with these medians."""
    cut = np.where(np.arange(len(markers)) < 2, 2.5, np.nan)
    summary = Summary(sizes, medians - 0.3, medians, medians + 0.3, np.zeros(medians.shape, bool))
    return Cuts(markers, np.ones(len(markers)), cut, cut), summary


@pytest.mark.parametrize("seed", range(20))
def test_any_grouping_of_any_tree_gives_a_binary_tree_that_has_every_group(seed):
    rng = np.random.default_rng(seed)
    leaves = rng.integers(1, 30)
    order = rng.permutation(leaves)
    merges = rng.permutation(np.array([(order[at], order[rng.integers(at)]) for at in range(1, leaves)], int))
    count = rng.integers(1, leaves + 1)
    leaf_subset = rng.permutation(np.pad(np.arange(1, count + 1), (0, leaves - count)))
    population, sizes = np.unique(rng.integers(4, size=count), return_inverse=True)[1] + 1, rng.integers(9, size=count)
    nodes = nodes_of(Tree(merges.reshape(-1, 2), np.append(0, sizes)[leaf_subset]), leaf_subset, population)

    children = np.bincount(nodes.parent[1:], minlength=len(nodes.parent))
    assert nodes.parent[0] == -1
    assert (nodes.parent < np.arange(2 * count - 1)).all()
    assert children.tolist() == np.where(nodes.subset > 0, 0, 2).tolist()
    assert sorted(nodes.subset[nodes.subset > 0]) == list(range(1, count + 1))
    for number in np.unique(population):
        assert nodes.members[nodes.population == number].tolist() == [(population == number).tolist()]
    medians = rng.normal(size=(count, 2))
    names = name_nodes(nodes, list("ABCD"), *described(["CD3", "CD4"], medians, sizes))
    assert len(set(names)) == len(names)


def test_nodes_follow_the_merges_and_are_named_by_what_parts_them():
    medians = np.array([[5, 5, 0], [5, 5, 2], [5, 0, 0], [0, 0, 0]], float)
    merges, sizes = np.array([[0, 1], [2, 0], [3, 1]]), np.array([40, 10, 30, 20])
    nodes = nodes_of(Tree(merges, sizes), np.arange(1, 5), np.array([1, 1, 2, 3]))
    names = name_nodes(nodes, ["helper", "killer", "B"], *described(["CD3", "CD4", "CD69"], medians, sizes))
    assert nodes.parent.tolist() == [-1, 0, 1, 2, 2, 1, 0]
    assert names == ["all events", "CD3+", "helper", "helper; CD69 low", "helper; CD69 high", "killer", "B"]
