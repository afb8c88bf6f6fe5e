"""A resolution: each event counts as a small cloud N(y, R), with R diagonal, that is assigned as a whole.

Given its latent variables an event is normal, y ~ N(ξ + ψs, Σ/γ). Averaged over the cloud, its log density is lower by
γ tr(Σ⁻¹R)/2. So every squared distance gains tr(Σ⁻¹R), and no component profits from being narrower than R. What is
left is a score, and no density: the posterior is a generalised one.

Throughout, `resolution` is (d,): the standard deviations of the cloud, in the units of the events.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .distributions import MultivariateSkewNormal, MultivariateSkewT, apply_matrix
from .families import Components
from .linalg import invert_tril

FACTOR_SITE = "events_at_resolution"
_LEAST_KEPT = 0.1  # the share of a fitted variance that `sharpened` leaves in any direction


def added_distance(whitening: Float[Array, "*batch d d"], resolution: Any) -> Float[Array, "*batch"]:
    """Return tr(Σ⁻¹R), from the inverse of Σ's Cholesky factor. A resolution of None adds nothing."""
    if resolution is None:
        return jnp.zeros(whitening.shape[:-2], whitening.dtype)
    return ((whitening * resolution) ** 2).sum((-2, -1))


def equivalent_events(events: Array, components: Components, whitening: Array, resolution: Any) -> Array:
    """Move events outwards, to where a component's density is what its score is at the events themselves.

    In a family that is normal given its latent variables, an event counts only through its squared distance and its
    place along ψ. This adds tr(Σ⁻¹R) to the first and keeps the second, so the family's code needs no change.

    Args:
        events: (..., d). With a skew, d must be at least 2.
        components: Their `location` and `skew` broadcast against the events.
        whitening: (..., d, d), the inverse of their `scale_tril`.
        resolution: (d,).

    Returns:
        The moved events, in the broadcast shape.
    """
    across, least = events - components.location, jnp.finfo(events.dtype).eps ** 2
    if components.skew is not None:
        white_skew = apply_matrix(whitening, components.skew)
        along = (apply_matrix(whitening, across) * white_skew).sum(-1) / jnp.maximum((white_skew**2).sum(-1), least)
        across -= along[..., None] * components.skew
    distance = jnp.maximum((apply_matrix(whitening, across) ** 2).sum(-1), least)
    stretch = jnp.sqrt(1 + added_distance(whitening, resolution) / distance)
    return events + (stretch - 1)[..., None] * across


def log_factor(given_latents: dist.Distribution, resolution: Any) -> Float[Array, "n"]:
    """Return −γ tr(Σ⁻¹R)/2 for each event, from its normal distribution given its latent variables."""
    if not isinstance(given_latents, dist.MultivariateNormal):
        raise ValueError("a resolution needs a family whose given_latents returns a MultivariateNormal")
    return -added_distance(invert_tril(jnp.asarray(given_latents.scale_tril)), resolution) / 2


def log_scores(family: Any, components: Components, events: Float[Array, "n d"], resolution: Any) -> Array:
    """Evaluate components at a resolution, with the latent variables integrated out.

    Args:
        family: One that is normal given its latent variables.
        components: K components.
        events: (n, d).
        resolution: (d,).

    Returns:
        (n, K), which at a resolution of 0 are the log densities.
    """
    law, whitening = family.distribution(components), invert_tril(components.scale_tril)
    added, events = added_distance(whitening, resolution), jnp.asarray(events)[:, None]
    if isinstance(law, dist.MultivariateNormal | MultivariateSkewNormal):
        return law.log_prob(events) - added / 2
    if isinstance(law, MultivariateSkewT):
        # The factor raises the rate of γ from ν/2 to (ν + added)/2, which leaves a wider skew-t of less mass.
        stretch = jnp.sqrt(1 + added / law.df)[..., None]
        wider = MultivariateSkewT(
            law.df, law.loc, stretch * law.skew, stretch[..., None] * law.scale_tril, validate_args=False
        )
        return wider.log_prob(events) - law.df / 2 * jnp.log1p(added / law.df)
    return law.log_prob(equivalent_events(events, components, whitening, resolution))


def sharpened(components: Components, resolution: Float[np.ndarray, "d"]) -> Components:
    """Undo the widening of components that were fitted at a resolution, so that they describe the events themselves.

    Args:
        components: NumPy arrays, with any leading axes.
        resolution: (d,).

    Returns:
        The components with Σ − R in the place of Σ. Where the events are narrower than the resolution, that need not
        be positive, so every direction keeps at least a tenth of its fitted variance.
    """
    if not resolution.any():
        return components
    tril = np.asarray(components.scale_tril, float)
    white_cloud = np.linalg.inv(tril) * resolution
    shares, directions = np.linalg.eigh(white_cloud @ white_cloud.mT)
    kept = directions * np.maximum(1 - shares, _LEAST_KEPT)[..., None, :] @ directions.mT
    return components._replace(scale_tril=(tril @ np.linalg.cholesky(kept)).astype(components.scale_tril.dtype))
