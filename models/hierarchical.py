"""The hierarchical Dirichlet process mixture of Cron et al., declared in NumPyro."""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .families import Gaussian, SkewT
from .mixture import observe_mixture, sample_concentration, sample_weights
from .priors import ModelPrior


def hierarchical_mixture(
    events: Float[Array, "n d"] | None,
    sample: Int[np.ndarray, "n"],
    prior: ModelPrior,
    *,
    family: Gaussian = SkewT(),  # noqa: B008  (frozen)
    weights: Any = None,
    components: int = 32,
    latent: bool = False,
    resolution: Any = None,
) -> None:
    """Samples share their components, and each sample's weights are drawn around a shared set of weights.

    Args:
        events: (n, d), the events of all samples, or None to simulate them.
        sample: (n,), the sample of each event, numbered from 0.
        prior: From `Priors.resolve`.
        family: `Gaussian()` gives the paper's model.
        weights: Another prior on the shared weights, such as `PitmanYor()`.
        components: The truncation, K.
        latent: As in `dirichlet_process_mixture`, like `resolution`.
    """
    shared_weights: Any = numpyro.deterministic("shared_weights", sample_weights(prior, components, weights))  # β
    concentration = sample_concentration("sample_concentration", prior.sample_concentration)  # α₀
    with numpyro.plate("sample", int(np.max(sample)) + 1):
        # The paper breaks a stick for each sample, which gives this Dirichlet law.
        weights_by_sample: Any = numpyro.sample("weights", dist.Dirichlet(concentration * shared_weights))  # π
    scale = family.sample_scale(prior.base)  # Λ
    with numpyro.plate("component", components):
        parameters = family.sample_components(prior.base, scale)
    observe_mixture(events, weights_by_sample[sample], parameters, family, latent, len(sample), resolution=resolution)
