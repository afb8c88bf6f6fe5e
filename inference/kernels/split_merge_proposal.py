"""Work on the events of two components: gather them, fit them as one and as two, and put a new fit back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...models.families import Components
from ...models.linalg import cholesky, invert_tril
from ...models.priors import BaseMeasure, ModelPrior
from ..events.chunks import Chunk, Events, counted, first_chunk, local_count, part_of, pass_over
from ..events.sharding import SPLIT, WHOLE, shardable
from ..families.base import FamilyKernel, MomentMatching, SplitMergeFamily, Summary
from ..numerics import random
from ..numerics.arrays import matmul, select
from ..numerics.keys import fold_in, split_key
from ..programs import program
from ..weights.base import WeightsKernel
from .allocation import allocate, count_labels
from .base import State

_LEAST_MEMBER_CHUNK = 512
_LLOYD_STEPS = 4


class Members(NamedTuple):
    """The events of a pair of slots, in their stored order, and the position of each among all events."""

    events: Events
    positions: Any


class PairFit(NamedTuple):
    """Two components and their log shares of the members. A single component has shares (1, 0)."""

    components: Components
    log_shares: Any


class Evaluation(NamedTuple):
    """The members' log likelihood under a `PairFit`, labels (0 or 1) drawn from it, and their (samples, 2) counts.

    The log likelihood is kept by chunk: subtract before adding up, or float32 loses whole units at a million events.
    """

    log_likelihood: Any
    labels: Any
    counts: Any


class Change(NamedTuple):
    """New components and labels for a pair of slots, and the state of the weights that goes with them."""

    pair: Any
    components: Components
    evaluation: Evaluation
    weights: Any


@shardable(lambda events, *_: Members(events, SPLIT), static=0)
@program(runs="seldom")
def gather(events: Events, labels: Array, pair: Int[Array, "2"]) -> Members:
    """Return the events whose (chunks, chunk) `labels` are either slot of the pair, in chunks of their own."""
    capacity, size = labels.size, labels.shape[1]
    shape = (-1, min(size, max(_LEAST_MEMBER_CHUNK, size // 4)))
    everyone = jnp.arange(capacity, dtype=jnp.int32)
    inside = ((labels == pair[0]) | (labels == pair[1])).ravel() & (everyone < local_count(events))
    rank = jnp.where(inside, jnp.cumsum(inside, dtype=jnp.int32) - 1, capacity)
    positions = jnp.full_like(everyone, capacity).at[rank].set(everyone, mode="drop").reshape(shape)
    counts = counted(inside.sum(dtype=jnp.int32))

    def visit(chunk: Chunk) -> tuple[tuple[Array, Array], tuple[()]]:
        number, column = jnp.divmod(jnp.where(chunk.valid, chunk.sample, 0), size)
        return (
            jnp.where(chunk.valid, events.values[number, :, column].T, 0),
            events.sample[number, column] * chunk.valid,
        ), ()

    (values, sample), _ = pass_over(visit, Events(positions, positions, *counts))
    return Members(Events(values, sample, *counts, events.resolution, events.limits), positions)


def moments(
    values: Float[Array, "d n"], membership: Float[Array, "K n"], scale: Array, shrinkage: Any, resolution: Any
) -> tuple[Array, Array, Array]:
    """Estimate the moments of groups of events, with outliers held down.

    Args:
        values: (d, n), the events.
        membership: (K, n), one where an event is in a group, and else zero.
        scale: (d, d), a prior scatter, such as Λ.
        shrinkage: For how many events more than one that counts.
        resolution: (d,), that of the events, or None.

    Returns:
        The three arguments of `MomentMatching.match_moments`.
    """
    dimension, weights = len(values), membership
    for _ in range(2):
        total = weights.sum(1)[:, None]
        mean = matmul(weights, values.T) / jnp.maximum(total, 1e-6)
        centred = values - mean[..., None]
        scatter = matmul(centred * weights[:, None], centred.mT) + scale
        if resolution is not None:
            scatter += total[..., None] * jnp.diag(resolution**2)
        covariance = scatter / (total[..., None] + (1 + shrinkage))
        whitening = invert_tril(cholesky(covariance + 1e-5 * covariance * jnp.eye(dimension)))
        distance = (matmul(whitening, centred) ** 2).sum(1)
        weights = membership / jnp.maximum(distance / (2 * dimension + 8), 1) ** 1.5
    return mean, covariance, (centred * (weights * distance)[:, None]).sum(-1) / (total + dimension)  # pyright: ignore[reportPossiblyUnboundVariable]


@shardable()
@program(static=1, runs="briefly")
def rough_fits(family: MomentMatching, key: Array, base: BaseMeasure, scale: Array, members: Events) -> PairFit:
    """Return a split in two and a single component, stacked, by 2-means and `moments` on the members' first chunk."""
    chunk = first_chunk(members)
    values, valid = chunk.values, chunk.valid
    # The two centres start as in k-means++.
    uniforms = random.stored_uniform(key, (2, len(valid)))
    first = values[:, jnp.argmax(uniforms[0] * valid)]
    distance = jnp.where(valid, ((values - first[:, None]) ** 2).sum(0), 0)
    centers = jnp.stack([first, values[:, jnp.argmax(distance / -jnp.log(uniforms[1]))]])

    def halves(centers: Array) -> Array:
        second = matmul(centers[1] - centers[0], values - centers.mean(0)[:, None]) > 0
        return (jnp.stack([~second, second]) & valid).astype(values.dtype)

    def lloyd(_: int, centers: Array) -> Array:
        sides = halves(centers)
        return matmul(sides, values.T) / jnp.maximum(sides.sum(1, keepdims=True), 1)

    sides = halves(lax.fori_loop(0, _LLOYD_STEPS, lloyd, centers))
    membership = jnp.concatenate([sides, valid[None]])
    components = family.match_moments(*moments(values, membership, scale, base.shrinkage, chunk.resolution))
    log_shares = jnp.log((sides.sum(1) + 1) / (sides.sum() + 2))
    return PairFit(select(components, jnp.array([[0, 1], [2, 2]])), jnp.stack([log_shares, jnp.array([0, -jnp.inf])]))


@shardable()
@program(static=1, runs="seldom")
def launch(
    family: FamilyKernel,
    key: Array,
    base: BaseMeasure,
    scale: Array,
    members: Events,
    starts: PairFit,
    sweeps: Any,
) -> tuple[PairFit, Summary]:
    """Take Gibbs sweeps restricted to the members, from each of several starts.

    Args:
        family: The components' kernel.
        key: A random key.
        base: The prior on the components.
        scale: (d, d), Λ, which is held fixed.
        members: The events of a pair of slots.
        starts: Stacked fits.
        sweeps: How many sweeps each takes.

    Returns:
        The last fit from each start, and the summary that it was drawn from; both are stacked.
    """

    @jax.jit
    def sweep(key: Array, fit: PairFit, per_event: tuple[Array, Any]) -> tuple[PairFit, tuple[Array, Any], Summary]:
        event_key, component_key = split_key(key)
        labels, latent, counts, summary, _ = allocate(
            family, event_key, base, fit.components, fit.log_shares[None], members, *per_event
        )
        log_shares = jnp.log((counts[0] + 1) / (members.count + 2)).astype(fit.log_shares.dtype)
        log_shares = jnp.where(jnp.isfinite(fit.log_shares[1]), log_shares, fit.log_shares)
        return (
            PairFit(family.draw_components(component_key, base, scale, summary), log_shares),
            (labels, latent),
            summary,
        )

    def run(start: tuple[Array, PairFit]) -> tuple[PairFit, Summary]:
        key, fit = start

        def fresh(chunk: Chunk) -> tuple[tuple[Array, Any], tuple[()]]:
            return (0 * chunk.sample, family.typical_latent(tables, chunk)), ()

        tables = family.tabulate(fit.components)
        per_event = pass_over(fresh, members)[0]
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), sweep.eval_shape(key, fit, per_event)[2])
        fit, _, summary = lax.fori_loop(
            0, sweeps, lambda number, carry: sweep(fold_in(key, number), *carry[:2]), (fit, per_event, blank)
        )
        return fit, summary

    return lax.map(run, (split_key(key, len(starts.log_shares)), starts))


@shardable(lambda *_: Evaluation(SPLIT, SPLIT, WHOLE), static=2)
@program(static=2, runs="seldom")
def evaluate(family: SplitMergeFamily, samples: int, key: Array, members: Events, fit: PairFit) -> Evaluation:
    """Score a fit with every latent variable integrated out, and label the members, of so many `samples`, by it."""

    def visit(chunk: Chunk) -> tuple[tuple[Array, Array], Array]:
        first, second = family.log_density(fit.components, chunk) + fit.log_shares[:, None]
        total = jnp.logaddexp(first, second)
        uniforms = random.uniform(fold_in(key, chunk.number), total.shape)
        labels = (uniforms < jnp.exp(second - total)).astype(jnp.int32)
        return (labels, jnp.where(chunk.valid, total, 0).sum()), count_labels(chunk, labels, (samples, 2))

    (labels, log_likelihood), counts = pass_over(visit, members)
    return Evaluation(log_likelihood, labels, counts)


@shardable(lambda key, state, *_: state)
@program(static=1, runs="briefly")
def install(family: FamilyKernel, key: Array, state: State, change: Change, members: Members) -> State:
    """Make a change, and draw again the members' latent variables. `redraw_weights` must follow.

    Args:
        family: The components' kernel.
        key: A random key.
        state: The state before the move.
        change: The pair's new components and labels.
        members: The pair's events.

    Returns:
        The changed state.
    """
    pair, components, evaluation, new_weights = change
    tables = family.tabulate(components)

    def scatter(whole: Array, part: Array) -> Array:
        return whole.ravel().at[members.positions].set(part, mode="drop").reshape(whole.shape)

    def visit(chunk: Chunk) -> tuple[Any, tuple[()]]:
        return family.redraw_latent(fold_in(key, chunk.number), tables, chunk, part_of(evaluation.labels, chunk)), ()

    return state._replace(
        components=jax.tree.map(lambda whole, part: whole.at[pair].set(part), state.components, components),
        weights=new_weights,
        counts=state.counts.at[:, pair].set(evaluation.counts),
        labels=scatter(state.labels, pair[evaluation.labels].astype(jnp.int32)),
        latent=jax.tree.map(scatter, state.latent, pass_over(visit, members.events)[0]),
    )


@shardable(lambda key, prior, state: state)
@program(static=1, runs="briefly")
def redraw_weights(weights: WeightsKernel, key: Array, prior: ModelPrior, state: State) -> State:
    """Return the state with new weights, which a move integrates out."""
    return state._replace(weights=weights.update(key, prior, state.weights, state.counts))
