"""The fused event pass: label each event, draw its latent variables, and reduce to sufficient statistics."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...models.families import Components
from ...models.priors import BaseMeasure
from ..events import sharding
from ..events.by_label import own_entries, sum_by_label
from ..events.categorical import draw_ranks, event_log_weights, rank
from ..events.chunks import Chunk, Events, part_of, pass_over, stored
from ..families.gaussian import GaussianKernel, Held, Summary
from ..numerics import random


class Allocation(NamedTuple):
    """The outcome of a pass: per-event labels and latent state, (samples, K) counts, and the statistics.

    Under slices, `log_least_slice` is the lowest. A component above it that has no slot makes the pass void.
    """

    labels: Any
    latent: Any
    counts: Any
    summary: Summary
    log_least_slice: Any = None


def count_labels(chunk: Chunk, labels: Array, shape: tuple[int, ...]) -> Int[Array, "samples K"]:
    """The events of each sample in each component."""
    samples, size = shape
    cell = labels if samples == 1 else chunk.sample * size + labels
    return jax.ops.segment_sum(chunk.valid.astype(jnp.int32), cell, samples * size).reshape(shape)


@functools.partial(jax.jit, static_argnums=0)
def allocate(
    family: GaussianKernel,
    key: Array,
    base: BaseMeasure,
    components: Components,
    log_weights: Float[Array, "samples K"],
    events: Events,
    labels: Array,
    latent: Any,
    slice_key: Array | None = None,
) -> Allocation:
    """Everything in a sweep that touches the events. With `slice_key`, weights act through uniform slices."""
    prepare_key, pass_key, summary_key = jax.random.split(key, 3)
    tables = family.prepare(prepare_key, components, events.count * jnp.exp(log_weights).mean(0))
    ranking = rank(log_weights, events.count, events.sample.shape[1])
    if slice_key is not None:
        ranking = ranking._replace(heavy=len(ranking.slots) // ranking.width)
    ranked = jax.tree.map(lambda table: table[ranking.slots], tables)

    def visit(chunk: Chunk) -> tuple[tuple[Array, Any, Any], tuple[Array, Array]]:
        label_key, latent_key = jax.random.split(jax.random.fold_in(pass_key, chunk.number))
        (old, state), slices, least = part_of((labels, latent), chunk), None, None
        if slice_key is not None:
            uniforms = random.uniform(jax.random.fold_in(slice_key, chunk.number), chunk.valid.shape)
            slices = stored(lambda own: log_weights[0, old] + jnp.log(own), uniforms)
            least = jnp.where(chunk.valid, slices, 0).min()
        measures = family.measure(family.for_samples(ranked, chunk.sample), chunk.values)
        old_rank = stored(lambda old: ranking.ranks[old], old)
        held = family.hold(tables, chunk.values, old, own_entries(measures[0], old_rank), state)

        def odds(cut: Callable[[Array], Array]) -> tuple[Array, Any]:
            exponent, factor = family.score(jax.tree.map(cut, ranked), chunk.values, [*map(cut, measures)], held)
            prior = event_log_weights(cut(ranking.log_weights.T).T, chunk.sample)
            return exponent + (prior if slices is None else jnp.where(prior >= slices, 0, -jnp.inf)), factor

        new_rank = draw_ranks(label_key, ranking, odds, old_rank)
        own, local = (
            stored(lambda new: ranking.slots[new].astype(jnp.int32), new_rank),
            family.for_samples(tables, chunk.sample),
        )
        drawn, rows = family.complete(
            latent_key, local, chunk.values, own, Held(own_entries(measures[0], new_rank), held)
        )
        sums = sum_by_label(rows, own, chunk.valid, log_weights.shape[1])
        return (own, drawn, least), (count_labels(chunk, own, log_weights.shape), sums)

    (new_labels, drawn, least), (counts, sums) = pass_over(visit, events)
    totals = counts.sum(0).astype(float)
    new_latent, summary = family.summarize(summary_key, base, tables, events, new_labels, drawn, sums.T, totals)
    return Allocation(new_labels, new_latent, counts, summary, None if least is None else sharding.least(least.min()))
