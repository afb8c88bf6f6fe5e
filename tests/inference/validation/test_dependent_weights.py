"""Weights that depend on covariates: the declaration, and the proof of the sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from proving import FEW, Geweke
from scipy import special

from cytobayes.inference import DependentWeights, LogisticSticks, calibrate, check_part
from cytobayes.inference.validation.geweke import part_statistics
from cytobayes.inference.validation.interface import validate
from cytobayes.inference.validation.joints import part_joint
from cytobayes.inference.weights import dependent, weights_kernel_for
from cytobayes.inference.weights.logistic_sticks import _binomial_gain
from cytobayes.models import Gaussian, Priors

pytestmark = pytest.mark.usefixtures("quick_compilation")

COVARIATES = np.array([[0.0], [0.0], [1.0], [1.0]])
PRIOR = Priors(concentration_shape=4, concentration_rate=3, fixed_scale=True, covariance_dof=4)
PRIOR = PRIOR.resolve(np.zeros(1), np.ones(1), 100)._replace(covariates=COVARIATES)
# Samples of more events than `check_part` has, so that the counts bear on the sticks.
STUDY = Geweke(
    PRIOR,
    lambda prior: part_joint(prior, Gaussian(), LogisticSticks(), 4, np.repeat(np.arange(4), 10)),
    chains=5000,
    must_move=("own weight", "first stick", "concentration", "variance"),
    statistics=part_statistics,
)


def step_of(part):
    """The step of the weights alone, given the labels."""
    kernel = weights_kernel_for(part, len(COVARIATES))
    return lambda key, state, prior, _: (
        state._replace(weights=kernel.update(key, prior, state.weights, state.counts)),
        (),
    )


class DoubledCounts(LogisticSticks):
    def draw_logits(self, logits, center, variance, stopped, passed):
        return super().draw_logits(logits, center, variance, 2 * stopped, passed)


class AnyOrder(LogisticSticks):
    def log_density_at(self, hyperparameters, covariates, last):
        return jnp.zeros(())


@pytest.mark.proof
def test_logistic_sticks_pass_every_check():
    report = check_part(LogisticSticks, chains=5000)
    assert report.passed, report
    moved = {finding.quantity for finding in report.findings if finding.value}
    assert {"clusters", "first stick", "logits", "weights against expected"} <= moved
    assert "no such move with covariates" in report.notes[0]


@pytest.mark.proof
def test_the_step_is_right_and_a_wrong_one_of_the_logits_drifts():
    with jax.enable_x64(True):
        assert not STUDY.drifted(step_of(LogisticSticks()))
        assert "own weight" in STUDY.drifted(step_of(DoubledCounts()), FEW)


@pytest.mark.proof
def test_a_wrong_density_of_the_order_drifts():
    with jax.enable_x64(True):
        assert "first stick" in STUDY.drifted(step_of(AnyOrder()))


@pytest.mark.slow
def test_logistic_sticks_are_calibrated():
    assert (report := calibrate(LogisticSticks, replicates=200)).passed, report


@pytest.mark.slow
def test_intervals_of_an_effect_hold_the_truth_as_often_as_they_claim():
    """The weights alone, on the counts of 100 studies with the design of the experiment `covariate-effect`."""
    rng, is_treated = np.random.default_rng(0), np.repeat([0.0, 1.0], 6)
    means = np.log([0.55, 0.25, 0.15, 0.05]) + np.outer(is_treated, [0, 0, 0.7, -0.7])
    weights = special.softmax(means + rng.normal(0, 0.3, (30_000, *means.shape)), -1)
    truth = np.log2(weights[:, 6:].mean((0, 1)) / weights[:, :6].mean((0, 1)))
    counts = np.pad(rng.multinomial(500, weights[:100]), ((0, 0), (0, 0), (0, 2)))
    prior = Priors().resolve(np.zeros(1), np.ones(1), 6000)._replace(covariates=is_treated[:, None])
    kernel = weights_kernel_for(LogisticSticks(), len(is_treated))

    def effects(key, counts):
        def step(state, key):
            state = kernel.update(key, prior, state, counts)
            return state, jnp.log2(state.expected_weights[-1, :4] / state.expected_weights[0, :4])

        return jax.lax.scan(step, kernel.init(prior, -jnp.arange(6.0)), jax.random.split(key, 300))[1][50:]

    drawn = jax.jit(jax.vmap(effects))(jax.random.split(jax.random.key(0), len(counts)), counts)
    low, median, high = np.quantile(drawn, [0.025, 0.5, 0.975], 1)
    is_covered = (low < truth) & (truth < high)
    assert 0.92 < is_covered.mean() < 0.99
    np.testing.assert_allclose(median.mean(0), truth, atol=0.1)


def test_the_expected_weights_are_the_mean_over_samples_with_those_covariates():
    fixed = {"coefficients": np.array([[0.2, -0.5], [-0.3, 0.4]]), "variance": np.array([0.5, 2.0])}

    @jax.jit
    def declared(key):
        covariates = np.repeat([[0.0], [1.0]], 20_000, 0)
        return dependent.declare(LogisticSticks(), {"concentration": 2.0}, 3, covariates, key=key, values=fixed)[:2]

    log_weights, expected = jax.device_get(declared(jax.random.key(0)))
    np.testing.assert_allclose(np.exp(log_weights).reshape(2, -1, 3).mean(1), expected[[0, -1]], atol=0.005)
    first = special.logit(np.exp(log_weights[:, 0])).reshape(2, -1)
    np.testing.assert_allclose(first.mean(1), 3 * 0.2 + np.array([0, 2 * -0.5]), atol=0.02)


def test_the_likelihood_of_a_step_stays_accurate_in_float32_at_millions_of_events():
    stopped, passed = np.array([[3e6, 5e6, 0, 7], [2e6, 0, 5e6, 3]])
    old, new = np.array([[0.405, 15, -16, 0], [0.406, 15.5, -14, 30]], np.float32)
    exact = [stopped * special.log_expit(at) + passed * special.log_expit(-at) for at in np.array([old, new], float)]
    np.testing.assert_allclose(jax.jit(_binomial_gain)(old, new, stopped, passed), exact[1] - exact[0], atol=1e-3)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (DependentWeights, {}, "no method sample_log_weights_at"),
        (DependentWeights, {"sample_log_weights_at": lambda _, given, size, x: jnp.zeros(size)}, r"shape \(4, K\)"),
        (LogisticSticks, {"draw_sites": DependentWeights.draw_sites}, "no method draw_sites"),
        (LogisticSticks, {"draw_sites": lambda *given: given[4]}, "draws the site 'log_weights'"),
        (LogisticSticks, {"log_density_at": lambda self, last: 0}, r"takes \(self, hyperparameters, covariates, last"),
    ],
)
def test_broken_dependent_weights_are_named(base, members, message):
    with pytest.raises(ValueError, match=message):
        validate(type("Mine", (base,), members)(), PRIOR)
