"""Exact draws of a sampler's state and of the events, from the NumPyro model that it claims to sample."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from ...models.cell_types import TypedGaussian, typed_mixture
from ...models.dependent import dependent_mixture
from ...models.families import Components, Gaussian
from ...models.hierarchical import hierarchical_mixture
from ...models.mixture import dirichlet_process_mixture
from ...models.multimer import multimer_mixture
from ...models.multimer_priors import NestedPrior
from ...models.priors import ModelPrior
from ..events.chunks import Events
from ..families.base import require
from ..families.custom_sites import declare
from ..families.regression import RegressionKernel
from ..interfaces import EXPECTED_WEIGHTS, DependentWeights
from ..kernels.blocked_gibbs import State
from ..kernels.imputation import first_on_limit, one_on_limit
from ..kernels.multimer import Nested
from ..kernels.slice_sampler import SliceMixture, Slices, break_sticks
from ..numerics.sites import trace, unconstrained, values_of
from ..weights import dependent
from ..weights.custom import CustomState
from ..weights.dirichlet_process import Sticks
from ..weights.finite import FiniteState
from ..weights.hierarchical import HierarchicalProcess

# Draws a sampler's state and the events that go with it, from a random key.
Joint = Callable[[Array], tuple[Any, Events]]


def state_from_sites(
    sites: Mapping[str, Array], family: Gaussian, weights: Any, prior: ModelPrior, sample: Array
) -> tuple[State, Events]:
    """Convert one draw of a model's latent form to the sampler's state.

    Args:
        sites: The value of each site, with `labels` and `events`.
        family: The family of the components.
        weights: The state of the weights' kernel.
        prior: Supplies the scale Λ if that is not a site.
        sample: (n,), the sample of each event.

    Returns:
        The state, and the events in one chunk.
    """
    covariance = sites["covariance"]
    scale = sites.get("scale", jnp.diagonal(prior.base.scale) if family.diagonal else prior.base.scale)
    if family.diagonal:
        covariance, scale = jax.vmap(jnp.diag)(covariance), jnp.diag(scale)
    labels = sites["labels"].astype(jnp.int32)
    state = State(
        components=Components(
            sites["location"],
            jnp.linalg.cholesky(covariance),
            sites.get("skew"),
            sites.get("dof"),
            shifts=sites.get("shifts"),
        ),
        scale=jnp.asarray(scale),
        weights=weights,
        counts=jnp.zeros(weights.log_weights.shape, jnp.int32).at[sample, labels].add(1),
        labels=labels[None],
        latent=sites["precision"][None] if "precision" in sites else (),
    )
    return state, Events(sites["events"].T[None], sample[None], np.int32(len(labels)))


def simulate_sites(key: Array, model: Callable[..., None], *arguments: Any, **options: Any) -> dict[str, Array]:
    """Draw every site of `model(None, *arguments, latent=True, **options)`, and return the values by name."""
    trace = handlers.trace(handlers.seed(model, key)).get_trace(None, *arguments, latent=True, **options)
    return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}


def dirichlet_process_joint(prior: ModelPrior, family: Gaussian, components: int, event_count: int) -> Joint:
    """A `Joint` of the Dirichlet process mixture, truncated at `components`, with `event_count` events."""

    def joint(key: Array) -> tuple[State, Events]:
        model_key, slot_key = jax.random.split(key)
        sites = simulate_sites(
            model_key,
            dirichlet_process_mixture,
            prior,
            family=family,
            components=components,
            event_count=event_count,
        )
        sites, order = shuffle_slots(slot_key, sites)
        weights = Sticks(
            jnp.log(sites["weights"])[None],
            order,
            jnp.asarray(sites.get("concentration", prior.concentration), float),
        )
        return state_from_sites(sites, family, weights, prior, jnp.zeros(event_count, jnp.int32))

    return joint


def typed_joint(prior: ModelPrior, sample: np.ndarray, firmness: np.ndarray) -> Joint:
    """A `Joint` of the mixture of named types, for events of these (n,) samples whose calls are so firm."""
    base: Any = prior.base

    def joint(key: Array) -> tuple[State, Events]:
        sites = simulate_sites(key, typed_mixture, sample, firmness, prior)
        weights = FiniteState(jnp.log(sites["weights"]))
        state, events = state_from_sites(sites, TypedGaussian(), weights, prior, jnp.asarray(sample, jnp.int32))
        calls = jnp.stack([*(group + 1 for group in jnp.divmod(sites["calls"], base.group.max())), firmness])
        components = state.components._replace(other={"group": jnp.asarray(base.group, float)})
        return state._replace(components=components), events._replace(values=jnp.hstack([events.values, calls[None]]))

    return joint


def hierarchical_joint(
    prior: ModelPrior, family: Gaussian, weights: HierarchicalProcess, components: int, sample: np.ndarray
) -> Joint:
    """Make the exact simulator of the hierarchical mixture.

    Args:
        prior: The model's prior.
        family: The family of the components.
        weights: The kernel whose state is to be built.
        components: The truncation K.
        sample: (n,), the sample of each event.

    Returns:
        A function from a key to a state and its events.
    """

    def joint(key: Array) -> tuple[State, Events]:
        model_key, slot_key = jax.random.split(key)
        sites = simulate_sites(model_key, hierarchical_mixture, sample, prior, family=family, components=components)
        sites, order = shuffle_slots(slot_key, sites)
        state = weights.freeze(weights.init(prior, jnp.log(sites["shared_weights"])))._replace(
            log_weights=jnp.log(sites["weights"]),
            order=order,
            concentration=sites["concentration"],
            sample_concentration=sites["sample_concentration"],
        )
        return state_from_sites(sites, family, state, prior, jnp.asarray(sample, jnp.int32))

    return joint


def part_joint(prior: ModelPrior, family: Any, weights: Any, components: int, sample: np.ndarray) -> Joint:
    """Make the exact simulator of a mixture with a user's part. Its states keep no latent variables.

    Args:
        prior: The model's prior.
        family: The family of the components.
        weights: A user's `Weights`, or None for the Dirichlet process. Several samples need a `Weights`.
        components: The truncation K.
        sample: (n,), the sample of each event.

    Returns:
        A function from a key to a state and its events.
    """
    options, event_samples = (
        {"family": family, "weights": weights, "components": components},
        jnp.asarray(sample, jnp.int32),
    )

    def joint(key: Array) -> tuple[State, Events]:
        model_key, slot_key = jax.random.split(key)
        if sample.any():
            model = dependent_mixture if isinstance(weights, DependentWeights) else hierarchical_mixture
            drawn = simulate_sites(model_key, model, sample, prior, **options)
        else:
            drawn = simulate_sites(model_key, dirichlet_process_mixture, prior, event_count=len(sample), **options)
        scale = jnp.asarray(trace(family.sample_scale, prior.base, values=drawn)[0], float)
        declared = declare(family, prior.base, scale, components, values=drawn)[0]
        drawn, order = shuffle_slots(slot_key, drawn)
        log_weights, labels = jnp.log(jnp.atleast_2d(drawn["weights"])), drawn["labels"].astype(jnp.int32)
        weights_state = Sticks(log_weights, order, jnp.asarray(drawn.get("concentration", 0.0), float))
        if weights is not None:
            hyperparameters, hyperparameter_sites = trace(weights.sample_hyperparameters, prior, values=drawn)
            hyperparameters = {name: jnp.asarray(value, float) for name, value in hyperparameters.items()}
            common = log_weights, order, unconstrained(hyperparameter_sites), hyperparameters
            if isinstance(weights, DependentWeights):
                found = dependent.declare(weights, hyperparameters, components, prior.covariates, values=drawn).sites
                weights_state = dependent.DependentState(*common, values_of(found), drawn.get(EXPECTED_WEIGHTS))
            elif sample.any():
                weights_state = CustomState(*common, jnp.log(drawn["shared_weights"]), drawn["sample_concentration"])
            else:
                weights_state = CustomState(*common)
        counts = jnp.zeros(log_weights.shape, jnp.int32).at[event_samples, labels].add(1)
        slots = jax.tree.map(lambda array: array[jnp.argsort(order)], declared)
        events = Events(drawn["events"].T[None], event_samples[None], np.int32(len(sample)))
        return State(slots, scale, weights_state, counts, labels[None], ()), events

    return joint


def censored_joint(joint: Joint, limits: Array) -> Joint:
    """A `Joint` for an `ImputingMixture`: another's events are the true values, recorded up to the (2, d) limits."""

    def censored(key: Array) -> tuple[State, Events]:
        model_key, choice_key = jax.random.split(key)
        state, events = joint(model_key)
        true_values = events.values[0].T
        recorded = first_on_limit(jnp.clip(true_values, *limits), limits)
        state = state._replace(latent=one_on_limit(choice_key, true_values, limits).T[None])
        return state, events._replace(values=recorded.T[None], limits=limits)

    return censored


def untruncated_joint(prior: ModelPrior, mixture: SliceMixture, components: int, event_count: int) -> Joint:
    """A `Joint` for the slice sampler. `components` must be so large that the events all but never use the last."""
    family = require(mixture.family, RegressionKernel).model(mixture.family.diagonal)
    truncated = dirichlet_process_joint(prior, family, components, event_count)

    def joint(key: Array) -> tuple[State, Events]:
        model_key, weight_key = jax.random.split(key)
        state, events = truncated(model_key)
        # The events' own weights stay the model's, and are not the sampler's to draw.
        occupied, log_weights = state.counts[0] > 0, state.weights.log_weights[0]
        left = jax.nn.logsumexp(log_weights, where=~occupied)
        broken, log_rest = break_sticks(weight_key, left, state.weights.concentration, ~occupied)
        slice_key = jax.random.key_data(jax.random.fold_in(weight_key, 1))
        weights = Slices(
            jnp.where(occupied, log_weights, broken)[None], log_rest, state.weights.concentration, slice_key
        )
        return state._replace(weights=weights), events

    return joint


def nested_state(key: Array, sites: Mapping[str, Array], prior: NestedPrior) -> tuple[Nested, Events]:
    """The sampler's view of a draw from the latent form of the multimer model."""
    first, second = (
        {name.removeprefix(f"{part}_"): value for name, value in sites.items() if name.startswith(part)}
        for part in Nested._fields
    )
    first_key, second_key = jax.random.split(key)
    (first, first_order), (second, second_order) = shuffle_slots(first_key, first), shuffle_slots(second_key, second)
    weights = Sticks(jnp.log(first["weights"])[None], first_order, first["concentration"])
    sample, shared = 0 * first["labels"], {"events": sites["events"]}
    phenotype, events = state_from_sites(first | shared, Gaussian(), weights, prior.phenotype, sample)
    weights = HierarchicalProcess(len(first_order)).init(prior.multimer, jnp.log(second["shared_weights"]))
    weights = weights._replace(
        log_weights=jnp.log(second["weights"])[jnp.argsort(first_order)],
        order=second_order,
        concentration=second["concentration"],
        sample_concentration=second["sample_concentration"],
    )
    multimer, _ = state_from_sites(second | shared, Gaussian(), weights, prior.multimer, first["labels"])
    return Nested(phenotype, multimer), events


def nested_joint(prior: NestedPrior, phenotype_components: int, components: int, event_count: int) -> Joint:
    """A `Joint` of the multimer model, with J = `phenotype_components`, K = `components` and `event_count` events."""
    sizes = {"phenotype_components": phenotype_components, "components": components, "event_count": event_count}

    def joint(key: Array) -> tuple[Nested, Events]:
        model_key, slot_key = jax.random.split(key)
        return nested_state(slot_key, simulate_sites(model_key, multimer_mixture, prior, **sizes), prior)

    return joint


def shuffle_slots(key: Array, sites: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """Put the sticks into random slots, since in the sampler's joint every order is equally likely.

    Returns:
        The sites with their components in slots, and the (K,) slot of each stick.
    """
    order = jax.random.permutation(key, len(sites["location"])).astype(jnp.int32)
    stick = jnp.argsort(order)
    moved = {name: sites[name][stick] for name in ("location", "covariance", "skew", "dof", "shifts") if name in sites}
    by_component = ("weights", "shared_weights", EXPECTED_WEIGHTS)
    moved |= {name: sites[name][..., stick] for name in by_component if name in sites}
    return sites | moved | {"labels": order[sites["labels"]]}, order
