"""Output folders: never replaced, and never seen half written.

One run at a time in a folder. The system frees a lock when its process ends, however that happens.
"""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from ...cytometry import InputError

CHECKPOINTS, RECORD = "checkpoint", "run.json"
REPORT = ("plots", "report.html")  # a command writes these after the tables
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def check_free(folder: Path) -> None:
    """Refuse a folder that holds anything, or that cannot be made."""
    try:
        if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder}: it already exists and is not an empty folder; choose another, or move it away")
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another folder") from None
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{folder}: {nearest} is not a folder that can be written; choose another")


def check_out(out: Path, resume: bool) -> None:
    """Refuse a folder that is neither free nor to be resumed."""
    if not (out / CHECKPOINTS).is_dir():
        if resume and (out / RECORD).exists():
            raise InputError(f"{out}: its run has no checkpoints, so it cannot be extended; gate into a new folder")
        check_free(out)
    elif not resume:
        what = "extend it with --resume and more --draws" if (out / RECORD).exists() else "go on with --resume"
        raise InputError(f"{out}: it already exists and holds a run; choose another folder, or {what}")


@contextlib.contextmanager
def staged(folder: Path, last: str) -> Iterator[Path]:
    """A place to write that becomes `folder` on success, and vanishes on failure.

    An empty folder that exists may be the working directory or a mount, so it is filled, not
    replaced. The file called `last` then marks it as whole.
    """
    check_free(folder)
    exists = folder.exists()
    stage = (folder if exists else folder.absolute().parent) / f".partial-{uuid.uuid4().hex[:12]}"
    try:
        stage.mkdir(parents=True)
        yield stage
        if exists and list(folder.iterdir()) == [stage]:
            for entry in sorted(stage.iterdir(), key=lambda entry: entry.name == last):
                entry.rename(folder / entry.name)
        else:
            check_free(folder)
            stage.rename(folder)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        failure = OSError(
            f"{folder}: the results could not be written ({error.strerror}), and no part of them was left; "
            "make room, or choose a folder on another disk"
        )
        failure.strerror = error.strerror  # for a run with checkpoints, which gives other advice
        raise failure from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def add_report(folder: Path, write: Callable[[Path], None]) -> None:
    """Give a saved run that has no report the one that `write` puts into an empty folder. The page arrives last."""
    if (folder / REPORT[-1]).exists():
        return
    stage = folder / ".partial-report"
    shutil.rmtree(stage, ignore_errors=True)  # of a run that was cut off here
    stage.mkdir()
    try:
        write(stage)
        for name in REPORT:
            if (stage / name).exists() and not (folder / name).exists():
                (stage / name).rename(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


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
