"""Sweeps of events that are censored in several channels, whose probability has no closed form.

One censored value of each event is integrated out, and lies on its limit. The others are part of the state, and to the
ordinary kernels they look like measured values. After each sweep, they take turns at being drawn.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.censoring import censored_sides
from ...models.priors import ModelPrior
from ..events.chunks import Chunk, Events, part_of, pass_over
from ..families.base import require
from ..families.censored import CensoredKernel, least_depth
from ..numerics import random
from ..numerics.keys import fold_in, split_key
from .base import Info, InfoT, Kernel, MoveInfo, State
from .blocked_gibbs import Mixture

_TURNS = 3  # the draws of a censored value that each event gets after a sweep


def first_on_limit(values: Any, limits: Any) -> Any:
    """Return (n, d) events with the first censored value of each on its limit, and any others strictly beyond theirs.

    These are the events that chains are given. The arrays are NumPy's or JAX's, and of one type.
    """
    sides, recorded = censored_sides(values, limits), values.clip(*limits)
    is_later = abs(sides).cumsum(1) > 1
    return recorded + is_later * sides * (abs(values - recorded) + least_depth(recorded))


def one_on_limit(key: Array, true_values: Float[Array, "n d"], limits: Float[Array, "2 d"]) -> Float[Array, "n d"]:
    """Return the events with one censored value of each, chosen at random, put back on its limit."""
    rank = jnp.abs(censored_sides(true_values, limits)).cumsum(1)
    chosen = jnp.ceil(random.uniform(key, (len(rank),)) * rank[:, -1])
    # Measured values that follow the chosen one have its rank too, but clipping leaves those alone.
    return jnp.where(rank == chosen[:, None], jnp.clip(true_values, *limits), true_values)


def has_several_censored(values: Float[np.ndarray, "n d"], limits: Float[np.ndarray, "2 d"]) -> bool:
    """Return whether some event is censored in more than one channel."""
    return bool((np.count_nonzero(censored_sides(values, limits), axis=1) > 1).any())


def on_imputed(kernel: Kernel[State, ModelPrior, InfoT]) -> Kernel[State, ModelPrior, InfoT]:
    """Return an ordinary kernel that is given the state's values in the place of the events'."""

    def given_values(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, InfoT]:
        moved, info = kernel(key, state._replace(latent=()), prior, events._replace(values=state.latent))
        return moved._replace(latent=state.latent), info

    return given_values


@dataclasses.dataclass(frozen=True)
class ImputingMixture(Mixture):
    """A mixture of a censored family. Its state's `latent` has the values of the events, (chunks, d, chunk)."""

    def build_kernel(self) -> Kernel[State, ModelPrior, Info]:
        sweep = on_imputed(super().build_kernel())

        def kernel(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, Info]:
            sweep_key, value_key = split_key(key)
            state, info = sweep(sweep_key, state, prior, events)
            return state._replace(latent=self.draw_values(value_key, state, events)), info

        return kernel

    def build_move(self) -> Kernel[State, ModelPrior, MoveInfo] | None:
        move = super().build_move()
        return move and on_imputed(move)

    def draw_values(self, key: Array, state: State, events: Events) -> Float[Array, "chunks d chunk"]:
        """Take random-scan Gibbs steps over each event's censored values, given its label."""
        family = require(self.family, CensoredKernel)
        tables = family.tabulate(state.components)

        def visit(chunk: Chunk) -> tuple[Array, tuple[()]]:
            labels, chunk_key = part_of(state.labels, chunk), fold_in(key, chunk.number)

            def turn(number: Array, values: Array) -> Array:
                depth_key, choice_key = split_key(fold_in(chunk_key, number))
                true_values = family.true_values(depth_key, tables, chunk._replace(values=values), labels)
                return one_on_limit(choice_key, true_values.T, chunk.limits).T

            return jax.lax.fori_loop(0, _TURNS, turn, chunk.values), ()

        return pass_over(visit, events._replace(values=state.latent))[0]
