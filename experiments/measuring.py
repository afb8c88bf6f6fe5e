"""What the benchmarks share: a figure, timers, the floor, and peak memory."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..inference.chain import Chain

_FLOOR_ROWS = 2000
SWEEPS = 25  # which include one split-merge move
ROUNDS = 5


class Figure(NamedTuple):
    """A measurement, its baseline in the same unit, and whatever else should be read with it."""

    work: str
    value: float
    unit: str
    baseline: str = ""
    baseline_value: float | None = None
    note: str = ""


def time_of(work: Callable[[], Any]) -> float:
    """The seconds that a call takes."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def floor_timer(count: int, dimension: int, size: int) -> Callable[[], float]:
    """A timer of the least that an allocation step can do: exp(X @ W).sum(1) on monomial features, in chunks."""
    rng, width = np.random.default_rng(0), (dimension + 1) * (dimension + 2) // 2
    features = jnp.asarray(rng.normal(size=(count // _FLOOR_ROWS, _FLOOR_ROWS, width)), jnp.float32)
    weights = jnp.asarray(rng.normal(size=(width, size)) / width, jnp.float32)
    work = jax.jit(lambda features, weights: jax.lax.map(lambda rows: jnp.exp(rows @ weights).sum(1), features))
    work(features, weights).block_until_ready()
    return lambda: float(np.median([time_of(lambda: work(features, weights).block_until_ready()) for _ in range(11)]))


def sweep_seconds(chain: Chain) -> float:
    """The mean time of one chain's sweeps."""
    return time_of(lambda: chain.sample(SWEEPS, 1)) / SWEEPS


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a process of its own."""
    # A forked server is small, whereas a spawned child would inherit this process's peak memory.
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()
