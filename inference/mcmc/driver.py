"""Run several chains from separate starts, and collect their draws."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..compiled import return_free_memory
from ..events.hosts import Hosts
from ..events.placement import DEFAULT_DEVICE, Placement
from ..kernels.base import Draws, Model, PriorT, State, StateT
from ..runtime import chains_at_once, one_blas_thread
from .chain import TRACKED_EVENTS, Chain
from .checkpoint import Checkpoint
from .growth import join_draws
from .moves import sweeps_per_move
from .parallel import ChainPool, Outcome, Progress, Stopped
from .running import SamplerError, map_draws
from .stopping import Reason, Traces, affordable_draws, reason_to_stop, round_ends


class Start(Protocol[StateT, PriorT]):
    """How chains get their first states. All its work on a chain must be done inside `Chain.step`.

    `values` are the standardised events of this host, (n, d), in their stored order.
    """

    def search(self, chain: Chain[StateT, PriorT], number: int, values: Float[np.ndarray, "n d"]) -> None:
        """Set the state of the chain with this number. Several chains may be in this method at once."""
        ...

    def settle(self, chains: Sequence[Chain[StateT, PriorT]], values: Float[np.ndarray, "n d"]) -> None:
        """Afterwards, give the states of all chains the same shapes."""
        ...


class Schedule(NamedTuple):
    """Warm-up sweeps, and draws that are `thin` sweeps apart.

    With `stop_on`, the chains of a mixture stop once its traces are precise, and `draws` is only the most they take.
    """

    chains: int
    warmup: int
    draws: int
    thin: int
    stop_on: Traces | None = None


class Run(NamedTuple):
    """The outcome of sampling.

    Attributes:
        draws: Arrays that start with (chain, draw).
        tracked: The rows of the events whose labels are in the draws. Rare components are over-represented.
            Of several hosts, each has its own rows here, and the draws have those of one host after another.
        tracked_weight: How many events each tracked one stands for.
        moves: (chain, 2), split-merge moves tried and accepted while drawing.
        seconds: The time of each phase.
        schedule: What was run, with the draws that were taken.
        stopped: Why the chains stopped, if that was left to them.
        stats: (chain, draw) statistics of the sampler, under ArviZ's names.
        sites: The draws of a variant's sites that are no parameters of its components.
        site_axes: For those of them that must be relabeled, the number of the mixture whose components each axis
            runs over, or −1.
        warnings: What the sampler has to say of its own run.
        fitted: This host's rows of the events that were fitted, if those are not all.
    """

    draws: Draws
    tracked: np.ndarray
    tracked_weight: np.ndarray
    moves: np.ndarray
    seconds: dict[str, float]
    schedule: Schedule
    stopped: Reason | None = None
    stats: Mapping[str, np.ndarray] = {}
    sites: Mapping[str, np.ndarray] = {}
    site_axes: Mapping[str, np.ndarray] = {}
    warnings: Sequence[str] = ()
    fitted: np.ndarray | None = None

    def among_all(self, rows: np.ndarray | None) -> "Run":
        """Return a run that was given only these rows of the events, or all for None, in terms of all events."""
        return self if rows is None else self._replace(tracked=rows[self.tracked], fitted=rows)


def _track(rng: np.random.Generator, chains: Sequence[Chain], held: int) -> tuple[np.ndarray, np.ndarray]:
    """A priority sample that reaches every component of every chain: this host's rows, and all unbiased weights."""
    placement, events, hosts = chains[0].placement, chains[0].events, chains[0].placement.hosts
    if events.count <= TRACKED_EVENTS:
        return np.arange(held), np.ones(events.count)
    importance = np.zeros(held)
    for chain in chains:
        labels = placement.unpack(chain.model.finest_labels(chain.state), events)
        sizes = np.bincount(labels, minlength=hosts.joined(labels.max(keepdims=True)).max() + 1)
        importance = np.maximum(importance, hosts.summed(sizes)[labels] ** -0.75)
    priority = importance / (1 - rng.random(held))
    shown = np.sort(hosts.lowest(-priority, TRACKED_EVENTS + 1))
    priority, importance = hosts.joined(priority[shown]), hosts.joined(importance[shown])
    order = np.argpartition(-priority, TRACKED_EVENTS)
    chosen = np.sort(order[:TRACKED_EVENTS])
    weight = np.maximum(1, priority[order[TRACKED_EVENTS]] / importance[chosen])
    return shown[hosts.local_rows(chosen, len(shown))], weight


def _require_agreement(chain: Chain) -> None:
    """Raise if the devices do not all hold the same parameters."""
    if not chain.placement.agrees(chain.state):
        raise SamplerError(
            "the devices drew different parameters from the same sums; use devices of one kind, "
            "and in a family of your own, add up events only with pass_over"
        )


def _shared(hosts: Hosts, reason: Reason | None) -> Reason | None:
    """The first host's reason, since another's arithmetic may differ in the last digit."""
    reasons = (None, *get_args(Reason))
    return reasons[hosts.joined(np.array([reasons.index(reason)]))[0]]


@one_blas_thread()
def run_chains(
    model: Model[StateT, PriorT],
    prior: PriorT,
    values: Float[np.ndarray, "n d"],
    sample: Int[np.ndarray, "n"],
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Start[StateT, PriorT],
    placement: Placement = DEFAULT_DEVICE,
    checkpoint: Checkpoint | None = None,
    *,
    split_merge: bool = True,
    resolution: Float[np.ndarray, "d"] | None = None,
    limits: Float[np.ndarray, "2 d"] | None = None,
) -> Run:
    """Sample a posterior: start the chains, warm them up, and keep their draws.

    Args:
        model: What is sampled.
        prior: Its priors, in standardised units.
        values: (n, d), this host's standardised events.
        sample: (n,), the sample of each, numbered from 0.
        schedule: How many chains, sweeps and draws.
        seed: Of all random numbers.
        progress: Is told of each phase, and how much of it is done.
        start: Gives the chains their first states.
        placement: The devices that hold the events.
        checkpoint: Where checkpoints are kept. Chains that resume from one end with the draws of an unbroken run.
        split_merge: Whether the model's split-merge moves are made between the sweeps.
        resolution: That of the events, as in `Scaling`. The multimer model takes none.
        limits: As in `Events`. Each event may have only one value on them; see `imputation.first_on_limit`.

    Returns:
        The draws of all chains, and what the sampler has to say of them.
    """
    count = len(values)
    run_seed, *chain_seeds = np.random.SeedSequence(seed).spawn(schedule.chains + 1)
    hosts = placement.hosts
    rng = np.random.default_rng(run_seed if hosts.count == 1 else run_seed.spawn(hosts.count)[hosts.index])
    shuffle = rng.permutation(count)
    shuffled = np.asarray(values, jnp.result_type(float))[shuffle]
    events = placement.pack(shuffled, sample[shuffle]).at_resolution(resolution).censored_at(limits)
    prior = jax.tree.map(lambda value: jax.device_put(np.asarray(value, shuffled.dtype)), prior)
    # All devices must meet the sums of the chains in one order, so sharded chains take turns.
    threads = 1 if placement.is_sharded else chains_at_once(schedule.chains, model.uses_declaration)
    pool = ChainPool(schedule.chains, threads, progress, seconds={})
    journals = [checkpoint and checkpoint.journal(number) for number in range(schedule.chains)]
    chains = [
        Chain(model, prior, events, chain_seed, pool.report, placement, journal, split_merge)
        for chain_seed, journal in zip(chain_seeds, journals, strict=True)
    ]
    has_moves = schedule.warmup + schedule.draws * schedule.thin >= sweeps_per_move(int(events.count))
    if threads > 1 and has_moves and not model.uses_declaration:
        chains[1].compiles_move_first = True  # while the first chain compiles the sweep

    def on_each(phase: str, sweeps: int, work: Callable[[Chain[StateT, PriorT]], Outcome]) -> list[Outcome]:
        def on_one(number: int) -> Outcome:
            chain = chains[number]
            with placement.as_default():
                try:
                    outcome = work(chain)
                except Stopped:
                    if hosts.count == 1:  # several would not stop at the same step
                        chain.journal.write(chain)
                    raise
                _require_agreement(chain)
                return outcome

        return pool.run(phase, sweeps * int(events.count), on_one)

    on_each("start", 0, lambda chain: start.search(chain, chains.index(chain), shuffled))
    start.settle(chains, shuffled)
    return_free_memory()
    if schedule.warmup:
        on_each("warm-up", schedule.warmup, lambda chain: chain.warm_up(schedule.warmup))
    track = functools.partial(_track, rng, chains, count)
    tracked, weight = checkpoint.once("tracked", hosts, track) if checkpoint else track()
    positions = hosts.joined(placement.positions(tracked, events))
    for chain in chains:
        chain.tracked = np.pad(positions, (0, TRACKED_EVENTS - len(positions))).astype(np.int32)
        chain.step(chain.end_warm_up)

    ends, affordable = [schedule.draws], schedule.draws
    if schedule.stop_on:
        slots = cast(State, chains[0].state).counts.shape[-1]
        affordable = affordable_draws(int(events.count) * schedule.thin, slots, values.shape[1])
        ends = round_ends(schedule.draws, affordable)

    def draws_until(end: int) -> Draws:
        parts = on_each("sampling", ends[-1] * schedule.thin, lambda chain: chain.sample(end, schedule.thin))
        stacked = join_draws(parts, np.stack)
        return map_draws(lambda draw: draw._replace(labels=draw.labels[..., : len(weight)]), stacked)

    draws, end, stopped = None, 0, None
    for end in ends:
        draws = draws_until(end)
        if schedule.stop_on:
            traces = schedule.stop_on(draws, shuffle[tracked], weight)
            if stopped := _shared(hosts, reason_to_stop(traces, ends[-1], affordable)):
                break
    for chain in chains:
        chain.journal.write(chain)
    moves = np.array([(chain.moves.tried, chain.moves.accepted) for chain in chains])
    return Run(draws, shuffle[tracked], weight, moves, pool.seconds, schedule._replace(draws=end), stopped)
