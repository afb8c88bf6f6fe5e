import jax
import numpy as np
import pytest

from cytobayes.inference.families import GaussianKernel
from cytobayes.models.families import Components
from cytobayes.populations.mode_merging import join_over_saddles, revise_known, survey


def groups(positions, sizes, spreads=(1, 1, 1)):
    components = Components(np.array([[x, 0.0] for x in positions]), np.array(spreads)[:, None, None] * np.eye(2))
    weights = np.divide(sizes, sum(sizes))
    draws = jax.tree.map(lambda array: array[None], components)
    heights = survey(GaussianKernel(), components, draws, np.log(weights)[None, None])
    return join_over_saddles(*heights, np.array(sizes)).tolist()


@pytest.mark.parametrize(
    ("positions", "sizes", "spreads", "together"),
    [
        ((0, 1.5, 9), (5000, 5000, 5000), (1, 1, 1), [True, False]),
        ((0, 2.5, 5), (5000, 5000, 5000), (1, 1, 1), [True, True]),
        ((0, 4.5, 20), (5000, 5000, 5000), (1, 1, 1), [False, False]),
        ((0, 4.2, 20), (50_000, 2500, 5000), (1, 1, 1), [False, False]),
        ((0, 2.5, 20), (50_000, 2500, 5000), (1, 1, 1), [True, False]),
        ((0, 7, 20), (100_000, 10, 5000), (1, 0.5, 1), [False, False]),
        ((0, 12, 40), (100_000, 2, 5000), (1, 1, 1), [True, False]),
        ((0, 5, 10), (5000, 100, 5000), (1, 8, 1), None),
    ],
    ids=[
        "one peak",
        "a ridge",
        "equal peaks",
        "a low peak on a flank",
        "a shoulder",
        "rare on a tail",
        "two stray events",
        "broad background",
    ],
)
def test_only_a_real_valley_separates(positions, sizes, spreads, together):
    first, second, third = groups(positions, sizes, spreads)
    if together is None:
        assert first != third
        assert second in (first, third)
    else:
        assert [first == second, second == third] == together


@pytest.mark.parametrize("position", [-1, 0.5, 1.5, 3])
def test_a_broad_stray_component_bridges_no_valley(position):
    first, _, third = groups((0, position, 8), (2000, 3, 5000), (1, 20, 1))
    assert first != third


@pytest.mark.parametrize(
    ("log_pass", "sizes", "known", "revised"),
    [
        (-5.0, [900, 5000], [3, 3], [0, 3]),
        (-5.0, [5000, 5000], [1, 2], [1, 2]),
        (-0.01, [2000, 5000], [1, 2], [2, 2]),
        (-0.01, [40, 5000], [1, 2], [1, 2]),
        (-0.01, [2000, 5000], [1, 0], [1, 0]),
    ],
    ids=["parted by a valley", "still apart", "joined on one peak", "too few to judge", "beside an unknown one"],
)
def test_a_sample_overrules_earlier_populations_only_with_evidence(log_pass, sizes, known, revised):
    passes = np.array([[0, log_pass], [log_pass, 0]])
    assert revise_known(np.zeros(2), passes, np.array(sizes), np.array(known)).tolist() == revised
