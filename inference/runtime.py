"""The process around a fit: BLAS's threads, XLA's threads, and the compilation cache."""

import functools
import importlib
import importlib.metadata
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax._src import xla_bridge  # JAX has no public way to ask whether it has started
from jax._src.compilation_cache import decompress_executable
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

Outcome = TypeVar("Outcome")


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


def usable_cores() -> int:
    """Return how many cores this process may run on, which under a scheduler or `taskset` is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _can_block() -> bool:
    """Whether a batched LAPACK call can block XLA's thread pool; `models.linalg` says how."""
    return importlib.metadata.version("jaxlib").startswith("0.10.")


def widen_thread_pool() -> None:
    """Give XLA spare threads, unless JAX has started already."""
    if _can_block() and usable_cores() < _WIDE_POOL and not xla_bridge.backends_are_initialized():
        os.environ.setdefault(_POOL_SIZE, str(_WIDE_POOL))


def chains_at_once(chains: int, uses_declaration: bool) -> int:
    """Return how many chains may run at once: one for each core, at most.

    Args:
        chains: How many there are.
        uses_declaration: Whether they evaluate NumPyro's distributions, whose linear algebra needs spare threads.
    """
    cores = usable_cores()
    if uses_declaration and _can_block():
        pool = int(size) if (size := os.environ.get(_POOL_SIZE, "")).isdecimal() else cores
        cores = min(cores, max(1, pool // _THREADS_FOR_A_CHAIN))
    return min(chains, cores)


def in_threads(work: Callable[[Any], Outcome], items: Sequence[Any], threads: int) -> Iterator[Outcome]:
    """Yield `work` of each item in order, while so many threads work on the next ones.

    The first item is done in the caller's thread, and so any tracing: NumPyro cannot trace in two threads at once.
    """
    settings = jax.config.values  # JAX keeps these for each thread, so the workers must be told
    device, is_double = settings["jax_default_device"], settings["jax_enable_x64"]

    def worker(item: Any) -> Outcome:
        with jax.default_device(device), jax.enable_x64(is_double):
            return work(item)

    yield from map(work, items[:1])
    with ThreadPoolExecutor(threads) as pool:
        coming = deque()
        for item in items[1:]:
            coming.append(pool.submit(worker, item))
            if len(coming) > threads:
                yield coming.popleft().result()
        yield from (future.result() for future in coming)


MOST_CACHE_BYTES = 500_000_000
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|program)")  # JAX's, or of `programs`, which checks its own
_CHECKED = "last-checked"
_CLOCK_STEP = 2  # the seconds to which the coarsest file systems round a time


def cache_folder() -> Path | None:
    """Return `CYTOBAYES_CACHE`, or else a folder in the user's cache. An empty `CYTOBAYES_CACHE` gives None."""
    if (chosen := os.environ.get("CYTOBAYES_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cytobayes"


def _is_whole(entry: Path) -> bool:
    """Whether an entry of the cache passes the checksum of its compression."""
    try:
        decompress_executable(entry.read_bytes())
    except OSError:
        raise
    except Exception:  # which error depends on the compression that JAX found
        return False
    return True


def tidy_cache(folder: Path, most_bytes: int = MOST_CACHE_BYTES) -> None:
    """Drop the damaged entries of a compilation cache, and the least recently used ones beyond its size.

    JAX does not write an entry atomically, and never replaces one, so a kill or a full disk would cost a warning and
    a compilation in every later run. Only entries that have changed since the last call are read.

    Args:
        folder: The cache. Files that are not entries are left alone.
        most_bytes: What its entries may take together.
    """
    stamp, entries = folder / _CHECKED, []
    checked_at = stamp.stat().st_mtime - _CLOCK_STEP if stamp.exists() else 0
    stamp.touch()
    for entry in folder.iterdir():
        with suppress(FileNotFoundError):  # another run may be tidying too
            if not _ENTRY.fullmatch(entry.name):
                continue
            about = entry.stat()
            is_unchecked = entry.name.endswith("cache") and max(about.st_ctime, about.st_mtime) >= checked_at
            if is_unchecked and not _is_whole(entry):
                entry.unlink()
            else:
                entries.append((max(about.st_atime, about.st_mtime), about.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            entry.unlink(missing_ok=True)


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
        with suppress(OSError):
            tidy_cache(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX decides once, at its first compilation, whether it has a cache
