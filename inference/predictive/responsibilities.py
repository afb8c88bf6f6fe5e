"""Fitted mixtures applied to events, with the latent variables integrated out."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...models.families import Components
from ..events.categorical import draw_labels, event_log_weights, relative_mass
from ..events.chunks import CHUNK, Chunk, Events, add_rows, chunk_size, lay_out, pass_over, stored
from ..families.base import ComponentDensity, FamilyKernel, Tables
from ..numerics.arrays import matmul
from ..numerics.keys import fold_in, split_key
from ..programs import program
from ..runtime import chains_at_once, in_threads

MOST_DRAWS = 20
_CPU_CHUNK = 512  # a step of the climb to the peaks has few points, and pays for a whole chunk
_BATCH = 8192  # the events of one transfer, or one chunk if that is more
_MOST_THREADS = 8


class Membership(NamedTuple):
    """What posterior draws say of a batch of events, which are the columns.

    Attributes:
        group: (K + 1, batch), the probability of each group of components, averaged over the draws.
        component: (K, batch), the probability of each component, averaged over the draws.
        log_density: (draws, batch), the log density under each draw.
    """

    group: Any
    component: Any
    log_density: Any


def _membership(family: ComponentDensity, tables: Tables, log_weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    """Each component's probability for each event, and the events' log densities."""
    exponent, factor = family.marginal_density(tables, chunk)
    mass, peak = relative_mass(exponent + event_log_weights(log_weights, chunk.sample), factor)
    total = stored(add_rows, mass)
    return mass / total, peak + jnp.log(total)


@program(static=1, runs="seldom")
def restart(
    family: FamilyKernel, key: Array, components: Components, log_weights: Array, events: Events
) -> tuple[Array, Any, Array]:
    """Draw every event's label and latent variables afresh, as is needed for new components or new events.

    Args:
        family: The components' kernel.
        key: A random key.
        components: The K components.
        log_weights: (samples, K).
        events: The events.

    Returns:
        The labels, (chunks, chunk); the family's latent state; and each event's log density, (chunks, chunk).
    """
    tables = family.tabulate(components)

    def visit(chunk: Chunk) -> tuple[tuple[Array, Any, Array], tuple[()]]:
        label_key, latent_key = split_key(fold_in(key, chunk.number))
        probability, log_density = _membership(family, tables, log_weights, chunk)
        labels = stored(functools.partial(draw_labels, label_key), probability)
        latent = family.redraw_latent(latent_key, tables, chunk, labels)
        return (labels, latent, log_density), ()

    return pass_over(visit, events)[0]


@program(static=1, runs="seldom")
def _tabulate(family: ComponentDensity, components: Components) -> Tables:
    return lax.map(family.tabulate, components)


@program(static=1)
def _average(
    family: ComponentDensity,
    tables: Tables,
    log_weights: Array,
    groups: Array,
    draws: int | Array,
    events: Events,
) -> Membership:
    """The `Membership` of each chunk of events under the first `draws` draws, stacked."""
    size = groups.shape[1]

    def add(chunk: Chunk, draw: Array, total: Membership) -> Membership:
        draw_tables = {name: table[draw] for name, table in tables.items()}
        probability, log_density = _membership(family, draw_tables, log_weights[draw], chunk)
        in_group = (groups[draw] == jnp.arange(size + 1)[:, None]).astype(probability.dtype)
        return Membership(
            total.group + matmul(in_group, probability) / draws,
            total.component + probability / draws,
            total.log_density.at[draw].set(log_density),
        )

    zeros = Membership(*(jnp.zeros((rows, events.sample.shape[1])) for rows in (size + 1, size, len(groups))))
    return pass_over(lambda chunk: (lax.fori_loop(0, draws, functools.partial(add, chunk), zeros), ()), events)[0]


def memberships(
    family: ComponentDensity,
    components: Components,
    log_weights: Float[np.ndarray, "draws samples K"],
    values: Float[np.ndarray, "n d"],
    sample: np.ndarray,
    groups: Int[np.ndarray, "draws K"] | None = None,
    *,
    resolution: Float[np.ndarray, "d"] | None = None,
    limits: Float[np.ndarray, "2 d"] | None = None,
) -> Iterator[Membership]:
    """Compute the events' membership probabilities under up to `MOST_DRAWS` posterior draws.

    Args:
        family: The components' kernel.
        components: The draws, with leading axes (draws, K).
        log_weights: (draws, samples, K).
        values: (n, d), the events, in the units of the components.
        sample: (n,), each event's sample.
        groups: (draws, K), each component's group in each draw, from 0 to K. By default all are in group 0.
        resolution: The fit's, to score events as its sweeps did. By default 0, which gives densities.
        limits: The fit's, if its family takes the values that reach them as censored.

    Returns:
        A `Membership` for each batch of events, in order.
    """
    draws, dtype = len(log_weights), jnp.result_type(float)
    groups = np.zeros((draws, log_weights.shape[-1])) if groups is None else groups
    padded = np.arange(MOST_DRAWS) % draws  # one compiled size serves any number of draws
    tables = _tabulate(family, jax.tree.map(lambda array: np.asarray(array, dtype)[padded], components))
    fixed = jax.device_put((log_weights[padded].astype(dtype), groups[padded].astype(np.int32)))
    cloud = np.zeros(values.shape[1], dtype) if resolution is None else np.asarray(resolution, dtype)
    size = _CPU_CHUNK if chunk_size() == CHUNK else chunk_size()
    chunks = max(1, _BATCH // size)

    def of_batch(first: int) -> Membership:
        rows = slice(first, first + chunks * size)
        count = len(sample[rows])
        events = Events(*lay_out(values[rows], sample[rows], chunks, size), np.int32(count)).at_resolution(cloud)
        by_chunk = jax.device_get(_average(family, tables, *fixed, draws, events.censored_at(limits)))
        group, component, log_density = (np.hstack(array[: -(-count // size)])[:, :count] for array in by_chunk)
        return Membership(group, component, log_density[:draws])

    threads = chains_at_once(_MOST_THREADS, family.uses_declaration)
    return in_threads(of_batch, range(0, len(values), chunks * size), threads)


def log_densities(
    family: ComponentDensity,
    components: Components,
    log_weights: np.ndarray,
    values: np.ndarray,
    sample: np.ndarray,
    *,
    resolution: Float[np.ndarray, "d"] | None = None,
    limits: Float[np.ndarray, "2 d"] | None = None,
) -> Float[np.ndarray, "draws n"]:
    """The log density of each event under each of any number of posterior draws.

    Args:
        family: The components' kernel.
        components: The draws, with leading axes (draws, K).
        log_weights: (draws, samples, K).
        values: (n, d), the events, in the units of the components.
        sample: (n,), each event's sample.
        resolution: As in `memberships`, like `limits`.

    Returns:
        (draws, n).
    """

    def of_draws(first: int) -> np.ndarray:
        drawn, drawn_log_weights = jax.tree.map(
            operator.itemgetter(slice(first, first + MOST_DRAWS)), (components, log_weights)
        )
        parts = memberships(family, drawn, drawn_log_weights, values, sample, resolution=resolution, limits=limits)
        return np.hstack([part.log_density for part in parts])

    # More events keep the cores busy by their own batches.
    threads = chains_at_once(_MOST_THREADS, family.uses_declaration) if len(values) <= _BATCH else 1
    return np.vstack(list(in_threads(of_draws, range(0, len(log_weights), MOST_DRAWS), threads)))
