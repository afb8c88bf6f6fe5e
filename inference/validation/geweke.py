"""Geweke's (2004) test of a kernel against the NumPyro model that it claims to sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...models.cell_types import CALL_COLUMNS
from ...models.distributions import log_diagonal
from ..events.chunks import Events
from ..families.custom_sites import extras_of
from ..kernels.blocked_gibbs import State
from ..kernels.multimer import Nested
from .joints import Joint

Kernel = Callable[[Array, Any, Any, Events], tuple[Any, Any]]

_BATCH = 500  # chains that run side by side


def _statistics(state: State, events: Events) -> dict[str, Array]:
    """Label-free functions of state and events with light tails, including some that tie the two together."""
    labels, values, sizes = state.labels[0], events.values[0].T, state.counts.sum(0)
    event_components = jax.tree.map(lambda array: array[labels], state.components)
    whitened = jax.scipy.linalg.solve_triangular(
        event_components.scale_tril, (values - event_components.location)[..., None], lower=True
    )[..., 0]
    distance = jnp.log((whitened**2).sum(1))
    log_size = log_diagonal(state.components.scale_tril)
    statistics = {
        "clusters": (sizes > 0).sum(),
        "largest": sizes.max(),
        "ends together": labels[0] == labels[-1],
        "own weight": jnp.exp(state.weights.log_weights[events.sample[0], labels]).mean(),
        "location": jnp.tanh(event_components.location[:, 0]).mean(),
        "location spread": jnp.log1p((state.components.location**2).sum(1)).mean(),
        "own size": log_size[labels].mean(),
        "size": log_size.mean(),
        "shape": jnp.tanh(event_components.scale_tril[:, -1, 0]).mean(),
        "scale": jnp.linalg.slogdet(state.scale)[1],
        "size against scale": ((log_size - jnp.linalg.slogdet(state.scale)[1] / 2) ** 2).mean(),
        "distance": distance.mean(),
    }
    weight_fields = {name: value for name, value in state.weights._asdict().items() if value is not None}
    statistics |= {name: jnp.log(value) for name, value in weight_fields.items() if name.endswith("concentration")}
    if "order" in weight_fields:
        statistics |= {"first stick": sizes[state.weights.order[0]], "last stick": sizes[state.weights.order[-1]]}
    if "log_shared" in weight_fields:
        shared = jnp.exp(state.weights.log_shared)
        statistics["own shared weight"] = shared[labels].mean()
        statistics["first shared weight"] = shared[state.weights.order[0]]
        statistics["last shared weight"] = shared[state.weights.order[-1]]
        statistics["samples apart"] = jnp.abs(jnp.exp(state.weights.log_weights) - shared).mean()
    if event_components.skew is not None:
        statistics["skew"] = jnp.log((event_components.skew**2).sum(1)).mean()
        statistics["along skew"] = jnp.tanh(
            ((values - event_components.location) * event_components.skew).sum(1)
        ).mean()
    if event_components.dof is not None:
        log_precision = jnp.log(state.latent[0])
        statistics["own dof"] = (1 / event_components.dof).mean()
        statistics["dof"] = (1 / state.components.dof).mean()
        statistics["precision"] = log_precision.mean()
        statistics["precision against dof"] = jnp.tanh(event_components.dof * log_precision**2 / 4).mean()
        statistics["precision against distance"] = ((log_precision + distance) ** 2).mean()
    return {name: jnp.asarray(value, float) for name, value in statistics.items()}


def part_statistics(state: State, events: Events) -> dict[str, Array]:
    """Scalar statistics by name: those of any mixture, and some of each parameter that a user's part adds."""
    statistics = _statistics(state._replace(components=state.components._replace(dof=None)), events)
    event_components = jax.tree.map(lambda array: array[state.labels[0]], state.components)
    whitened = jax.scipy.linalg.solve_triangular(
        event_components.scale_tril, (events.values[0].T - event_components.location)[..., None], lower=True
    )
    distance = jnp.log1p((whitened**2).sum((1, 2)))
    for name, value in extras_of(state.components).items():
        first = jnp.arcsinh(value.reshape(len(value), -1)[:, 0])
        of_events = first[state.labels[0]]
        statistics |= {
            name: first.mean(),
            f"own {name}": of_events.mean(),
            f"{name} against distance": (of_events * distance).mean(),
        }
    for name, value in getattr(state.weights, "free", {}).items():
        statistics |= {name: value, f"{name} against clusters": value * statistics["clusters"]}
    for name, value in getattr(state.weights, "sites", {}).items():
        rows = jnp.arcsinh(jnp.atleast_1d(value))
        statistics |= {name: rows.mean(), f"first {name}": rows[0].mean(), f"square of {name}": (rows**2).mean()}
    if getattr(state.weights, "expected_weights", None) is not None:
        apart = jnp.exp(state.weights.log_weights) - state.weights.expected_weights
        statistics["weights against expected"] = jnp.abs(apart).mean()
    if events.limits is not None:
        imputed = state.latent[0].T
        depth = jnp.log1p(jnp.abs(imputed - jnp.clip(imputed, *events.limits)))
        statistics |= {"depth": depth.mean(), "depth in the last channel": depth[:, -1].mean()}
        residual = jnp.tanh(imputed - event_components.location)
        statistics["depth against residual"] = (depth * residual**2).mean()
    return statistics


def nested_statistics(state: Nested, events: Events) -> dict[str, Array]:
    """Scalar statistics by name for each mixture of the multimer model, with phenotypes as the second's samples."""
    first, second = jnp.split(events.values, [state.phenotype.components.location.shape[1]], 1)
    parts = events._replace(values=first), Events(second, state.phenotype.labels, events.count)
    statistics = {
        f"{part} {name}": value
        for part, part_state, part_events in zip(Nested._fields, state, parts, strict=True)
        for name, value in _statistics(part_state, part_events).items()
    }
    means = state.multimer.components.location
    return statistics | {
        "pairs": (state.multimer.counts > 0).sum().astype(float),
        "colours together": jnp.tanh(means[:, 0] * means[:, -1] / 4).mean(),
    }


def typed_statistics(state: State, events: Events) -> dict[str, Array]:
    """Scalar statistics by name for the mixture of named types: those of any mixture, and some of the calls."""
    values, (call, runner_up, firmness) = events.values[:, :-CALL_COLUMNS], events.values[0, -CALL_COLUMNS:]
    group = state.components.other["group"][state.labels[0]]
    return _statistics(state, events._replace(values=values)) | {
        "as called": jnp.mean(group == call, dtype=float),
        "as called, firmly": jnp.mean(firmness * (group == call)),
        "as the runner-up": jnp.mean(group == runner_up, dtype=float),
    }


class Starts(NamedTuple):
    """Where the chains of Geweke's test start. Each array has a leading axis of chains.

    Attributes:
        keys: The random key of each chain's steps.
        states: The sampler's state, from an exact joint draw.
        events: The events of the same draw, in one chunk with no padding.
    """

    keys: Array
    states: Any
    events: Events


def draw_starts(key: Array, joint: Joint, chains: int) -> Starts:
    """Draw the starts of Geweke's test. They can serve any number of kernels of the model.

    Args:
        key: A random key.
        joint: Draws a state and its events exactly, from a key.
        chains: How many independent draws are made.

    Returns:
        A state, its events and a key for each chain.
    """

    def draw(key: Array) -> Starts:
        start_key, chain_key = jax.random.split(key)
        return Starts(chain_key, *joint(start_key))

    return jax.jit(lambda keys: lax.map(draw, keys, batch_size=_BATCH))(jax.random.split(key, chains))


def geweke(
    starts: Starts,
    kernel: Kernel,
    prior: Any,
    *,
    steps: int,
    statistics: Callable[[Any, Events], dict[str, Array]] = _statistics,
) -> dict[str, float]:
    """Measure the drift of each statistic over short chains that start from exact joint draws.

    Given its events, an exact joint draw is an exact posterior draw. So under a valid kernel every statistic keeps its
    distribution at every step, and the chains are independent.

    Args:
        starts: From `draw_starts`.
        kernel: The transition under test, `kernel(key, state, prior, events) -> (state, info)`.
        prior: The prior that the kernel is given.
        steps: How many steps each chain takes.
        statistics: Gives scalars by name, from a state and its events.

    Returns:
        A z-score for each statistic. One that never changes scores 0.
    """

    def drift(chain: Starts) -> dict[str, Array]:
        chain_key, start, events = chain
        events = events._replace(count=np.int32(events.sample.size))  # a constant keeps loops over chunks unbatched

        def step(state: State, key: Array) -> tuple[State, dict[str, Array]]:
            state = kernel(key, state, prior, events)[0]
            return state, statistics(state, events)

        later = lax.scan(step, start, jax.random.split(chain_key, steps))[1]
        return {name: (later[name] - value).mean() for name, value in statistics(start, events).items()}

    drifts = jax.device_get(jax.jit(lambda starts: lax.map(drift, starts, batch_size=_BATCH))(starts))
    return {name: float(values.mean() / (values.std() + 1e-4) * len(values) ** 0.5) for name, values in drifts.items()}
