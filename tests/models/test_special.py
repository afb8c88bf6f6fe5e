import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from cytobayes.models import JeffreysDof, student_log_cdf
from cytobayes.models.special import log_rising

mpmath.mp.dps = 40
T = np.array([-1e4, -300, -30, -8, -3, -1, -0.1, 0, 1e-3, 0.5, 2, 6, 40])
DOF = np.array([1, 1.5, 3, 7.3, 30, 500, 1e5])


def exact_log_cdf(t, dof):
    """By quadrature of the density relative to its value at t, which cannot underflow."""
    t, dof = mpmath.mpf(t), mpmath.mpf(dof)
    edge = abs(t)

    def log_density(x):
        constant = mpmath.loggamma((dof + 1) / 2) - mpmath.loggamma(dof / 2) - mpmath.log(dof * mpmath.pi) / 2
        return constant - (dof + 1) / 2 * mpmath.log1p(x * x / dof)

    width = (dof + edge**2) / ((dof + 1) * (edge + 1))
    points = [edge, edge + width, edge + 10 * width, mpmath.inf]
    at_edge = log_density(edge)
    log_tail = at_edge + mpmath.log(mpmath.quad(lambda x: mpmath.exp(log_density(x) - at_edge), points))
    return log_tail if t < 0 else mpmath.log1p(-mpmath.exp(log_tail))


@pytest.fixture(scope="module")
def exact_table():
    with mpmath.workdps(25):
        return np.array([[float(exact_log_cdf(t, dof)) for dof in DOF] for t in T])


@pytest.mark.parametrize(("double", "tolerance"), [(False, 2e-5), (True, 1e-9)])
def test_log_cdf_is_accurate_in_both_tails(exact_table, double, tolerance):
    with jax.enable_x64(double):
        np.testing.assert_allclose(student_log_cdf(T[:, None], DOF), exact_table, rtol=tolerance, atol=1e-30)


@pytest.mark.parametrize("t", [-50.0, -2.0, 0.0, 1.5])
@pytest.mark.parametrize("dof", [1.2, 8.0, 16.0, 200.0])
def test_log_cdf_has_true_gradients(t, dof):
    with jax.enable_x64():
        by_t, by_dof = jax.grad(student_log_cdf, (0, 1))(t, dof)
    step = 1e-5 * dof
    difference = (stats.t.logcdf(t, dof + step) - stats.t.logcdf(t, dof - step)) / (2 * step)
    assert float(by_t) == pytest.approx(np.exp(stats.t.logpdf(t, dof) - stats.t.logcdf(t, dof)), rel=1e-6)
    assert float(by_dof) == pytest.approx(difference, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize(("x", "step"), [(0.01, 3), (1, 0), (7.9, 0.5), (1e7, 2.5), (2, 1e6)])
def test_log_rising_does_not_cancel(x, step):
    assert float(log_rising(x, step)) == pytest.approx(float(mpmath.log(mpmath.rf(x, step))), rel=1e-5, abs=1e-5)


def printed_jeffreys(dof):
    dof = mpmath.mpf(dof)
    bracket = mpmath.psi(1, dof / 2) - mpmath.psi(1, (dof + 1) / 2) - 2 * (dof + 3) / (dof * (dof + 1) ** 2)
    return float(mpmath.sqrt(dof / (dof + 3) * bracket))


def test_jeffreys_matches_its_formula_in_float32_where_that_cancels():
    dof = np.array([1.001, 2, 10, 29, 31, 300, 1e4, 1e6])
    total = integrate.quad(lambda inverse: printed_jeffreys(1 / inverse) / inverse**2, 0, 1)[0]
    expected = np.log([printed_jeffreys(value) / total for value in dof])
    np.testing.assert_allclose(JeffreysDof().log_prob(jnp.asarray(dof)), expected, atol=1e-5)


def test_jeffreys_draws_follow_its_density():
    inverse = np.linspace(1e-6, 1 - 1e-6, 4000)
    density = np.exp(JeffreysDof().log_prob(1 / inverse)) / inverse**2
    cdf = integrate.cumulative_trapezoid(density, inverse, initial=0)
    draws = JeffreysDof().sample(jax.random.key(0), (100_000,))
    assert stats.kstest(1 / np.asarray(draws), lambda x: np.interp(x, inverse, cdf)).pvalue > 1e-3
