"""One chain: its state, its stream of random keys, and its draws."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array

from ..events.chunks import CHUNK, Events
from ..events.placement import DEFAULT_DEVICE, Placement
from ..kernels.base import Draws, Growing, Model, PriorT, StateT
from ..numerics.arrays import select
from .growth import block_with_growth, join_draws
from .moves import MoveSchedule
from .running import BLOCK, SamplerError, run_block

TRACKED_EVENTS = 8192  # labels are kept for this many events at most
_ACCELERATOR_BLOCKS = 5  # so many are queued there before the host waits for any
Outcome = TypeVar("Outcome")


def _fresh_key(rng: np.random.Generator) -> Array:
    """A key whose generator is named, so that a user's JAX settings do not change the draws."""
    return jax.random.wrap_key_data(rng.integers(2**32, size=2, dtype=np.uint32), impl="threefry2x32")  # pyright: ignore[reportArgumentType]


class Journal:
    """The record of a chain's steps. This one keeps nothing; `checkpoint.FileJournal` keeps enough to resume."""

    @property
    def is_replaying(self) -> bool:
        """Whether the next step was done before the chain was resumed."""
        return False

    def restore(self, chain: "Chain") -> None:
        """Bring a new chain to its last checkpoint, if there is one."""

    def step(self, chain: "Chain", work: Callable[[], Outcome]) -> Outcome:
        """Return the outcome of the chain's next step, which is `work` unless that was done before."""
        return work()

    def write(self, chain: "Chain") -> None:
        """Write a checkpoint of the last whole step now."""

    def named(self, name: str) -> "Journal":
        """Return the journal of a chain that runs inside a step of this one's."""
        return self


class Chain(Generic[StateT, PriorT]):
    """Runs a model's kernels on one state, which a `Start` gives it.

    A chain that may be resumed must use its state and its random generator only inside `step`.

    Args:
        model: What is sampled.
        prior: Its priors, in standardised units.
        events: Its events.
        seed: Of all its random numbers.
        report: Is told how many events have been swept, and may raise to stop the chain.
        placement: Where the events are.
        journal: Its checkpoints, from the last of which it resumes.
        split_merge: Whether the model's split-merge moves are made between the sweeps.
    """

    state: StateT

    def __init__(
        self,
        model: Model[StateT, PriorT],
        prior: PriorT,
        events: Events,
        seed: np.random.SeedSequence,
        report: Callable[[int], None],
        placement: Placement = DEFAULT_DEVICE,
        journal: Journal | None = None,
        split_merge: bool = True,
    ) -> None:
        self.model, self.prior, self.events, self.report = model, prior, events, report
        self.placement, self.split_merge = placement, split_merge
        self.state = cast(StateT, None)  # until it is started
        self.rng = np.random.default_rng(seed)
        self.tracked = np.zeros(TRACKED_EVENTS, np.int32)  # the flat positions of the events whose labels are kept
        self.blocks: list[Draws] = []  # the draws so far
        self._drawn = 0  # how many of them this process has taken or replayed
        self.moves = MoveSchedule()
        self.compiles_move_first = False  # before its first sweep, by a move that it then forgets
        self.journal = journal or Journal()
        self.journal.restore(self)

    @property
    def counters(self) -> dict[str, Any]:
        """All that changes but the state and the draws, in terms that JSON can hold."""
        moves = [self.moves.tried, self.moves.accepted]
        return {"rng": self.rng.bit_generator.state, "moves": moves, "since_move": self.moves.sweeps_since}

    @counters.setter
    def counters(self, values: dict[str, Any]) -> None:
        self.rng.bit_generator.state = values["rng"]
        self.moves = MoveSchedule(*values["moves"], sweeps_since=values["since_move"])

    def step(self, work: Callable[..., Outcome], *arguments: Any) -> Outcome:
        """Return `work(*arguments)`, after which there may be a checkpoint. It must suit JSON, and take no step."""
        return self.journal.step(self, functools.partial(work, *arguments))

    def key(self) -> Array:
        """Return a fresh key."""
        return _fresh_key(self.rng)

    @property
    def _step_draws(self) -> int:
        """The draws between two meetings with the host. A model that grows must be looked at after every block."""
        is_queued = self.events.sample.shape[1] > CHUNK and not hasattr(self.model, "grow")
        return BLOCK * _ACCELERATOR_BLOCKS if is_queued else BLOCK

    def block(self, thin: int, draws: int = BLOCK) -> Draws:
        """Return a multiple of `BLOCK` stacked draws, `thin` sweeps apart, with no moves between them."""
        if self.compiles_move_first and self.split_merge and (move := self.model.build_move()):
            move(_fresh_key(np.random.default_rng(0)), self.state, self.prior, self.events)
        self.compiles_move_first = False

        def run() -> tuple[Draws, int]:
            queued = []
            for _ in range(0, draws, BLOCK):
                self.state, *outputs = run_block(
                    self.model, self.key(), self.state, self.prior, self.events, self.tracked, thin
                )
                queued.append(outputs)
            blocks, finite, full = zip(*jax.device_get(queued), strict=True)
            if not all(finite):
                raise SamplerError(
                    "the sampler's state is no longer finite; look for channels that are nearly copies of each other, "
                    "or for priors far from the scale of the events"
                )
            self.report(draws * thin * int(self.events.count))
            return join_draws(blocks, np.concatenate), draws - int(np.count_nonzero(full))

        def grow(size: int) -> None:
            self.state = cast(Growing[StateT, PriorT], self.model).grow(self.key(), self.state, self.prior, size)

        return block_with_growth(run, grow)

    def sweep(self, sweeps: int) -> None:
        """Take at least this many sweeps, with no moves between them, and keep nothing."""
        for done in range(0, sweeps, 2 * BLOCK):
            self.block(2 if sweeps - done > BLOCK else 1)

    def sweep_in_steps(self, sweeps: int) -> None:
        """As `sweep`, from outside a step, so that there may be checkpoints on the way."""
        for done in range(0, sweeps, 2 * BLOCK):
            self.step(self.sweep, min(2 * BLOCK, sweeps - done))

    def move(self) -> None:
        """Make one split-merge move, if the model has them and they are wanted."""
        if self.split_merge and (kernel := self.model.build_move()):
            self.state, info = kernel(self.key(), self.state, self.prior, self.events)
            self.moves.tried += 1
            self.moves.accepted += int(info.accepted)
            jax.block_until_ready(self.state)

    def _advance(self, draws: int, thin: int, keep: bool) -> None:
        """Steps of some draws each, with the moves that are due after them. `draws` is a multiple of `BLOCK`."""

        def block_and_moves(length: int) -> None:
            block = self.block(thin, length)
            for _ in range(self.moves.due_after(length * thin, int(self.events.count))):
                self.move()
            if keep:
                self.blocks.append(block)

        for done in range(0, draws, self._step_draws):
            length = min(self._step_draws, draws - done)
            if self.journal.is_replaying:
                self.report(length * thin * int(self.events.count))
            self.step(block_and_moves, length)

    def warm_up(self, sweeps: int) -> None:
        """Take at least this many sweeps, with moves between them, and keep nothing."""
        self._advance(-(-sweeps // BLOCK) * BLOCK, 1, keep=False)

    def end_warm_up(self) -> None:
        """Stop any tuning, and count the moves anew."""
        self.state = self.model.freeze(self.state)
        self.moves.restart(int(self.events.count))

    def sample(self, draws: int, thin: int) -> Draws:
        """Draw, `thin` sweeps apart and with moves between, until there are this many draws. Return them stacked."""
        whole = -(-draws // self._step_draws) * self._step_draws  # so that a longer run takes the same steps
        self._advance(whole - self._drawn, thin, keep=True)
        self._drawn = whole
        return select(join_draws(self.blocks, np.concatenate), slice(draws))
