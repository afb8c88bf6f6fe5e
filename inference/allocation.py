"""The fused event pass: label each event, draw its latent variables, and reduce to sufficient statistics."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..models.families import Components
from ..models.priors import BaseMeasure
from . import shards, variates
from .events import Chunk, Events, add_rows, part_of, pass_over, stored, sum_by_label
from .families.gaussian import GaussianKernel, Summary


class Allocation(NamedTuple):
    """The outcome of a pass: per-event labels and latent state, (samples, K) counts, and the statistics.

    Under slices, `log_least_slice` is the lowest. A component above it that has no slot makes the pass void.
    """

    labels: Any
    latent: Any
    counts: Any
    summary: Summary
    log_least_slice: Any = None


def event_log_weights(log_weights: Float[Array, "samples K"], sample: Array) -> Array:
    """The log weights of each event's own sample, to add to a (K, chunk) array."""
    return log_weights.T if len(log_weights) == 1 else log_weights[sample].T


def relative_mass(exponent: Float[Array, "K chunk"], factor: Any) -> tuple[Float[Array, "K chunk"], Array]:
    """exp(exponent) · factor, scaled for each event so that it cannot underflow, and the log of the scale."""
    peak = stored(lambda rows: functools.reduce(lax.max, rows), exponent)
    return jnp.exp(exponent - peak) * factor, peak


def draw_labels(key: Array, mass: Float[Array, "K chunk"]) -> Int[Array, "chunk"]:
    """One label for each event by inversion: one uniform, where the Gumbel trick takes K."""
    running = list(itertools.accumulate(mass, lax.add))
    threshold = variates.uniform(key, mass.shape[1:]) * running[-1]
    return add_rows(lax.lt(total, threshold).astype(jnp.int32) for total in running)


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

    def visit(chunk: Chunk) -> tuple[tuple[Array, Any, Any], tuple[Array, Array]]:
        label_key, latent_key = jax.random.split(jax.random.fold_in(pass_key, chunk.number))
        local = family.for_samples(tables, chunk.sample)
        exponent, factor, offered = family.score(local, chunk.values, *part_of((labels, latent), chunk))
        prior, least = event_log_weights(log_weights, chunk.sample), None
        if slice_key is not None:
            uniforms = variates.uniform(jax.random.fold_in(slice_key, chunk.number), chunk.valid.shape)
            slices = stored(lambda own: log_weights[0, part_of(labels, chunk)] + jnp.log(own), uniforms)
            prior, least = jnp.where(prior >= slices, 0, -jnp.inf), jnp.where(chunk.valid, slices, 0).min()
        mass, _ = relative_mass(exponent + prior, factor)
        own = stored(functools.partial(draw_labels, label_key), mass)
        drawn, rows = family.complete(latent_key, local, chunk.values, own, offered)
        sums = sum_by_label(rows, own, chunk.valid, len(mass))
        return (own, drawn, least), (count_labels(chunk, own, log_weights.shape), sums)

    (new_labels, drawn, least), (counts, sums) = pass_over(visit, events)
    totals = counts.sum(0).astype(float)
    new_latent, summary = family.summarize(summary_key, base, tables, events, new_labels, drawn, sums.T, totals)
    return Allocation(new_labels, new_latent, counts, summary, None if least is None else shards.least(least.min()))
