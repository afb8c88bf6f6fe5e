"""The Dirichlet process mixture of Hejblum et al., declared in NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .families import Components, Gaussian, SkewT
from .priors import GammaPrior, ModelPrior
from .resolution import FACTOR_SITE, log_factor, log_scores


def dirichlet_process_mixture(
    events: Float[Array, "n d"] | None,
    prior: ModelPrior,
    *,
    family: Gaussian = SkewT(),  # noqa: B008  (frozen)
    weights: Any = None,
    components: int = 32,
    latent: bool = False,
    event_count: int | None = None,
    resolution: Any = None,
) -> None:
    """The stick-breaking mixture, truncated at K components.

    Args:
        events: (n, d), the observed events, or None to simulate `event_count` of them.
        prior: From `Priors.resolve`.
        family: `SkewT()`, `SkewNormal()`, `Gaussian()`, or a family of your own.
        weights: Another prior on the weights, such as `PitmanYor()`.
        components: The truncation, K.
        latent: Declare each event's label and latent variables as sites, which is the joint that
            the Gibbs kernels sample. By default they are summed and integrated out.
        event_count: How many events to simulate.
        resolution: (d,), the standard deviations of the cloud that each event counts as; see `observe_mixture`.
    """
    component_weights = numpyro.deterministic("weights", sample_weights(prior, components, weights))
    scale = family.sample_scale(prior.base)  # Λ
    with numpyro.plate("component", components):
        parameters = family.sample_components(prior.base, scale)
    observe_mixture(events, component_weights, parameters, family, latent, event_count, resolution=resolution)


def sample_weights(prior: ModelPrior, components: int, weights: Any = None) -> Float[Array, "K"]:
    """Declare the mixture weights and their hyperparameters as sites.

    Args:
        prior: From `Priors.resolve`.
        components: The truncation, K.
        weights: A prior on the weights, such as `PitmanYor()`. None is the Dirichlet process.

    Returns:
        (K,), weights that sum to 1.
    """
    if weights is not None:
        return jnp.exp(weights.sample_log_weights(weights.sample_hyperparameters(prior), components))
    return jnp.exp(sample_log_weights(sample_concentration("concentration", prior.concentration), components))


def sample_concentration(name: str, prior: GammaPrior | float) -> Any:
    """Declare a concentration as a site, unless it is fixed.

    Args:
        name: The site's name.
        prior: Its Gamma prior, or its fixed value.

    Returns:
        The concentration, a scalar.
    """
    return numpyro.sample(name, dist.Gamma(*prior)) if isinstance(prior, GammaPrior) else prior


def sample_log_weights(concentration: Any, components: int) -> Float[Array, "K"]:
    """Declare K − 1 stick-breaking fractions as the site `sticks`; the last component takes what they leave.

    Args:
        concentration: α, in Beta(1, α).
        components: The truncation, K.

    Returns:
        (K,), the log weights.
    """
    with numpyro.plate("stick", components - 1):
        sticks: Any = numpyro.sample("sticks", dist.Beta(1.0, concentration))
    left_over = jnp.cumsum(jnp.log1p(-sticks))
    return jnp.pad(jnp.log(sticks), (0, 1)) + jnp.pad(left_over, (1, 0))


def event_plate(events: Float[Array, "n d"] | None, event_count: int | None) -> numpyro.plate:
    """The plate over the observed events (n, d), or over `event_count` simulated ones if `events` is None."""
    if events is not None:
        event_count = len(events)
    if event_count is None:
        raise ValueError("give events to observe, or an event_count to simulate")
    return numpyro.plate("event", event_count)


def observe_mixture(
    events: Float[Array, "n d"] | None,
    weights: Any,
    parameters: Components,
    family: Gaussian,
    latent: bool = False,
    event_count: int | None = None,
    *,
    resolution: Any = None,
) -> None:
    """Declare the events of a mixture as the site `events`.

    Args:
        events: (n, d), the observed events, or None to simulate `event_count` of them.
        weights: (K,) for all events, or (n, K) with a row for each.
        parameters: The K components.
        family: The family that they belong to.
        latent: Declare each event's label and latent variables as sites, instead of summing and integrating them out.
        event_count: How many events to simulate.
        resolution: (d,), the standard deviations of the cloud N(y, R) that each event counts as. It adds the factor
            `events_at_resolution`, which with `latent` is exp(−γ tr(Σ⁻¹R)/2). Without, that cannot be taken out of the
            sum over the labels, so the factor is the event's whole term, and `events` is masked. Simulated events
            ignore it.
    """
    with event_plate(events, event_count):
        if latent:
            labels = numpyro.sample("labels", dist.CategoricalProbs(weights))
            law = family.given_latents(jax.tree.map(lambda values: values[labels], parameters))
        else:
            law = dist.MixtureSameFamily(dist.CategoricalProbs(weights), family.distribution(parameters))
        if resolution is None:
            numpyro.sample("events", law, obs=events)
        elif latent:
            numpyro.sample("events", law, obs=events)
            numpyro.factor(FACTOR_SITE, log_factor(law, jnp.asarray(resolution)))
        else:
            values: Any = numpyro.sample("events", law.mask(False), obs=events)  # pyright: ignore[reportArgumentType]
            scores = log_scores(family, parameters, values, jnp.asarray(resolution))
            log_weights = jax.nn.log_softmax(dist.CategoricalProbs(weights).logits)
            numpyro.factor(FACTOR_SITE, jax.nn.logsumexp(log_weights + scores, -1))
