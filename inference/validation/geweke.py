"""Geweke's (2004) test of a kernel against the NumPyro model that it claims to sample."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...models.distributions import log_diagonal
from ..events.chunks import Events
from ..families.custom_sites import extras_of
from ..kernels.blocked_gibbs import State
from ..kernels.multimer import Nested
from .joints import Joint

Kernel = Callable[[Array, Any, Any, Events], tuple[Any, Any]]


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
        "location": jnp.tanh(own.location[:, 0]).mean(),
        "location spread": jnp.log1p((state.components.location**2).sum(1)).mean(),
        "own size": log_size[labels].mean(),
        "size": log_size.mean(),
        "shape": jnp.tanh(own.scale_tril[:, -1, 0]).mean(),
        "scale": jnp.linalg.slogdet(state.scale)[1],
        "size against scale": ((log_size - jnp.linalg.slogdet(state.scale)[1] / 2) ** 2).mean(),
        "distance": distance.mean(),
    }
    held = {name: value for name, value in state.weights._asdict().items() if value is not None}
    found |= {name: jnp.log(value) for name, value in held.items() if name.endswith("concentration")}
    if "order" in held:
        found |= {"first stick": sizes[state.weights.order[0]], "last stick": sizes[state.weights.order[-1]]}
    if "log_shared" in held:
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


def part_statistics(state: State, events: Events) -> dict[str, Array]:
    """Those of any mixture, and some of each parameter that a user's part adds, whatever its range."""
    found = _statistics(state._replace(components=state.components._replace(dof=None)), events)
    own = jax.tree.map(lambda array: array[state.labels[0]], state.components)
    white = jax.scipy.linalg.solve_triangular(
        own.scale_tril, (events.values[0].T - own.location)[..., None], lower=True
    )
    distance = jnp.log1p((white**2).sum((1, 2)))
    for name, value in extras_of(state.components).items():
        first = jnp.arcsinh(value.reshape(len(value), -1)[:, 0])
        mine = first[state.labels[0]]
        found |= {name: first.mean(), f"own {name}": mine.mean(), f"{name} against distance": (mine * distance).mean()}
    for name, value in getattr(state.weights, "free", {}).items():
        found |= {name: value, f"{name} against clusters": value * found["clusters"]}
    return found


def nested_statistics(state: Nested, events: Events) -> dict[str, Array]:
    """Those of each mixture, where the multimer's samples are the phenotypes."""
    first, second = jnp.split(events.values, [state.phenotype.components.location.shape[1]], 1)
    parts = events._replace(values=first), Events(second, state.phenotype.labels, events.count)
    found = {
        f"{part} {name}": value
        for part, own, seen in zip(Nested._fields, state, parts, strict=True)
        for name, value in _statistics(own, seen).items()
    }
    means = state.multimer.components.location
    return found | {
        "pairs": (state.multimer.counts > 0).sum().astype(float),
        "colours together": jnp.tanh(means[:, 0] * means[:, -1] / 4).mean(),
    }


def geweke(
    key: Array,
    joint: Joint,
    kernel: Kernel,
    prior: Any,
    *,
    chains: int,
    steps: int,
    statistics: Callable[[Any, Events], dict[str, Array]] = _statistics,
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
