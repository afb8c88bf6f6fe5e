"""The multivariate skew-normal and skew-t, as Frühwirth-Schnatter and Pyne (2010) parametrise them."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .linalg import invert_tril
from .special import LOG_TWO_PI, log_gamma_excess, student_log_cdf, student_log_normalizer


def log_diagonal(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch"]:
    """The log determinants of triangular matrices (*batch, d, d), with shape (*batch,)."""
    return jnp.log(jnp.diagonal(matrix, axis1=-2, axis2=-1)).sum(-1)


def apply_matrix(matrix: Array, vector: Array) -> Array:
    """Return the products of matrices (..., d, d) with vectors (..., d), at full precision."""
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")


class _SkewElliptical(Distribution):
    """What the two laws share: y = ξ + (ψ|u| + ε) / √γ, for a standard normal u and ε ~ N(0, Σ)."""

    support: Any = constraints.real_vector
    pytree_data_fields = ("loc", "skew", "scale_tril")

    def __init__(
        self,
        loc: ArrayLike,
        skew: ArrayLike,
        scale_tril: ArrayLike,
        other_batch_shape: tuple[int, ...],
        validate_args: bool | None,
    ) -> None:
        loc, skew, scale_tril = (jnp.asarray(value, float) for value in (loc, skew, scale_tril))
        event = scale_tril.shape[-1:]
        batch = jnp.broadcast_shapes(loc.shape[:-1], skew.shape[:-1], scale_tril.shape[:-2], other_batch_shape)
        self.loc = jnp.broadcast_to(loc, batch + event)
        self.skew = jnp.broadcast_to(skew, batch + event)
        self.scale_tril = jnp.broadcast_to(scale_tril, batch + event + event)
        super().__init__(batch, event, validate_args=validate_args)

    def _centred_draw(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        """A draw of ψ|u| + ε."""
        shape = sample_shape + self.batch_shape
        normal = jax.random.normal(key, (*shape, self.event_shape[0] + 1))
        return self.skew * jnp.abs(normal[..., :1]) + apply_matrix(self.scale_tril, normal[..., 1:])

    def _geometry(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """The squared distance Q, the slant a/√A, and ½ log |Ω|, where Ω = Σ + ψψ'."""
        whitening = invert_tril(self.scale_tril)
        white, white_skew = apply_matrix(whitening, jnp.asarray(value) - self.loc), apply_matrix(whitening, self.skew)
        gain = 1 + (white_skew**2).sum(-1)
        along = (white * white_skew).sum(-1) / gain
        # A sum of squares, where x'Σ⁻¹x − a²/A would cancel for a strong skew.
        distance = ((white - along[..., None] * white_skew) ** 2).sum(-1) + along**2
        return distance, along * jnp.sqrt(gain), log_diagonal(self.scale_tril) + jnp.log(gain) / 2

    def _moments(self, first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
        """Mean and covariance, from the expectations of γ^(−1/2) and of 1/γ."""
        shift = math.sqrt(2 / math.pi) * jnp.asarray(first)[..., None] * self.skew
        spread = self.scale_tril @ self.scale_tril.mT + self.skew[..., :, None] * self.skew[..., None, :]
        raw = jnp.asarray(second)[..., None, None] * spread
        return self.loc + shift, raw - shift[..., :, None] * shift[..., None, :]


class MultivariateSkewNormal(_SkewElliptical):
    """y = ξ + ψs + ε, with s half-normal and ε ~ N(0, Σ).

    Args:
        loc: The location, ξ.
        skew: The direction and size of the skew, ψ.
        scale_tril: The Cholesky factor of Σ.

    >>> law = MultivariateSkewNormal(jnp.zeros(2), jnp.array([2.0, 0.0]), jnp.eye(2))
    >>> round(float(law.log_prob(jnp.zeros(2))), 3)
    -2.643
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "loc": constraints.real_vector,
        "skew": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
    }
    reparametrized_params: Any = ("loc", "skew", "scale_tril")

    def __init__(
        self, loc: ArrayLike, skew: ArrayLike, scale_tril: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(loc, skew, scale_tril, (), validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.loc + self._centred_draw(key, sample_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        distance, slant, half_log_det = self._geometry(value)
        log_normal = -(self.event_shape[0] * LOG_TWO_PI + distance) / 2 - half_log_det
        return math.log(2) + log_normal + log_ndtr(slant, series_order=5)

    @property
    def mean(self) -> Array:
        return self._moments(1.0, 1.0)[0]

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self._moments(1.0, 1.0)[1], axis1=-2, axis2=-1)


class MultivariateSkewT(_SkewElliptical):
    """y = ξ + ψs + ε/√γ, with γ ~ Ga(ν/2, ν/2), s | γ half-normal of variance 1/γ, and ε ~ N(0, Σ).

    Args:
        df: The degrees of freedom, ν.
        loc: The location, ξ.
        skew: The direction and size of the skew, ψ.
        scale_tril: The Cholesky factor of Σ.

    >>> law = MultivariateSkewT(5.0, jnp.zeros(2), jnp.array([2.0, 0.0]), jnp.eye(2))
    >>> law.sample(jax.random.key(0), (3,)).shape
    (3, 2)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "df": constraints.positive,
        **MultivariateSkewNormal.arg_constraints,
    }
    reparametrized_params: Any = ("df", "loc", "skew", "scale_tril")
    pytree_data_fields = ("df",)

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike,
        skew: ArrayLike,
        scale_tril: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.df = jnp.asarray(df, float)
        super().__init__(loc, skew, scale_tril, self.df.shape, validate_args)
        self.df = jnp.broadcast_to(self.df, self.batch_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        half = self.df / 2
        precision = jax.random.gamma(gamma_key, half, sample_shape + self.batch_shape) / half
        return self.loc + self._centred_draw(normal_key, sample_shape) / jnp.sqrt(precision)[..., None]

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        distance, slant, half_log_det = self._geometry(value)
        dimension = self.event_shape[0]
        total = self.df + dimension
        log_t = student_log_normalizer(self.df, dimension) - total / 2 * jnp.log1p(distance / self.df)
        log_cdf = student_log_cdf(slant * jnp.sqrt(total / (self.df + distance)), total)
        return math.log(2) + log_t - half_log_det + log_cdf

    def _mixing_moments(self) -> tuple[Array, Array]:
        """The expectations of γ^(−1/2) and of 1/γ, or NaN where they do not exist."""
        first = jnp.exp(log_gamma_excess(self.df / 2, -0.5))
        return jnp.where(self.df > 1, first, jnp.nan), jnp.where(self.df > 2, self.df / (self.df - 2), jnp.nan)

    @property
    def mean(self) -> Array:
        return self._moments(*self._mixing_moments())[0]

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self._moments(*self._mixing_moments())[1], axis1=-2, axis2=-1)
