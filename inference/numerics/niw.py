"""The structured normal-inverse-Wishart law, and the Wishart hyperprior on its scale."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ...models.distributions import log_diagonal
from ...models.linalg import cholesky, invert_tril
from ...models.priors import BaseMeasure
from ...models.special import LOG_TWO_PI
from . import random
from .arrays import matmul
from .keys import split_key


class Regression(NamedTuple):
    """Each component's sufficient statistics for a regression of y on m regressors: (1) or (1, s).

    They are taken about `origin`, the current coefficients, since raw moments cancel in float32
    for a tight component far from zero.

    Attributes:
        counts: (K,), events in each component.
        gram: (K, m + d, m + d), the weighted products of (regressors, residual).
        origin: (K, m, d), the coefficients that the residuals are taken from.
    """

    counts: Any
    gram: Any
    origin: Any


class NormalInverseWishart(NamedTuple):
    """Σ ~ inverse Wishart(dof, scale), and coefficients ~ matrix normal(mean, precision⁻¹, Σ).

    Attributes:
        mean: (K, m, d), b.
        precision_tril: (K, m, m), the Cholesky factor of B⁻¹.
        dof: (K,), λ.
        scale_tril: (K, d, d), the Cholesky factor of Λ.
    """

    mean: Any
    precision_tril: Any
    dof: Any
    scale_tril: Any


def guarded_cholesky(matrix: Array, magnitude: Array, diagonal: bool = False) -> Array:
    """A Cholesky factor that survives cancellation: the rounding error is first added to the diagonal.

    Args:
        matrix: (..., d, d), a sum or difference of terms.
        magnitude: (..., d, d), how large those terms are. Only its diagonal counts.
        diagonal: Factor only the diagonal of the matrix.

    Returns:
        (..., d, d), lower triangular.
    """
    identity = jnp.eye(matrix.shape[-1])
    matrix = matrix + (4 + matrix.shape[-1]) * jnp.finfo(matrix.dtype).eps * magnitude * identity
    return jnp.sqrt(matrix * identity) if diagonal else cholesky(matrix)


def posterior(base: BaseMeasure, scale: Array, statistics: Regression, diagonal: bool) -> NormalInverseWishart:
    """`update` for the vague part of a base measure.

    Args:
        base: The base measure.
        scale: (d, d), the current Λ.
        statistics: The K components' sufficient statistics.
        diagonal: Whether Σ is diagonal.

    Returns:
        Each component's conditional distribution. For an empty component it is the prior.
    """
    size = statistics.origin.shape[1]
    return update(
        base.mean[:size], jnp.diag(1 / base.variance[:size]), base.covariance_dof, scale, statistics, diagonal
    )


def update(
    mean: Array, prior_precision: Array, dof: Array, scale: Array, statistics: Regression, diagonal: bool
) -> NormalInverseWishart:
    """The conjugate update of one structured normal-inverse-Wishart prior, for each component.

    Args:
        mean: (m, d), the prior mean of the coefficients.
        prior_precision: (m, m), the inverse of their prior row covariance.
        dof: The prior degrees of freedom of Σ.
        scale: (d, d), the prior scale of Σ.
        statistics: The K components' sufficient statistics.
        diagonal: Whether Σ is diagonal.

    Returns:
        Each component's conditional distribution.
    """
    size = len(mean)
    # An empty component's origin may be anywhere; the prior mean leaves nothing to cancel.
    origin = jnp.where(statistics.counts[:, None, None] > 0, statistics.origin, mean)
    offset = mean - origin
    pulled = matmul(prior_precision, offset)
    precision_tril = cholesky(prior_precision + statistics.gram[:, :size, :size])
    inverse = invert_tril(precision_tril)
    projected = matmul(inverse, pulled + statistics.gram[:, :size, size:])
    total = scale + statistics.gram[:, size:, size:] + matmul(offset.mT, pulled)
    return NormalInverseWishart(
        mean=origin + matmul(inverse.mT, projected),
        precision_tril=precision_tril,
        dof=dof + statistics.counts,
        scale_tril=guarded_cholesky(total - matmul(projected.mT, projected), total, diagonal),
    )


def _row_dofs(dof: Any, dimension: int, diagonal: bool) -> Array:
    """The degrees of freedom of the χ² in each row of Bartlett's factor."""
    rows = jnp.zeros(dimension) if diagonal else jnp.arange(dimension)
    return jnp.asarray(dof)[..., None] - dimension + 1 + rows


def _bartlett(key: Array, row_dofs: Array, diagonal: bool) -> Array:
    """A lower triangular T such that T'T is a standard Wishart matrix."""
    square_key, normal_key = split_key(key)
    dimension = row_dofs.shape[-1]
    root = jnp.exp((random.log_gamma(square_key, row_dofs / 2) + math.log(2)) / 2)
    factor = root[..., None] * jnp.eye(dimension)
    return factor if diagonal else factor + jnp.tril(random.normal(normal_key, factor.shape), -1)


def draw_covariance(key: Array, dof: Array, scale_tril: Float[Array, "K d d"], diagonal: bool) -> Float[Array, "K d d"]:
    """Draw Σ from an inverse Wishart distribution for each component.

    Args:
        key: A random key.
        dof: (K,), the degrees of freedom.
        scale_tril: (K, d, d), the Cholesky factors of the scales.
        diagonal: Whether Σ is diagonal.

    Returns:
        (K, d, d), the Cholesky factors of the draws.
    """
    return matmul(scale_tril, invert_tril(_bartlett(key, _row_dofs(dof, scale_tril.shape[-1], diagonal), diagonal)))


def draw(key: Array, law: NormalInverseWishart, diagonal: bool) -> tuple[Float[Array, "K m d"], Float[Array, "K d d"]]:
    """Draw each component's coefficients and Σ.

    Args:
        key: A random key.
        law: The K components' distributions.
        diagonal: Whether Σ is diagonal.

    Returns:
        The coefficients, (K, m, d), and the Cholesky factors of Σ, (K, d, d).
    """
    wishart_key, normal_key = split_key(key)
    scale_tril = draw_covariance(wishart_key, law.dof, law.scale_tril, diagonal)
    noise = matmul(invert_tril(law.precision_tril).mT, random.normal(normal_key, law.mean.shape))
    return law.mean + matmul(noise, scale_tril.mT), scale_tril


def log_normalizer(law: NormalInverseWishart, diagonal: bool) -> Array:
    """The log normalising constant. The posterior's less the prior's is the log evidence, up to a shared term.

    Args:
        law: The K components' distributions.
        diagonal: Whether Σ is diagonal.

    Returns:
        (K,).
    """
    size, dimension = law.mean.shape[-2:]
    normal = dimension * (size * LOG_TWO_PI / 2 - log_diagonal(law.precision_tril))
    gammas = gammaln(_row_dofs(law.dof, dimension, diagonal) / 2).sum(-1)
    gammas += 0 if diagonal else dimension * (dimension - 1) / 4 * math.log(math.pi)
    power = law.dof - (dimension - 1 if diagonal else 0)
    return normal + gammas + power * (dimension * math.log(2) / 2 - log_diagonal(law.scale_tril))


def log_density(law: NormalInverseWishart, coefficients: Array, scale_tril: Array, diagonal: bool) -> Float[Array, "K"]:
    """The joint log density of the coefficients and of Σ (not of its factor).

    Args:
        law: The K components' distributions.
        coefficients: (K, m, d).
        scale_tril: (K, d, d), the Cholesky factors of Σ.
        diagonal: Whether Σ is diagonal.

    Returns:
        (K,).
    """
    size, dimension = law.mean.shape[1:]
    whitening, half_log_det = invert_tril(scale_tril), log_diagonal(scale_tril)
    white = matmul(law.precision_tril.mT, matmul(coefficients - law.mean, whitening.mT))
    normal = dimension * log_diagonal(law.precision_tril) - size * (half_log_det + dimension * LOG_TWO_PI / 2)
    row_dofs = _row_dofs(law.dof, dimension, diagonal)
    power, block = (row_dofs[:, 0], 1) if diagonal else (law.dof, dimension)
    # Not through `log_normalizer`: with many events, the two determinants must cancel before they are scaled.
    wishart = (
        power * (log_diagonal(law.scale_tril) - half_log_det - dimension * math.log(2) / 2)
        - (block + 1) * half_log_det
        - gammaln(row_dofs / 2).sum(-1)
        - dimension * (block - 1) / 4 * math.log(math.pi)
    )
    squares = (white**2).sum((1, 2)) + (matmul(whitening, law.scale_tril) ** 2).sum((1, 2))
    return normal + wishart - squares / 2


def scale_conditional(
    base: BaseMeasure, scale_tril: Array, occupied: Bool[Array, "K"], diagonal: bool
) -> tuple[Array, Float[Array, "d d"]]:
    """The degrees of freedom and the inverse scale of Λ's Wishart conditional.

    Empty components are integrated out, or they would hold Λ where it is. They must be drawn
    again afterwards.
    """
    dimension = scale_tril.shape[-1]
    whitening = jnp.where(occupied[:, None, None], invert_tril(scale_tril), 0)
    prior_scale = base.scale * jnp.eye(dimension) if diagonal else base.scale
    inverse_root = invert_tril(cholesky(prior_scale))
    rate = base.scale_dof * matmul(inverse_root.T, inverse_root) + matmul(whitening.mT, whitening).sum(0)
    dof_per_component = base.covariance_dof - (dimension - 1 if diagonal else 0)
    return base.scale_dof + occupied.sum() * dof_per_component, rate


def draw_scale(key: Array, base: BaseMeasure, scale_tril: Array, occupied: Array, diagonal: bool) -> Array:
    """Draw Λ from `scale_conditional`. The empty components must be drawn again afterwards.

    Args:
        key: A random key.
        base: The base measure. If its `scale_dof` is None, Λ is fixed.
        scale_tril: (K, d, d), the Cholesky factors of the components' Σ.
        occupied: (K,), which components have events.
        diagonal: Whether Σ and Λ are diagonal.

    Returns:
        (d, d), Λ.
    """
    if base.scale_dof is None:
        return jnp.asarray(base.scale, float)
    dof, rate = scale_conditional(base, scale_tril, occupied, diagonal)
    dimension = len(rate)
    row_dofs = jnp.full(dimension, dof) if diagonal else _row_dofs(dof, dimension, False)
    root = matmul(_bartlett(key, row_dofs, diagonal), invert_tril(guarded_cholesky(rate, rate, diagonal)))
    return matmul(root.T, root)
