"""A base measure learned from earlier samples: the vague law, mixed with a sharp part for each known component."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float


class LearnedParts(NamedTuple):
    """M structured normal-inverse-Wishart laws, for m rows of coefficients: (ξ) or (ξ, ψ).

    In each, Σ ~ inverse Wishart(dof, scale), and the coefficients are matrix normal(mean, precision⁻¹, Σ).

    Attributes:
        log_weights: (M + 1,), the vague part's first.
        mean: (M, m, d).
        precision: (M, m, m).
        dof: (M,).
        scale: (M, d, d).
    """

    log_weights: Any
    mean: Any
    precision: Any
    dof: Any
    scale: Any

    def standardized(self, center: np.ndarray, spread: np.ndarray) -> "LearnedParts":
        """The same parts for (events − center) / spread, given `center` and `spread` of shape (d,)."""
        shift = np.stack([center, np.zeros_like(center)])[: self.mean.shape[1]]
        return self._replace(mean=(self.mean - shift) / spread, scale=self.scale / np.outer(spread, spread))


def all_parts(base: Any, scale: Float[Array, "d d"]) -> LearnedParts:
    """Stack the vague part of a base measure and its M learned parts.

    Args:
        base: A `BaseMeasure` whose `learned` is set.
        scale: (d, d), Λ of the vague part.

    Returns:
        M + 1 parts, the vague one first.
    """
    size = base.learned.mean.shape[1]
    vague = base.mean[:size], jnp.diag(1 / jnp.asarray(base.variance)[:size]), base.covariance_dof, scale
    stacked = (
        jnp.concatenate([jnp.asarray(one)[None], rest]) for one, rest in zip(vague, base.learned[1:], strict=True)
    )
    return LearnedParts(jnp.asarray(base.learned.log_weights), *stacked)


def sample_from_parts(parts: LearnedParts, diagonal: bool) -> tuple[list[Array], Array]:
    """Declare Σ, ξ and ψ in turn, each given those before it, with the choice of the part summed out.

    Args:
        parts: From `all_parts`.
        diagonal: Whether Σ is diagonal.

    Returns:
        The coefficients, as [ξ] or [ξ, ψ], each (K, d); and Σ, (K, d, d). K is the size of the enclosing plate.
    """
    log_weights, (row_count, dimension) = parts.log_weights, parts.mean.shape[1:]

    def sample(name: str, law: Any) -> Any:
        nonlocal log_weights
        value: Any = numpyro.sample(name, dist.MixtureSameFamily(dist.CategoricalLogits(log_weights), law))
        log_weights = log_weights + law.log_prob(jnp.expand_dims(value, -1 - law.event_dim))
        return value

    if diagonal:
        rates = jnp.diagonal(parts.scale, axis1=1, axis2=2) / 2
        law = dist.InverseGamma((parts.dof[:, None] - dimension + 1) / 2, rates).to_event(1)
        covariance = sample("covariance", law)[..., None] * jnp.eye(dimension)
    else:
        covariance = sample("covariance", dist.InverseWishart(parts.dof, parts.scale))
    factors, part_covariance = jnp.linalg.inv(parts.precision)[..., None], covariance[..., None, :, :]
    rows = [sample("location", dist.MultivariateNormal(parts.mean[:, 0], factors[:, 0, :1] * part_covariance))]
    if row_count == 2:
        mean = parts.mean[:, 1] + factors[:, 1, 0] / factors[:, 0, 0] * (rows[0][..., None, :] - parts.mean[:, 0])
        rows.append(sample("skew", dist.MultivariateNormal(mean, part_covariance / parts.precision[:, 1:, 1:])))
    return rows, covariance
