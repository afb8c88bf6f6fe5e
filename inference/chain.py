"""One chain: its state, its stream of random keys, and the compiled loop of sweeps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..models.families import Components
from ..models.priors import ModelPrior
from . import gibbs, split_merge
from .events import Events
from .gibbs import Mixture, State

BLOCK = 5  # draws for each call of the compiled loop
TRACKED_EVENTS = 8192  # labels are kept for this many events at most
_SWEEPS_PER_MOVE = 25


class SamplerError(RuntimeError):
    """The sampler's state is no longer finite."""


class Draw(NamedTuple):
    """What is kept of a state.

    Attributes:
        components: The parameters of the K components.
        log_weights: (samples, K).
        counts: (samples, K).
        scale: Λ.
        hyperparameters: Those of the weights, by name.
        labels: The components of the tracked events.
    """

    components: Components
    log_weights: Any
    counts: Any
    scale: Any
    hyperparameters: dict[str, Any]
    labels: Any


@functools.partial(jax.jit, static_argnums=0)
def run_block(
    mixture: Mixture, key: Array, state: State, prior: ModelPrior, events: Events, tracked: Array, thin: Any
) -> tuple[State, Draw, Array]:
    """`BLOCK` draws, `thin` sweeps apart, and whether every sweep stayed finite."""
    sweep = gibbs.build_kernel(mixture)

    def draw(carry: tuple[State, Array], key: Array) -> tuple[tuple[State, Array], Draw]:
        def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, info = sweep(jax.random.fold_in(key, number), carry[0], prior, events)
            return state, carry[1] & info.finite

        state, finite = lax.fori_loop(0, thin, step, carry)
        labels = state.labels.ravel()[tracked].astype(jnp.uint8)
        hyperparameters = mixture.weights.hyperparameters(state.weights)
        return (state, finite), Draw(
            state.components, state.weights.log_weights, state.counts, state.scale, hyperparameters, labels
        )

    (state, finite), draws = lax.scan(draw, (state, jnp.bool(True)), jax.random.split(key, BLOCK))
    return state, draws, finite


class Chain:
    """Runs the kernels on one state. `report` is told of the events swept, and may raise to stop the chain."""

    state: State

    def __init__(
        self,
        mixture: Mixture,
        prior: ModelPrior,
        events: Events,
        seed: np.random.SeedSequence,
        report: Callable[[int], None],
    ) -> None:
        self.mixture, self.prior, self.events, self.report = mixture, prior, events, report
        self.rng = np.random.default_rng(seed)
        self.tracked = np.zeros(TRACKED_EVENTS, np.int32)
        self.moves: list[split_merge.Info] = []
        self._move = split_merge.build_kernel(mixture)
        self._since_move = 0

    def key(self) -> Array:
        """A fresh key. The generator is named, so that a user's JAX settings do not change the draws."""
        return jax.random.wrap_key_data(self.rng.integers(2**32, size=2, dtype=np.uint32), impl="threefry2x32")  # pyright: ignore[reportArgumentType]

    def block(self, thin: int) -> Draw:
        """`BLOCK` draws from Gibbs sweeps alone."""
        self.state, draws, finite = run_block(
            self.mixture, self.key(), self.state, self.prior, self.events, self.tracked, thin
        )
        if not finite:
            raise SamplerError(
                "the sampler's state is no longer finite; look for channels that are nearly copies of each other, "
                "or for priors far from the scale of the events"
            )
        self.report(BLOCK * thin * int(self.events.count))
        return jax.device_get(draws)

    def sweep(self, sweeps: int) -> None:
        """At least this many Gibbs sweeps, keeping nothing."""
        for done in range(0, sweeps, 2 * BLOCK):
            self.block(2 if sweeps - done > BLOCK else 1)

    def _block_and_moves(self, thin: int) -> Draw:
        draws = self.block(thin)
        due, self._since_move = divmod(self._since_move + BLOCK * thin, _SWEEPS_PER_MOVE)
        for _ in range(due):
            self.state, info = self._move(self.key(), self.state, self.prior, self.events)
            self.moves.append(jax.device_get(info))
        return draws

    def warm_up(self, sweeps: int) -> None:
        """At least this many sweeps with split-merge moves between them, keeping nothing."""
        for _ in range(0, sweeps, BLOCK):
            self._block_and_moves(1)

    def sample(self, draws: int, thin: int) -> Draw:
        """Draws from sweeps with split-merge moves between them, stacked."""
        blocks = [self._block_and_moves(thin) for _ in range(0, draws, BLOCK)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *blocks)
