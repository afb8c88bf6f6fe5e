"""Weights from a truncated stick-breaking prior: the Dirichlet process (Ishwaran and James 2001)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...models.priors import GammaPrior, ModelPrior
from ...models.special import log_rising
from ..numerics import random
from ..numerics.keys import split_key
from .base import Counts, SplitMergeWeights

_CONCENTRATION_STEPS = 3
_LEAST_CONCENTRATION = 1e-20


class Sticks(NamedTuple):
    """The state of stick-breaking weights.

    Components keep their slots, and `order` says which one each stick belongs to. So the order,
    which matters under this prior, can change without touching any event.

    Attributes:
        log_weights: (1, K), by slot.
        order: (K,), the slot of the first stick, of the second, and so on.
        concentration: α.
    """

    log_weights: Any
    order: Any
    concentration: Any


def _from_here_on(counts: Array) -> Array:
    """The sum of each count and all later ones."""
    return lax.cumsum(counts, reverse=True)


def log_partition(counts: Float[Array, "K"], concentration: Array) -> Array:
    """Return log p(labels | α) for counts in stick order, less Σ log nₖ! and terms in the total alone."""
    remaining = _from_here_on(counts)
    per_stick = -jnp.log1p(remaining[:-1] / concentration).sum()
    # Γ(α + n_K) / n_K! is kept whole: the caller's Σ log nₖ! includes the last stick.
    ends = jnp.stack([counts[-1], remaining[0]])
    last, total = log_rising(ends + 1, concentration) - jnp.log(ends + concentration)
    return per_stick + last - total


def _log_order_proposal(counts: Float[Array, "K"], concentration: Array) -> Array:
    """The log probability that `_propose_order` gives counts in this order."""
    empties = _from_here_on((counts == 0).astype(counts.dtype))
    rate = jnp.where(counts > 0, counts, concentration / jnp.maximum(empties, 1))
    return jnp.log(rate / (_from_here_on(counts) + concentration * (empties > 0))).sum()


def _propose_order(key: Array, counts: Float[Array, "K"], concentration: Array) -> Int[Array, "K"]:
    """A size-biased order, with empty sticks arriving at rate α. Without truncation it is the posterior."""
    waits, ties = random.uniform(key, (2, len(counts)))
    shuffle = jnp.argsort(ties)
    waits, counts = -jnp.log(waits), counts[shuffle]
    arrival = jnp.where(counts > 0, waits / counts, jnp.cumsum(jnp.where(counts > 0, 0, waits)) / concentration)
    return shuffle[jnp.argsort(arrival)].astype(jnp.int32)


@jax.jit
def reorder(key: Array, sticks: Sticks, counts: Array, new_counts: Array) -> tuple[Sticks, Array]:
    """Propose an order for the (K,) `new_counts`; return the sticks and the log Metropolis ratio, less Π nₖ!'s."""
    order = _propose_order(key, new_counts, sticks.concentration)

    def importance(ordered: Array) -> Array:
        return log_partition(ordered, sticks.concentration) - _log_order_proposal(ordered, sticks.concentration)

    old, new = jax.vmap(importance)(jnp.stack([counts[sticks.order], new_counts[order]]))
    return sticks._replace(order=order), new - old


def random_walk(key: Array, prior: Any, value: Array, log_likelihood: Callable[[Array], Array], spread: Array) -> Array:
    """Take Metropolis steps on the logarithm of a concentration.

    Args:
        key: A random key.
        prior: Its `GammaPrior`; or a number, in which case it is fixed and stays.
        value: The present concentration.
        log_likelihood: A function of the concentration.
        spread: The standard deviation of a step.

    Returns:
        The new concentration.
    """
    if not isinstance(prior, GammaPrior):
        return value

    def log_target(value: Array) -> Array:
        return log_likelihood(value) + prior.shape * jnp.log(value) - prior.rate * value

    def step(value: Array, uniforms: Array) -> tuple[Array, None]:
        proposed = value * jnp.exp(spread * random.normal_from(uniforms[0]))
        old, new = jax.vmap(log_target)(jnp.stack([value, proposed]))
        accepted = (jnp.log(uniforms[1]) < new - old) & (proposed > _LEAST_CONCENTRATION)
        return jnp.where(accepted, proposed, value), None

    return lax.scan(step, value, random.uniform(key, (_CONCENTRATION_STEPS, 2)))[0]


def stick_conditional(counts: Float[Array, "K"], concentration: Array) -> Float[Array, "2 K-1"]:
    """Return the two Beta parameters of each stick, given α and the counts in stick order."""
    return jnp.stack([1 + counts[:-1], concentration + _from_here_on(counts)[1:]])


def draw_sticks(key: Array, prior: Any, sticks: Sticks, counts: Float[Array, "K"]) -> Sticks:
    """Draw the order and α with the weights integrated out, and then the weights.

    Args:
        key: A random key.
        prior: That of α, as in `random_walk`.
        sticks: The last state, whose weights are not read.
        counts: (K,), by slot: the events, or in a hierarchical process the tables.

    Returns:
        The next state.
    """
    order_key, accept_key, concentration_key, beta_key = split_key(key, 4)
    proposed, log_ratio = reorder(order_key, sticks, counts, counts)
    order = jnp.where(jnp.log(random.uniform(accept_key, ())) < log_ratio, proposed.order, sticks.order)
    ordered = counts[order]
    concentration = random_walk(
        concentration_key,
        prior,
        sticks.concentration,
        lambda value: log_partition(ordered, value),
        2.4 * lax.rsqrt((counts > 0).sum().astype(float)),
    )
    log_gammas = random.log_gamma(beta_key, stick_conditional(ordered, concentration))
    taken, left = log_gammas - jnp.logaddexp(*log_gammas)
    log_weights = jnp.pad(taken, (0, 1)) + jnp.pad(jnp.cumsum(left), (1, 0))
    return Sticks(jnp.zeros_like(log_weights).at[order].set(log_weights)[None], order, concentration)


def starting_concentration(prior: Any) -> Array:
    """Return the value of a concentration whose `prior` fixes it, or else 1."""
    return jnp.asarray(1.0 if isinstance(prior, GammaPrior) else prior, jnp.result_type(float))


def log_factorial_change(counts: Array, new_counts: Array) -> Array:
    """Return Σ log(new!) − Σ log(old!), which is accurate when a few events leave a large component."""
    low, change = jnp.minimum(counts, new_counts), new_counts - counts
    return (jnp.sign(change) * log_rising(low + 1, jnp.abs(change))).sum()


@dataclasses.dataclass(frozen=True)
class DirichletProcess(SplitMergeWeights[Sticks]):
    """The weights of one sample, whose sticks are Beta(1, α)."""

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> Sticks:
        order = jnp.argsort(-log_weights).astype(jnp.int32)
        return Sticks(log_weights[None], order, starting_concentration(prior.concentration))

    def update(self, key: Array, prior: ModelPrior, state: Sticks, counts: Counts) -> Sticks:
        return draw_sticks(key, prior.concentration, state, counts[0].astype(float))

    def hyperparameters(self, state: Sticks) -> dict[str, Array]:
        return {"concentration": state.concentration}

    def propose_split_merge(
        self, key: Array, state: Sticks, counts: Counts, new_counts: Counts, pair: Array
    ) -> tuple[Sticks, Array]:
        old, new = counts[0].astype(float), new_counts[0].astype(float)
        proposed, log_ratio = reorder(key, state, old, new)
        return proposed, log_ratio + log_factorial_change(old[pair], new[pair])
