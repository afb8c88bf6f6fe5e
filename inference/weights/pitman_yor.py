"""Pitman-Yor weights, written as a user's `Weights` would be."""

import dataclasses
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ...models import log_rising
from ...models.priors import ModelPrior
from ..interfaces import Hyperparameters, Weights


def _shapes(hyperparameters: Hyperparameters, size: int) -> tuple[Array, Array]:
    """The two Beta parameters of each of the K − 1 sticks."""
    discount = hyperparameters["discount"]
    return jnp.full(size - 1, 1 - discount), hyperparameters["concentration"] + discount * jnp.arange(1, size)


def _break_sticks(taken: Array, left: Array) -> Float[Array, "K"]:
    """Declare Beta(taken, left) sticks, and return the log weights."""
    with numpyro.plate("stick", len(taken)):
        sticks: Any = numpyro.sample("sticks", dist.Beta(taken, left))
    return jnp.pad(jnp.log(sticks), (0, 1)) + jnp.pad(jnp.cumsum(jnp.log1p(-sticks)), (1, 0))


def _later(counts: Float[Array, "K"]) -> Float[Array, "K-1"]:
    """The events that pass each stick."""
    return jax.lax.cumsum(counts, reverse=True)[1:]


def _log_multiset(shape: Array, count: Array) -> Array:
    """log Γ(shape + count) / (Γ(shape) count!), in a form whose terms do not grow as count · log count."""
    return log_rising(count + 1, shape) - jnp.log(count + shape) - gammaln(shape)


@dataclasses.dataclass(frozen=True)
class PitmanYor(Weights):
    """Stick k is Beta(1 − δ, α + kδ). The discount δ gives the weights a power-law tail of small components.

    Attributes:
        discount: A number from 0, which is the Dirichlet process, to below 1; or a NumPyro distribution on that
            range, as its prior. By default δ ~ Beta(1, 3).
    """

    discount: Any = None
    name: ClassVar[str] = "pitman-yor"

    def __post_init__(self) -> None:
        if isinstance(self.discount, dist.Distribution):
            low, high = (getattr(self.discount.support, end, None) for end in ("lower_bound", "upper_bound"))
            if low is None or high is None or self.discount.shape() or low < 0 or high > 1:
                raise ValueError("the prior on the discount must be of one number between 0 and 1, as a Beta is")
        elif self.discount is not None and not (
            isinstance(self.discount, numbers.Real) and 0 <= float(self.discount) < 1
        ):
            raise ValueError(f"the discount is {self.discount!r}; give a number from 0 to below 1, or a prior")

    def sample_hyperparameters(self, prior: ModelPrior) -> Hyperparameters:
        law = dist.Beta(1.0, 3.0) if self.discount is None else self.discount
        discount = numpyro.sample("discount", law) if isinstance(law, dist.Distribution) else float(law)
        return {**super().sample_hyperparameters(prior), "discount": discount}

    def sample_log_weights(self, hyperparameters: Hyperparameters, size: int) -> Float[Array, "K"]:
        return _break_sticks(*_shapes(hyperparameters, size))

    def draw_log_weights(self, hyperparameters: Hyperparameters, counts: Float[Array, "K"]) -> Float[Array, "K"]:
        taken, left = _shapes(hyperparameters, len(counts))
        return _break_sticks(taken + counts[:-1], left + _later(counts))

    def log_marginal(self, hyperparameters: Hyperparameters, counts: Float[Array, "K"]) -> Array:
        """Each stick takes a beta-binomial share of the events that reach it."""
        (taken, left), stopped, later = _shapes(hyperparameters, len(counts)), counts[:-1], _later(counts)
        terms = _log_multiset(jnp.stack([taken, left, taken + left]), jnp.stack([stopped, later, stopped + later]))
        return (terms[0] + terms[1] - terms[2]).sum()

    def log_density(self, hyperparameters: Hyperparameters, log_weights: Float[Array, "K"]) -> Array:
        """The sticks' Beta densities, each over the length that its stick was broken from."""
        taken, left = _shapes(hyperparameters, len(log_weights))
        length = jax.lax.cumlogsumexp(log_weights, reverse=True)
        powers = (taken - 1) * (log_weights - length)[:-1] + (left - 1) * jnp.diff(length) - length[:-1]
        return (powers + gammaln(taken + left) - gammaln(taken) - gammaln(left)).sum()

    def order_rates(self, hyperparameters: Hyperparameters, counts: Float[Array, "K"]) -> tuple[Array, Array]:
        """Without truncation this is the order's posterior.

        The sticks are in size-biased order. Given m clusters, their weights and the rest are Dirichlet(n₁ − δ, …,
        α + mδ), and the rest is Pitman-Yor again, whose concentration grows by δ with each stick taken from it.
        """
        discount, clusters = hyperparameters["discount"], (counts > 0).sum()
        return counts - discount, hyperparameters["concentration"] + discount * (clusters + jnp.arange(len(counts)))
