import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from cytobayes.inference.numerics import keys, random
from cytobayes.inference.numerics.normal_cdf import split_normal_cdf, student_to_normal
from cytobayes.models.special import student_deviate

SIZE = 100_000
KEY = jax.random.key(7)


def assert_uniform(quantiles):
    assert stats.kstest(np.asarray(quantiles, float), "uniform").pvalue > 1e-3


def test_the_unrolled_generator_is_threefry():
    counter = jnp.arange(100, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(KEY), jnp.concatenate([0 * counter, counter]))
    np.testing.assert_array_equal(jnp.concatenate(keys.threefry(KEY, counter)), expected)
    assert_uniform(random.uniform(KEY, (SIZE,)))
    np.testing.assert_array_equal(random.uniform(KEY, (2, 1000)), random.stored_uniform(KEY, (2, 1000)))


@pytest.mark.parametrize("key", [KEY, jax.random.key(2**31 - 5, impl="rbg"), jax.random.PRNGKey(3)])
def test_keys_and_bits_are_those_of_jax(key):
    def derived(split, fold_in, bits):
        return [jax.random.key_data(split(key, 5)), jax.random.key_data(fold_in(key, 70_000)), bits(key, (3, 4))]

    ours, theirs = (keys.split_key, keys.fold_in, keys.bits), (jax.random.split, jax.random.fold_in, jax.random.bits)
    jax.tree.map(np.testing.assert_array_equal, derived(*ours), derived(*theirs))


def test_normal():
    assert_uniform(stats.norm.cdf(random.normal(KEY, (SIZE,))))


@pytest.mark.parametrize("shape", [1.0, 2.5, 40.0, 5e5])
def test_gamma(shape):
    assert_uniform(stats.gamma(shape).cdf(random.gamma(KEY, jnp.full(SIZE, shape))))


def test_gamma_of_a_broken_shape_ends_with_nan():
    assert np.isnan(random.gamma(KEY, jnp.array([jnp.nan, jnp.inf, 0.0]))).all()


def test_log_gamma_of_small_shapes():
    assert_uniform(stats.loggamma(0.3).cdf(random.log_gamma(KEY, jnp.full(SIZE, 0.3))))
    assert_uniform(np.exp(1e-30 * random.log_gamma(KEY, jnp.full(SIZE, 1e-30))))


@pytest.mark.parametrize("mean", [20.0, 1.0, 0.0, -3.0, -7.9, -8.1, -40.0, -1000.0])
def test_positive_normal_inverts_its_cdf_in_the_far_tail(mean):
    uniforms = jnp.linspace(1e-4, 1 - 1e-4, 500)
    draws = np.asarray(random.positive_normal(uniforms, jnp.full(500, mean)), float)
    np.testing.assert_allclose(np.exp(special.log_ndtr(mean - draws) - special.log_ndtr(mean)), uniforms, atol=1e-4)


@pytest.mark.parametrize("dof", [2.0, 6.0, 300.0])
@pytest.mark.parametrize("lower", [-5.0, 0.0, 1.0, 30.0])
def test_truncated_deviate_is_the_size_of_a_cut_t_variate(dof, lower):
    uniforms = np.linspace(1e-3, 1 - 1e-3, 500)
    expected = stats.t.isf(uniforms * stats.t.sf(lower, dof), dof)
    dofs = jnp.full(500, dof)
    found = random.truncated_deviate(uniforms, student_deviate(jnp.full(500, lower), dofs), dofs)
    np.testing.assert_allclose(found, np.sqrt(dof * np.log1p(expected**2 / dof)), atol=1e-4)


def test_the_split_normal_cdf_never_underflows():
    x = jnp.concatenate([-jnp.geomspace(1e4, 1e-3, 300), jnp.linspace(0, 9, 100)])
    exponent, factor = split_normal_cdf(x)
    np.testing.assert_allclose(exponent + jnp.log(factor), special.log_ndtr(np.asarray(x, float)), rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("dof", [2.0, 5.0, 50.0])
def test_the_approximate_t_cdf_is_close(dof):
    t = np.linspace(-8, 8, 100)
    normal = student_to_normal(jnp.asarray(t / np.sqrt(dof)), dof)
    np.testing.assert_allclose(special.ndtr(normal), stats.t.cdf(t, dof), rtol=0.03, atol=1e-6)
    np.testing.assert_allclose(special.ndtr(normal), stats.t.cdf(t, dof), atol=5e-4)
