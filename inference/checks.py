"""Geweke's (2004) test of a kernel against the NumPyro model that it claims to sample."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro import handlers

from ..models.distributions import log_diagonal
from ..models.families import Components, Gaussian
from ..models.hierarchical import hierarchical_mixture
from ..models.mixture import dirichlet_process_mixture
from ..models.priors import ModelPrior
from .events import Events
from .gibbs import State
from .hierarchical import HierarchicalProcess
from .stick_breaking import Sticks

Kernel = Callable[[Array, State, ModelPrior, Events], tuple[State, Any]]


def state_from_sites(
    sites: Mapping[str, Array], family: Gaussian, weights: Any, prior: ModelPrior, sample: Array
) -> tuple[State, Events]:
    """The sampler's view of a draw from a model's latent form."""
    covariance, scale = (
        sites["covariance"],
        sites.get("scale", jnp.diagonal(prior.base.scale) if family.diagonal else prior.base.scale),
    )
    if family.diagonal:
        covariance, scale = jax.vmap(jnp.diag)(covariance), jnp.diag(scale)
    labels = sites["labels"].astype(jnp.int32)
    state = State(
        components=Components(sites["location"], jnp.linalg.cholesky(covariance), sites.get("skew"), sites.get("dof")),
        scale=jnp.asarray(scale),
        weights=weights,
        counts=jnp.zeros(weights.log_weights.shape, jnp.int32).at[sample, labels].add(1),
        labels=labels[None],
        latent=sites["precision"][None] if "precision" in sites else (),
    )
    return state, Events(sites["events"].T[None], sample[None], np.int32(len(labels)))


def simulate_sites(key: Array, model: Callable[..., None], *arguments: Any, **options: Any) -> dict[str, Array]:
    """One exact draw of every site of a model's latent form."""
    trace = handlers.trace(handlers.seed(model, key)).get_trace(None, *arguments, latent=True, **options)
    return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}


def dirichlet_process_joint(
    prior: ModelPrior, family: Gaussian, components: int, event_count: int
) -> Callable[[Array], tuple[State, Events]]:
    """Exact draws of state and events from the Dirichlet process mixture."""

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


def hierarchical_joint(
    prior: ModelPrior, family: Gaussian, weights: HierarchicalProcess, components: int, sample: np.ndarray
) -> Callable[[Array], tuple[State, Events]]:
    """Exact draws of state and events from the hierarchical mixture."""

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


def shuffle_slots(key: Array, sites: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """Put the sticks into random slots, since in the sampler's joint every order is equally likely."""
    order = jax.random.permutation(key, len(sites["location"])).astype(jnp.int32)
    stick = jnp.argsort(order)
    moved = {name: sites[name][stick] for name in ("location", "covariance", "skew", "dof") if name in sites}
    moved |= {name: sites[name][..., stick] for name in ("weights", "shared_weights") if name in sites}
    return sites | moved | {"labels": order[sites["labels"]]}, order


def _statistics(state: State, events: Events) -> dict[str, Array]:
    """Label-free functions of state and events with light tails, including some that tie the two together."""
    labels, values, sizes = state.labels[0], events.values[0].T, state.counts.sum(0)
    own = jax.tree.map(lambda array: array[labels], state.components)
    white = jax.scipy.linalg.solve_triangular(own.scale_tril, (values - own.location)[..., None], lower=True)[..., 0]
    distance = jnp.log((white**2).sum(1))
    log_size = log_diagonal(state.components.scale_tril)
    found = {
        "clusters": (sizes > 0).sum(),
        "largest": sizes.max(),
        "ends together": labels[0] == labels[-1],
        "own weight": jnp.exp(state.weights.log_weights[events.sample[0], labels]).mean(),
        "first stick": sizes[state.weights.order[0]],
        "last stick": sizes[state.weights.order[-1]],
        "location": jnp.tanh(own.location[:, 0]).mean(),
        "location spread": jnp.log1p((state.components.location**2).sum(1)).mean(),
        "own size": log_size[labels].mean(),
        "size": log_size.mean(),
        "shape": jnp.tanh(own.scale_tril[:, -1, 0]).mean(),
        "scale": jnp.linalg.slogdet(state.scale)[1],
        "size against scale": ((log_size - jnp.linalg.slogdet(state.scale)[1] / 2) ** 2).mean(),
        "distance": distance.mean(),
    }
    found |= {name: jnp.log(value) for name, value in state.weights._asdict().items() if name.endswith("concentration")}
    if hasattr(state.weights, "log_shared"):
        shared = jnp.exp(state.weights.log_shared)
        found["own shared weight"] = shared[labels].mean()
        found["first shared weight"] = shared[state.weights.order[0]]
        found["last shared weight"] = shared[state.weights.order[-1]]
        found["samples apart"] = jnp.abs(jnp.exp(state.weights.log_weights) - shared).mean()
    if own.skew is not None:
        found["skew"] = jnp.log((own.skew**2).sum(1)).mean()
        found["along skew"] = jnp.tanh(((values - own.location) * own.skew).sum(1)).mean()
    if own.dof is not None:
        log_precision = jnp.log(state.latent[0])
        found["own dof"] = (1 / own.dof).mean()
        found["dof"] = (1 / state.components.dof).mean()
        found["precision"] = log_precision.mean()
        found["precision against dof"] = jnp.tanh(own.dof * log_precision**2 / 4).mean()
        found["precision against distance"] = ((log_precision + distance) ** 2).mean()
    return {name: jnp.asarray(value, float) for name, value in found.items()}


def geweke(
    key: Array,
    joint: Callable[[Array], tuple[State, Events]],
    kernel: Kernel,
    prior: ModelPrior,
    *,
    chains: int,
    steps: int,
    statistics: Callable[[State, Events], dict[str, Array]] = _statistics,
) -> dict[str, float]:
    """z-scores for the drift of each statistic over short chains that start from exact joint draws.

    Given its events, an exact joint draw is an exact posterior draw. So under a valid kernel every
    statistic keeps its law at every step, and the chains are independent. A statistic that never
    changes scores 0.
    """

    def drift(key: Array) -> dict[str, Array]:
        start_key, chain_key = jax.random.split(key)
        start, events = joint(start_key)

        def step(state: State, key: Array) -> tuple[State, dict[str, Array]]:
            state = kernel(key, state, prior, events)[0]
            return state, statistics(state, events)

        later = lax.scan(step, start, jax.random.split(chain_key, steps))[1]
        return {name: (later[name] - value).mean() for name, value in statistics(start, events).items()}

    drifts = jax.device_get(jax.jit(lambda keys: lax.map(drift, keys, batch_size=500))(jax.random.split(key, chains)))
    return {name: float(values.mean() / (values.std() + 1e-4) * chains**0.5) for name, values in drifts.items()}
