import numpy as np

from cytobayes.populations.merge_tree import grow_tree

# Three groups: one of two large components and a stray, then a near one, and a far one. The last slot is empty.
POSITIONS = np.array([0, 2, -5, 9, 30.0])
EVENTS = np.array([500, 400, 3, 300, 20, 0])
TREE = grow_tree(
    EVENTS, POSITIONS[:, None], np.array([0, 0, 0, 1, 2]), np.zeros(5), -np.abs(POSITIONS[:, None] - POSITIONS)
)


def test_the_given_groups_are_a_cut():
    assert TREE.cut(3).tolist() == [1, 1, 1, 2, 3, 0]


def test_a_coarser_cut_crosses_the_shallowest_valley():
    assert TREE.cut(2).tolist() == [1, 1, 1, 1, 2, 0]


def test_a_finer_cut_makes_the_large_split_and_not_the_stray():
    assert TREE.cut(4).tolist() == [1, 2, 1, 3, 4, 0]
    assert TREE.cut(99).max() == TREE.most_populations == 5
