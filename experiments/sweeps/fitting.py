"""Fit one cell, in whichever process is given it. Jobs and outcomes are plain JSON."""

import functools
import importlib.metadata
import threading
import time
import traceback
import uuid
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...cytometry import CytobayesWarning, InputError
from ...cytometry.errors import NoEventsError
from ...cytometry.names import find
from ...cytometry.readers.dispatch import load
from ...cytometry.study.sample_column import column_values
from ...cytometry.study.study import as_names
from ...gating.gate import gate
from ...inference.mcmc.chain import SamplerError
from .data import simulate
from .fingerprints import checksum, forget_old_code
from .measures import measures_of

# NumPyro's handlers and Python's warning filters belong to the process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def _compiling() -> Counter[str]:
    """How many programs this process has compiled or loaded from the cache, and how long that took."""
    totals: Any = Counter()

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("/backend_compile_duration"):
            totals.update(compilations=1, compile_seconds=duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return totals


def run_cell(job: dict[str, Any]) -> dict[str, Any]:
    """Fit and score one cell, in a worker.

    Args:
        job: The cell's `job`.

    Returns:
        The cell's outcome, as columns of the table. An error is reported there, and is not raised.
    """
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore", category=CytobayesWarning):
        before, began = _compiling().copy(), time.perf_counter()
        try:
            with jax.enable_x64(job["precision"] == "double"):
                outcome = {"status": "done", **_fit(job)}
        except (Exception, SystemExit) as error:
            outcome = failure(_in_words(error))
            outcome |= {"seconds": round(time.perf_counter() - began, 3), "traceback": traceback.format_exc()}
        spent = {name: round(_compiling()[name] - before[name], 3) for name in ("compilations", "compile_seconds")}
    return outcome | spent | {"version": importlib.metadata.version("cytobayes")}


def _in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | SamplerError) else f"{type(error).__name__}: {error}"


def failure(message: str) -> dict[str, Any]:
    """The outcome of a cell that failed."""
    return {"status": "failed", "error": " ".join(message.split())[:1000]}


def unsaved(outcome: dict[str, Any], cause: str) -> dict[str, Any]:
    """The outcome of a cell that is done, but whose run could not be saved."""
    return outcome | {"error": failure(f"the run was not saved: {cause}")["error"]}


def _fit(job: dict[str, Any]) -> dict[str, Any]:
    _require_same_files(job)
    if (scratch := job.get("scratch")) and not Path(scratch).is_dir():
        raise InputError(f"the worker cannot see {scratch}; to save runs, put --out on a disk that the workers share")
    forget_old_code(job["checksums"])
    events, options, truth = inputs_of(job)
    result = gate(events, **options, priors=job["priors"], seed=job["fit_seed"], progress=False)
    _require_same_files(job)
    outcome = measures_of(result, truth, job["source"].get("truth"))
    if scratch:
        try:
            outcome["saved_as"] = result.save(Path(scratch) / uuid.uuid4().hex).name
        except Exception as error:
            return unsaved(outcome, _in_words(error)) | {"traceback": traceback.format_exc()}
    return outcome


def _require_same_files(job: dict[str, Any]) -> None:
    for path, expected in job["checksums"].items():
        if checksum(path) != expected:
            raise InputError(f"{path} is not the file that the sweep began with; run the sweep again")


def inputs_of(job: dict[str, Any]) -> tuple[Any, dict[str, Any], dict[Any, np.ndarray]]:
    """Prepare what a cell gives to `gate`.

    Args:
        job: The cell's `job`.

    Returns:
        The data; the options, which keep the truth out of the fit; and the true labels by file or by sample.
    """
    source, options = job["source"], job["options"]
    if "simulator" in source:
        events, labels = simulate(source, job["seed"])
        names = [f"sample{number}" for number in range(1, len(events) + 1)]
        return dict(zip(names, events, strict=True)), options, dict(zip(names, labels, strict=True))
    if (column := source["truth"]) is None:
        return source["files"], options, {}
    truth, is_channel, wanted = {}, False, as_names(options.get("channels"))
    for path in source["files"]:
        try:
            table = load(path, path, raw=True, dataset=options.get("dataset", 0), offsets=options.get("offsets"))
        except NoEventsError:
            continue  # `gate` skips it, and says so.
        truth[Path(path)] = column_values(table, column)[1].copy()
        position = find(column, table.channels, table.markers)
        is_channel |= position is not None or find(column, list(table.text), list(table.text)) is not None
        if position is not None and position in [
            find(channel, table.channels, table.markers) for channel in wanted or ()
        ]:
            raise InputError(f"{column!r} is the truth, so it cannot be clustered on; take it out of channels")
    # An earlier run fixes the channels; scoring then refuses a truth that is among them.
    if is_channel and wanted is None and not {"prior", "warm_start"} & set(options):
        options = options | {"exclude": [*(as_names(options.get("exclude")) or ()), column]}
    return source["files"], options, truth
