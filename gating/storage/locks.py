"""One run at a time in a folder. The system frees a lock when its process ends, however that happens."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from ...cytometry import InputError


@contextlib.contextmanager
def held(path: Path) -> Iterator[None]:
    """Hold the lock on this file, or refuse at once."""
    lock = filelock.FileLock(path, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path.parent}: another run is using it; wait for that one, or choose another folder"
        ) from None
    except NotImplementedError:
        raise InputError(f"{path.parent}: its file system has no locks; choose a folder on another") from None
    try:
        yield
    finally:
        lock.release()
