"""The combinatorial multimer mixture of Lin et al., declared in NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers

from .anchors import AnchoredGaussian
from .families import Components, Gaussian
from .mixture import sample_concentration, sample_log_weights
from .multimer_priors import NestedPrior


def multimer_mixture(
    events: Float[Array, "n d"] | None,
    prior: NestedPrior,
    *,
    phenotype_components: int = 16,
    components: int = 16,
    latent: bool = False,
    event_count: int | None = None,
) -> None:
    """Σ_jk π_j N(b; j) ω_jk N(t; k): phenotypes j, each with its own weights over shared multimer components k.

    Sites start with `phenotype_` or `multimer_`.

    Args:
        events: The phenotype markers b and then the colours t, or None to simulate `event_count` of them.
        prior: From `MultimerPriors.resolve`.
        phenotype_components: The truncation J.
        components: The truncation K.
        latent: Declare each event's two labels and each component's anchor as sites.
        event_count: How many events to simulate.
    """
    first_family, second_family = Gaussian(), AnchoredGaussian(indicators=latent)
    with handlers.scope(prefix="phenotype", divider="_"):
        concentration = sample_concentration("concentration", prior.phenotype.concentration)  # α_b
        log_weights = sample_log_weights(concentration, phenotype_components)
        weights: Any = numpyro.deterministic("weights", jnp.exp(log_weights))  # π
        scale = first_family.sample_scale(prior.phenotype.base)
        with numpyro.plate("component", phenotype_components):
            phenotypes = first_family.sample_components(prior.phenotype.base, scale)
    with handlers.scope(prefix="multimer", divider="_"):
        concentration = sample_concentration("concentration", prior.multimer.concentration)  # γ
        log_weights = sample_log_weights(concentration, components)
        shared: Any = numpyro.deterministic("shared_weights", jnp.exp(log_weights))  # η
        likeness = sample_concentration("sample_concentration", prior.multimer.sample_concentration)  # α_t
        with numpyro.plate("phenotype", phenotype_components):
            nested: Any = numpyro.sample("weights", dist.Dirichlet(likeness * shared))  # ω
        scale = second_family.sample_scale(prior.multimer.base)
        with numpyro.plate("component", components):
            multimers = second_family.sample_components(prior.multimer.base, scale)

    if events is not None:
        event_count = len(events)
    if event_count is None:
        raise ValueError("give events to observe, or an event_count to simulate")
    with numpyro.plate("event", event_count):
        if latent:
            first = numpyro.sample("phenotype_labels", dist.CategoricalProbs(weights))
            second = numpyro.sample("multimer_labels", dist.CategoricalProbs(nested[first]))
            law = Gaussian().distribution(pair_components(phenotypes, multimers, first, second))
        else:
            first, second = jnp.divmod(jnp.arange(nested.size), components)
            pairs = Gaussian().distribution(pair_components(phenotypes, multimers, first, second))
            law = dist.MixtureSameFamily(dist.CategoricalProbs((weights[:, None] * nested).ravel()), pairs)
        numpyro.sample("events", law, obs=events)


def pair_components(phenotypes: Components, multimers: Components, first: Any, second: Any) -> Components:
    """Each pair of a phenotype and a multimer component as one normal, whose two blocks are independent."""
    return Components(
        jnp.concatenate([phenotypes.location[first], multimers.location[second]], -1),
        jax.vmap(jax.scipy.linalg.block_diag)(phenotypes.scale_tril[first], multimers.scale_tril[second]),
    )
