"""Run several chains from separate starts, and collect their draws."""

import functools
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..events.placement import DEFAULT_DEVICE, Placement
from ..families.gaussian import GaussianKernel
from ..initialization.search import Search
from ..kernels.blocked_gibbs import Draw
from ..runtime import chains_at_once, one_blas_thread
from .chain import TRACKED_EVENTS, Chain, SamplerError, join_draws
from .checkpoint import Checkpoint

Outcome = TypeVar("Outcome")
Progress = Callable[[str, float | None], None]


class Schedule(NamedTuple):
    """Warm-up sweeps, and draws that are `thin` sweeps apart."""

    chains: int
    warmup: int
    draws: int
    thin: int


class Run(NamedTuple):
    """The outcome of sampling.

    Attributes:
        draws: Arrays that start with (chain, draw).
        tracked: The rows of the events whose labels are in the draws. Rare components are over-represented.
            Of several hosts, each has its own rows here, and the draws have those of one host after another.
        tracked_weight: How many events each tracked one stands for.
        moves: (chain, 2), split-merge moves tried and accepted while drawing.
        seconds: The time of each phase.
        stats: (chain, draw) statistics of the sampler, under ArviZ's names.
        sites: The draws of a variant's sites that belong to no component.
        warnings: What the sampler has to say of its own run.
    """

    draws: Any
    tracked: np.ndarray
    tracked_weight: np.ndarray
    moves: np.ndarray
    seconds: dict[str, float]
    stats: Mapping[str, np.ndarray] = {}
    sites: Mapping[str, np.ndarray] = {}
    warnings: Sequence[str] = ()


class _Stopped(Exception):
    """Ends a chain after another has failed, or the user has interrupted."""


def _track(rng: np.random.Generator, chains: Sequence[Chain], held: int) -> tuple[np.ndarray, np.ndarray]:
    """A priority sample that reaches every component of every chain: this host's rows, and all unbiased weights."""
    placement, events, hosts = chains[0].placement, chains[0].events, chains[0].placement.hosts
    if events.count <= TRACKED_EVENTS:
        return np.arange(held), np.ones(events.count)
    importance = np.zeros(held)
    for chain in chains:
        labels = placement.unpack(chain.mixture.cells(chain.state), events)
        sizes = np.bincount(labels, minlength=hosts.joined(labels.max(keepdims=True)).max() + 1)
        importance = np.maximum(importance, hosts.summed(sizes)[labels] ** -0.75)
    priority = importance / (1 - rng.random(held))
    shown = np.sort(hosts.lowest(-priority, TRACKED_EVENTS + 1))
    priority, importance = hosts.joined(priority[shown]), hosts.joined(importance[shown])
    order = np.argpartition(-priority, TRACKED_EVENTS)
    chosen = np.sort(order[:TRACKED_EVENTS])
    weight = np.maximum(1, priority[order[TRACKED_EVENTS]] / importance[chosen])
    return shown[hosts.own_part(chosen, len(shown))], weight


def _require_agreement(chain: Chain) -> None:
    if not chain.placement.agrees(chain.state):
        raise SamplerError(
            "the devices drew different parameters from the same sums; use devices of one kind, "
            "and in a family of your own, add up events only with pass_over"
        )


@one_blas_thread()
def run_chains(
    mixture: Any,
    prior: Any,
    values: Float[np.ndarray, "n d"],
    sample: np.ndarray,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Search,
    placement: Placement = DEFAULT_DEVICE,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Sample the posterior for standardised events, which are this host's. `sample` numbers the sample of each.

    The chains resume from `checkpoint` if it holds anything, and end with the draws of an unbroken run.
    """
    count = len(values)
    own_seed, *chain_seeds = np.random.SeedSequence(seed).spawn(schedule.chains + 1)
    hosts = placement.hosts
    rng = np.random.default_rng(own_seed if hosts.count == 1 else own_seed.spawn(hosts.count)[hosts.index])
    shuffle = rng.permutation(count)
    shuffled = np.asarray(values, jnp.result_type(float))[shuffle]
    events = placement.pack(shuffled, sample[shuffle])
    prior = jax.tree.map(lambda value: jax.device_put(np.asarray(value, shuffled.dtype)), prior)
    stop, lock = threading.Event(), threading.Lock()
    seconds: dict[str, float] = {}
    phase, swept, expected = "", 0, 0

    def report(events_swept: int) -> None:
        nonlocal swept
        if stop.is_set():
            raise _Stopped
        with lock:
            swept += events_swept
            progress(phase, min(swept / expected, 1) if expected else None)

    chains = [
        Chain(mixture, prior, events, chain_seed, report, placement, checkpoint and checkpoint.journal(number))
        for number, chain_seed in enumerate(chain_seeds)
    ]
    at_once = chains_at_once(len(chains), getattr(mixture, "family", GaussianKernel()).uses_declaration)
    # Precision is a per-thread setting of JAX, which the workers must inherit.
    double = shuffled.dtype == np.float64

    def in_parallel(name: str, sweeps: int, work: Callable[[Chain], Outcome]) -> list[Outcome]:
        nonlocal phase, swept, expected
        phase, swept, expected = name, 0, sweeps * int(events.count) * len(chains)
        began = time.perf_counter()
        report(0)

        def worker(chain: Chain) -> Outcome:
            if stop.is_set():
                raise _Stopped
            with jax.enable_x64(double), placement.as_default():
                try:
                    outcome = work(chain)
                except _Stopped:
                    if hosts.count == 1:  # several would not stop at the same step
                        chain.save()
                    raise
                _require_agreement(chain)
                return outcome

        # All devices must meet the sums of the chains in one order, so sharded chains take turns.
        with ThreadPoolExecutor(1 if placement.is_sharded else at_once) as pool:
            futures = [pool.submit(worker, chain) for chain in chains]
            try:
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                stop.set()
                raise
        seconds[name] = time.perf_counter() - began
        return [future.result() for future in futures]

    in_parallel("start", 0, lambda chain: start.search(chain, chains.index(chain), shuffled))
    start.settle(chains, shuffled)
    if schedule.warmup:
        in_parallel("warm-up", schedule.warmup, lambda chain: chain.warm_up(schedule.warmup))
    track = functools.partial(_track, rng, chains, count)
    tracked, weight = checkpoint.once("tracked", hosts, track) if checkpoint else track()
    positions = hosts.joined(placement.positions(tracked, events))
    for chain in chains:
        chain.tracked = np.pad(positions, (0, TRACKED_EVENTS - len(positions))).astype(np.int32)
        chain.step(chain.end_warm_up)
    parts = in_parallel(
        "sampling", schedule.draws * schedule.thin, lambda chain: chain.sample(schedule.draws, schedule.thin)
    )
    draws = join_draws(parts, np.stack)
    draws = jax.tree.map(
        lambda own: own._replace(labels=own.labels[..., : len(weight)]), draws, is_leaf=lambda own: type(own) is Draw
    )
    moves = np.array([chain.moves for chain in chains])
    return Run(draws, shuffle[tracked], weight, moves, seconds)
