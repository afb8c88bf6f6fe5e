"""The slice sampler of the untruncated Dirichlet process (Walker 2007; Kalli et al. 2011; Hejblum et al.).

Each event may join only the components whose weight is above its own uniform slice, so finitely
many sticks are enough. They are held in a fixed number of slots. A sweep that needs more is not
taken: the chain waits with the same slices until `grow` has broken further sticks.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.priors import GammaPrior, ModelPrior
from ..events.chunks import Events
from ..events.sharding import WHOLE, shardable
from ..families.base import SplitMergeFamily, require
from ..families.regression import empty_summary
from ..numerics import random
from ..numerics.arrays import either
from ..numerics.keys import split_key
from ..weights.base import Counts, SplitMergeWeights, WeightsKernel
from ..weights.dirichlet_process import log_factorial_change, starting_concentration
from .allocation import allocate
from .base import Info, Kernel, State
from .blocked_gibbs import Mixture, update_parameters

_LEAST_CONCENTRATION = 1e-20


class Slices(NamedTuple):
    """The state of untruncated weights.

    Attributes:
        log_weights: (1, K), of the components that have slots.
        log_rest: The weight of all the others.
        concentration: α.
        slice_key: The data of the key from which every event's slice is drawn.
    """

    log_weights: Any
    log_rest: Any
    concentration: Any
    slice_key: Any


def escobar_west(key: Array, prior: Any, concentration: Array, clusters: Array, event_count: Array) -> Array:
    """Draw α given the numbers of clusters and events, by Escobar and West (1995). If `prior` is a number, α stays."""
    if not isinstance(prior, GammaPrior):
        return concentration
    beta_key, coin_key, gamma_key = split_key(key, 3)
    log_gammas = random.log_gamma(beta_key, jnp.stack([concentration + 1, event_count]))
    rate, shape = prior.rate + jax.nn.softplus(log_gammas[1] - log_gammas[0]), prior.shape + clusters - 1
    shape += random.uniform(coin_key, ()) * (shape + event_count * rate) < shape
    return jnp.maximum(jnp.exp(random.log_gamma(gamma_key, shape)) / rate, _LEAST_CONCENTRATION)


def break_sticks(key: Array, log_rest: Array, concentration: Array, wanted: Array) -> tuple[Float[Array, "K"], Array]:
    """Break a Beta(1, α) share off what is left, for each wanted slot in turn.

    Args:
        key: A random key.
        log_rest: The log weight that is left at first.
        concentration: α.
        wanted: (K,), which slots take a share.

    Returns:
        The slots' log weights, and the log weight that is left after them.
    """
    left = jnp.where(wanted, jnp.log(random.uniform(key, wanted.shape)) / concentration, 0)
    before = jnp.pad(jnp.cumsum(left), (1, 0))
    return log_rest + before[:-1] + jnp.log(-jnp.expm1(left)), log_rest + before[-1]


@dataclasses.dataclass(frozen=True)
class UntruncatedProcess(SplitMergeWeights[Slices]):
    """Given the partition, the clusters' weights and the rest are Dirichlet(n₁, …, n_k, α)."""

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> Slices:
        rest, key = jnp.array(-jnp.inf, log_weights.dtype), jnp.zeros(2, jnp.uint32)
        return Slices(log_weights[None], rest, starting_concentration(prior.concentration), key)

    def update(self, key: Array, prior: ModelPrior, state: Slices, counts: Counts) -> Slices:
        concentration_key, weight_key, stick_key, slice_key = split_key(key, 4)
        sizes = counts[0].astype(float)
        occupied = sizes > 0
        concentration = escobar_west(
            concentration_key, prior.concentration, state.concentration, occupied.sum(), sizes.sum()
        )
        log_gammas = random.log_gamma(weight_key, jnp.append(jnp.maximum(sizes, 1), concentration))
        shares = jax.nn.log_softmax(jnp.where(jnp.append(occupied, True), log_gammas, -jnp.inf))
        broken, log_rest = break_sticks(stick_key, shares[-1], concentration, ~occupied)
        log_weights = jnp.where(occupied, shares[:-1], broken)[None]
        return Slices(log_weights, log_rest, concentration, jax.random.key_data(slice_key))

    def hyperparameters(self, state: Slices) -> dict[str, Array]:
        return {"concentration": state.concentration}

    def propose_split_merge(
        self, key: Array, state: Slices, counts: Counts, new_counts: Counts, pair: Array
    ) -> tuple[Slices, Array]:
        """A partition has probability ∝ α^k Π (nₖ − 1)!, shared evenly between its placings in the slots."""
        old, new = counts[0].astype(float), new_counts[0].astype(float)
        spare = jnp.maximum((old == 0).sum(), (new == 0).sum())
        per_cluster = jnp.log(state.concentration / jnp.maximum(spare, 1))
        sizes = log_factorial_change(jnp.maximum(old[pair] - 1, 0), jnp.maximum(new[pair] - 1, 0))
        return state, sizes + ((new > 0).sum() - (old > 0).sum()) * per_cluster


@dataclasses.dataclass(frozen=True)
class SliceMixture(Mixture):
    """A mixture of one sample whose labels are drawn under slices. It is a `Growing` model."""

    weights: WeightsKernel = dataclasses.field(default_factory=UntruncatedProcess)

    def build_kernel(self) -> Kernel[State, ModelPrior, Info]:
        return build_kernel(self)

    def grow(self, key: Array, state: State, prior: ModelPrior, size: int) -> State:
        return _grow(require(self.family, SplitMergeFamily), size - state.counts.shape[1], key, state, prior)


@shardable(lambda key, state, prior: state._replace(weights=WHOLE))
@functools.partial(jax.jit, static_argnums=0)
def init(mixture: SliceMixture, key: Array, state: State, prior: ModelPrior) -> State:
    """Return a state with the partition, the components and the α of a `state` of the blocked sampler."""
    weights = mixture.weights.init(prior, state.weights.log_weights[0])
    weights = weights._replace(concentration=state.weights.concentration)
    return state._replace(weights=mixture.weights.update(key, prior, weights, state.counts))


def build_kernel(mixture: SliceMixture) -> Kernel[State, ModelPrior, Info]:
    """Return one sweep under slices. It leaves the state as it was if a component without a slot lies above one."""

    def kernel(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, Info]:
        event_key, parameter_key = split_key(key)
        slice_key = jax.random.wrap_key_data(state.weights.slice_key, impl="threefry2x32")
        parameters, per_event = (state.components, state.weights.log_weights), (state.labels, state.latent)
        allocation = allocate(mixture.family, event_key, prior.base, *parameters, events, *per_event, slice_key)
        moved, info = update_parameters(mixture, parameter_key, state, prior, allocation)
        is_full = state.weights.log_rest > allocation.log_least_slice
        return either(is_full, state, moved), info._replace(full=is_full)

    return kernel


@shardable(lambda key, state, prior: state, static=2)
@functools.partial(jax.jit, static_argnums=(0, 1))
def _grow(family: SplitMergeFamily, extra: int, key: Array, state: State, prior: ModelPrior) -> State:
    """The state with `extra` further sticks, whose components are drawn from the prior."""
    stick_key, component_key = split_key(key)
    weights = state.weights
    broken, log_rest = break_sticks(stick_key, weights.log_rest, weights.concentration, jnp.ones(extra, bool))
    new = family.propose(component_key, prior.base, state.scale, empty_summary(state.components, extra))
    return state._replace(
        components=jax.tree.map(lambda *parts: jnp.concatenate(parts), state.components, new),
        weights=weights._replace(log_weights=jnp.append(weights.log_weights, broken[None], 1), log_rest=log_rest),
        counts=jnp.pad(state.counts, ((0, 0), (0, extra))),
    )
