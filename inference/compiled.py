"""A bound on the compiled code that a process holds.

JAX keeps an executable for every shape and every variant that it has seen. On a CPU those of one fit take some 4,000
memory mappings, and Linux allows a process 65,530. Past that, the next compilation crashes it.
"""

import contextlib
import ctypes
import gc
import itertools
import sys
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import xla_bridge  # JAX has no public way to ask whether it has started

_MOST_VERSIONS = 16  # of one function
_KEPT_ON_RELEASE = 30  # of all functions together: about those of the last two fits
_uses = itertools.count()


class Held(NamedTuple):
    """How much compiled code a process holds.

    Attributes:
        executables: Those of JAX's default backend.
        mappings: The process's memory mappings, or 0 where the system does not say.
    """

    executables: int
    mappings: int


_MOST_ADDED = Held(executables=400, mappings=10_000)
_after_release = Held(0, 0)


class Versions:
    """The compiled versions of one function. `release_old_code` drops those that were not used lately."""

    def __init__(self) -> None:
        self._code: dict[Hashable, Any] = {}
        self.last_use: dict[Hashable, int] = {}
        _all_versions.add(self)

    def __len__(self) -> int:
        return len(self._code)

    def get(self, signature: Hashable, make: Callable[[], Any]) -> Any:
        """Return the version with this signature, which `make` gives if there is none."""
        if (code := self._code.get(signature)) is None:
            code = self._code[signature] = make()
        self.last_use[signature] = next(_uses)
        if len(self) > _MOST_VERSIONS:
            self.drop_before(sorted(self.last_use.values())[-_MOST_VERSIONS])
        return code

    def drop_before(self, use: int) -> None:
        """Forget the versions whose `last_use` is earlier than this."""
        for signature, last in list(self.last_use.items()):
            if last < use:
                self.last_use.pop(signature, None)
                self._code.pop(signature, None)


_all_versions: weakref.WeakSet[Versions] = weakref.WeakSet()


def held() -> Held:
    """Measure the compiled code of this process, without starting JAX."""
    executables = len(jax.devices()[0].client.live_executables()) if xla_bridge.backends_are_initialized() else 0
    try:
        return Held(executables, Path("/proc/self/maps").read_bytes().count(b"\n"))
    except OSError:
        return Held(executables, 0)


def return_free_memory() -> None:
    """Hand back to the system what the compiler has freed. The GNU C library would keep over a gigabyte of it."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def release_old_code() -> None:
    """Free all but the latest programs, if much has been compiled since that was last done. Call it between fits.

    It clears JAX's own caches too, which cannot be cleared in part. What is needed again is loaded from the disk.
    """
    global _after_release
    if all(now - before <= most for now, before, most in zip(held(), _after_release, _MOST_ADDED, strict=True)):
        return
    uses = sorted(use for versions in _all_versions for use in versions.last_use.values())
    if len(uses) > _KEPT_ON_RELEASE:
        for versions in _all_versions:
            versions.drop_before(uses[-_KEPT_ON_RELEASE])
    jax.clear_caches()
    gc.collect()
    _after_release = held()
