"""Speed and memory, each beside a baseline from the same run."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

from ..cytometry import InputError
from ..gating.result import load
from ..inference.cache import use_compilation_cache
from ..inference.chain import Chain
from ..inference.events import pack
from ..inference.families import kernel_for
from ..inference.gibbs import Mixture
from ..inference.hierarchical import HierarchicalProcess
from ..inference.start import plain_start
from ..inference.stick_breaking import DirichletProcess
from ..models import Gaussian, Priors, SkewT
from . import public_data, simulators
from .measuring import ROUNDS, SWEEPS, Figure, floor_timer, in_new_process, peak_gigabytes, sweep_seconds, time_of
from .study_tools import health, quiet_gate

_BASELINE_SCRIPT = """
import sys, pandas, sklearn.mixture
events = pandas.read_csv(sys.argv[1])[sys.argv[2:]].to_numpy()
sklearn.mixture.BayesianGaussianMixture(n_components=32, random_state=0).fit_predict(events)
"""


def _chain(family: Gaussian, samples: Sequence[np.ndarray], size: int) -> Chain:
    """One chain on these samples, with most of its slots occupied, and compiled."""
    values = np.concatenate(samples, dtype=np.float32)
    values = (values - values.mean(0)) / values.std(0)
    order, dimension = np.random.default_rng(0).permutation(len(values)), values.shape[1]
    sample = np.repeat(np.arange(len(samples), dtype=np.int32), [len(own) for own in samples])
    prior = Priors().resolve(np.zeros(dimension), np.ones(dimension), len(values))
    mixture = Mixture(kernel_for(family), HierarchicalProcess(len(samples)) if len(samples) > 1 else DirichletProcess())
    values = values[order]
    chain = Chain(mixture, prior, pack(values, sample[order]), np.random.SeedSequence(0), lambda _: None)
    plain_start(chain, values, size, size * 3 // 4)
    chain.sample(SWEEPS, 1)
    return chain


def _against_floor(work: str, family: Gaussian, samples: Sequence[np.ndarray], size: int) -> Figure:
    """Sweep and floor take turns, so that a slow spell of the machine falls on both."""
    began = time.perf_counter()
    chain = _chain(family, samples, size)
    note = f"{time.perf_counter() - began:.0f} s to compile or load, and start"
    floor = floor_timer(sum(map(len, samples)), samples[0].shape[1], size)
    sweep, least = 1000 * np.median([(sweep_seconds(chain), floor()) for _ in range(ROUNDS)], 0)
    return Figure(work, sweep, "ms", "floor", least, note)


def _em_step_seconds(events: np.ndarray, size: int) -> float:
    model = GaussianMixture(size, max_iter=1, tol=0, init_params="random_from_data", warm_start=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(events)
        short = time_of(lambda: model.fit(events))
        return (time_of(lambda: model.set_params(max_iter=6).fit(events)) - short) / 5


def sweep() -> Iterator[Figure]:
    """One chain's whole skew-t sweep, with its share of the split-merge moves."""
    events = simulators.five_clusters(0).events
    figure = _against_floor("skew-t sweep, 100,000 × 6, K = 32", SkewT(), [events], 32)
    yield figure
    yield figure._replace(baseline="scikit-learn EM step", baseline_value=1000 * _em_step_seconds(events, 32), note="")


def _study(samples: int, count: int) -> list[np.ndarray]:
    return [own.events.astype(np.float32) for own in simulators.spike_in(0, count, [0] * samples)]


def hierarchical() -> Iterator[Figure]:
    """One chain's whole Gaussian sweep of the hierarchical model."""
    yield _against_floor("hierarchical Gaussian sweep, 6 × 50,000 × 5, K = 128", Gaussian(), _study(6, 50_000), 128)


def _sweep_and_peak(samples: int, count: int) -> tuple[float, float]:
    use_compilation_cache()
    return sweep_seconds(_chain(Gaussian(), _study(samples, count), 128)), peak_gigabytes()


def scaling() -> Iterator[Figure]:
    """The hierarchical sweep's time for each event, as events and samples grow."""
    first = None
    for samples, count in ((6, 50_000), (6, 200_000), (24, 50_000), (100, 50_000)):
        seconds, peak = in_new_process(_sweep_and_peak, samples, count)
        each = 1e9 * seconds / (samples * count)
        first = first or each
        yield Figure(
            f"sweep, {samples} × {count:,} × 5, K = 128",
            each,
            "ns per event",
            "6 × 50,000",
            first,
            f"peak {peak:.2f} GB",
        )


def whole_run() -> Iterator[Figure]:
    """A default run on one GvHD sample with a warm cache: the call, and the command from launch to report."""
    try:
        path, channels = (
            public_data.find("labelled/flowcap_gvhd/001.csv.gz")[0],
            list(public_data.GVHD_CHANNELS),
        )
    except InputError as error:
        warnings.warn(f"the whole run is skipped: {error}", stacklevel=1)
        return
    first = time_of(lambda: quiet_gate(path, channels=channels))
    events, name = pd.read_csv(path)[channels].to_numpy(), "BayesianGaussianMixture"
    with warnings.catch_warnings(action="ignore"):
        baseline = time_of(lambda: BayesianGaussianMixture(n_components=32, random_state=0).fit(events))
    found = health(quiet_gate(path, channels=channels))
    note = f"R-hat {found['rhat']:.2f}, ESS {found['ess']}; first call {first:.0f} s"
    yield Figure("cb.gate, GvHD 001", found["seconds"], "s", name, baseline, note)
    with tempfile.TemporaryDirectory() as out:
        seconds = _process_seconds(
            "-m", "cytobayes.gating.cli", "gate", path, "--channels", ",".join(channels), "--out", out
        )
        found = health(load(out))
    script = _process_seconds("-c", _BASELINE_SCRIPT, path, *channels)
    note = f"R-hat {found['rhat']:.2f}, ESS {found['ess']}; {seconds / baseline:.2f} times the bare fit"
    yield Figure("cytobayes gate, GvHD 001", seconds, "s", f"a script that fits {name}", script, note)


def _process_seconds(*arguments: Any) -> float:
    return time_of(lambda: subprocess.run([sys.executable, "-P", *arguments], check=True, capture_output=True))


def _gate_a_million() -> tuple[dict[str, Any], float]:
    result = quiet_gate(simulators.five_clusters(0, 1_000_000, 10).events)
    with tempfile.TemporaryDirectory() as out:
        result.save(out)
    return health(result), peak_gigabytes()


def memory() -> Iterator[Figure]:
    """The peak of a process that simulates a million events, gates them by default, and saves the run."""
    found, peak = in_new_process(_gate_a_million)
    note = (
        f"{found['seconds']:.0f} s, {found['populations']} populations, R-hat {found['rhat']:.2f}, ESS {found['ess']}"
    )
    yield Figure("peak memory, 1,000,000 × 10", peak, "GB", note=note)


def weights_kernels() -> Iterator[Figure]:
    """Effective draws per second of the two hierarchical kernels, as medians over five simulated studies."""
    rates: dict[str, list[Any]] = {"metropolis": [], "tables": []}
    for seed, kernel in itertools.product(range(5), rates):
        events = [own.events for own in simulators.touching_study(seed)]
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
    "sweep": sweep,
    "whole-run": whole_run,
    "hierarchical": hierarchical,
    "weights-kernels": weights_kernels,
    "scaling": scaling,
    "memory": memory,
}
