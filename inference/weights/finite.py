"""Weights of a fixed set of components, which each sample draws from one Dirichlet prior."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.priors import ModelPrior
from .base import Counts, WeightsKernel
from .hierarchical import draw_log_weights


class FiniteState(NamedTuple):
    """`log_weights`, (samples, K)."""

    log_weights: Any


@dataclasses.dataclass(frozen=True)
class FiniteDirichlet(WeightsKernel[FiniteState]):
    """π_j ~ Dirichlet(a) in each of so many `samples`, where a, (K,), is the prior's `concentration`."""

    samples: int

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> FiniteState:
        return FiniteState(jnp.tile(log_weights, (self.samples, 1)))

    def update(self, key: Array, prior: ModelPrior, state: FiniteState, counts: Counts) -> FiniteState:
        return FiniteState(draw_log_weights(key, jnp.asarray(prior.concentration), counts))

    def hyperparameters(self, state: FiniteState) -> dict[str, Array]:
        return {}
