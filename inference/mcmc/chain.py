"""One chain: its state, its stream of random keys, and the compiled loop of sweeps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..events.chunks import Events
from ..events.placement import DEFAULT_DEVICE, Placement
from ..events.sharding import AXIS, WHOLE, shardable, summed
from ..kernels import split_merge
from ..kernels.blocked_gibbs import Draw, Mixture

BLOCK = 5  # draws for each call of the compiled loop
TRACKED_EVENTS = 8192  # labels are kept for this many events at most
MOST_SLOTS = 256  # labels are stored in one byte
_SWEEPS_PER_MOVE, _SWEEPS_PER_LARGE_MOVE, _LARGE = 25, 100, 50_000
_NO_WEIGHT = -1e30


class SamplerError(RuntimeError):
    """The sampler's state is no longer finite, or needs more components than it can hold."""


def _keep(mixture: Any, state: Any, events: Events, tracked: Array) -> Any:
    """The draw. On several devices, each gives the labels of those tracked events that it holds."""
    if events.shares is None:
        return mixture.keep(state, tracked)
    owner, position = jnp.divmod(tracked, events.sample.size)
    return jax.tree.map(
        lambda draw: draw._replace(labels=summed(draw.labels * (owner == lax.axis_index(AXIS)))),
        mixture.keep(state, position),
        is_leaf=lambda own: isinstance(own, Draw),
    )


@shardable(lambda key, state, *_: (state, WHOLE, WHOLE, WHOLE))
@functools.partial(jax.jit, static_argnums=0)
def run_block(
    mixture: Any, key: Array, state: Any, prior: Any, events: Events, tracked: Array, thin: Any
) -> tuple[Any, Any, Array, Array]:
    """`BLOCK` draws, `thin` sweeps apart; whether every sweep stayed finite; and which draws waited for slots."""

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Any, Array, Array]]:
        def step(number: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, info = mixture.sweep(jax.random.fold_in(key, number), carry[0], prior, events)
            return state, carry[1] & info.finite, carry[2] | info.full

        state, finite, full = lax.fori_loop(0, thin, step, (state, jnp.bool(True), jnp.bool(False)))
        return state, (_keep(mixture, state, events, tracked), finite, full)

    state, (draws, finite, full) = lax.scan(draw, state, jax.random.split(key, BLOCK))
    return state, draws, finite.all(), full


def join_draws(parts: Sequence[Any], join: Callable[[Any], np.ndarray]) -> Any:
    """Stack or concatenate stacked draws. Those from before a chain grew get spare slots of no weight."""
    if isinstance(parts[0], Draw):
        size = max(part.counts.shape[-1] for part in parts)
        parts = [part if part.counts.shape[-1] == size else _widened(part, size) for part in parts]
    return jax.tree.map(lambda *arrays: join(arrays), *parts)


def _widened(draws: Draw, size: int) -> Draw:
    slot, own = np.arange(size), draws.counts.shape[-1]
    return draws._replace(
        components=jax.tree.map(lambda array: array[:, slot % own], draws.components),
        log_weights=np.where(slot < own, draws.log_weights[..., slot % own], _NO_WEIGHT),
        counts=draws.counts[..., slot % own] * (slot < own),
    )


class Chain:
    """Runs the kernels on one state. `report` is told of the events swept, and may raise to stop the chain.

    `mixture` is a `Mixture`, or another model with the same methods and a state and prior of its own.
    With a `Journal`, the chain resumes from its checkpoint. Its state must then be used only inside `step`.
    """

    state: Any = None

    def __init__(
        self,
        mixture: Any,
        prior: Any,
        events: Events,
        seed: np.random.SeedSequence,
        report: Callable[[int], None],
        placement: Placement = DEFAULT_DEVICE,
        journal: Any = None,
    ) -> None:
        self.placement = placement
        self.mixture, self.prior, self.events, self.report = mixture, prior, events, report
        self.rng = np.random.default_rng(seed)
        self.tracked = np.zeros(TRACKED_EVENTS, np.int32)
        self.blocks: list[Any] = []  # the draws so far
        self.moves = np.zeros(2, int)  # split-merge moves tried and accepted
        self.outcomes: list[Any] = []
        self.journal, self._steps, self._since_move = journal, 0, 0
        if journal is not None:
            journal.restore(self)

    @property
    def counters(self) -> dict[str, Any]:
        """All that changes but the state and the draws, in terms that JSON can hold."""
        return {"rng": self.rng.bit_generator.state, "moves": self.moves.tolist(), "since_move": self._since_move}

    @counters.setter
    def counters(self, values: dict[str, Any]) -> None:
        self.rng.bit_generator.state = values["rng"]
        self.moves, self._since_move = np.array(values["moves"]), values["since_move"]

    @property
    def is_replaying(self) -> bool:
        """Whether the next step was done before the chain was resumed."""
        return self._steps < len(self.outcomes)

    def step(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Work after which there may be a checkpoint. Its outcome must suit JSON, and it may take no step itself."""
        if not self.is_replaying:
            self.outcomes.append(work(*arguments))
            if self.journal is not None:
                self.journal.mark(self)
        self._steps += 1
        return self.outcomes[self._steps - 1]

    def save(self) -> None:
        """Write a checkpoint of the last whole step now."""
        if self.journal is not None:
            self.journal.write(self)

    def key(self) -> Array:
        """A fresh key. The generator is named, so that a user's JAX settings do not change the draws."""
        return jax.random.wrap_key_data(self.rng.integers(2**32, size=2, dtype=np.uint32), impl="threefry2x32")  # pyright: ignore[reportArgumentType]

    def block(self, thin: int) -> Any:
        """`BLOCK` draws from Gibbs sweeps alone."""
        self.state, draws, finite, full = run_block(
            self.mixture, self.key(), self.state, self.prior, self.events, self.tracked, thin
        )
        if not finite:
            raise SamplerError(
                "the sampler's state is no longer finite; look for channels that are nearly copies of each other, "
                "or for priors far from the scale of the events"
            )
        self.report(BLOCK * thin * int(self.events.count))
        draws, taken = jax.device_get(draws), BLOCK - int(np.count_nonzero(full))
        if taken == BLOCK:
            return draws
        if (size := self.state.counts.shape[1]) >= MOST_SLOTS:
            raise SamplerError(
                f"the slice sampler needs more than {MOST_SLOTS} components; give a prior that expects fewer "
                "clusters, or use the blocked sampler"
            )
        self.state = self.mixture.grow(self.key(), self.state, self.prior, min(2 * size, MOST_SLOTS))
        joined = join_draws([jax.tree.map(lambda array: array[:taken], draws), self.block(thin)], np.concatenate)
        return jax.tree.map(lambda array: array[:BLOCK], joined)

    def sweep(self, sweeps: int) -> None:
        """At least this many Gibbs sweeps, keeping nothing."""
        for done in range(0, sweeps, 2 * BLOCK):
            self.block(2 if sweeps - done > BLOCK else 1)

    @property
    def sweeps_per_move(self) -> int:
        """On many events a split-merge move can cost as much as 25 sweeps, and the start has left it little to find."""
        return _SWEEPS_PER_MOVE if int(self.events.count) <= _LARGE else _SWEEPS_PER_LARGE_MOVE

    def move(self) -> None:
        """One split-merge move, if the model has them."""
        if isinstance(self.mixture, Mixture) and self.mixture.weights.can_regroup:
            self.state, info = split_merge.build_kernel(self.mixture)(self.key(), self.state, self.prior, self.events)
            self.moves += (1, bool(info.accepted))
            jax.block_until_ready(self.state)

    def _block_and_moves(self, thin: int) -> Any:
        draws = self.block(thin)
        due, self._since_move = divmod(self._since_move + BLOCK * thin, self.sweeps_per_move)
        for _ in range(due):
            self.move()
        return draws

    def _advance(self, length: int, thin: int, keep: Callable[[Any], None]) -> None:
        for _ in range(0, length, BLOCK):
            if self.is_replaying:
                self.report(BLOCK * thin * int(self.events.count))
            self.step(lambda: keep(self._block_and_moves(thin)))

    def warm_up(self, sweeps: int) -> None:
        """At least this many sweeps with split-merge moves between them, keeping nothing."""
        self._advance(sweeps, 1, lambda _: None)

    def end_warm_up(self) -> None:
        """Stop any tuning, and count the moves anew."""
        self.state, self.moves = self.mixture.freeze(self.state), 0 * self.moves

    def sample(self, draws: int, thin: int) -> Any:
        """Draws from sweeps with split-merge moves between them, stacked."""
        self._advance(draws, thin, self.blocks.append)
        self.save()
        joined, self.blocks = join_draws(self.blocks, np.concatenate), []
        return jax.tree.map(lambda array: array[:draws], joined)
