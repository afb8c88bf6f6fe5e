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
from ..events.by_label import assigned_entries, sum_by_label
from ..events.categorical import draw_ranks, event_log_weights, rank
from ..events.chunks import Chunk, Events, part_of, pass_over, stored
from ..families.base import FamilyKernel, LabelledEvents, Latent, Summary
from ..numerics import random
from ..numerics.keys import fold_in, split_key


class Allocation(NamedTuple):
    """The outcome of a pass.

    Attributes:
        labels: (chunks, chunk), each event's new component.
        latent: The family's new per-event state.
        counts: (samples, K), the events of each sample in each component.
        summary: The components' sufficient statistics.
        log_least_slice: The lowest slice, if there are any. A component above it with no slot makes the pass void.
    """

    labels: Any
    latent: Any
    counts: Any
    summary: Summary
    log_least_slice: Any = None


def count_labels(chunk: Chunk, labels: Array, shape: tuple[int, ...]) -> Int[Array, "samples K"]:
    """Count a chunk's events of each sample with each of these labels. `shape` is (samples, K)."""
    samples, size = shape
    cell = labels if samples == 1 else chunk.sample * size + labels
    return jax.ops.segment_sum(chunk.valid.astype(jnp.int32), cell, samples * size).reshape(shape)


@functools.partial(jax.jit, static_argnums=0)
def allocate(
    family: FamilyKernel,
    key: Array,
    base: BaseMeasure,
    components: Components,
    log_weights: Float[Array, "samples K"],
    events: Events,
    labels: Array,
    latent: Latent,
    slice_key: Array | None = None,
) -> Allocation:
    """Do everything in a sweep that touches the events.

    Args:
        family: The components' kernel.
        key: A random key.
        base: The prior on the components.
        components: The K components.
        log_weights: (samples, K).
        events: The events.
        labels: (chunks, chunk), their old components.
        latent: Their old latent state.
        slice_key: If given, the weights act through uniform slices, which are drawn from this key.

    Returns:
        The new labels and latent state, and what the parameters' conditionals need.
    """
    prepare_key, pass_key, summary_key = split_key(key, 3)
    tables = family.prepare(prepare_key, components, events.count * jnp.exp(log_weights).mean(0))
    ranking = rank(log_weights, events.count, events.sample.shape[1])
    if slice_key is not None:
        ranking = ranking._replace(heavy=len(ranking.slots) // ranking.width)
    ranked = jax.tree.map(lambda table: table[ranking.slots], tables)

    def visit(chunk: Chunk) -> tuple[tuple[Array, Any, Any], tuple[Array, Array]]:
        label_key, latent_key = split_key(fold_in(pass_key, chunk.number))
        (old, old_latent), slices, least = part_of((labels, latent), chunk), None, None
        if slice_key is not None:
            uniforms = random.uniform(fold_in(slice_key, chunk.number), chunk.valid.shape)
            slices = stored(lambda uniforms: log_weights[0, old] + jnp.log(uniforms), uniforms)
            least = jnp.where(chunk.valid, slices, 0).min()
        projections = family.project(ranked, chunk)
        old_rank = stored(lambda old: ranking.ranks[old], old)
        held = family.hold(tables, chunk, old, assigned_entries(projections[0], old_rank), old_latent)

        def odds(cut: Callable[[Array], Array]) -> tuple[Array, Any]:
            exponent, factor = family.score(jax.tree.map(cut, ranked), chunk, [*map(cut, projections)], held)
            prior = event_log_weights(cut(ranking.log_weights.T).T, chunk.sample)
            return exponent + (prior if slices is None else jnp.where(prior >= slices, 0, -jnp.inf)), factor

        new_rank = draw_ranks(label_key, ranking, odds, old_rank)
        new = stored(lambda ranks: ranking.slots[ranks].astype(jnp.int32), new_rank)
        drawn, terms = family.draw_latents(
            latent_key, tables, chunk, new, assigned_entries(projections[0], new_rank), held
        )
        sums = sum_by_label(terms, new, chunk.valid, log_weights.shape[1])
        return (new, drawn, least), (count_labels(chunk, new, log_weights.shape), sums)

    (new_labels, drawn, least), (counts, sums) = pass_over(visit, events)
    totals = counts.sum(0).astype(float)
    labelled = LabelledEvents(events, new_labels, drawn, sums.T, totals)
    new_latent, summary = family.summarize(summary_key, base, tables, labelled)
    return Allocation(new_labels, new_latent, counts, summary, None if least is None else sharding.least(least.min()))
