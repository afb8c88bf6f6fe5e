"""The component families: what one component is, and its prior."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .distributions import MultivariateSkewNormal, MultivariateSkewT
from .dof_priors import JeffreysDof, shifted_gamma
from .learned import all_parts, sample_from_parts
from .priors import BaseMeasure


class Components(NamedTuple):
    """The parameters of K components. What a family does not have is None.

    Attributes:
        location: (K, d), ξ.
        scale_tril: (K, d, d), the Cholesky factor of Σ.
        skew: (K, d), ψ.
        dof: (K,), ν.
        other: A variant's further parameters by name, each (K, ...) and free of units.
        shifts: (K, samples, d), δ: how far each component lies from ξ in each sample.
    """

    location: Any
    scale_tril: Any
    skew: Any = None
    dof: Any = None
    other: Any = None
    shifts: Any = None

    def of_sample(self, sample: int) -> "Components":
        """The components of the sample with this number: its shifts are added to `location`, and `shifts` is None."""
        if self.shifts is None:
            return self
        return self._replace(location=self.location + self.shifts[..., sample, :], shifts=None)


def dof_prior(base: BaseMeasure) -> dist.Distribution:
    """The prior on a component's degrees of freedom, ν > 1.

    Args:
        base: The base measure, whose `dof` is read.

    Returns:
        Jeffreys' prior if `base.dof` is None, and else the distribution of ν for which ν − 1 has that Gamma prior.
    """
    return JeffreysDof(validate_args=False) if base.dof is None else shifted_gamma(*base.dof)


def _as_diagonal(values: Any) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1])


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """y ~ N(ξ, Σ), under a normal-inverse-Wishart prior.

    With `diagonal`, Σ and its prior scale Λ are diagonal, and each variance keeps the marginal
    prior that it has in the full model.
    """

    diagonal: bool = False
    name: ClassVar[str] = "gaussian"

    def sample_scale(self, base: BaseMeasure) -> Any:
        """Declare Λ, the inverse Wishart scale that all components share, as the site `scale`.

        Args:
            base: The base measure. If its `scale_dof` is None, Λ is fixed and has no site.

        Returns:
            (d, d), Λ.
        """
        if base.scale_dof is None:
            return jnp.asarray(base.scale)
        if self.diagonal:
            law = dist.Gamma(base.scale_dof / 2, base.scale_dof / 2 / jnp.diagonal(base.scale))
            return _as_diagonal(numpyro.sample("scale", law.to_event(1)))
        return numpyro.sample("scale", dist.Wishart(base.scale_dof, jnp.asarray(base.scale / base.scale_dof)))

    def sample_components(self, base: BaseMeasure, scale: Float[Array, "d d"]) -> Components:
        """Declare the components' parameters as sites. Call it inside a plate over the K components.

        Args:
            base: The base measure.
            scale: (d, d), Λ, from `sample_scale`.

        Returns:
            The parameters, each with a leading axis of K.
        """
        if base.learned is not None:
            rows, covariance = sample_from_parts(all_parts(base, scale), self.diagonal)
            return Components(rows[0], jnp.linalg.cholesky(covariance), *rows[1:])
        if self.diagonal:
            law = dist.InverseGamma((base.covariance_dof - len(scale) + 1) / 2, jnp.diagonal(scale) / 2)
            covariance: Any = _as_diagonal(numpyro.sample("covariance", law.to_event(1)))
        else:
            covariance = numpyro.sample("covariance", dist.InverseWishart(base.covariance_dof, scale))
        location = numpyro.sample("location", dist.MultivariateNormal(base.mean[0], base.variance[0] * covariance))
        return Components(location, jnp.linalg.cholesky(covariance))

    def distribution(self, components: Components) -> dist.Distribution:
        """The distribution of an event under each component, with its latent variables integrated out.

        Args:
            components: The parameters of K components.

        Returns:
            A distribution with batch shape (K,) and event shape (d,).
        """
        return dist.MultivariateNormal(components.location, scale_tril=components.scale_tril, validate_args=False)

    def given_latents(self, components: Components) -> dist.Distribution:
        """Declare each event's latent variables as sites. Call it inside a plate over the n events.

        Args:
            components: The parameters of each event's component, with a leading axis of n.

        Returns:
            The events' distribution given those variables, with batch shape (n,) and event shape (d,).
        """
        return self.distribution(components)


@dataclasses.dataclass(frozen=True)
class SkewNormal(Gaussian):
    """y = ξ + ψs + ε, under the structured normal-inverse-Wishart prior."""

    name: ClassVar[str] = "skew-normal"

    def sample_components(self, base: BaseMeasure, scale: Float[Array, "d d"]) -> Components:
        components = super().sample_components(base, scale)
        if base.learned is not None:
            return components  # a learned part ties ψ to ξ, so they are declared together
        law = dist.MultivariateNormal(base.mean[1], scale_tril=base.variance[1] ** 0.5 * components.scale_tril)
        return components._replace(skew=numpyro.sample("skew", law))

    def distribution(self, components: Components) -> dist.Distribution:
        return MultivariateSkewNormal(components.location, components.skew, components.scale_tril, validate_args=False)

    def given_latents(self, components: Components) -> dist.Distribution:
        return self._given_spread(components, jnp.ones(components.location.shape[:-1]))

    def _given_spread(self, components: Components, spread: Any) -> dist.Distribution:
        """Declare s, and give the normal distribution of each event. `spread` is 1/√γ."""
        shift: Any = numpyro.sample("shift", dist.HalfNormal(spread))  # s
        return dist.MultivariateNormal(
            components.location + components.skew * shift[..., None],
            scale_tril=components.scale_tril * spread[..., None, None],
        )


@dataclasses.dataclass(frozen=True)
class SkewT(SkewNormal):
    """y = ξ + ψs + ε/√γ, with a prior on each component's ν as well."""

    name: ClassVar[str] = "skew-t"

    def sample_components(self, base: BaseMeasure, scale: Float[Array, "d d"]) -> Components:
        return super().sample_components(base, scale)._replace(dof=numpyro.sample("dof", dof_prior(base)))

    def distribution(self, components: Components) -> dist.Distribution:
        location, scale_tril, skew, dof = components[:4]
        return MultivariateSkewT(dof, location, skew, scale_tril, validate_args=False)

    def given_latents(self, components: Components) -> dist.Distribution:
        precision: Any = numpyro.sample("precision", dist.Gamma(components.dof / 2, components.dof / 2))  # γ
        return self._given_spread(components, precision**-0.5)


FAMILIES: dict[str, type[Gaussian]] = {family.name: family for family in (SkewT, SkewNormal, Gaussian)}
