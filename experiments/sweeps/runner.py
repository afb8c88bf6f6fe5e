"""`sweep`: run the cells that a folder lacks."""

import contextlib
import numbers
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...cytometry import InputError
from ...gating.cli.console import printable
from . import checks, cluster, local
from .fitting import unsaved
from .folder import Folder
from .grid import Cell, cells_of
from .spec import read_spec
from .table import as_csv, settings_table, with_outcomes

MOST_WORKERS = 256
_WRITING_SHARE = 0.02  # of the time, which only a table of thousands of rows reaches


def sweep(
    spec: Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    save_runs: bool = False,
    retry_failed: bool = False,
    dry_run: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Gate every cell of a grid over data, options, priors and seeds, and return a row for each.

    A cell that fails has `status` "failed" and its `error`, and the others go on. One whose run could not be saved
    stays "done", with that `error`.

    Args:
        spec: A TOML file, or a dict with the same keys: `data`, `seeds`, `options` and `grid`. Paths start at the
            file's folder, or for a dict at the working directory.
        out: A new or empty folder, or that of an earlier sweep, whose finished cells are kept. It gets `results.csv`.
        workers: How many local processes. Default: one for every two cores, up to 8.
        scheduler: The address of a Dask scheduler, whose workers run the cells instead.
        save_runs: Keep each cell's whole run in `out/runs`, for `load`.
        retry_failed: Run again the cells that failed before.
        dry_run: Check the spec and list the cells, with `status` "pending" for those that would run. Write nothing.
        progress: Print a line for each cell on standard error.

    Returns:
        A row for each cell, with its data, settings, seed, `status` and results.

    Raises:
        InputError: For a bad spec, folder or scheduler, before any cell runs.
    """
    _check_options(out, workers, scheduler, dry_run)
    folder = None if out is None else Folder(Path(out).expanduser())
    with _blaming(spec):
        cells = cells_of(read_spec(spec), folder and folder.path)
        checks.check_settings(cells)

    def missing(outcomes: Mapping[str, Mapping[str, Any]]) -> list[Cell]:
        again = {"failed": lambda outcome: retry_failed, "done": lambda outcome: save_runs and not outcome["run"]}
        kept = {name for name, outcome in outcomes.items() if not again[outcome["status"]](outcome)}
        return list({cell.id: cell for cell in cells if cell.id not in kept}.values())

    def tell(text: str) -> None:
        if progress:
            print(printable(text), file=sys.stderr, flush=True)

    outcomes, settings = folder.outcomes() if folder else {}, settings_table(cells)
    with _blaming(spec):
        shapes = checks.group_by_shape(missing(outcomes))
    if dry_run or folder is None:
        return with_outcomes(settings, outcomes | {cell.id: {"status": "pending"} for cell in missing(outcomes)})

    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        stack.enter_context(folder.claimed())
        outcomes = folder.outcomes()  # Another sweep may have finished meanwhile.
        wanted = {cell.id for cell in missing(outcomes)}
        extra = {"sweep": uuid.uuid4().hex, "scratch": str(folder.scratch) if save_runs else None}
        shapes = [[cell._replace(job=cell.job | extra) for cell in group if cell.id in wanted] for group in shapes]
        count = sum(map(len, shapes))
        tell(f"{count:,} of {len(cells):,} cells to run")
        if earlier := len(set(outcomes) - {cell.id for cell in cells}):
            tell(f"{earlier:,} earlier cells had other settings or files; they stay in cells/, but leave results.csv")
        if client is None:
            finished = local.run_locally(shapes, workers or local.default_workers())
        else:
            finished = cluster.run_on_cluster(shapes, client, tell)
        stack.enter_context(contextlib.closing(finished))
        _collect(finished if count else iter(()), count, folder, settings, outcomes, tell)
    return with_outcomes(settings, outcomes)


def _check_options(out: Any, workers: Any, scheduler: Any, dry_run: bool) -> None:
    if out is None and not dry_run:
        raise InputError("a sweep needs --out, the folder for its results")
    if workers is None:
        return
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MOST_WORKERS:
        raise InputError(f"--workers is {workers!r}; give a whole number from 1 to {MOST_WORKERS}")
    if scheduler is not None:
        raise InputError("--workers counts local processes, so it has no effect with --scheduler; drop it")


@contextlib.contextmanager
def _blaming(spec: Any) -> Iterator[None]:
    """Put the spec's name before an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{spec if isinstance(spec, str | os.PathLike) else 'the spec'}: {error}") from error.__cause__


def _collect(
    finished: Iterator[Sequence[tuple[Cell, dict[str, Any]]]],
    count: int,
    folder: Folder,
    settings: pd.DataFrame,
    outcomes: dict[str, dict[str, Any]],
    tell: Callable[[str], None],
) -> None:
    """Record each cell as it finishes, and keep the table current."""

    def write_table() -> float:
        began = time.monotonic()
        folder.write("results.csv", as_csv(with_outcomes(settings, outcomes)))
        return began + (time.monotonic() - began) / _WRITING_SHARE

    due, done, written = write_table(), 0, 0
    try:
        for batch in finished:
            for cell, outcome in batch:
                earlier = outcomes.get(cell.id, {})
                if outcome["status"] == "failed" and earlier.get("status") == "done":  # It ran only to be saved.
                    outcome = unsaved(earlier, outcome["error"])
                outcomes[cell.id], done = folder.record(cell, outcome), done + 1
                tell(f"[{done}/{count}] {cell.describe()}, seed {cell.job['seed']}: {_in_words(outcomes[cell.id])}")
            if done > written and time.monotonic() >= due:
                due, written = write_table(), done
    finally:
        write_table()


def _in_words(outcome: Mapping[str, Any]) -> str:
    if outcome["status"] == "failed":
        return f"failed: {outcome['error']}"
    score = f", F {outcome['f']:.3f}" if "f" in outcome else ""
    verdict = ", not converged" * (outcome["converged"] is False)
    saving = f"; {outcome['error']}" if "error" in outcome else ""
    return f"{outcome['populations_found']} populations{score}{verdict}, {outcome['seconds']:.1f} s{saving}"
