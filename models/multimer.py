"""The combinatorial multimer mixture of Lin et al., declared in NumPyro."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers

from .anchors import AnchoredGaussian
from .families import Components, Gaussian
from .mixture import event_plate, sample_concentration, sample_weights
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
    """Σ_jk π_j N(b; j) ω_jk N(t; k): phenotypes j, each with separate weights over shared multimer components k.

    Sites start with `phenotype_` or `multimer_`. With no phenotype markers, J is 1 and has no sites.

    Args:
        events: (n, d), the phenotype markers b and then the colours t, or None to simulate `event_count` of them.
        prior: From `MultimerPriors.resolve`.
        phenotype_components: The truncation J.
        components: The truncation K.
        latent: Declare each event's two labels and each component's anchor as sites.
        event_count: How many events to simulate.
    """
    phenotype_family, multimer_family = Gaussian(), AnchoredGaussian(indicators=latent)
    weights: Any = jnp.ones(1)
    phenotypes = Components(jnp.zeros((1, 0)), jnp.zeros((1, 0, 0)))
    if len(prior.phenotype.base.scale):
        with handlers.scope(prefix="phenotype", divider="_"):
            weights = numpyro.deterministic("weights", sample_weights(prior.phenotype, phenotype_components))  # α_b, π
            scale = phenotype_family.sample_scale(prior.phenotype.base)
            with numpyro.plate("component", phenotype_components):
                phenotypes = phenotype_family.sample_components(prior.phenotype.base, scale)
    with handlers.scope(prefix="multimer", divider="_"):
        # This declares γ and η.
        shared_weights: Any = numpyro.deterministic("shared_weights", sample_weights(prior.multimer, components))
        nested_concentration = sample_concentration("sample_concentration", prior.multimer.sample_concentration)  # α_t
        with numpyro.plate("phenotype", len(weights)):
            nested: Any = numpyro.sample("weights", dist.Dirichlet(nested_concentration * shared_weights))  # ω
        scale = multimer_family.sample_scale(prior.multimer.base)
        with numpyro.plate("component", components):
            multimers = multimer_family.sample_components(prior.multimer.base, scale)

    with event_plate(events, event_count):
        if latent:
            phenotype_labels = numpyro.sample("phenotype_labels", dist.CategoricalProbs(weights))
            multimer_labels = numpyro.sample("multimer_labels", dist.CategoricalProbs(nested[phenotype_labels]))
            law = Gaussian().distribution(pair_components(phenotypes, multimers, phenotype_labels, multimer_labels))
        else:
            law = PairMixture(weights, nested, phenotypes, multimers)
        numpyro.sample("events", law, obs=events)


def pair_components(
    phenotypes: Components, multimers: Components, phenotype_labels: ArrayLike, multimer_labels: ArrayLike
) -> Components:
    """Each pair of a phenotype and a multimer component as one normal, whose two blocks are independent."""
    return Components(
        jnp.concatenate([phenotypes.location[phenotype_labels], multimers.location[multimer_labels]], -1),
        jax.vmap(jax.scipy.linalg.block_diag)(
            phenotypes.scale_tril[phenotype_labels], multimers.scale_tril[multimer_labels]
        ),
    )


class PairMixture(dist.Distribution):
    """The mixture of all J × K pairs. Each event is scored under J + K normals, and not under J · K."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # pyright: ignore[reportIncompatibleVariableOverride]
    support: Any = dist.constraints.real_vector
    pytree_data_fields = ("weights", "nested", "phenotypes", "multimers")

    def __init__(
        self, weights: Float[Array, "J"], nested: Float[Array, "J K"], phenotypes: Components, multimers: Components
    ) -> None:
        self.weights, self.nested, self.phenotypes, self.multimers = weights, nested, phenotypes, multimers
        super().__init__(event_shape=(phenotypes.location.shape[1] + multimers.location.shape[1],))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        pair_key, event_key = jax.random.split(key)
        pairs = dist.CategoricalProbs((self.weights[:, None] * self.nested).ravel(), validate_args=False)
        labels = jnp.divmod(jnp.ravel(pairs.sample(pair_key, sample_shape)), self.nested.shape[1])
        law = Gaussian().distribution(pair_components(self.phenotypes, self.multimers, *labels))
        return jnp.reshape(law.sample(event_key), sample_shape + self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        markers, colours = jnp.split(jnp.asarray(value)[..., None, :], [self.phenotypes.location.shape[1]], -1)
        phenotype_log_density = Gaussian().distribution(self.phenotypes).log_prob(markers) if markers.shape[-1] else 0.0
        multimer_log_density: Any = Gaussian().distribution(self.multimers).log_prob(colours)
        peak = jax.lax.stop_gradient(multimer_log_density.max(-1, keepdims=True))
        inner = jnp.matmul(jnp.exp(multimer_log_density - peak), self.nested.T, precision="highest")
        return jax.nn.logsumexp(jnp.log(self.weights) + phenotype_log_density + jnp.log(inner) + peak, -1)
