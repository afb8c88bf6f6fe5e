import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from cytobayes.models import MultivariateSkewNormal, MultivariateSkewT

LOC, SKEW, TRIL = np.array([0.5, -1.0]), np.array([2.0, -0.7]), np.array([[0.6, 0.0], [0.3, 0.8]])


def make(dof, loc=LOC, skew=SKEW, tril=TRIL):
    return MultivariateSkewNormal(loc, skew, tril) if dof is None else MultivariateSkewT(dof, loc, skew, tril)


def printed_log_density(points, dof):
    """Equations 6 and 11 of Hejblum et al."""
    omega = TRIL @ TRIL.T + np.outer(SKEW, SKEW)
    direction = np.linalg.solve(omega, SKEW)
    slant = (points - LOC) @ direction / np.sqrt(1 - SKEW @ direction)
    if dof is None:
        return np.log(2) + stats.multivariate_normal(LOC, omega).logpdf(points) + stats.norm.logcdf(slant)
    distance = np.einsum("ni,ij,nj->n", points - LOC, np.linalg.inv(omega), points - LOC)
    cdf = stats.t.logcdf(slant * np.sqrt((dof + 2) / (dof + distance)), dof + 2)
    return np.log(2) + stats.multivariate_t(LOC, omega, dof).logpdf(points) + cdf


@pytest.mark.parametrize("dof", [None, 1.1, 5.0, 200.0])
def test_log_prob_matches_the_paper_far_into_the_tails(dof):
    points = np.random.default_rng(0).normal(size=(200, 2)) * np.geomspace(0.1, 1000, 200)[:, None]
    np.testing.assert_allclose(make(dof).log_prob(points), printed_log_density(points, dof), rtol=3e-5)


@pytest.mark.parametrize("dof", [None, 9.0])
def test_draws_follow_the_density_and_the_moments(dof):
    law = make(dof)
    draws = np.asarray(law.sample(jax.random.key(1), (200_000,)))
    edges = np.linspace(-6, 8, 281)
    middles = (edges[1:] + edges[:-1]) / 2
    fine = np.exp(law.log_prob(np.stack(np.meshgrid(middles, middles, indexing="ij"), -1))) * 0.05**2
    expected = fine.reshape(14, 20, 14, 20).sum((1, 3)) * len(draws)
    seen = np.histogram2d(*draws.T, bins=edges[::20])[0]
    used = expected > 20
    assert stats.chi2.sf(((seen - expected)[used] ** 2 / expected[used]).sum(), used.sum()) > 1e-3
    np.testing.assert_allclose(draws.mean(0), law.mean, atol=0.015)
    np.testing.assert_allclose(draws.var(0), law.variance, rtol=0.03)


@pytest.mark.parametrize("dof", [None, 4.0])
@pytest.mark.parametrize("skew", [SKEW, 0 * SKEW])
def test_every_parameter_has_a_true_gradient(dof, skew):
    points = np.array([[0.0, 0.0], [-30.0, 12.0], [9.0, -2.0]])

    @jax.jit
    def total(dof, loc, skew, tril):
        return make(dof, loc, skew, jnp.tril(tril)).log_prob(points).sum()

    with jax.enable_x64():
        check_grads(total, (dof, LOC, skew, TRIL), order=1, modes=["rev"], eps=1e-6, rtol=1e-5)


def test_parameters_broadcast_and_the_law_passes_through_jit():
    law = MultivariateSkewT(jnp.array([3.0, 4.0, 5.0]), LOC, jnp.zeros((4, 1, 2)), TRIL)
    draws = law.sample(jax.random.key(0), (5,))
    assert (law.batch_shape, draws.shape) == ((4, 3), (5, 4, 3, 2))
    np.testing.assert_allclose(jax.jit(lambda law: law.log_prob(draws))(law), law.log_prob(draws), rtol=1e-4)


def test_a_negative_dof_is_refused():
    with pytest.raises(ValueError, match="df"):
        MultivariateSkewT(-1.0, LOC, SKEW, TRIL, validate_args=True)
