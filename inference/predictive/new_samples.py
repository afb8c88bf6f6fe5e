"""The weights and shifts of new samples under the components of an earlier fit, which stay as they were drawn."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import BaseMeasure
from ..events.categorical import draw_labels, event_log_weights, relative_mass
from ..events.chunks import Chunk, Events, pass_over, stored
from ..events.sharding import shardable
from ..families.base import ComponentDensity, FamilyKernel
from ..families.shifted import draw_shifts
from ..kernels.allocation import allocate, count_labels
from ..numerics.keys import fold_in, split_key
from ..programs import program
from ..weights.hierarchical import draw_log_weights
from .responsibilities import restart


@shardable()
@program(static=1)
def reweigh(
    family: ComponentDensity,
    key: Array,
    components: Components,
    shape: Float[Array, "K"],
    log_weights: Float[Array, "samples K"],
    events: Events,
    sweeps: int | Array,
) -> tuple[Array, Array]:
    """Draw the weights of new samples, by Gibbs sweeps over labels and weights with the components fixed.

    Args:
        family: The components' kernel.
        key: A random key.
        components: The K components of one posterior draw.
        shape: (K,), the parameters of the Dirichlet prior on each sample's weights.
        log_weights: (samples, K), the start.
        events: The new samples' events.
        sweeps: How many sweeps to run.

    Returns:
        The log weights and the label counts after the last sweep, each (samples, K).
    """
    tables = family.tabulate(components)

    def sweep(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        label_key, weight_key = split_key(fold_in(key, number))

        def visit(chunk: Chunk) -> tuple[tuple[()], Array]:
            exponent, factor = family.marginal_density(tables, chunk)
            mass, _ = relative_mass(exponent + event_log_weights(carry[0], chunk.sample), factor)
            labels = stored(functools.partial(draw_labels, fold_in(label_key, chunk.number)), mass)
            return (), count_labels(chunk, labels, log_weights.shape)

        counts = pass_over(visit, events)[1]
        return draw_log_weights(weight_key, shape, counts), counts

    return jax.lax.fori_loop(0, sweeps, sweep, (log_weights, jnp.zeros(log_weights.shape, jnp.int32)))


@program(static=1)
def reweigh_and_shift(
    family: FamilyKernel,
    key: Array,
    base: BaseMeasure,
    components: Components,
    shape: Float[Array, "K"],
    log_weights: Float[Array, "samples K"],
    events: Events,
    sweeps: int | Array,
) -> tuple[Array, Array, Float[Array, "K samples d"]]:
    """As `reweigh`, but draw each sample's shifts too.

    Args:
        family: The components' kernel.
        key: A random key.
        base: The base measure, which holds the prior of the shifts.
        components: The K components of one posterior draw, with starting shifts for the new samples.
        shape: (K,), the parameters of the Dirichlet prior on each sample's weights.
        log_weights: (samples, K), the start.
        events: The new samples' events.
        sweeps: How many sweeps to run.

    Returns:
        The last log weights and label counts, each (samples, K), and the last shifts, (K, samples, d).
    """
    start_key, sweep_key = split_key(key)

    def sweep(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        event_key, weight_key, shift_key = split_key(fold_in(sweep_key, number), 3)
        log_weights, _, shifted, *per_event = carry
        labels, latent, counts, summary, _ = allocate(family, event_key, base, shifted, log_weights, events, *per_event)
        shifted = draw_shifts(shift_key, base, shifted, summary.regression)
        return draw_log_weights(weight_key, shape, counts), counts, shifted, labels, latent

    per_event = restart(family, start_key, components, log_weights, events)[:2]
    start = log_weights, jnp.zeros(log_weights.shape, jnp.int32), components, *per_event
    log_weights, counts, components, *_ = jax.lax.fori_loop(0, sweeps, sweep, start)
    return log_weights, counts, components.shifts
