"""The hierarchical mixture with component locations that shift from sample to sample."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .families import Components, Gaussian, SkewT
from .hierarchical import hierarchical_mixture
from .priors import BaseMeasure, ModelPrior


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted:
    """A family whose component k lies at ξ_k + δ_jk in sample j, where δ_jk ~ N(0, τ²Σ_k).

    Attributes:
        family: The family that is shifted.
        sample: (n,), the sample of each event, numbered from 0.
    """

    family: Gaussian
    sample: np.ndarray

    @property
    def diagonal(self) -> bool:
        return self.family.diagonal

    def sample_scale(self, base: BaseMeasure) -> Any:
        return self.family.sample_scale(base)

    def sample_components(self, base: BaseMeasure, scale: Float[Array, "d d"]) -> Components:
        components = self.family.sample_components(base, scale)
        origin = jnp.zeros((int(np.max(self.sample)) + 1, len(scale)))
        root = base.shift_variance**0.5 * components.scale_tril[:, None]
        law = dist.MultivariateNormal(origin, scale_tril=root).to_event(1)
        return components._replace(shifts=numpyro.sample("shifts", law))

    def distribution(self, components: Components) -> dist.Distribution:
        """The law of each event under each component."""
        location = components.location + components.shifts.swapaxes(0, 1)[self.sample]
        return self.family.distribution(components._replace(location=location, shifts=None))

    def given_latents(self, components: Components) -> dist.Distribution:
        location = components.location + components.shifts[np.arange(len(self.sample)), self.sample]
        return self.family.given_latents(components._replace(location=location, shifts=None))


def shifted_mixture(
    events: Float[Array, "n d"] | None,
    sample: Int[np.ndarray, "n"],
    prior: ModelPrior,
    *,
    family: Gaussian = SkewT(),  # noqa: B008  (frozen)
    components: int = 32,
    latent: bool = False,
    resolution: Any = None,
) -> None:
    """`hierarchical_mixture` with a shift of each component in each sample: the site `shifts`, (K, samples, d).

    Args:
        events: (n, d), the events of all samples, or None to simulate them.
        sample: (n,), the sample of each event, numbered from 0.
        prior: From `Priors.resolve`. Its `shift_variance` is τ².
        family: The family whose components are shifted.
        components: The truncation, K.
        latent: As in `dirichlet_process_mixture`, like `resolution`.
    """
    shifted: Any = Shifted(family, sample)
    hierarchical_mixture(
        events, sample, prior, family=shifted, components=components, latent=latent, resolution=resolution
    )
