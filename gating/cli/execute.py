"""What the commands that write a run do around the library's call: hosts, checkpoints, saving and the summary."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from ...cytometry.errors import CytobayesWarning, InputError
from ..distributed.launch import HOST_TIMEOUT
from ..options.option import Option, options_of
from ..options.settings import without_gibbs_sweeps
from ..options.table import RUNNING, RunOptions
from ..storage.folders import add_report, check_out
from .console import say, show_result

if TYPE_CHECKING:
    from ..result import Result
    from ..storage.checkpoints import RunFolder


@dataclasses.dataclass(frozen=True, kw_only=True)
class HostOptions:
    """The flags that stand for a call of `join_hosts`."""

    hosts: Annotated[
        str | None, Option(RUNNING, "How many hosts run this same command and share the events.", metavar="N|slurm")
    ] = None
    host_index: Annotated[
        int | None, Option(RUNNING, "This host's place among them, from 0. Host 0 writes the run.")
    ] = None
    coordinator: Annotated[str | None, Option(RUNNING, "Where host 0 listens for the others.", metavar="HOST:PORT")] = (
        None
    )
    host_timeout: Annotated[
        int | None, Option(RUNNING, f"Seconds to wait for a late or silent host. By default {HOST_TIMEOUT}.")
    ] = None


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
            is_asked_for = resume or seconds != RunOptions.checkpoint_seconds
            if is_asked_for or not without_gibbs_sweeps(options["model"], options["sampler"]):
                from ..storage.checkpoints import RunFolder

                options["checkpoint"] = folder = RunFolder(out, resume, seconds)
                locked.enter_context(folder)
            result = work(files, **options)
        if result is not None:
            finish(result, out, write_fcs, folder)


@contextlib.contextmanager
def _joined(options: dict[str, Any], check_first: Callable[[], None]) -> Iterator[None]:
    """Put the hosts in the place of their options. Only the first speaks."""
    hosts, host_index, coordinator, timeout = map(options.pop, options_of(HostOptions))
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
    """Save the tables, show the run, and write its report. A fit is kept even if its inputs cannot be copied."""

    def save(write_fcs: bool) -> None:
        if folder is None:
            result.save(out, write_fcs=write_fcs, report=False)
        elif folder.saved_draws() == result.info["settings"]["draws"]:
            say(f"{out} holds this run already, so its tables stay; raise --draws to extend it.")
        elif earlier := folder.publish(functools.partial(result.save, write_fcs=write_fcs, report=False)):
            say(f"The results of the shorter run are now in {earlier}.")

    try:
        save(write_fcs)
    except InputError as error:
        if not write_fcs:
            raise
        save(False)
        add_report(out, result._write_report)
        raise InputError(f"{error}. The run is saved in {out}, without FCS copies") from None
    say(f"Devices: {_devices(result.info)}")
    show_result(result, out)
    add_report(out, result._write_report)
    say(f"Plots: {out / 'plots'}   Report: {out / 'report.html'}")


def _devices(record: dict[str, Any]) -> str:
    """The first host's devices in words, with the number of hosts."""
    names = [
        entry["name"] if entry["kind"] == record["device"] else f"{entry['name']} ({entry['kind']})"
        for entry in record.get("devices", ())
        if entry["host"] == 0
    ]
    text, hosts = ", ".join(names) or record["device"], record.get("hosts", 1)
    return f"{text} on each of {hosts} hosts" if hosts > 1 else text
