"""The regression's sweep leaves the joint law of its NumPyro declaration as it is."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive

from cytobayes.inference.regression import gibbs
from cytobayes.models.regression import RegressionData, RegressionPrior, hierarchical_regression

pytestmark = [pytest.mark.slow, pytest.mark.proof]

CHAINS, SWEEPS, LIMIT = 3000, 20, 4.5
# Tighter than the defaults, so that the data and every part of the prior bear on each other.
PRIOR = RegressionPrior((-0.5, 0.1), (0.5, 0.3), 4.0, 0.6, 1.0, 0.7, 0.8)


def small_data(is_paired):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(7), [0, 1, 0, 1, 0, 1, 1], rng.normal(size=7)])
    observed = np.ones((3, 7), bool)
    observed[0, 1] = observed[2, 4:6] = False
    donor = np.array([0, 0, 1, 1, 2, 2, 2]) if is_paired else None
    noise, size = rng.uniform(0, 0.4, (3, 7)), np.array([-1.0, 0.3, 1.5])
    return RegressionData(design, np.array([1.0, 0.7, 0.5]), noise, observed, size, donor, is_paired)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "paired composition"])
def joint(request, quick_compilation):
    """Independent draws of the parameters and the values from the declaration, one for each chain."""
    data = small_data(request.param)
    draw = jax.jit(
        lambda key: Predictive(hierarchical_regression, num_samples=CHAINS, parallel=True)(key, None, data, PRIOR)
    )
    sites = {name: np.asarray(value, float) for name, value in draw(jax.random.key(0)).items()}
    tube = gibbs.Spread(*(sites[f"tube_{name}"] for name in gibbs.Spread._fields))
    donor = gibbs.Spread(*(sites[f"donor_{name}"] for name in gibbs.Spread._fields)) if request.param else tube
    donor_effects = sites.get("donor_effects", np.zeros((CHAINS, 3, 0)))
    state = gibbs.State(sites["coefficients"], donor_effects, sites.get("offsets", np.zeros((CHAINS, 7))), tube, donor)
    return data, state, sites["values"]


def statistics(state, values, data):
    """Bounded functions of every parameter, alone and together with the values."""
    residuals = values - state.coefficients @ data.design.T - state.offsets[:, None]
    parts = [state.coefficients, *state.tube]
    if data.donor is not None:
        residuals = residuals - state.donor_effects[..., data.donor]
        standard = state.donor_effects / np.exp(state.donor.log_scale)[..., None]
        parts += [state.offsets, state.donor_effects, state.donor_effects.mean(1), standard, *state.donor]
    standard = (residuals / np.sqrt(state.tube.variance(data.noise)))[:, data.observed]
    parts += [
        residuals[:, data.observed],
        standard,
        np.abs(standard).mean(1),
        state.tube.log_scale - state.tube.trend[:, :1],
    ]
    flat = np.column_stack([part.reshape(CHAINS, -1) for part in parts])
    return np.column_stack([np.arcsinh(flat), np.log1p(flat**2)])


def largest_drift(data, start, values):
    """A start from the joint law is a draw from its own posterior, so no statistic's mean may move."""
    rng, kernel, state = np.random.default_rng(1), gibbs.build_kernel(data, PRIOR), start
    for _ in range(SWEEPS):
        state, _ = kernel(rng, state, values)
    change = statistics(state, values, data) - statistics(start, values, data)
    assert (change != 0).mean(0).min() > 0.9
    return np.abs(change.mean(0) / change.std(0)).max() * np.sqrt(CHAINS)


def test_the_sweep_keeps_the_declared_law(joint):
    assert largest_drift(*joint) < LIMIT


def test_weights_that_ignore_the_heavy_tails_are_caught(joint, monkeypatch):
    right = gibbs.draw_spread

    def faulty(rng, spread, residuals, noise, observed, *others):
        spread, _ = right(rng, spread, residuals, noise, observed, *others)
        return spread, observed / spread.variance(noise)

    monkeypatch.setattr(gibbs, "draw_spread", faulty)
    assert largest_drift(*joint) > LIMIT


def test_a_scatter_with_half_a_count_too_many_is_caught(joint, monkeypatch):
    right = gibbs.draw_trend

    def faulty(rng, spread, size, prior):
        return right(rng, spread, size, prior._replace(scatter_shape=prior.scatter_shape + 0.5))

    monkeypatch.setattr(gibbs, "draw_trend", faulty)
    assert largest_drift(*joint) > LIMIT
