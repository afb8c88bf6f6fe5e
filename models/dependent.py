"""The mixture whose weights depend on each sample's covariates, declared in NumPyro."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int

from .families import Gaussian, SkewT
from .mixture import observe_mixture
from .priors import ModelPrior


def dependent_mixture(
    events: Float[Array, "n d"] | None,
    sample: Int[np.ndarray, "n"],
    prior: ModelPrior,
    *,
    weights: Any,
    family: Gaussian = SkewT(),  # noqa: B008  (frozen)
    components: int = 32,
    latent: bool = False,
    resolution: Any = None,
) -> None:
    """Samples share their components, and each sample's weights follow from its covariates.

    Args:
        events: (n, d), the events of all samples, or None to simulate them.
        sample: (n,), the sample of each event, numbered from 0.
        prior: From `Priors.resolve`, with `_replace(covariates=...)`.
        weights: A `DependentWeights`, such as `LogisticSticks()`.
        family: As in `dirichlet_process_mixture`, like `components`, `latent` and `resolution`.
    """
    hyperparameters = weights.sample_hyperparameters(prior)
    log_weights = weights.sample_log_weights_at(hyperparameters, components, jnp.asarray(prior.covariates))
    weights_by_sample: Any = numpyro.deterministic("weights", jnp.exp(log_weights))
    scale = family.sample_scale(prior.base)  # Λ
    with numpyro.plate("component", components):
        parameters = family.sample_components(prior.base, scale)
    observe_mixture(events, weights_by_sample[sample], parameters, family, latent, len(sample), resolution=resolution)
