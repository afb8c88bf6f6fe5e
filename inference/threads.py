"""How many chains may run at once. Linear algebra that is not ours needs spare threads; `models.linalg` says why."""

import importlib.metadata
import os

from jax._src import xla_bridge  # JAX has no public way to ask whether it has started

_WIDE_POOL, _THREADS_FOR_A_CHAIN = 16, 4
_POOL_SIZE = "PJRT_NPROC"


def _can_block() -> bool:
    return importlib.metadata.version("jaxlib").startswith("0.10.")


def widen_thread_pool() -> None:
    """Give XLA spare threads, unless JAX has started already."""
    if _can_block() and (os.cpu_count() or 1) < _WIDE_POOL and not xla_bridge.backends_are_initialized():
        os.environ.setdefault(_POOL_SIZE, str(_WIDE_POOL))


def chains_at_once(chains: int, uses_declaration: bool) -> int:
    """One for each core; fewer if they evaluate NumPyro's distributions, whose batches can block the pool."""
    cores = os.cpu_count() or 1
    if uses_declaration and _can_block():
        pool = int(size) if (size := os.environ.get(_POOL_SIZE, "")).isdecimal() else cores
        cores = min(cores, max(1, pool // _THREADS_FOR_A_CHAIN))
    return min(chains, cores)
