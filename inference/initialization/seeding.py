"""Put components where a chain's start wants them: on k-means clusters, an earlier fit, or badly explained events."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import ModelPrior
from ..events.sharding import SPLIT, WHOLE, shardable
from ..families.base import MomentMatching, require
from ..kernels import blocked_gibbs, split_merge_proposal
from ..kernels.base import State
from ..mcmc.chain import Chain
from ..numerics.kmeans import rough_kmeans
from ..predictive import responsibilities
from ..predictive.anomalies import anomalies_among

MixtureChain = Chain[State, ModelPrior]

SETTLING_SWEEPS = 15
_STARTING_CLUSTERS = 20
_KMEANS_EVENTS = 8192
_GROUP_EVENTS = 256  # events that give a new component its moments

_STATE = State._make(SPLIT if name in ("labels", "latent") else WHOLE for name in State._fields)
init = shardable(lambda *_: _STATE)(blocked_gibbs.init)
restart = shardable(lambda *_: SPLIT)(responsibilities.restart)


class Earlier(NamedTuple):
    """The result of an earlier fit, to start from.

    Attributes:
        components: K components, in the sampler's units.
        weights: (K,).
    """

    components: Components
    weights: np.ndarray


def mixture_of(chain: MixtureChain) -> blocked_gibbs.Mixture:
    """Return the chain's family and prior on the weights."""
    return require(chain.model, blocked_gibbs.Mixture)


def slot_count(chain: MixtureChain) -> int:
    """The chain's truncation."""
    return chain.state.counts.shape[1]


def slot_sizes(chain: MixtureChain) -> np.ndarray:
    """(K,), the number of events in each slot, over all samples."""
    return np.asarray(chain.state.counts).sum(0)


def plain_start(chain: MixtureChain, values: Float[np.ndarray, "n d"], size: int, clusters: int | None = None) -> None:
    """Give a chain a state with a component on each k-means cluster, with no search.

    Args:
        chain: The chain, which is changed in place.
        values: (n, d), its standardised events.
        size: The truncation, K.
        clusters: The number of k-means clusters. By default up to 20, as the truncation and the events allow.
    """
    count, dimension = values.shape
    clusters = clusters or max(1, min(_STARTING_CLUSTERS, size * 3 // 4, count // (5 * dimension + 5)))
    # Far outliers would each take a centre.
    labels = rough_kmeans(np.clip(values[:_KMEANS_EVENTS], -8, 8).astype(float), clusters, chain.rng, trials=1)[0]
    start_from_labels(chain, values, size, labels, clusters)


def start_from_labels(
    chain: MixtureChain, values: Float[np.ndarray, "n d"], size: int, labels: np.ndarray, clusters: int
) -> None:
    """Give a chain a state with a component on each group of labelled events.

    Args:
        chain: The chain, which is changed in place.
        values: (n, d), its standardised events.
        size: The truncation, K.
        labels: The labels of the first events, from 0 to `clusters` − 1.
        clusters: The number of groups.
    """
    groups = [np.flatnonzero(labels == slot) for slot in range(size)]
    base = chain.prior.base
    # A prior that shrinks has the scale of one component already. The vague one has that of all the events.
    components = _from_groups(chain, values, groups, np.asarray(base.scale) / (1 if base.shrinkage else clusters))
    start_from(chain, Earlier(components, np.bincount(labels, minlength=size) / len(labels)), size)


def place_components(chain: MixtureChain, earlier: Earlier, size: int) -> None:
    """Give a chain a state with the heaviest components of an earlier fit, in which every event has the first label.

    Args:
        chain: The chain, which is changed in place.
        earlier: The components and their weights.
        size: The truncation, K. Slots that are left over start empty.
    """
    dtype, heaviest = chain.events.values.dtype, np.argsort(-earlier.weights, kind="stable")[:size]
    spare = (0, size - len(heaviest))
    components = jax.tree.map(lambda array: np.asarray(array, dtype)[np.pad(heaviest, spare)], earlier.components)
    weights = np.pad(earlier.weights[heaviest], spare) + 1e-12
    log_weights = np.log(weights / weights.sum()).astype(dtype)
    chain.state = init(chain.model, chain.prior, chain.events, components, log_weights)


def start_from(chain: MixtureChain, earlier: Earlier, size: int) -> None:
    """As `place_components`, and then draw the labels."""
    place_components(chain, earlier, size)
    redraw_labels(chain)


def grow(chain: MixtureChain, size: int) -> None:
    """Add empty slots to the chain until it has `size`, and sweep. A chain that has enough is left alone."""
    if size > len(sizes := slot_sizes(chain)):
        start_from(chain, Earlier(chain.state.components, sizes / sizes.sum()), size)
        chain.sweep(SETTLING_SWEEPS)


@functools.partial(jax.jit, static_argnums=0)
def _match(family: MomentMatching, values: Array, membership: Array, *prior_and_resolution: Any) -> Components:
    """Components with the moments of groups of events (K, members, d), whose padding `membership` masks.

    The last arguments are those of `moments`.
    """
    moments = jax.lax.map(
        lambda group: split_merge_proposal.moments(group[0].T, group[1][None], *prior_and_resolution),
        (values, membership),
    )
    return family.match_moments(*(moment[:, 0] for moment in moments))


def _from_groups(chain: MixtureChain, values: np.ndarray, groups: list[np.ndarray], scale: np.ndarray) -> Components:
    """One component for each group of event positions."""
    members, membership = np.zeros((2, len(groups), _GROUP_EVENTS), int)
    for slot, group in enumerate(groups):
        kept = group[:_GROUP_EVENTS]
        members[slot, : len(kept)], membership[slot, : len(kept)] = kept, 1
    family = require(mixture_of(chain).family, MomentMatching)
    prior = np.asarray(scale, values.dtype), chain.prior.base.shrinkage
    return _match(family, values[members], membership.astype(values.dtype), *prior, chain.events.resolution)


def redraw_labels(chain: MixtureChain) -> np.ndarray:
    """Draw the chain's labels and latent variables afresh; return the log density of this host's events, (n,)."""
    state = chain.state
    labels, latent, log_density = restart(
        mixture_of(chain).family, chain.key(), state.components, state.weights.log_weights, chain.events
    )
    chain.state = state._replace(labels=labels, latent=latent)
    return chain.placement.unpack(log_density, chain.events)


def seed_anomalies(chain: MixtureChain, values: np.ndarray) -> int:
    """Put new components, in empty slots, on groups of events that the fit explains badly.

    Args:
        chain: The chain, which is changed in place.
        values: (n, d), its standardised events in use on this host.

    Returns:
        How many of the new components still have events after some sweeps.
    """
    before = chain.state
    log_density = redraw_labels(chain)
    chain.state = before
    empty = np.flatnonzero(~np.asarray(before.counts).any(0))
    scale, hosts, resolution = np.asarray(before.scale, float), chain.placement.hosts, chain.events.resolution
    anomalies, shown = anomalies_among(
        hosts,
        values,
        log_density,
        chain.prior.base,
        scale,
        len(empty),
        resolution=resolution,
        limits=chain.events.limits,
    )
    if not anomalies:
        return 0
    slots, values = empty[: len(anomalies)], hosts.joined(values[shown])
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
    redraw_labels(chain)
    chain.sweep(SETTLING_SWEEPS)
    return int(np.asarray(chain.state.counts)[:, slots].any(0).sum())
