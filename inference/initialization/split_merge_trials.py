"""A step of the start: try each component merged with its neighbour and split in two, and keep what fits best."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...models.families import Components
from ..events.chunks import Events, first_chunk
from ..events.sharding import shardable
from ..families.base import ComponentDensity, SearchableFamily, require
from ..kernels import split_merge_proposal
from ..kernels.split_merge_proposal import PairFit
from ..numerics.arrays import select
from .seeding import MixtureChain, mixture_of, slot_sizes

_LAUNCH_SWEEPS = 12


def try_merges_and_splits(chain: MixtureChain) -> int:
    """Try merging each component with its nearest neighbour, and then splitting each.

    Args:
        chain: The chain, which keeps every trial that raises the penalised log likelihood.

    Returns:
        How many merges and splits were made.
    """
    changes, tried = 0, []
    for slot in chain.step(lambda: np.argsort(slot_sizes(chain), kind="stable").tolist()):
        merges, pairs_tried = chain.step(_try_merging, chain, slot, tried)
        changes, tried = changes + merges, tried + pairs_tried
    least = 4 * (chain.events.values.shape[1] + 1)
    for slot in chain.step(lambda: np.flatnonzero(slot_sizes(chain) >= least).tolist()):
        changes += chain.step(_try_splitting, chain, slot)
    return changes


def _try_merging(chain: MixtureChain, slot: int, tried: list[list[int]]) -> tuple[int, list[list[int]]]:
    """Merge for as long as that gains; return how often it did, and the pairs that were new."""
    merges, new = 0, []
    while slot_sizes(chain)[slot] and np.count_nonzero(slot_sizes(chain)) > 1:
        partner = _nearest(chain, slot)
        if (pair := sorted((slot, partner))) in tried + new:
            break
        new.append(pair)
        if not _refit_pair(chain, *sorted((slot, partner), key=lambda member: -slot_sizes(chain)[member])):
            break
        merges += 1
    return merges, new


def _try_splitting(chain: MixtureChain, slot: int) -> bool:
    """Try splitting a component into an empty slot, if there is one; return whether it was split."""
    return not slot_sizes(chain).all() and _refit_pair(chain, slot, int(np.argmin(slot_sizes(chain))))


def _nearest(chain: MixtureChain, slot: int) -> int:
    """The other component that would take most of this one's events."""
    state = chain.state
    members = split_merge_proposal.gather(chain.events, state.labels, np.array([slot, slot], np.int32))
    return int(_runner_up(mixture_of(chain).family, state.components, state.counts, members.events, np.int32(slot)))


@shardable()
@functools.partial(jax.jit, static_argnums=0)
def _runner_up(family: ComponentDensity, components: Components, counts: Array, members: Events, slot: Array) -> Array:
    """The component, other than `slot`, with the largest total responsibility for the first of these events."""
    chunk = first_chunk(members)
    exponent, factor = family.marginal_density(family.tabulate(components), chunk)
    score = exponent + jnp.log(factor) + jnp.log(counts.sum(0).at[slot].set(0))[:, None]
    return jnp.argmax((jax.nn.softmax(score, 0) * chunk.valid).sum(1))


def _refit_pair(chain: MixtureChain, larger: int, smaller: int) -> bool:
    """Keep the best of the pair as it is, refitted as two, and refitted as one. True if the number changed."""
    mixture, state, base = mixture_of(chain), chain.state, chain.prior.base
    family = require(mixture.family, SearchableFamily)
    pair = np.array([larger, smaller], np.int32)
    sizes = slot_sizes(chain)[pair]
    members = split_merge_proposal.gather(chain.events, state.labels, pair)
    with np.errstate(divide="ignore"):
        log_shares = np.log(sizes / sizes.sum()).astype(state.scale.dtype)
    current = PairFit(select(jax.device_get(state.components), pair), log_shares)
    rough = split_merge_proposal.rough_fits(family, chain.key(), base, state.scale, members.events)
    starts = jax.tree.map(np.array, rough)
    if sizes[1] < sizes[0] / 8:
        # The larger one is a better start for the whole than moments are.
        for stacked, value in zip(jax.tree.leaves(starts.components), jax.tree.leaves(current.components), strict=True):
            stacked[1] = value
    launched = jax.device_get(
        split_merge_proposal.launch(family, chain.key(), base, state.scale, members.events, starts, _LAUNCH_SWEEPS)[0]
    )
    fits = [current, select(launched, 0), select(launched, 1)]
    evaluations = [
        split_merge_proposal.evaluate(family, len(state.counts), chain.key(), members.events, fit) for fit in fits
    ]
    counts = np.array([np.asarray(evaluation.counts).sum(0) for evaluation in evaluations])
    scores = [
        chain.placement.total(evaluation.log_likelihood)
        - family.pair_penalty(base, fit.components, np.asarray(evaluation.counts))
        for fit, evaluation in zip(fits, evaluations, strict=True)
    ]
    best = int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))
    if best:
        change = split_merge_proposal.Change(pair, fits[best].components, evaluations[best], state.weights)
        state = split_merge_proposal.install(family, chain.key(), state, change, members)
        chain.state = split_merge_proposal.redraw_weights(mixture.weights, chain.key(), chain.prior, state)
    chain.report(0)
    return bool(best and np.count_nonzero(counts[best]) != np.count_nonzero(sizes))
