"""Special functions that stay accurate in float32, where the textbook forms cancel or are slow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

LOG_TWO_PI = math.log(2 * math.pi)
_STIRLING_FROM = 8.0


@jax.jit
def stirling_remainder(x: ArrayLike) -> Array:
    """log Γ(x) less Stirling's formula, (x − ½) log x − x + ½ log 2π."""
    x = jnp.asarray(x, float)
    large = 1 / jnp.where(x < _STIRLING_FROM, _STIRLING_FROM, x)
    series = 0.0
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * large**2 + coefficient
    small = jnp.where(x < _STIRLING_FROM, x, 1.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_TWO_PI / 2
    return jnp.where(x < _STIRLING_FROM, direct, series * large)


@jax.jit
def log_gamma_excess(x: ArrayLike, step: ArrayLike) -> Array:
    """log Γ(x + step) − log Γ(x) − step · log x, which tends to 0 as x grows."""
    x, step = jnp.asarray(x, float), jnp.asarray(step, float)
    return (x + step - 0.5) * jnp.log1p(step / x) - step + stirling_remainder(x + step) - stirling_remainder(x)


def log_rising(x: ArrayLike, step: ArrayLike) -> Array:
    """The log of the rising factorial, without the cancellation of a difference of log Gammas.

    Args:
        x: Positive values.
        step: Values of zero or more, which broadcast with `x`.

    Returns:
        log Γ(x + step) − log Γ(x), elementwise.
    """
    return log_gamma_excess(x, step) + step * jnp.log(x)


def student_log_normalizer(dof: ArrayLike, dimension: int) -> Array:
    """The log density at the centre of a standard multivariate t.

    Args:
        dof: The degrees of freedom, ν, of any shape.
        dimension: d.

    Returns:
        log Γ((ν + d)/2) − log Γ(ν/2) − (d/2) log(νπ), in the shape of `dof`.
    """
    return log_gamma_excess(jnp.asarray(dof) / 2, dimension / 2) - dimension / 2 * LOG_TWO_PI


def _log_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth at zero."""
    tiny = x < 1e-3
    safe = jnp.where(tiny, 1.0, x)
    near = jnp.where(tiny, x, 0.0)
    return jnp.where(tiny, 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5))), jnp.log1p(safe) / safe)


def _stretch(x: Array) -> Array:
    """√(x / (1 − exp(−x))): how far the law of the deviate is from a normal one."""
    tiny = x < 1e-2
    safe = jnp.where(tiny, 1.0, x)
    return jnp.sqrt(jnp.where(tiny, 1 + x * (1 / 2 + x * (1 / 12 - x * x / 720)), safe / -jnp.expm1(-safe)))


def student_deviate(t: Array, dof: Array) -> Array:
    """Map a t variate to v = ±√(ν log(1 + t²/ν)), whose law is nearly normal for every ν."""
    return t * jnp.sqrt(_log_ratio(t * t / dof))


def deviate_log_density(deviate: Array, dof: Array) -> Array:
    """The log density of `student_deviate` at these values, for ν = `dof`, elementwise."""
    return student_log_normalizer(dof, 1) - deviate**2 / 2 + jnp.log(_stretch(deviate**2 / dof))


@jax.jit
def deviate_log_tail(deviate: Array, dof: Array) -> Array:
    """log P(V > deviate) for a deviate of zero or more.

    With exp(−v²/2) taken out, the integrand is smooth and falls from about 1 whatever v and ν
    are. So one fixed Gauss-Legendre rule has the same relative error everywhere, and its
    derivative is as good as its value.
    """
    double = jnp.result_type(deviate, dof) == jnp.float64
    nodes, weights = np.polynomial.legendre.leggauss(32 if double else 12)
    decay = 2 * (36.0 if double else 17.0)
    start, dof = deviate[..., None], jnp.asarray(dof)
    half_span = decay / 2 / (start + jnp.sqrt(start**2 + decay))
    offset = half_span * (nodes + 1)
    integrand = jnp.exp(-offset * (start + offset / 2)) * _stretch((start + offset) ** 2 / dof[..., None])
    integral = (half_span * weights * integrand).sum(-1)
    return student_log_normalizer(dof, 1) - deviate**2 / 2 + jnp.log(integral)


@jax.jit
def student_log_cdf(t: ArrayLike, dof: ArrayLike) -> Array:
    """The log CDF of Student's t: accurate in both tails, and differentiable in t and ν.

    Args:
        t: Where to evaluate it.
        dof: The degrees of freedom, ν ≥ 1, which broadcast with `t`.

    Returns:
        log P(T ≤ t), elementwise.
    """
    t, dof = jnp.asarray(t, float), jnp.asarray(dof, float)
    deviate = student_deviate(t, dof)
    lower = t < 0
    log_tail = deviate_log_tail(jnp.where(lower, -deviate, deviate), dof)
    return jnp.where(lower, log_tail, jnp.log1p(-jnp.exp(log_tail)))
