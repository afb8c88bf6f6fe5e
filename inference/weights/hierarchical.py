"""Weights from the hierarchical Dirichlet process (Cron et al. 2013), by table counts or by their Metropolis steps.

The shared weights β are sticks with concentration α, and each sample's weights are π ~ Dirichlet(α₀β).
Everything is kept in logarithms, since α₀β_k falls far below what float32 can hold.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from ...models.priors import GammaPrior, ModelPrior
from ...models.special import log_rising
from ..numerics import random
from ..numerics.keys import fold_in, split_key
from .base import Counts, SplitMergeWeights
from .dirichlet_process import DirichletProcess, Sticks, draw_sticks, random_walk, starting_concentration

_LEAST_SHAPE = 1e-30  # keeps every log weight finite
_TUNING_RATE = 0.2


class SharedSticks(NamedTuple):
    """The state of hierarchical weights.

    Attributes:
        log_weights: (samples, K), log π.
        log_shared: (K,), log β, by slot.
        order: (K,), the slot of each of β's sticks.
        concentration: α.
        sample_concentration: α₀.
        log_steps: (K + 1,), the Metropolis kernel's step for each slot's stick, and for α₀.
        tuning: How fast those steps adapt; 0 after warm-up.
    """

    log_weights: Any
    log_shared: Any
    order: Any
    concentration: Any
    sample_concentration: Any
    log_steps: Any
    tuning: Any


def dirichlet_shape(log_shared: Array, sample_concentration: Array) -> Array:
    """Return α₀β, (K,), from log β and α₀."""
    return jnp.maximum(sample_concentration * jnp.exp(log_shared), _LEAST_SHAPE)


def draw_log_weights(key: Array, shape: Float[Array, "K"], counts: Counts) -> Array:
    """Draw log π, (samples, K), from each sample's Dirichlet conditional, whose prior has this `shape`."""
    return jax.nn.log_softmax(random.log_gamma(key, shape + counts))


def draw_tables(key: Array, shape: Float[Array, "K"], counts: Counts) -> Float[Array, "samples K"]:
    """Draw how many tables each count of customers opens, in a Chinese restaurant whose concentration c is `shape`.

    Customer i opens one with probability c/(c + i). That only falls, so jump ahead by a geometric gap and thin.
    The work then grows with the tables, not with the events.
    """

    def jump(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round_, seated, tables = carry
        gap, keep = random.uniform(fold_in(key, round_), (2, *counts.shape))
        skipped = jnp.floor(-jnp.log(gap) / jnp.log1p(shape / seated))
        landed = seated + jnp.where(skipped < counts, skipped, counts).astype(jnp.int32)
        opens = (landed < counts) & (keep * (shape + landed) < shape + seated)
        return round_ + 1, jnp.minimum(landed, counts) + 1, tables + opens

    first = (jnp.int32(0), jnp.ones_like(counts), (counts > 0).astype(float))
    return lax.while_loop(lambda carry: (carry[1] < counts).any(), jump, first)[2]


def table_log_likelihood(sample_concentration: Array, tables: Array, sizes: Float[Array, "samples"]) -> Array:
    """Return the terms in α₀ of the joint of labels and tables, from all tables' number and the samples' sizes."""
    rest = log_rising(sizes + 1, sample_concentration) - jnp.log(sizes + sample_concentration)
    return tables * jnp.log(sample_concentration) + (gammaln(sample_concentration) - rest).sum()


def draw_tables_and_concentration(
    table_key: Array, walk_key: Array, prior: ModelPrior, log_shared: Array, sample_concentration: Array, counts: Counts
) -> tuple[Float[Array, "K"], Array]:
    """Draw the tables m given log β and α₀, and then α₀ given them; return each component's tables, and α₀.

    Given the tables, β's likelihood is Π βₖ^mₖ: they are to β what events are to the weights of one sample.
    """
    tables = draw_tables(table_key, dirichlet_shape(log_shared, sample_concentration), counts).sum(0)
    return tables, random_walk(
        walk_key,
        prior.sample_concentration,
        sample_concentration,
        lambda value: table_log_likelihood(value, tables.sum(), counts.sum(1).astype(float)),
        2.4 * lax.rsqrt(tables.sum()),
    )


def _log_seating(shape: Array, counts: Array) -> Array:
    """Σ log Γ(c + n) − log Γ(c): the labels' probability with π integrated out, for any tiny c."""
    counts = counts.astype(shape.dtype)
    return jnp.where(counts > 0, jnp.log(shape) + log_rising(shape + 1, jnp.maximum(counts - 1, 0)), 0).sum()


def _propose_order(key: Array, state: SharedSticks, log_shared: Array) -> tuple[Array, Array]:
    """A size-biased order for these weights. Its probability matches the prior but for the last stick."""
    order = jnp.argsort(jnp.log(-jnp.log(random.uniform(key, log_shared.shape))) - log_shared).astype(jnp.int32)
    return order, state.concentration * (log_shared[order[-1]] - state.log_shared[state.order[-1]])


def _odds_proposal(counts: Int[Array, "samples 2"]) -> tuple[Array, Array]:
    """The centre and width of a Cauchy law for the log odds of a pair's shared weights."""
    first, second = counts.sum(0) + 0.1
    return jnp.log(second / first), jnp.where(counts.any(0).all(), 1.0, 3.0)


@dataclasses.dataclass(frozen=True)
class HierarchicalProcess(SplitMergeWeights[SharedSticks]):
    """Gibbs steps through the table counts of the Chinese restaurant franchise (Teh et al. 2006), for `samples`."""

    samples: int

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> SharedSticks:
        _, order, concentration = DirichletProcess().init(prior, log_weights)
        return SharedSticks(
            log_weights=jnp.tile(log_weights, (self.samples, 1)),
            log_shared=log_weights,
            order=order,
            concentration=concentration,
            sample_concentration=starting_concentration(prior.sample_concentration),
            log_steps=jnp.full(len(order) + 1, -2, log_weights.dtype).at[-1].set(0),
            tuning=jnp.asarray(_TUNING_RATE, log_weights.dtype),
        )

    def update(self, key: Array, prior: ModelPrior, state: SharedSticks, counts: Counts) -> SharedSticks:
        table_key, walk_key, stick_key, weight_key = split_key(key, 4)
        tables, sample_concentration = draw_tables_and_concentration(
            table_key, walk_key, prior, state.log_shared, state.sample_concentration, counts
        )
        shared = draw_sticks(stick_key, prior.concentration, Sticks(None, state.order, state.concentration), tables)
        shape = dirichlet_shape(shared.log_weights[0], sample_concentration)
        return state._replace(
            log_weights=draw_log_weights(weight_key, shape, counts),
            log_shared=shared.log_weights[0],
            order=shared.order,
            concentration=shared.concentration,
            sample_concentration=sample_concentration,
        )

    def propose_split_merge(
        self, key: Array, state: SharedSticks, counts: Counts, new_counts: Counts, pair: Array
    ) -> tuple[SharedSticks, Array]:
        """The pair keeps its total shared weight, and its division is proposed anew, with the order."""
        odds_key, order_key = split_key(key)
        center, width = _odds_proposal(new_counts[:, pair])
        log_odds = center + width * jnp.tan(jnp.pi * (random.uniform(odds_key, ()) - 0.5))
        old = state.log_shared[pair]
        new = jnp.logaddexp(*old) + jax.nn.log_sigmoid(jnp.stack([-log_odds, log_odds]))

        def importance(log_shared: Array, pair_counts: Array) -> Array:
            log_proposal = jax.scipy.stats.cauchy.logpdf(log_shared[1] - log_shared[0], *_odds_proposal(pair_counts))
            return _log_seating(dirichlet_shape(log_shared, state.sample_concentration), pair_counts) - log_proposal

        log_shared = state.log_shared.at[pair].set(new)
        order, log_ratio = _propose_order(order_key, state, log_shared)
        log_ratio += importance(new, new_counts[:, pair]) - importance(old, counts[:, pair])
        return state._replace(log_shared=log_shared, order=order), log_ratio

    def freeze(self, state: SharedSticks) -> SharedSticks:
        return state._replace(tuning=jnp.zeros_like(state.tuning))

    def hyperparameters(self, state: SharedSticks) -> dict[str, Array]:
        return {
            "concentration": state.concentration,
            "sample_concentration": state.sample_concentration,
            "shared_weights": jnp.exp(state.log_shared),
        }


def weights_log_likelihood(log_shared: Array, sample_concentration: Array, log_weights: Array) -> Array:
    """Return the terms in β and α₀ of the Dirichlet density of the (samples, K) log weights."""
    shape = dirichlet_shape(log_shared, sample_concentration)
    return (shape * log_weights).sum() + len(log_weights) * (gammaln(sample_concentration) - gammaln(shape).sum())


@dataclasses.dataclass(frozen=True)
class ReflectedMetropolis(HierarchicalProcess):
    """The paper's kernel: reflected normal random walks on each stick of β and on α₀, given π.

    The steps are tuned in warm-up to accept half of the time.
    """

    def update(self, key: Array, prior: ModelPrior, state: SharedSticks, counts: Counts) -> SharedSticks:
        weight_key, order_key, walk_key, concentration_key = split_key(key, 4)
        # 1. π given β and α₀, and an order of β's sticks.
        log_weights = draw_log_weights(
            weight_key, dirichlet_shape(state.log_shared, state.sample_concentration), counts
        )
        size = len(state.order)
        uniforms = random.uniform(walk_key, (2, size + 1))
        noise, thresholds = random.normal_from(uniforms[0]), jnp.log(uniforms[1])
        order, log_ratio = _propose_order(order_key, state, state.log_shared)
        order = jnp.where(thresholds[-2] < log_ratio, order, state.order)
        steps, ordered_weights = jnp.exp(state.log_steps), log_weights[:, order]

        # 2. Each stick of β in turn, reflected at 0 and 1.
        def log_target(ordered: Array) -> Array:
            prior_part = (state.concentration - 1) * ordered[-1]
            return prior_part + weights_log_likelihood(ordered, state.sample_concentration, ordered_weights)

        def move_stick(ordered: Array, position: Array) -> tuple[Array, Array]:
            later = jnp.arange(size) > position
            log_left = jax.nn.logsumexp(ordered, where=later)
            log_whole = jnp.logaddexp(ordered[position], log_left)
            moved = jnp.abs(jnp.exp(ordered[position] - log_whole) + steps[order[position]] * noise[position]) % 2
            stick = jnp.minimum(moved, 2 - moved)
            proposed = jnp.where(later, ordered - log_left + log_whole + jnp.log1p(-stick), ordered)
            proposed = proposed.at[position].set(log_whole + jnp.log(stick))
            accepted = (thresholds[position] < log_target(proposed) - log_target(ordered)) & (stick > 0) & (stick < 1)
            return jnp.where(accepted, proposed, ordered), accepted

        ordered, accepted = lax.scan(move_stick, state.log_shared[order], jnp.arange(size - 1))
        ordered = jax.nn.log_softmax(ordered)

        # 3. α₀, reflected at 0.
        def log_sample_concentration(value: Array) -> Array:
            shape, rate = prior.sample_concentration
            return (shape - 1) * jnp.log(value) - rate * value + weights_log_likelihood(ordered, value, ordered_weights)

        proposed = jnp.abs(state.sample_concentration + steps[-1] * noise[-1])
        moved = thresholds[-1] < log_sample_concentration(proposed) - log_sample_concentration(
            state.sample_concentration
        )
        # 4. α given β.
        concentration = state.concentration
        if isinstance(prior.concentration, GammaPrior):
            shape, rate = concentration_conditional(prior.concentration, ordered)
            concentration = jnp.exp(random.log_gamma(concentration_key, shape)) / rate
        # An accepted step grows, and a rejected one shrinks.
        surplus = jnp.zeros_like(steps).at[order[:-1]].set(accepted - 0.5).at[-1].set(moved - 0.5)
        log_steps = state.log_steps + state.tuning * surplus
        return state._replace(
            log_weights=log_weights,
            log_shared=state.log_shared.at[order].set(ordered),
            order=order,
            concentration=concentration,
            sample_concentration=jnp.where(moved, proposed, state.sample_concentration),
            log_steps=log_steps.at[:-1].min(0),  # a step longer than the unit interval gains nothing
        )


def concentration_conditional(prior: GammaPrior, ordered: Float[Array, "K"]) -> tuple[Array, Array]:
    """Return the shape and the rate of α given log β in stick order."""
    return prior.shape + len(ordered) - 1, prior.rate - ordered[-1]
