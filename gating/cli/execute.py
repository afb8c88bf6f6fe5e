"""What the commands that write a run do around the library's call: hosts, checkpoints, saving and the summary."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...cytometry.errors import CytobayesWarning, InputError
from ..distributed.launch import HOST_TIMEOUT
from ..options.settings import CHECKPOINT_SECONDS, keeps_checkpoints
from ..storage.folders import check_out
from .console import say, show_result

if TYPE_CHECKING:
    from ..result import Result
    from ..storage.checkpoints import RunFolder

_OF_HOSTS = ("hosts", "host_index", "coordinator", "host_timeout")


def check(out: Path, files: list[Path] | None, sheet: Path | None, resume: bool = False) -> None:
    """Refuse at once a command that has nothing to read, or nowhere to write."""
    if not files and sheet is None:
        raise InputError("there is nothing to read; name some files or a folder, or give --sheet")
    check_out(out, resume)


def fit(
    work: Callable[..., "Result"], options: dict[str, Any], files: list[Path] | None, out: Path, write_fcs: bool
) -> None:
    """Call `work` with the files and the options, and save its result. Of several hosts, only the first saves."""
    resume, seconds, folder = options.pop("resume"), options.pop("checkpoint_seconds"), None
    with contextlib.ExitStack() as locked:
        with _joined(options, functools.partial(check, out, files, options["sheet"], resume)):
            if resume or seconds != CHECKPOINT_SECONDS or keeps_checkpoints(options["model"], options["sampler"]):
                from ..storage.checkpoints import RunFolder

                options["checkpoint"] = folder = RunFolder(out, resume, seconds)
                locked.enter_context(folder)
            result = work(files, **options)
        if result is not None:
            finish(result, out, write_fcs, folder)


@contextlib.contextmanager
def _joined(options: dict[str, Any], check_first: Callable[[], None]) -> Iterator[None]:
    """Put the hosts in the place of their options. Only the first speaks."""
    hosts, host_index, coordinator, timeout = map(options.pop, _OF_HOSTS)
    if hosts is None:
        if (host_index, coordinator, timeout) != (None, None, None):
            raise InputError("--coordinator, --host-index and --host-timeout need --hosts; give it, or drop them")
        check_first()
        yield
        return
    from ..distributed.cluster import join_hosts

    timeout = HOST_TIMEOUT if timeout is None else timeout
    with join_hosts(coordinator, hosts=hosts, host_index=host_index, timeout=timeout) as options["hosts"]:
        if options["hosts"].index:
            options["progress"] = False
            warnings.simplefilter("ignore", CytobayesWarning)
        else:
            check_first()
        yield


def finish(result: "Result", out: Path, write_fcs: bool, folder: "RunFolder | None" = None) -> None:
    """Save the run and show it. A fit is not thrown away because its inputs cannot be copied."""

    def save(write_fcs: bool) -> None:
        if folder is None:
            result.save(out, write_fcs=write_fcs)
        elif folder.saved_draws() == result.info["settings"]["draws"]:
            say(f"{out} holds this run already, so nothing was written; raise --draws to extend it.")
        elif earlier := folder.publish(functools.partial(result.save, write_fcs=write_fcs)):
            say(f"The results of the shorter run are now in {earlier}.")

    try:
        save(write_fcs)
    except InputError as error:
        if not write_fcs:
            raise
        save(False)
        raise InputError(f"{error}. The run is saved in {out}, without FCS copies") from None
    say(f"Devices: {_devices(result.info)}")
    show_result(result, out)


def _devices(record: dict[str, Any]) -> str:
    own, hosts = [entry for entry in record.get("devices", ()) if not entry["host"]], record.get("hosts", 1)
    names = [entry["name"] + f" ({entry['kind']})" * (entry["kind"] != record["device"]) for entry in own]
    return (", ".join(names) or record["device"]) + f" on each of {hosts} hosts" * (hosts > 1)
