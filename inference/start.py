"""The coarse-to-fine start. It is a search, not a sampler: none of its states is kept as a draw.

On many events, Gibbs sweeps neither remove a redundant component nor find a rare one. So the fit
begins on a few thousand events and grows fourfold at a time. At each size, badly explained
events may seed components, and each component is tried split, and merged with its neighbours.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.cluster.vq import vq

from ..models.families import Components
from . import classify, gibbs
from . import pair as pairs
from .chain import Chain
from .events import CHUNK, Events, first_chunk
from .families.gaussian import GaussianKernel
from .pair import PairFit, select
from .pooling import pool_tiles
from .realign import realign
from .scattered import anomalies_among
from .shards import SPLIT, WHOLE, shardable
from .slice_sampler import SliceMixture, from_blocked

_COARSEST = 4096
_GROWTH = 4
_STARTING_CLUSTERS = 20
_COARSE_SWEEPS = 90
_SETTLING_SWEEPS = 15
_LAUNCH_SWEEPS = 12
_MOST_ROUNDS = 3
_GROUP_EVENTS = 256  # events that give a new component its moments
_FULL = 0.75  # the share of occupied slots at which their number doubles

_STATE = gibbs.State._make(SPLIT if name in ("labels", "latent") else WHOLE for name in gibbs.State._fields)
init = shardable(lambda *_: _STATE)(gibbs.init)
restart = shardable(lambda *_: SPLIT)(classify.restart)


class Slots(NamedTuple):
    """The truncation that the start begins with, and the most that it may grow to."""

    first: int = 32
    most: int = 128

    @classmethod
    def fitting(cls, earlier: Sequence["Earlier"]) -> "Slots":
        """The default, with room for the components of an earlier fit."""
        return cls().holding(max((len(own.weights) for own in earlier), default=0))

    def holding(self, components: int) -> "Slots":
        """Doubled until this many components leave slots to spare."""
        if components <= _FULL * self.first or self.first >= self.most:
            return self
        return self._replace(first=2 * self.first).holding(components)


class Earlier(NamedTuple):
    """Components and their weights to start from."""

    components: Components
    weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class Search:
    """How a run's chains are started: `search` runs on each, in parallel, and then `settle` gives them one shape.

    Attributes:
        components: The truncation; None lets the search choose.
        earlier: Starts that the chains take in turn, so that a warm start hides no disagreement between them.
        slices: Hand the chains over to the slice sampler, for which `components` is only the first capacity.
    """

    components: int | None = None
    earlier: Sequence[Earlier] = ()
    slices: bool = False

    def search(self, chain: Chain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        slots = Slots(self.components, self.components) if self.components else Slots.fitting(self.earlier)
        start(chain, values, slots, self.earlier[number % len(self.earlier)] if self.earlier else None)

    def settle(self, chains: Sequence[Chain], values: Float[np.ndarray, "n d"]) -> None:
        size = max(chain.step(slot_count, chain) for chain in chains)
        for chain in chains:
            chain.step(grow, chain, size)
        for chain in chains if self.slices else ():
            chain.mixture = SliceMixture(chain.mixture.family)
            chain.step(_take_slices, chain)


def _take_slices(chain: Chain) -> None:
    chain.state = from_blocked(chain.mixture, chain.key(), chain.state, chain.prior)


def slot_count(chain: Chain) -> int:
    """The chain's truncation."""
    return chain.state.counts.shape[1]


def stage_sizes(event_count: int) -> list[int]:
    """How many events each stage uses."""
    sizes = [event_count]
    while sizes[0] > 2 * _COARSEST:
        sizes.insert(0, max(_COARSEST, sizes[0] // _GROWTH // CHUNK * CHUNK))
    return sizes


def start(chain: Chain, values: Float[np.ndarray, "n d"], slots: Slots, earlier: Earlier | None = None) -> None:
    """Give the chain a state. `values` are its events on this host, in their stored order."""
    everything, sizes = chain.events, stage_sizes(int(chain.events.count))
    for stage, count in enumerate(sizes if earlier is None else sizes[-1:]):
        chain.events = everything.first(count)
        in_use = values[: chain.placement.held(chain.events)]
        if stage:
            chain.step(_carry_over, chain)
        elif earlier is None:
            chain.step(plain_start, chain, chain.placement.hosts.joined(in_use), slots.first)
            chain.step(chain.sweep, _COARSE_SWEEPS)
        else:
            chain.step(_start_from, chain, earlier, slots.first)
        chain.step(chain.sweep, _SETTLING_SWEEPS)
        for attempt in range(1, _MOST_ROUNDS + 1):
            changes = chain.step(seed_anomalies, chain, in_use) + _reconsider_all(chain)
            changes += chain.step(realign, chain, _restart)
            if earlier is None and not stage and (not changes or attempt == _MOST_ROUNDS):
                changes += chain.step(pool_tiles, chain, _restart)
            chain.step(chain.sweep, _SETTLING_SWEEPS)
            if not chain.step(_make_room, chain, slots.most) and not changes:
                break


def _carry_over(chain: Chain) -> None:
    _restart(chain)


def _make_room(chain: Chain, most: int) -> bool:
    """Double the slots if they are nearly full. True if that was done."""
    size = slot_count(chain)
    if is_due := bool(np.count_nonzero(_sizes(chain)) > _FULL * size and size < most):
        grow(chain, 2 * size)
    return is_due


def plain_start(chain: Chain, values: Float[np.ndarray, "n d"], size: int, clusters: int | None = None) -> None:
    """Components from k-means, with no search."""
    count, dimension = values.shape
    clusters = clusters or max(1, min(_STARTING_CLUSTERS, size * 3 // 4, count // (5 * dimension + 5)))
    # Far outliers would each take a centre.
    labels = kmeans(chain.rng, np.clip(values[: 2 * _COARSEST], -8, 8).astype(float), clusters)
    start_from_labels(chain, values, size, labels, clusters)


def start_from_labels(
    chain: Chain, values: Float[np.ndarray, "n d"], size: int, labels: np.ndarray, clusters: int
) -> None:
    """A component for each of the labels, from 0 to `clusters` − 1, of the first events."""
    groups = [np.flatnonzero(labels == slot) for slot in range(size)]
    components = _from_groups(chain, values, groups, np.asarray(chain.prior.base.scale) / clusters)
    _start_from(chain, Earlier(components, np.bincount(labels, minlength=size) / len(labels)), size)


def _start_from(chain: Chain, earlier: Earlier, size: int) -> None:
    """A state with the heaviest of these components, and empty slots to make up the size."""
    dtype, heaviest = chain.events.values.dtype, np.argsort(-earlier.weights, kind="stable")[:size]
    spare = (0, size - len(heaviest))
    components = jax.tree.map(lambda array: np.asarray(array, dtype)[np.pad(heaviest, spare)], earlier.components)
    weights = np.pad(earlier.weights[heaviest], spare) + 1e-12
    log_weights = np.log(weights / weights.sum()).astype(dtype)
    chain.state = init(chain.mixture, chain.prior, chain.events, components, log_weights)
    _restart(chain)


def grow(chain: Chain, size: int) -> None:
    """Add empty slots, up to this many."""
    if size > len(sizes := _sizes(chain)):
        _start_from(chain, Earlier(chain.state.components, sizes / sizes.sum()), size)
        chain.sweep(_SETTLING_SWEEPS)


def kmeans(rng: np.random.Generator, values: np.ndarray, clusters: int) -> np.ndarray:
    """A few Lloyd steps from k-means++. scikit-learn's sums in an order that depends on its threads."""
    centers = values[rng.integers(len(values), size=1)]
    nearest = np.full(len(values), np.inf)
    for _ in range(clusters - 1):
        nearest = np.minimum(nearest, ((values - centers[-1]) ** 2).sum(1) + 1e-12)
        centers = np.vstack([centers, values[rng.choice(len(values), p=nearest / nearest.sum())]])
    for _ in range(5):
        labels = vq(values, centers)[0]
        centers = np.array([values[labels == label].mean(0) for label in np.unique(labels)])
    return vq(values, centers)[0]


@functools.partial(jax.jit, static_argnums=0)
def _match(family: GaussianKernel, values: Array, membership: Array, scale: Array) -> Components:
    moments = jax.lax.map(lambda own: pairs.moments(own[0].T, own[1][None], scale), (values, membership))
    return family.match_moments(*(moment[:, 0] for moment in moments))


def _from_groups(chain: Chain, values: np.ndarray, groups: list[np.ndarray], scale: np.ndarray) -> Components:
    """One component for each group of event positions."""
    members, membership = np.zeros((2, len(groups), _GROUP_EVENTS), int)
    for slot, group in enumerate(groups):
        kept = group[:_GROUP_EVENTS]
        members[slot, : len(kept)], membership[slot, : len(kept)] = kept, 1
    return _match(
        chain.mixture.family,
        values[members],
        membership.astype(values.dtype),
        np.asarray(scale, values.dtype),
    )


def _restart(chain: Chain) -> np.ndarray:
    """Draw the per-event state afresh; return each event's log density."""
    state = chain.state
    labels, latent, log_density = restart(
        chain.mixture.family, chain.key(), state.components, state.weights.log_weights, chain.events
    )
    chain.state = state._replace(labels=labels, latent=latent)
    return chain.placement.unpack(log_density, chain.events)


def seed_anomalies(chain: Chain, values: np.ndarray) -> int:
    """Put components on groups of events that the fit explains badly; return how many took hold."""
    before = chain.state
    log_density = _restart(chain)
    chain.state = before
    empty = np.flatnonzero(~np.asarray(before.counts).any(0))
    scale = np.asarray(before.scale, float)
    anomalies, shown = anomalies_among(chain.placement.hosts, values, log_density, chain.prior.base, scale, len(empty))
    if not anomalies:
        return 0
    slots, values = empty[: len(anomalies)], chain.placement.hosts.joined(values[shown])
    groups = [np.zeros(0, int)] * before.counts.shape[1]
    log_weights = np.array(before.weights.log_weights)
    for slot, anomaly in zip(slots, anomalies, strict=False):
        groups[slot] = anomaly.members
        log_weights[:, slot] = np.log(len(anomaly.members) / int(chain.events.count))

    def replaced(old: Array, new: Array) -> np.ndarray:
        merged = np.array(old)
        merged[slots] = np.asarray(new)[slots]
        return merged

    components = jax.tree.map(replaced, before.components, _from_groups(chain, values, groups, scale))
    chain.state = before._replace(components=components, weights=before.weights._replace(log_weights=log_weights))
    _restart(chain)
    chain.sweep(_SETTLING_SWEEPS)
    return int(np.asarray(chain.state.counts)[:, slots].any(0).sum())


def _sizes(chain: Chain) -> np.ndarray:
    return np.asarray(chain.state.counts).sum(0)


def _reconsider_all(chain: Chain) -> int:
    """Try each component merged with its nearest neighbour, then split; return how many changes were made."""
    changes, tried = 0, []
    for slot in chain.step(lambda: np.argsort(_sizes(chain), kind="stable").tolist()):
        merges, pairs_tried = chain.step(_try_merging, chain, slot, tried)
        changes, tried = changes + merges, tried + pairs_tried
    least = 4 * (chain.events.values.shape[1] + 1)
    for slot in chain.step(lambda: np.flatnonzero(_sizes(chain) >= least).tolist()):
        changes += chain.step(_try_splitting, chain, slot)
    return changes


def _try_merging(chain: Chain, slot: int, tried: list[list[int]]) -> tuple[int, list[list[int]]]:
    """Merge for as long as that gains; return how often it did, and the pairs that were new."""
    merges, new = 0, []
    while _sizes(chain)[slot] and np.count_nonzero(_sizes(chain)) > 1:
        partner = _nearest(chain, slot)
        if (pair := sorted((slot, partner))) in tried + new:
            break
        new.append(pair)
        if not _reconsider(chain, *sorted((slot, partner), key=lambda own: -_sizes(chain)[own])):
            break
        merges += 1
    return merges, new


def _try_splitting(chain: Chain, slot: int) -> bool:
    return not _sizes(chain).all() and _reconsider(chain, slot, int(np.argmin(_sizes(chain))))


def _nearest(chain: Chain, slot: int) -> int:
    """The other component that would take most of this one's events."""
    state = chain.state
    members = pairs.gather(chain.events, state.labels, np.array([slot, slot], np.int32))
    return int(_heir(chain.mixture.family, state.components, state.counts, members.events, np.int32(slot)))


@shardable()
@functools.partial(jax.jit, static_argnums=0)
def _heir(family: GaussianKernel, components: Components, counts: Array, members: Events, slot: Array) -> Array:
    chunk = first_chunk(members)
    tables = family.for_samples(family.tabulate(components), chunk.sample)
    exponent, factor = family.marginal_score(tables, chunk.values)
    score = exponent + jnp.log(factor) + jnp.log(counts.sum(0).at[slot].set(0))[:, None]
    return jnp.argmax((jax.nn.softmax(score, 0) * chunk.valid).sum(1))


def _reconsider(chain: Chain, larger: int, smaller: int) -> bool:
    """Keep the best of the pair as it is, refitted as two, and refitted as one. True if the number changed."""
    family, state, base = chain.mixture.family, chain.state, chain.prior.base
    pair = np.array([larger, smaller], np.int32)
    sizes = _sizes(chain)[pair]
    members = pairs.gather(chain.events, state.labels, pair)
    with np.errstate(divide="ignore"):
        log_shares = np.log(sizes / sizes.sum()).astype(state.scale.dtype)
    current = PairFit(select(jax.device_get(state.components), pair), log_shares)
    starts = jax.tree.map(np.array, pairs.rough_fits(family, chain.key(), state.scale, members.events))
    if sizes[1] < sizes[0] / 8:
        # The larger one is a better start for the whole than moments are.
        for stacked, own in zip(jax.tree.leaves(starts.components), jax.tree.leaves(current.components), strict=True):
            stacked[1] = own
    launched = jax.device_get(
        pairs.launch(family, chain.key(), base, state.scale, members.events, starts, _LAUNCH_SWEEPS)[0]
    )
    fits = [current, select(launched, 0), select(launched, 1)]
    evaluations = [pairs.evaluate(family, len(state.counts), chain.key(), members.events, fit) for fit in fits]
    counts = np.array([np.asarray(evaluation.counts).sum(0) for evaluation in evaluations])
    scores = [
        chain.placement.total(own.log_likelihood) - family.charge(base, fit.components, np.asarray(own.counts))
        for fit, own in zip(fits, evaluations, strict=True)
    ]
    best = int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))
    if best:
        change = pairs.Change(pair, fits[best].components, evaluations[best], state.weights)
        chain.state = pairs.install(chain.mixture, chain.key(), chain.prior, state, np.True_, change, members)
    chain.report(0)
    return bool(best and np.count_nonzero(counts[best]) != np.count_nonzero(sizes))
