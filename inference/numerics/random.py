"""Fast, exact random variates for the pass over events. Those of `jax.random` cost more than the rest of a sweep."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from ...models.special import deviate_log_density, deviate_log_tail
from . import keys
from .normal_cdf import log1p, mills_factor

_UNROLL_FROM = 1024


@functools.partial(jax.jit, static_argnums=1)
def stored_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms of this shape, strictly between 0 and 1, so that their logarithms and normal quantiles are finite."""
    if jnp.result_type(float) == jnp.float64:
        return jax.random.uniform(key, shape, minval=2.0**-53)
    return _from_bits(keys.bits(key, shape))


@functools.partial(jax.jit, static_argnums=1)
def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """The same numbers, but many of them fuse with what uses them. Fused into an `argmax`, they never compile."""
    size = math.prod(shape)
    if jnp.result_type(float) == jnp.float64 or size < _UNROLL_FROM:
        return stored_uniform(key, shape)
    return _from_bits(jnp.bitwise_xor(*keys.threefry(key, jnp.arange(size, dtype=jnp.uint32))).reshape(shape))


def uniform_pair(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of uniforms of this shape, from the two words that one call of Threefry gives."""
    if jnp.result_type(float) == jnp.float64 or math.prod(shape) < _UNROLL_FROM:
        first, second = uniform(key, (2, *shape))
        return first, second
    first, second = keys.threefry(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    return _from_bits(first), _from_bits(second)


def _from_bits(bits: Array) -> Array:
    """Uniforms strictly between 0 and 1, from the top 23 of 32 random bits."""
    return ((bits >> 9).astype(jnp.int32) + 0.5) * 2.0**-23


def normal_from(uniforms: Array) -> Array:
    """Standard normals from uniforms, elementwise, by inversion."""
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normals of this shape."""
    return normal_from(stored_uniform(key, shape))


@jax.jit
def gamma(key: Array, shape: Array) -> Array:
    """Draw from Ga(shape, 1), by Marsaglia and Tsang's rejection method.

    Args:
        key: A random key.
        shape: An array of shape parameters, each 1 or more.

    Returns:
        One draw for each, or NaN where the parameter is not finite.
    """
    offset = shape - 1 / 3
    slope = lax.rsqrt(9 * offset)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, value = carry
        first, second = uniform_pair(keys.fold_in(key, round_), shape.shape)
        deviate = normal_from(first)
        step = slope * deviate
        # In terms of the step, the bound does not cancel for a large shape.
        log_bound = deviate**2 / 2 + offset * (3 * (log1p(step) - step) - step**2 * (3 + step))
        accepted = (value == 0) & (step > -1) & (jnp.log(second) < log_bound)
        return round_ + 1, jnp.where(accepted, offset * (1 + step) ** 3, value)

    # A shape that is not finite would be rejected for ever.
    pending = jnp.where(jnp.isfinite(slope) & (slope > 0), 0.0, jnp.nan).astype(offset.dtype)
    return lax.while_loop(lambda carry: (carry[1] == 0).any(), attempt, (jnp.int32(0), pending))[1]


@jax.jit
def log_gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw the logarithm of Ga(shape, 1), which does not underflow however small the shape parameter is.

    Args:
        key: A random key.
        shape: An array of positive shape parameters.

    Returns:
        One draw for each.
    """
    shape = jnp.asarray(shape, float)
    gamma_key, boost_key = keys.split_key(key)
    return jnp.log(gamma(gamma_key, shape + 1)) + jnp.log(uniform(boost_key, shape.shape)) / shape


def positive_normal(uniforms: Array, mean: Array) -> Array:
    """Draw from N(mean, 1) truncated to positive values, by inversion.

    Args:
        uniforms: One uniform for each draw.
        mean: The means before truncation, in the same shape.

    Returns:
        The draws, in that shape.
    """
    far_from = 8.0 if mean.dtype == jnp.float32 else 30.0
    near = jnp.maximum(mean, -far_from)
    tail = jnp.exp(-near * near / 2) * mills_factor(jnp.abs(near))
    by_quantile = near - ndtri(uniforms * jnp.where(near < 0, tail, 1 - tail))
    # Far out the mass underflows. Solve hazard · x + x²/2 = −log u, with the hazard of the normal.
    limit = jnp.maximum(-mean, far_from)
    inverse_square = 1 / limit**2
    hazard = limit * (1 + inverse_square * (1 - 2 * inverse_square))
    energy = -2 * jnp.log(uniforms)
    by_hazard = energy / (hazard + jnp.sqrt(hazard**2 + (1 - inverse_square) * energy))
    return jnp.maximum(jnp.where(mean < -far_from, by_hazard, by_quantile), 0)


@jax.jit
def truncated_deviate(uniforms: Array, lower: Array, dof: Array) -> Array:
    """Draw a `student_deviate` truncated from below, by Newton's method on its log tail.

    Args:
        uniforms: One uniform for each draw.
        lower: The lower bounds, on the scale of the deviate, in the same shape.
        dof: ν, which broadcasts with them.

    Returns:
        The absolute value of each draw.
    """
    log_tail = deviate_log_tail(jnp.abs(lower), dof)
    log_above = jnp.log(uniforms) + jnp.where(lower > 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
    target = jnp.minimum(log_above, jnp.log(-jnp.expm1(log_above)))

    def improve(_: int, size: Array) -> Array:
        log_tail = deviate_log_tail(size, dof)
        return jnp.maximum(size + (log_tail - target) * jnp.exp(log_tail - deviate_log_density(size, dof)), 0)

    return lax.fori_loop(0, 4, improve, jnp.sqrt(jnp.maximum(-2 * (target + math.log(2)), 0)))
