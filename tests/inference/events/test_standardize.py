import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cytobayes.inference.events.standardize import fit_scaling

NORMAL = np.random.default_rng(0).normal(size=(20_000, 1))


def prepared(events):
    return fit_scaling(events).apply(events, np.random.default_rng(1), np.float32)[:, 0]


@pytest.mark.parametrize(
    "events",
    [np.maximum(NORMAL, 0.25), np.minimum(NORMAL, 1.645), np.clip(np.round(1.2 * NORMAL + 3.5), 0, 7)],
    ids=["60% on the floor", "5% saturated", "integers from 0 to 7"],
)
def test_piles_and_rounding_become_a_smooth_cloud(events):
    values = prepared(events)
    assert len(np.unique(values)) > 0.99 * len(values)
    assert stats.kstest(stats.zscore(values), "norm").statistic < 0.02


def test_continuous_values_are_only_standardised_and_wild_ones_do_not_set_the_scale():
    events = np.vstack([NORMAL, [[5e3], [-1e30]]])
    np.testing.assert_allclose(prepared(events)[:-2], NORMAL[:, 0], rtol=0.03, atol=0.03)
    assert np.isfinite(prepared(events) ** 2).all()


def test_a_stray_does_not_hide_a_pile():
    assert (
        stats.kstest(stats.zscore(prepared(np.vstack([np.maximum(NORMAL, 0.25), [[0.24]]]))), "norm").statistic < 0.02
    )


@pytest.mark.parametrize("kind", ["uneven steps", "spike inside"])
def test_no_spike_is_left(kind):
    counts = np.random.default_rng(0).poisson(np.where(NORMAL > 0.5, 150, 2))
    values = prepared(
        np.arcsinh(counts / 5) if kind == "uneven steps" else np.where(np.abs(NORMAL[::-1]) < 0.4, 0, NORMAL)
    )
    assert np.histogram(values, np.arange(-4, 4, 0.02))[0].max() < 0.06 * len(values)


def test_one_wild_value_does_not_set_the_scale_of_a_small_sample():
    assert fit_scaling(np.vstack([NORMAL[:150], [[5000]]])).spread[0] == pytest.approx(1, abs=0.15)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e5, 1e5), st.floats(1e-2, 1e5))
def test_units_do_not_matter(offset, factor):
    events = np.maximum(NORMAL[:500], -1)
    np.testing.assert_allclose(prepared(offset + factor * events), prepared(events), atol=1e-4)
