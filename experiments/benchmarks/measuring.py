"""What the benchmarks share: a figure, timers, the floor, and peak memory."""

import concurrent.futures
import contextlib
import dataclasses
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...gating.distributed.devices import choose_devices, name_of
from ...inference.mcmc.chain import Chain
from ...inference.mcmc.moves import sweeps_per_move
from ...inference.numerics.arrays import matmul

_FLOOR_ROWS = 2000
SWEEPS = 25
ROUNDS = 5


class Figure(NamedTuple):
    """One measurement of a benchmark.

    Attributes:
        work: What was measured.
        value: The measurement.
        unit: Its unit, which is also the baseline's.
        baseline: What it is compared with, if anything.
        baseline_value: The baseline's measurement.
        note: Text to show beside it.
        facts: Further values to show beside it, by name.
    """

    work: str
    value: float
    unit: str
    baseline: str = ""
    baseline_value: float | None = None
    note: str = ""
    facts: Mapping[str, Any] = {}


@dataclasses.dataclass
class Compiled:
    """The programs that JAX has compiled or loaded, and the time of that and of lowering, added over threads."""

    names: list[str] = dataclasses.field(default_factory=list)
    seconds: float = 0.0


@contextlib.contextmanager
def compilations() -> Iterator[Compiled]:
    """Count what this process compiles meanwhile."""
    found = Compiled()

    def note(event: str, duration_secs: float, **about: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            found.seconds += duration_secs
        if event.endswith("backend_compile_duration"):
            found.names.append(str(about.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def time_of(work: Callable[[], Any]) -> float:
    """The seconds that a call takes."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def floor_timer(count: int, dimension: int, size: int) -> Callable[[], float]:
    """Make a timer of the least that an allocation step can do: exp(X @ W).sum(1) on monomial features.

    Args:
        count: The number of events.
        dimension: The number of channels.
        size: The number of components.

    Returns:
        A function that gives the median seconds of one pass. The pass is compiled already.
    """
    rng, width = np.random.default_rng(0), (dimension + 1) * (dimension + 2) // 2
    features = jnp.asarray(rng.normal(size=(count // _FLOOR_ROWS, _FLOOR_ROWS, width)), jnp.float32)
    weights = jnp.asarray(rng.normal(size=(width, size)) / width, jnp.float32)
    work = jax.jit(lambda features, weights: jax.lax.map(lambda rows: jnp.exp(matmul(rows, weights)).sum(1), features))
    work(features, weights).block_until_ready()
    return lambda: float(np.median([time_of(lambda: work(features, weights).block_until_ready()) for _ in range(11)]))


def sweep_seconds(chain: Chain) -> float:
    """The mean seconds of a sweep, with its share of a split-merge move. The chain is advanced."""
    sweeps = time_of(lambda: chain.block(1, SWEEPS))
    return sweeps / SWEEPS + time_of(chain.move) / sweeps_per_move(int(chain.events.count))


def peak_gigabytes() -> float:
    """The most memory that this process has held, or NaN where the system does not say."""
    try:
        import resource
    except ImportError:
        return float("nan")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return `work(*arguments)` from a new process on the same device. Both must be picklable."""
    # A forked server is small, whereas a spawned child would inherit this process's peak memory.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        device = jax.config.values["jax_default_device"]
        return pool.submit(_on_device, device and name_of(device), work, *arguments).result()


def device_flags() -> list[str]:
    """The flags that send a command to the device that is being measured."""
    return ["--device", name_of(choose_devices(None)[0])]


def _on_device(name: str | None, work: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_device(choose_devices(name)[0] if name else None):
        return work(*arguments)
