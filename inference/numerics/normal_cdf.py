"""Fast elementwise forms of Φ, the t CDF and log(1 + x), for arrays of events × components."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import erfcx

_STRETCH = 0.3
_BITS_OF_ROOT_HALF = 0x3F3504F3


def log1p(x: Array) -> Array:
    """log(1 + x) for x > −1, to a few units of rounding, at a quarter of the cost of XLA's on a CPU.

    With 1 + x = 2ᵉ(1 + f), where 1 + f lies within a factor √2 of 1, it is e log 2 + 2 artanh(f / (2 + f)).
    """
    if x.dtype != jnp.float32:
        return jnp.log1p(x)
    exponent = (lax.bitcast_convert_type(1 + x, jnp.int32) - _BITS_OF_ROOT_HALF) >> 23
    shrink = lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32)
    fraction = x * shrink + (shrink - 1)
    ratio = fraction / (2 + fraction)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return exponent.astype(x.dtype) * math.log(2) + ratio * series


@functools.cache
def _mills_polynomial(degree: int) -> tuple[float, ...]:
    """Φ(−x) exp(x²/2) / t as a polynomial in 2t − 1, where t = 1/(1 + 0.3x) maps the half-line to (0, 1]."""

    def target(centred: Any) -> Any:
        t = (centred + 1) / 2
        return erfcx((1 / t - 1) / _STRETCH / np.sqrt(2)) / 2 / t

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(target, degree))[::-1].tolist())


def mills_factor(x: Array) -> Array:
    """Φ(−x) exp(x²/2) for x ≥ 0, to a few units of rounding."""
    t = 1 / (1 + _STRETCH * x)
    centred, total = 2 * t - 1, 0.0
    for coefficient in _mills_polynomial(9 if x.dtype == jnp.float32 else 22):
        total = total * centred + coefficient
    return total * t


def split_normal_cdf(x: Array) -> tuple[Array, Array]:
    """Φ(x) in two parts that never underflow, computed without a logarithm.

    Args:
        x: Values of any shape.

    Returns:
        An exponent and a factor, in the shape of `x`, such that Φ(x) = exp(exponent) · factor.
    """
    half_square, mills = x * x / 2, mills_factor(jnp.abs(x))
    return jnp.where(x < 0, -half_square, 0), jnp.where(x < 0, mills, 1 - jnp.exp(-half_square) * mills)


def student_to_normal(signed_ratio: Array, dof: Array) -> Array:
    """Map a t variate to the normal variate with the same tail probability, by Hill's (1970) expansion.

    It is approximate, so it classifies events after sampling and never enters a kernel.

    Args:
        signed_ratio: t/√ν.
        dof: ν, which broadcasts with it.

    Returns:
        z such that Φ(z) ≈ P(T ≤ t), elementwise.
    """
    reduced = dof - 0.5
    big = 48 * reduced**2
    y = reduced * log1p(signed_ratio**2)
    correction = (y + 3 - (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + big)) / big
    return jnp.sign(signed_ratio) * (1 + correction) * jnp.sqrt(y)
