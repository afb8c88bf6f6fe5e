"""Priors on the skew-t's degrees of freedom, ν > 1."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, Gamma, TransformedDistribution, constraints
from numpyro.distributions.transforms import AffineTransform
from numpyro.distributions.util import validate_sample

# The bracket of Jeffreys' prior, times ν⁴, in powers of 1/ν.
_SERIES = (6, -12, 14, -12, 22, -60, 30, 276, 38, -4188)


def _scaled_bracket(dof: Any) -> Any:
    """ν⁴ (ψ'(ν/2) − ψ'((ν+1)/2) − 2(ν+3)/(ν(ν+1)²)), for NumPy or JAX arrays.

    The bracket B cancels as written. But B(ν) − B(ν+2) = 24(2ν+3)/(ν²(ν+1)(ν+2)(ν+3)²) is
    positive, so step ν up to where the series holds and add the steps.
    """
    shifted, total = dof, 0.0
    for _ in range(10):
        ratio = dof / shifted
        step = 48 * (1 + 1.5 / shifted) / ((shifted + 3 + 2 / shifted) * (1 + 3 / shifted) ** 2)
        total = total + ratio**4 * step
        shifted = shifted + 2
    series = 0.0
    for coefficient in reversed(_SERIES):
        series = series / shifted + coefficient
    return total + (dof / shifted) ** 4 * series


def _density_of_inverse(dof: Any) -> Any:
    """The unnormalised density of 1/ν, which is bounded and smooth on (0, 1)."""
    return (_scaled_bracket(dof) / (1 + 3 / dof)) ** 0.5


@functools.cache
def _inverse_table() -> tuple[np.ndarray, np.ndarray, float]:
    """Edges in 1/ν, the CDF at each, and the normalising constant."""
    edges = np.linspace(0, 1, 1025)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half_width = edges[1] / 2
    points = edges[:-1, None] + half_width * (nodes + 1)
    mass = np.concatenate([[0], np.cumsum(_density_of_inverse(1 / points) @ weights * half_width)])
    return edges, mass / mass[-1], float(mass[-1])


class JeffreysDof(Distribution):
    """Jeffreys' prior on ν, cut to ν > 1 and normalised. Its tail falls as 1/ν²."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # pyright: ignore[reportIncompatibleVariableOverride]
    support: Any = constraints.greater_than(1.0)

    def __init__(self, *, validate_args: bool | None = None) -> None:
        super().__init__(validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        edges, cdf, _ = _inverse_table()
        margin = 1e-6  # keeps ν finite and above 1 after rounding
        quantile = jax.random.uniform(key, sample_shape, minval=margin, maxval=1 - margin)
        return 1 / jnp.interp(quantile, cdf.astype(quantile.dtype), edges.astype(quantile.dtype))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        dof = jnp.asarray(value, float)
        return jnp.log(_density_of_inverse(dof)) - 2 * jnp.log(dof) - math.log(_inverse_table()[2])


def shifted_gamma(shape: ArrayLike, rate: ArrayLike) -> Distribution:
    """The prior ν − 1 ~ Ga(shape, rate), as a distribution of ν."""
    return TransformedDistribution(
        Gamma(shape, rate), AffineTransform(1.0, 1.0, domain=constraints.positive), validate_args=False
    )
