"""A split-merge move after Jain and Neal (2007), with the weights and all latent variables integrated out.

Restricted Gibbs sweeps on the pair's events "launch" a split and a merged fit. They depend on which
events are in the pair and on nothing else in it, so the move and its reverse see the same launch.
The launch's conditionals propose the parameters, and the parameters propose the labels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import BaseMeasure, ModelPrior
from ..events.chunks import Events
from ..events.sharding import SPLIT, WHOLE, shardable, summed
from ..families.base import FamilyKernel, SplitMergeFamily, Summary, require
from ..numerics import random
from ..numerics.arrays import either, select
from ..numerics.keys import split_key
from ..numerics.niw import Regression
from ..programs import program
from ..weights.base import SplitMergeWeights, WeightsKernel
from . import split_merge_proposal
from .base import Kernel, MoveInfo, State
from .split_merge_proposal import Change, Evaluation, PairFit

# A launch is narrower than the posterior, so alone it would give the reverse move of a good split
# almost no density. Drawing from the prior at times bounds that loss, and lets tiny components be born.
_FROM_PRIOR = 0.1
_MOST_WEIGHT = 100_000  # in events; the density of a sharper proposal is not accurate in float32


class Parts(Protocol):
    """A family and a prior on the weights, as a `Mixture` has them."""

    @property
    def family(self) -> FamilyKernel: ...

    @property
    def weights(self) -> WeightsKernel: ...


def _partner_log_probability(family: SplitMergeFamily, components: Components, occupied: Array, slot: Array) -> Array:
    """The choice of a component to merge into `slot`, which favours near ones."""
    centers = family.centers(components)
    closeness = -2 * jnp.log(0.1 + ((centers - centers[slot]) ** 2).sum(1))
    return jax.nn.log_softmax(jnp.where(occupied.at[slot].set(False), closeness, -jnp.inf))


@shardable()
@program(static=1, runs="briefly")
def _choose(family: SplitMergeFamily, key: Array, state: State) -> tuple[Array, Array, Array, Array]:
    """An occupied slot, and an empty one to split it into or an occupied one to merge into it."""
    key, *keys = split_key(key, 8)
    occupied = state.counts.any(0)
    first, second, coin = random.uniform(key, (3, len(occupied)))
    slot, split = jnp.argmax(first * occupied), coin[0] < 0.5
    to_merge = _partner_log_probability(family, state.components, occupied, slot) - jnp.log(-jnp.log(second))
    partner = jnp.where(split, jnp.argmax(second * ~occupied), jnp.argmax(to_merge))
    possible = jnp.where(split, ~occupied.all(), occupied.sum() > 1)
    return jnp.stack([slot, partner]).astype(jnp.int32), split, possible, keys  # pyright: ignore[reportReturnType]


def _weakened(summary: Summary, emptied: Array) -> Summary:
    """The summary with no events where it is `emptied`, and elsewhere with the weight of `_MOST_WEIGHT` at most."""
    counts, gram, origin = summary.regression
    kept = jnp.where(emptied, 0, _MOST_WEIGHT) / jnp.maximum(counts, _MOST_WEIGHT)
    return summary._replace(regression=Regression(counts * kept, gram * kept[:, None, None], origin))


@shardable()
@program(static=1, runs="briefly")
def _propose(
    family: SplitMergeFamily,
    key: Array,
    base: BaseMeasure,
    state: State,
    pair: Array,
    split: Array,
    launched: tuple[PairFit, Summary],
) -> tuple[PairFit, PairFit, Components, Array]:
    """Propose the parameters of the side of the move that the state is not on.

    Returns:
        The split fit and the merged fit, of which one is current; the proposed components again; and
        log (prior / proposal) of the split's parameters less that of the merged one's.
    """
    coin_key, draw_key = split_key(key)
    fits, summaries = launched
    # Four rows: the two halves, the merged component, and the slot it leaves, which has no events.
    summary = jax.tree.map(lambda array: array.reshape(4, *array.shape[2:]), summaries)
    from_prior = random.uniform(coin_key, (4,)) < _FROM_PRIOR
    drawn = family.propose(draw_key, base, state.scale, _weakened(summary, from_prior))
    halves, whole, current = select(drawn, slice(2)), select(drawn, slice(2, 4)), select(state.components, pair)
    two, one = either(split, halves, current), either(split, current, whole)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), two, one)
    log_launch, log_prior = jax.lax.map(
        lambda emptied: family.log_proposal(base, state.scale, _weakened(summary, emptied), rows),
        jnp.array([[False] * 4, [True] * 4]),
    )
    importance = -jnp.logaddexp(math.log(_FROM_PRIOR), math.log1p(-_FROM_PRIOR) + log_launch - log_prior)
    log_ratio = importance[0] + importance[1] - importance[2]
    return PairFit(two, fits.log_shares[0]), PairFit(one, fits.log_shares[1]), either(split, two, one), log_ratio


@shardable(lambda *_: (WHOLE, WHOLE, Evaluation(SPLIT, SPLIT, WHOLE)), static=2)
@program(static=2, runs="briefly")
def _decide(
    family: SplitMergeFamily,
    weights: SplitMergeWeights,
    key: Array,
    state: State,
    pair: Array,
    split: Array,
    possible: Array,
    split_fit: PairFit,
    evaluations: tuple[Evaluation, Evaluation],
    log_parameter_ratio: Float[Array, ""],
) -> tuple[Array, Any, Evaluation]:
    """Whether to accept, and the weights' state and the labels that go with accepting."""
    order_key, accept_key = split_key(key)
    two, one = evaluations
    proposed = either(split, two, one)
    new_counts = state.counts.at[:, pair].set(proposed.counts)
    split_counts = jnp.where(split, new_counts, state.counts).sum(0)
    occupied = split_counts > 0
    components = jax.tree.map(lambda whole, part: whole.at[pair].set(part), state.components, split_fit.components)
    clusters = occupied.sum()
    log_partners = _partner_log_probability(family, components, occupied, pair[0])
    log_choose_merge = log_partners[pair[1]] - jnp.log(clusters)
    log_choose_split = -jnp.log((clusters - 1) * (len(occupied) - clusters + 1))
    # The density of the events given their labels, over the probability of proposing those labels.
    log_gain = summed((two.log_likelihood - one.log_likelihood).sum())
    log_events = log_gain - (split_counts[pair] * split_fit.log_shares).sum()
    towards_split = log_events + log_parameter_ratio + log_choose_merge - log_choose_split
    new_weights, log_weights_ratio = weights.propose_split_merge(
        order_key, state.weights, state.counts, new_counts, pair
    )
    log_ratio = jnp.where(split, towards_split, -towards_split) + log_weights_ratio
    accepted = possible & occupied[pair].all() & (jnp.log(random.uniform(accept_key, ())) < log_ratio)
    return accepted, new_weights, proposed


def _if(accepted: Array, changed: Callable[[], State], state: State) -> State:
    """The changed state or the old one. Most runs accept no move, and then never compile the change."""
    if isinstance(accepted, Tracer):
        return jax.lax.cond(accepted, changed, lambda: state)
    return changed() if accepted else state


def build_kernel(mixture: Parts, launch_sweeps: int = 6) -> Kernel[State, ModelPrior, MoveInfo]:
    """Build the move. Its steps are jitted one by one, so that the start shares their compiled code.

    Args:
        mixture: Its family must be a `SplitMergeFamily`, and its weights `SplitMergeWeights`.
        launch_sweeps: The restricted Gibbs sweeps of each launch.

    Returns:
        A kernel for a state of the blocked or the slice sampler that has had a sweep.
    """
    family, weights = require(mixture.family, SplitMergeFamily), require(mixture.weights, SplitMergeWeights)

    def kernel(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, MoveInfo]:
        # 1. Choose a pair of slots, and gather their events.
        pair, split, possible, keys = _choose(family, key, state)
        rough_key, launch_key, propose_key, label_key, decide_key, install_key, weight_key = keys
        members = split_merge_proposal.gather(events, state.labels, pair)
        # 2. Launch a split and a merged fit.
        starts = split_merge_proposal.rough_fits(family, rough_key, prior.base, state.scale, members.events)
        launched = split_merge_proposal.launch(
            family, launch_key, prior.base, state.scale, members.events, starts, launch_sweeps
        )
        # 3. Propose parameters, and labels given them.
        split_fit, merged_fit, components, log_ratio = _propose(
            family, propose_key, prior.base, state, pair, split, launched
        )
        two, one = (
            split_merge_proposal.evaluate(family, len(state.counts), label_key, members.events, fit)
            for fit in (split_fit, merged_fit)
        )
        # 4. Accept or reject.
        accepted, new_weights, evaluation = _decide(
            family, weights, decide_key, state, pair, split, possible, split_fit, (two, one), log_ratio
        )
        change = Change(pair, components, evaluation, new_weights)
        changed = functools.partial(split_merge_proposal.install, family, install_key, state, change, members)
        # 5. The weights' update has Metropolis steps of its own, so it would not be valid only on acceptance.
        state = split_merge_proposal.redraw_weights(weights, weight_key, prior, _if(accepted, changed, state))
        return state, MoveInfo(split, accepted)

    return kernel
