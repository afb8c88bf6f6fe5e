"""The two parts of a mixture that a user can swap. docs/variants.md is their manual."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers

from ..models.families import Components, Gaussian, SkewNormal
from ..models.mixture import sample_concentration
from ..models.priors import BaseMeasure, ModelPrior

INHERITED = "normal_inverse_wishart"  # marks the sites that `Family` itself declares
EXPECTED_WEIGHTS = "expected_weights"  # the site in which a `DependentWeights` reports what the covariates give
Hyperparameters = Mapping[str, Any]


class Family:
    """A component family: its NumPyro declaration, and its Gibbs steps.

    A step is written as a declaration is: `numpyro.sample(name, law)`, where the law is the site's conditional.
    A sweep draws the labels from `log_density`; moves the parameters in `walk`; calls `draw_latents` and
    `statistics` on each chunk of events; draws ξ, ψ and Σ by regression, if the latent variables make the
    events normal; and calls `draw_parameters`. Empty components are drawn from the prior. All is in standardised units.

    A family that defines `log_censored` and `draw_depth` takes a value on a detector's limit as "at least this". The
    rest of it is then about the true values, which the sweep draws right after the labels.

    Attributes:
        name: What runs call the family. By default the name of the class.
        skewed: Whether the inherited prior includes ψ.
        walk: Parameters (`dof`, or names in `other`) that take Metropolis steps with the latent variables integrated
            out, each with its step for one event. The step is on the unconstrained scale, and shrinks as 1/√events.
        diagonal: Whether Σ is diagonal. `gate` sets it on a copy.
    """

    skewed: ClassVar[bool] = False
    walk: ClassVar[Mapping[str, float]] = {}
    diagonal = False

    def sample_scale(self, base: BaseMeasure) -> Any:
        """Declare Λ, (d, d), which all components share. A family that replaces this must return a fixed matrix."""
        return Gaussian(self.diagonal).sample_scale(base)

    def sample_components(self, base: BaseMeasure, scale: Float[Array, "d d"]) -> Components:
        """Declare the parameters, inside a plate over components: by default ξ, Σ and ψ as the built-in families do.

        Each parameter is the site of its own name: `location`, `covariance`, `skew`, `dof`, or its key in `other`.

        Args:
            base: The prior on the components.
            scale: (d, d), Λ.

        Returns:
            The parameters, each with a row for each component.
        """
        with handlers.infer_config(config_fn=lambda _: {INHERITED: True}):
            return (SkewNormal if self.skewed else Gaussian)(self.diagonal).sample_components(base, scale)

    def distribution(self, components: Components) -> dist.Distribution:
        """Return the law of an event under each component, for any batch of components. Every family defines it."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution(components)")

    def given_latents(self, components: Components) -> dist.Distribution:
        """Declare each event's latent variables, and return its law given them. `components` has a row for each."""
        return self.distribution(components)

    def log_density(
        self, component: Components, values: Float[Array, "n d"], distance: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """Evaluate `distribution` for one component, less `log_constant`. Most of a sweep's time goes here.

        Args:
            component: One component, whose arrays have no axis for K.
            values: (n, d), the events.
            distance: (n,), (y − ξ)'Σ⁻¹(y − ξ), which the pass gets for all components from one matrix product.

        Returns:
            (n,), the log densities.
        """
        return self.distribution(component).log_prob(values)  # pyright: ignore[reportReturnType]

    def log_constant(self, component: Components) -> Any:
        """Return the number that `log_density` leaves out for one component, because no event changes it."""
        return 0.0

    def draw_latents(
        self, own: Components, values: Float[Array, "n d"], distance: Float[Array, "n"]
    ) -> Mapping[str, Any]:
        """Draw the sites of `given_latents` given each event and its component.

        Args:
            own: The component of each event, so that every array has n rows.
            values: (n, d), the events.
            distance: (n,), each event's (y − ξ)'Σ⁻¹(y − ξ) under its component.

        Returns:
            The drawn values by name, each (n, ...). Entries called `precision` (γ) or `shift` (s) say that
            y ~ N(ξ + ψs, Σ/γ) given them.
        """
        return {}

    def statistics(
        self, own: Components, values: Float[Array, "n d"], latents: Mapping[str, Any]
    ) -> Mapping[str, Float[Array, "n ..."]]:
        """Give each event's terms of the sums that `draw_parameters` needs.

        Args:
            own: As in `draw_latents`.
            values: (n, d), the events.
            latents: What `draw_latents` returned.

        Returns:
            The terms by name, each (n, ...).
        """
        return {}

    def draw_parameters(
        self,
        base: BaseMeasure,
        scale: Float[Array, "d d"],
        components: Components,
        counts: Float[Array, "K"],
        sums: Mapping[str, Float[Array, "K ..."]],
    ) -> Components:
        """Draw the parameters that neither `walk` nor the regression has.

        Args:
            base: The prior on the components.
            scale: (d, d), Λ.
            components: The K components, after the walk and the regression.
            counts: (K,), the events in each.
            sums: The `statistics`, summed over each component's events.

        Returns:
            The components, with those parameters replaced.
        """
        return components

    def log_censored(
        self,
        component: Components,
        values: Float[Array, "n d"],
        censored: Float[Array, "n d"],
        inverse: Float[Array, "d d"],
    ) -> Float[Array, "n"]:
        """Integrate `distribution` over all that the censored values could be, for one component.

        It must be exact for an event with one censored value, and the sampler shows it no more. Events with several are
        shown whole only to label and score them afterwards, so an approximation will do for those.

        Args:
            component: One component, whose arrays have no axis for K.
            values: (n, d), the events, with each censored value on its limit.
            censored: (n, d): 1 where the true value is at least this, −1 where it is at most this, and else 0.
            inverse: (d, d), Σ⁻¹.

        Returns:
            (n,), the whole log likelihoods. Those of events with no censored value are not read.
        """
        raise NotImplementedError(f"{type(self).__name__} has no log_censored(component, values, censored, inverse)")

    def draw_depth(
        self,
        component: Components,
        values: Float[Array, "n d"],
        censored: Float[Array, "n d"],
        inverse: Float[Array, "n d d"],
    ) -> Float[Array, "n"]:
        """Draw how far beyond its limit each event's one censored value lies, with any latent variables integrated out.

        The arguments are those of `log_censored`, with a row for each event's own component.

        Returns:
            (n,), the value of the site `depth`, from 0. Those of events with no censored value are not read.
        """
        raise NotImplementedError(f"{type(self).__name__} has no draw_depth(component, values, censored, inverse)")


class Weights:
    """A prior on the K weights, or in a joint fit on the shared ones: its NumPyro declaration, and its Gibbs step.

    Weights and counts are in the declaration's order. The hyperparameters take Metropolis steps. Three further
    methods are optional, and each makes the chains mix better:

    - `log_marginal(hyperparameters, counts)`: the log probability of the counts, with the weights integrated out.
      Terms in their total alone may be dropped. Without it, one sample gets no split-merge moves.
    - `log_density(hyperparameters, log_weights)`: the log density of the first K − 1 weights. Without it, a joint
      fit gets no split-merge moves.
    - `order_rates(hyperparameters, counts)`: for a prior that favours early components, two (K,) arrays. An order is
      proposed by a race, in which an occupied component arrives at its rate in the first, and the empty ones arrive in
      turn at the rates in the second.

    Attributes:
        name: What runs call the prior. By default the name of the class.
    """

    def sample_hyperparameters(self, prior: ModelPrior) -> Hyperparameters:
        """Declare the hyperparameters, which are single numbers, and return them by name: by default α."""
        return {"concentration": sample_concentration("concentration", prior.concentration)}

    def sample_log_weights(self, hyperparameters: Hyperparameters, size: int) -> Float[Array, "K"]:
        """Declare `size` weights given the hyperparameters, and return their logarithms. Every prior defines it."""
        raise NotImplementedError(f"{type(self).__name__} has no sample_log_weights(hyperparameters, size)")

    def draw_log_weights(self, hyperparameters: Hyperparameters, counts: Float[Array, "K"]) -> Float[Array, "K"]:
        """Draw the sites of `sample_log_weights` given each component's count, and return the log weights."""
        raise NotImplementedError(f"{type(self).__name__} has no draw_log_weights(hyperparameters, counts)")


class DependentWeights(Weights):
    """A prior on all samples' weights, given the covariates that a run takes from the sample sheet.

    It has the hyperparameters of a `Weights`, and two methods in the place of the others. A third is optional:

    - `log_density_at(hyperparameters, covariates, last)`: the joint log density of each sample's first K − 1 weights,
      `last["log_weights"]`, and of those other entries of `last` that `draw_sites` reads. Terms that no order of the
      components changes may be dropped. With it, neighbours in the order swap places, and take along their rows of
      any site that has K − 1.
    """

    def sample_log_weights_at(
        self, hyperparameters: Hyperparameters, size: int, covariates: Float[Array, "samples C"]
    ) -> Float[Array, "samples K"]:
        """Declare `size` weights for each sample, and return their logarithms.

        The sites depend on the components' order, so they are not saved. To report what the covariates alone give,
        declare a deterministic site `expected_weights`, of shape (samples, K).
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no sample_log_weights_at(hyperparameters, size, covariates)"
        )

    def draw_sites(
        self,
        hyperparameters: Hyperparameters,
        counts: Float[Array, "samples K"],
        covariates: Float[Array, "samples C"],
        last: Mapping[str, Array],
    ) -> Mapping[str, Any]:
        """Take any Gibbs or Metropolis steps that leave the conditional of the declaration's sites unchanged.

        Args:
            hyperparameters: By name.
            counts: (samples, K), the events of each sample in each component.
            covariates: (samples, C).
            last: The sites' last values by name, and under "log_weights" what they gave.

        Returns:
            The next value of each site, by name.
        """
        raise NotImplementedError(f"{type(self).__name__} has no draw_sites(hyperparameters, counts, covariates, last)")


def base_of(part: Any) -> type:
    """Return the class of this module whose protocol a part follows."""
    return next((base for base in (DependentWeights, Weights) if isinstance(part, base)), Family)


def defines(part: Any, method: str) -> bool:
    """Return whether a part has a method that its base class lacks, or another than the base class's."""
    return getattr(type(part), method, None) not in (None, getattr(base_of(part), method, None))


def censors(family: Any) -> bool:
    """Return whether a family takes the values on a detector's limit as censored."""
    return isinstance(family, Family) and (defines(family, "log_censored") or defines(family, "draw_depth"))


def name_of(part: Any) -> str:
    """Return the `name` that a part's class itself gives it, or else the name of that class or function."""
    kind = part if hasattr(part, "__qualname__") else type(part)
    return str(getattr(part, "name", kind.__name__) if "name" in vars(kind) else kind.__name__)
