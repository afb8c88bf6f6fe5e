"""The process around a fit: BLAS's threads, XLA's threads, and the compilation cache."""

import functools
import importlib
import importlib.metadata
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from jax._src import xla_bridge  # JAX has no public way to ask whether it has started
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only a library that is loaded is found
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as a context or as a decorator. Afterwards the caller's limit holds again.

    BLAS rounds by how it shares out a product, and one changed digit can send k-means elsewhere. And JAX solves through
    SciPy's BLAS, whose threads spin while they wait: on busy cores that made a small solve a thousand times slower.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield


_WIDE_POOL, _THREADS_FOR_A_CHAIN = 16, 4
_POOL_SIZE = "PJRT_NPROC"


def _can_block() -> bool:
    """Whether a batched LAPACK call can block XLA's thread pool; `models.linalg` says how."""
    return importlib.metadata.version("jaxlib").startswith("0.10.")


def widen_thread_pool() -> None:
    """Give XLA spare threads, unless JAX has started already."""
    if _can_block() and (os.cpu_count() or 1) < _WIDE_POOL and not xla_bridge.backends_are_initialized():
        os.environ.setdefault(_POOL_SIZE, str(_WIDE_POOL))


def chains_at_once(chains: int, uses_declaration: bool) -> int:
    """Return how many chains may run at once: one for each core, at most.

    Args:
        chains: How many there are.
        uses_declaration: Whether they evaluate NumPyro's distributions, whose linear algebra needs spare threads.
    """
    cores = os.cpu_count() or 1
    if uses_declaration and _can_block():
        pool = int(size) if (size := os.environ.get(_POOL_SIZE, "")).isdecimal() else cores
        cores = min(cores, max(1, pool // _THREADS_FOR_A_CHAIN))
    return min(chains, cores)


def cache_folder() -> Path | None:
    """Return `CYTOBAYES_CACHE`, or else a folder in the user's cache. An empty `CYTOBAYES_CACHE` gives None."""
    if (chosen := os.environ.get("CYTOBAYES_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cytobayes"


def use_compilation_cache() -> None:
    """Keep compiled code on disk, unless the user has set up JAX's cache, or the folder cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = cache_folder()
        if folder is None:
            return
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX decides once, at its first compilation, whether it has a cache
