"""One chain: its state, its stream of random keys, and the compiled loop of sweeps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import split_merge
from .events import Events
from .gibbs import Mixture

BLOCK = 5  # draws for each call of the compiled loop
TRACKED_EVENTS = 8192  # labels are kept for this many events at most
_SWEEPS_PER_MOVE = 25


class SamplerError(RuntimeError):
    """The sampler's state is no longer finite."""


@functools.partial(jax.jit, static_argnums=0)
def run_block(
    mixture: Any, key: Array, state: Any, prior: Any, events: Events, tracked: Array, thin: Any
) -> tuple[Any, Any, Array]:
    """`BLOCK` draws, `thin` sweeps apart, and whether every sweep stayed finite."""

    def draw(carry: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], Any]:
        def step(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info = mixture.sweep(jax.random.fold_in(key, number), carry[0], prior, events)
            return state, carry[1] & info.finite

        state, finite = lax.fori_loop(0, thin, step, carry)
        return (state, finite), mixture.keep(state, tracked)

    (state, finite), draws = lax.scan(draw, (state, jnp.bool(True)), jax.random.split(key, BLOCK))
    return state, draws, finite


class Chain:
    """Runs the kernels on one state. `report` is told of the events swept, and may raise to stop the chain.

    `mixture` is a `Mixture`, or another model with the same methods and a state and prior of its own.
    """

    state: Any

    def __init__(
        self,
        mixture: Any,
        prior: Any,
        events: Events,
        seed: np.random.SeedSequence,
        report: Callable[[int], None],
    ) -> None:
        self.mixture, self.prior, self.events, self.report = mixture, prior, events, report
        self.rng = np.random.default_rng(seed)
        self.tracked = np.zeros(TRACKED_EVENTS, np.int32)
        self.moves: list[split_merge.Info] = []
        self._since_move = 0

    def key(self) -> Array:
        """A fresh key. The generator is named, so that a user's JAX settings do not change the draws."""
        return jax.random.wrap_key_data(self.rng.integers(2**32, size=2, dtype=np.uint32), impl="threefry2x32")  # pyright: ignore[reportArgumentType]

    def block(self, thin: int) -> Any:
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

    def _block_and_moves(self, thin: int) -> Any:
        draws = self.block(thin)
        due, self._since_move = divmod(self._since_move + BLOCK * thin, _SWEEPS_PER_MOVE)
        for _ in range(due if isinstance(self.mixture, Mixture) else 0):
            self.state, info = split_merge.build_kernel(self.mixture)(self.key(), self.state, self.prior, self.events)
            self.moves.append(jax.device_get(info))
        return draws

    def warm_up(self, sweeps: int) -> None:
        """At least this many sweeps with split-merge moves between them, keeping nothing."""
        for _ in range(0, sweeps, BLOCK):
            self._block_and_moves(1)

    def sample(self, draws: int, thin: int) -> Any:
        """Draws from sweeps with split-merge moves between them, stacked."""
        blocks = [self._block_and_moves(thin) for _ in range(0, draws, BLOCK)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *blocks)
