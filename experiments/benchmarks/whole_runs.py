"""Whole runs, beside scikit-learn's variational mixture, with what they say of their own convergence."""

import itertools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.mixture import BayesianGaussianMixture

from ...cytometry import InputError
from ...diagnostics.convergence import ESS_LIMIT, RHAT_LIMIT
from ...gating.result import Result
from .. import public_data, simulators
from ..quiet import health, quiet_gate
from .measuring import Figure, compilations, in_new_process, peak_gigabytes

_BASELINE = "BayesianGaussianMixture"
_PATIENCE = 1.5  # the baseline of a long run is stopped once it has taken this many times ours


class _OutOfTime(Exception):
    pass


def _baseline(events: np.ndarray, most_seconds: float = np.inf) -> tuple[str, float]:
    """What to call the baseline's time, and that time."""
    began = time.perf_counter()

    class Timed(BayesianGaussianMixture):
        def _m_step(self, *arguments: Any, **options: Any) -> None:
            if time.perf_counter() - began > most_seconds:
                raise _OutOfTime
            super()._m_step(*arguments, **options)

    try:
        with warnings.catch_warnings(action="ignore"):
            Timed(n_components=32, random_state=0).fit(events)
    except _OutOfTime:
        return f"{_BASELINE}, stopped unfinished", time.perf_counter() - began
    return _BASELINE, time.perf_counter() - began


def _facts(result: Result) -> dict[str, Any]:
    """Of the worst population frequency."""
    found = health(result)
    del found["seconds"]
    return found | {"ess_per_second": found["ess"] / result.info["timings"]["sampling"]}


def _gate_warm(data: Any, **options: Any) -> Result:
    quiet_gate(data, warmup=25, draws=5, **options)
    return quiet_gate(data, **options)


def _simulated_figure(events: np.ndarray, seconds: float, facts: dict[str, Any], most_seconds: float) -> Figure:
    counts = facts["rhat"] < RHAT_LIMIT and facts["ess"] > ESS_LIMIT
    work, note = "cb.gate, {:,} × {}".format(*events.shape), "" if counts else "not converged, so it does not count"
    return Figure(work, seconds, "s", *_baseline(events, most_seconds), note, facts)


def simulated_run() -> Iterator[Figure]:
    """A default run on 100,000 simulated events, with a warm cache."""
    events = simulators.five_clusters(0).events
    result = _gate_warm(events)
    yield _simulated_figure(events, result.info["timings"]["total"], _facts(result), np.inf)


def _gate_a_million() -> tuple[float, dict[str, Any], float]:
    with compilations() as compiled:
        result = quiet_gate(simulators.five_clusters(0, 1_000_000, 10).events)
    with tempfile.TemporaryDirectory() as out:
        result.save(out)
    facts = _facts(result) | {"compilation_included": compiled.seconds}
    return result.info["timings"]["total"], facts, peak_gigabytes()


def memory() -> Iterator[Figure]:
    """A default run on a million events in a new process: its time, and its peak memory with the saving."""
    seconds, facts, peak = in_new_process(_gate_a_million)
    yield Figure("peak memory, 1,000,000 × 10", peak, "GB")
    yield _simulated_figure(simulators.five_clusters(0, 1_000_000, 10).events, seconds, facts, _PATIENCE * seconds)


def whole_run() -> Iterator[Figure]:
    """A default run on one GvHD sample with a warm cache, without launching or saving."""
    try:
        path, channels = (
            public_data.find("labelled/flowcap_gvhd/001.csv.gz")[0],
            list(public_data.GVHD_CHANNELS),
        )
    except InputError as error:
        warnings.warn(f"the whole run is skipped: {error}", stacklevel=1)
        return
    result, (name, baseline) = _gate_warm(path, channels=channels), _baseline(pd.read_csv(path)[channels].to_numpy())
    yield Figure("cb.gate, GvHD 001", result.info["timings"]["total"], "s", name, baseline, facts=_facts(result))


def _gate_separately(count: int) -> int:
    sizes = np.linspace(10_000, 40_000, count).astype(int)
    with tempfile.TemporaryDirectory() as folder, compilations() as compiled:
        for number, size in enumerate(sizes):
            events = simulators.paper_sample(number, size).events
            pd.DataFrame(events, columns=pd.Index(["CD3", "CD4"])).to_csv(
                Path(folder, f"tube{number}.csv"), index=False
            )
        quiet_gate(folder, samples="separate", warmup=5, draws=5)
    return sum("run_block" in name for name in compiled.names)


def many_files(count: int = 30) -> Iterator[Figure]:
    """How often a new process compiles the sweep, or loads it, for thirty files of different sizes."""
    yield Figure(
        f"{count} files of 10,000 to 40,000 events, separately", in_new_process(_gate_separately, count), "compilations"
    )


def weights_kernels() -> Iterator[Figure]:
    """Effective draws per second of the two hierarchical kernels, as medians over five simulated studies."""
    rates: dict[str, list[Any]] = {"metropolis": [], "tables": []}
    for seed, kernel in itertools.product(range(5), rates):
        events = [sample.events for sample in simulators.touching_study(seed)]
        if not seed:
            quiet_gate(events, model="gaussian", weights_kernel=kernel, warmup=25, draws=5)
        result = quiet_gate(events, model="gaussian", weights_kernel=kernel, draws=1000, thin=1, seed=seed)
        ess = result.convergence.table.groupby("quantity")["ess"].min()
        rates[kernel].append(ess / result.info["timings"]["sampling"])
    tables, metropolis = (
        pd.Series(pd.DataFrame(rates[kernel]).median()).to_dict() for kernel in ("tables", "metropolis")
    )
    for quantity in ("frequency", "concentration", "sample_concentration"):
        yield Figure(f"table counts, {quantity}", tables[quantity], "ESS per s", "Metropolis", metropolis[quantity])


BENCHMARKS = {
    "whole-run": whole_run,
    "simulated-run": simulated_run,
    "memory": memory,
    "many-files": many_files,
    "weights-kernels": weights_kernels,
}
