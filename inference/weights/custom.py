"""The engine's steps for a `Weights`: its order, its hyperparameters, and its part in split-merge moves."""

import copy
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ...models.priors import ModelPrior
from ..interfaces import Hyperparameters, Weights, defines
from ..numerics import random, sites
from ..numerics.fingerprint import fingerprint
from ..numerics.keys import split_key
from .base import Counts, SplitMergeWeights
from .dirichlet_process import log_factorial_change, starting_concentration
from .hierarchical import (
    HierarchicalProcess,
    SharedSticks,
    dirichlet_shape,
    draw_log_weights,
    draw_tables_and_concentration,
)

_STEPS = 3  # for each hyperparameter in each sweep


class CustomState(NamedTuple):
    """The state of a user's weights. The last two fields are for a joint fit.

    Attributes:
        log_weights: (samples, K), by slot.
        order: (K,), the slot of the declaration's first weight, of its second, and so on.
        free: The hyperparameters' sites, on the whole real line.
        hyperparameters: What `sample_hyperparameters` returns for those.
        log_shared: (K,), log β, by slot.
        sample_concentration: α₀.
    """

    log_weights: Any
    order: Any
    free: Any
    hyperparameters: Any
    log_shared: Any = None
    sample_concentration: Any = None


def _race(key: Array, counts: Array, rates: Array, empty_rates: Array) -> Int[Array, "K"]:
    """An order of the slots, proposed as `Weights` describes for `order_rates`."""
    waits, ties = random.uniform(key, (2, len(counts)))
    shuffle = jnp.argsort(ties)
    waits, is_empty = -jnp.log(waits), counts[shuffle] == 0
    in_turn = jnp.cumsum(jnp.where(is_empty, waits / empty_rates[jnp.cumsum(is_empty) - is_empty], 0))
    return shuffle[jnp.argsort(jnp.where(is_empty, in_turn, waits / rates[shuffle]))].astype(jnp.int32)


def _log_race(order: Array, counts: Array, rates: Array, empty_rates: Array) -> Array:
    """The log probability that `_race` gives this order."""
    is_empty = counts[order] == 0
    before = jnp.cumsum(is_empty) - is_empty
    waiting = is_empty.sum() - before
    rates, empty_rates = jnp.where(is_empty, 0, rates[order]), jnp.where(waiting > 0, empty_rates[before], 0)
    winning = jnp.where(is_empty, empty_rates / jnp.maximum(waiting, 1), rates)
    return jnp.log(winning / (lax.cumsum(rates, reverse=True) + empty_rates)).sum()


@dataclasses.dataclass(frozen=True)
class CustomWeights(SplitMergeWeights[CustomState]):
    """A `Weights` for one sample. As for `Sticks`, components keep their slots while the order changes.

    Attributes:
        part: The prior.
        identity: Its `fingerprint`, by which kernels are compared.
    """

    part: Any = dataclasses.field(compare=False)
    identity: Hashable = dataclasses.field(repr=False)
    split_merge_needs: ClassVar[str] = "log_marginal"  # the optional method that split-merge moves need

    @property
    def can_split_merge(self) -> bool:
        return defines(self.part, self.split_merge_needs)

    def _declared(self, prior: ModelPrior, free: Any) -> tuple[Hyperparameters, Array]:
        """The hyperparameters at this point of the real line, and the point's log prior density."""
        named, found = sites.trace(self.part.sample_hyperparameters, prior, free=free)
        log_prior = sites.log_density(found) + sites.log_jacobian(found, free)
        return {name: jnp.asarray(value, jnp.result_type(float)) for name, value in named.items()}, log_prior

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> CustomState:
        names = sites.trace(self.part.sample_hyperparameters, prior)[1]
        free = {name: jnp.zeros((), log_weights.dtype) for name in names}
        order = jnp.argsort(-log_weights).astype(jnp.int32)
        return CustomState(log_weights[None], order, free, self._declared(prior, free)[0])

    def update(self, key: Array, prior: ModelPrior, state: CustomState, counts: Counts) -> CustomState:
        return self._update_row(key, prior, state, counts[0].astype(float))

    def _update_row(self, key: Array, prior: ModelPrior, state: CustomState, counts: Float[Array, "K"]) -> CustomState:
        """The order, the hyperparameters and one row of weights, given the draws from those weights in each slot."""
        order_key, accept_key, walk_key, weight_key = split_key(key, 4)
        part, clusters, is_collapsed = self.part, (counts > 0).sum().astype(float), defines(self.part, "log_marginal")
        if is_collapsed:
            order, log_ratio = self._reorder(order_key, state, counts, counts, swap=True)
            order = jnp.where(jnp.log(random.uniform(accept_key, ())) < log_ratio, order, state.order)
            state = state._replace(order=order)
            state = self._walk(walk_key, prior, state, lambda point: part.log_marginal(point, counts[order]), clusters)
        ordered, drawn = sites.trace(part.draw_log_weights, state.hyperparameters, counts[state.order], key=weight_key)

        def of_weights(point: Hyperparameters) -> Array:
            values = sites.values_of(drawn)
            return sites.log_density(sites.trace(part.sample_log_weights, point, len(counts), values=values)[1])

        if not is_collapsed:
            state = self._walk(walk_key, prior, state, of_weights, len(counts))
        return state._replace(log_weights=jnp.zeros_like(counts).at[state.order].set(ordered)[None])

    def _walk(
        self, key: Array, prior: ModelPrior, state: CustomState, log_likelihood: Callable[[Any], Array], evidence: Any
    ) -> CustomState:
        """Metropolis steps on each hyperparameter in turn. Their lengths vary, since the right one is not known."""
        if not state.free:
            return state
        start, unravel = ravel_pytree(state.free)

        def log_target(point: Array) -> Array:
            hyperparameters, log_prior = self._declared(prior, unravel(point))
            return log_prior + log_likelihood(hyperparameters)

        def step(point: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            number, (noise, stretch, threshold) = turn
            length = 2.4 * evidence**-0.5 * 3 ** (2 * stretch - 1)
            proposed = point.at[number % len(point)].add(length * random.normal_from(noise))
            old, new = jax.vmap(log_target)(jnp.stack([point, proposed]))
            return jnp.where(jnp.isfinite(new) & ~(jnp.log(threshold) >= new - old), proposed, point), None

        steps = _STEPS * len(start)
        free = unravel(lax.scan(step, start, (jnp.arange(steps), random.uniform(key, (steps, 3))))[0])
        return state._replace(free=free, hyperparameters=self._declared(prior, free)[0])

    def _reorder(
        self, key: Array, state: CustomState, counts: Array, new_counts: Array, swap: bool
    ) -> tuple[Array, Array]:
        """An order for `new_counts`, and its log Metropolis ratio. With no rates, `swap` exchanges two places."""
        order, hyperparameters, log_hastings = state.order, state.hyperparameters, 0.0
        if defines(self.part, "order_rates"):
            old, new = ((sizes, *self.part.order_rates(hyperparameters, sizes)) for sizes in (counts, new_counts))
            order = _race(key, *new)
            log_hastings = _log_race(state.order, *old) - _log_race(order, *new)
        elif swap:
            places = jax.random.randint(key, (2,), 0, len(order))
            order = order.at[places].set(order[places[::-1]])
        both = jnp.stack([counts[state.order], new_counts[order]])
        old, new = jax.vmap(lambda ordered: self.part.log_marginal(hyperparameters, ordered))(both)
        return order, new - old + log_hastings

    def propose_split_merge(
        self, key: Array, state: CustomState, counts: Counts, new_counts: Counts, pair: Array
    ) -> tuple[CustomState, Array]:
        if not self.can_split_merge:
            return state, jnp.array(-jnp.inf)
        old, new = counts[0].astype(float), new_counts[0].astype(float)
        order, log_ratio = self._reorder(key, state, old, new, swap=False)
        return state._replace(order=order), log_ratio + log_factorial_change(old[pair], new[pair])

    def hyperparameters(self, state: CustomState) -> dict[str, Array]:
        return dict(state.hyperparameters)


@dataclasses.dataclass(frozen=True)
class SharedCustomWeights(CustomWeights):
    """A `Weights` on β, with π ~ Dirichlet(α₀β) in each of `samples`. Table counts stand for β's events."""

    samples: int
    split_merge_needs: ClassVar[str] = "log_density"

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> CustomState:
        state = super().init(prior, log_weights)
        return state._replace(
            log_weights=jnp.tile(log_weights, (self.samples, 1)),
            log_shared=log_weights,
            sample_concentration=starting_concentration(prior.sample_concentration),
        )

    def update(self, key: Array, prior: ModelPrior, state: CustomState, counts: Counts) -> CustomState:
        table_key, walk_key, shared_key, weight_key = split_key(key, 4)
        tables, concentration = draw_tables_and_concentration(
            table_key, walk_key, prior, state.log_shared, state.sample_concentration, counts
        )
        state = self._update_row(shared_key, prior, state, tables)
        log_shared = state.log_weights[0]
        log_weights = draw_log_weights(weight_key, dirichlet_shape(log_shared, concentration), counts)
        return state._replace(log_weights=log_weights, log_shared=log_shared, sample_concentration=concentration)

    def propose_split_merge(
        self, key: Array, state: CustomState, counts: Counts, new_counts: Counts, pair: Array
    ) -> tuple[CustomState, Array]:
        """The Dirichlet process's move. At α = 0 its ratio has no term of the prior, so this one's are added."""
        if not self.can_split_merge:
            return state, jnp.array(-jnp.inf)
        flat = SharedSticks(None, state.log_shared, state.order, 0.0, state.sample_concentration, None, None)
        moved, log_ratio = HierarchicalProcess(self.samples).propose_split_merge(key, flat, counts, new_counts, pair)
        is_size_biased = defines(self.part, "order_rates")
        proposed = state._replace(log_shared=moved.log_shared, order=moved.order if is_size_biased else state.order)

        def importance(side: CustomState) -> Array:
            ordered = side.log_shared[side.order]
            log_order = (ordered - lax.cumlogsumexp(ordered, reverse=True)).sum() if is_size_biased else 0.0
            # The pair's product is the Jacobian of their log odds, in which the move is proposed.
            return self.part.log_density(side.hyperparameters, ordered) + side.log_shared[pair].sum() - log_order

        return proposed, log_ratio + importance(proposed) - importance(state)

    def hyperparameters(self, state: CustomState) -> dict[str, Array]:
        shared = {"sample_concentration": state.sample_concentration, "shared_weights": jnp.exp(state.log_shared)}
        return super().hyperparameters(state) | shared


def weights_kernel(part: Weights, samples: int = 1) -> CustomWeights:
    """Return the kernel of a `Weights`, for the weights of this many samples."""
    fields = copy.copy(part), fingerprint(part)
    return CustomWeights(*fields) if samples == 1 else SharedCustomWeights(*fields, samples)
