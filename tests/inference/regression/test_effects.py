"""Working values of counts, effects within a composition, and the rule for discoveries."""

import numpy as np
import pytest
from scipy import stats

from cytobayes.inference.regression.counts import working_values
from cytobayes.inference.regression.effects import Effect, against_unchanged, q_values

DESIGN, SD = np.column_stack([np.ones(400), np.repeat([0, 1], 200)]), np.array([10.0, 3.0])


def normal_effect(mean, sd):
    mean, sd = np.broadcast_arrays(np.tile(mean, (2000, 1)), sd)
    return Effect(np.random.default_rng(0).normal(mean, sd), mean, sd**2)


@pytest.mark.parametrize("is_binomial", [False, True])
def test_large_counts_become_their_logs(is_binomial):
    counts, totals = np.random.default_rng(0).integers(2000, 6000, (1, 400)), np.full((1, 400), 10_000)
    values, noise = working_values(counts, totals, DESIGN, SD, is_binomial)
    others = totals - counts if is_binomial else totals
    np.testing.assert_allclose(values, np.log(counts / others), atol=1e-3)
    np.testing.assert_allclose(noise, 1 / counts + is_binomial / others, rtol=0.02)


def test_tubes_with_more_events_do_not_seem_to_differ_in_a_population_that_is_mostly_absent():
    totals = np.tile(np.repeat([1000, 8000], 200), (20, 1))
    counts = np.random.default_rng(0).poisson(2e-4 * totals)
    values, noise = working_values(counts, totals, DESIGN, SD, False)
    small, large = (np.average(values[:, half], weights=1 / noise[:, half]) for half in (slice(200), slice(200, None)))
    assert [small, large] == pytest.approx([np.log(2e-4)] * 2, abs=0.1)
    assert np.diff(np.log((counts + 0.5) / totals).reshape(20, 2, 200).mean((0, 2))) < -0.9


def test_a_share_that_no_tube_has_does_not_disturb_the_others():
    counts, totals = np.repeat([[0], [500]], 400, 1), np.repeat([[0], [1000]], 400, 1)
    values, noise = working_values(counts, totals, DESIGN, SD, True)
    assert np.isfinite([values, noise]).all()
    np.testing.assert_allclose(values[1], 0, atol=1e-6)


def test_the_shift_that_most_populations_share_is_taken_away():
    truth = np.array([0, 0, 0, 0, 0, 0, 1, 1.5, 2, 0.8])
    relative, unchanged = against_unchanged(np.random.default_rng(0), normal_effect(truth - 0.7, 0.1))
    np.testing.assert_allclose(np.median(relative.draws, 0), truth, atol=0.03)
    np.testing.assert_array_equal(unchanged > 0.5, truth == 0)
    # The reference is uncertain too.
    assert relative.draws[:, -2].std() == pytest.approx(0.1 * np.sqrt(1 + 1 / 6), rel=0.1)


def test_tail_probabilities_reach_beyond_the_draws():
    np.testing.assert_allclose(normal_effect([0.0, -1.96, 6], 1.0).tail_probability(), 2 * stats.norm.sf([0, 1.96, 6]))


def test_the_second_stage_adds_discoveries_only_to_some():
    none = np.array([0.02, 0.5, 0.03, 0.9, np.nan])
    np.testing.assert_allclose(q_values(none), [*stats.false_discovery_control(none[:4]), np.nan])
    some = np.array([1e-4, 1e-4, 1e-4, 0.045, 0.6, 0.9])
    assert stats.false_discovery_control(some)[3] > 0.05
    assert (q_values(some) <= 0.05).tolist() == [True] * 4 + [False] * 2
