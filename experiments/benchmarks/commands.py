"""What a user waits for: `cytobayes gate` in a new process, from the files to the report."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...cytometry import InputError
from .. import public_data, simulators
from .measuring import Figure, device_flags, floor_timer, time_of

_LARGE_COMPILATION = 1.0  # seconds
_FLOOR_EVENTS = 200_000  # the floor of more is scaled from this many, since it holds their features in memory
_PIECE = 100_000
_GATE = """
import json, sys, jax
from cytobayes.gating.cli import main
hits, compiled = [], []
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and hits.append(event))
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and compiled.append(seconds)
)
try:
    main(sys.argv[1:])
finally:
    try:  # the peak that the system keeps for a process includes its parent's, and this one does not
        peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    except OSError:
        peak = float("nan")
    print(json.dumps([len(compiled) - len(hits), compiled, peak]))
"""
_SCRIPT = """
import sys, pandas, sklearn.mixture
events = pandas.read_csv(sys.argv[1])[sys.argv[2:]].to_numpy()
sklearn.mixture.BayesianGaussianMixture(n_components=32, random_state=0).fit_predict(events)
"""
_FLOWSOM = """
import sys, pandas, flowsom.models
events = pandas.read_csv(sys.argv[1])[sys.argv[2:]].to_numpy()
flowsom.models.FlowSOMEstimator(n_clusters=20, seed=0).fit_predict(events)
"""


class Timed(NamedTuple):
    """A command's seconds, the peak of its memory in GB, and facts on its phases and its compilations."""

    seconds: float
    peak: float
    facts: dict[str, Any]


def timed_gate(arguments: Sequence[Any], cache: Path | None = None) -> Timed:
    """Run `cytobayes gate` with these arguments in a new process, with this compilation cache or the usual one."""
    environment, printed = os.environ | ({"CYTOBAYES_CACHE": str(cache)} if cache else {}), []
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-c", _GATE, "gate", *arguments, "--out", out, *device_flags()]
        seconds = time_of(
            lambda: printed.append(subprocess.run(command, check=True, capture_output=True, env=environment).stdout)
        )
        record = json.loads(Path(out, "run.json").read_text("utf-8"))
    compilations, durations, peak = json.loads(printed[0].splitlines()[-1])
    large = min(compilations, sum(duration > _LARGE_COMPILATION for duration in durations))
    facts = {"compilations": compilations, "large_compilations": large, "draws": record["settings"]["draws"]}
    return Timed(seconds, peak, facts | {f"seconds_of_{name}": value for name, value in record["timings"].items()})


def _script_seconds(script: str, path: Path, channels: Sequence[str]) -> float:
    command = [sys.executable, "-P", "-c", script, path, *channels]
    return time_of(lambda: subprocess.run(command, check=True, capture_output=True))


def against_script(name: str, table: pd.DataFrame, options: Sequence[str] = ()) -> Iterator[Figure]:
    """Gate a table with an empty cache and a full one, and then a tube with a fifth fewer events, and one with more."""
    with tempfile.TemporaryDirectory() as folder:
        path, cache, channels = Path(folder, "tube.csv"), Path(folder, "cache"), list(table)
        table.to_csv(path, index=False)
        baseline = "a script that fits BayesianGaussianMixture", _script_seconds(_SCRIPT, path, channels)
        work = "cytobayes gate, {}, {:,} × {}".format(name, *table.shape)
        empty, full = (timed_gate([path, *options], cache) for _ in range(2))
        yield Figure(f"{work}, empty cache", empty.seconds, "s", *baseline, facts=empty.facts)
        yield Figure(f"{work}, full cache", full.seconds, "s", *baseline, facts=full.facts)
        if importlib.util.find_spec("flowsom"):
            peer = _script_seconds(_FLOWSOM, path, channels)
            yield Figure(f"{work}, full cache", full.seconds, "s", "a script that fits FlowSOM", peer)
        for share in (0.8, 1.2):
            table.sample(frac=share, replace=share > 1, random_state=0).to_csv(path, index=False)
            other = timed_gate([path, *options], cache)
            yield Figure(f"{work}, then {share} times as many events", other.seconds, "s", facts=other.facts)


def _public(file: str) -> pd.DataFrame | None:
    try:
        return pd.read_csv(public_data.find(file)[0])
    except InputError as error:
        warnings.warn(f"this benchmark is skipped: {error}", stacklevel=1)
        return None


def first_answer() -> Iterator[Figure]:
    """The command on 22 markers of a POISED sample, with an empty cache and a full one, beside scikit-learn."""
    if (table := _public("labelled/poised/P015_Un.csv.gz")) is not None:
        yield from against_script("POISED P015_Un", table.iloc[:, :22])


def first_answer_gvhd() -> Iterator[Figure]:
    """The same on one GvHD sample."""
    if (table := _public("labelled/flowcap_gvhd/001.csv.gz")) is not None:
        yield from against_script("GvHD 001", table.loc[:, list(public_data.GVHD_CHANNELS)])


def comparison(populations: int = 30, tubes: int = 40) -> Iterator[Figure]:
    """`cytobayes compare` on 30 populations in 40 tubes, with an empty cache, beside scikit-learn on GvHD."""
    if (sample := _public("labelled/flowcap_gvhd/001.csv.gz")) is None:
        return
    rng, group = np.random.default_rng(0), np.arange(tubes) % 2
    cells = rng.lognormal(0, 1.5, populations) * rng.gamma(6, size=(tubes, populations))
    cells[:, :3] *= 1 + group[:, None]
    counts = pd.DataFrame(rng.multinomial(50_000, cells / cells.sum(1, keepdims=True))).add_prefix("P")
    counts = counts.assign(sample=[f"tube{at}" for at in range(tubes)], group=np.array(["control", "treated"])[group])
    with tempfile.TemporaryDirectory() as folder:
        events, table, channels = Path(folder, "tube.csv"), Path(folder, "counts.csv"), public_data.GVHD_CHANNELS
        sample.loc[:, list(channels)].to_csv(events, index=False)
        counts.to_csv(table, index=False)
        arguments = ["compare", table, "--by", "group", "--out", Path(folder, "out")]
        command = [sys.executable, "-P", "-m", "cytobayes.gating.cli", *arguments]
        environment = os.environ | {"CYTOBAYES_CACHE": str(Path(folder, "cache"))}
        seconds = time_of(lambda: subprocess.run(command, check=True, capture_output=True, env=environment))
        baseline = "a script that fits BayesianGaussianMixture", _script_seconds(_SCRIPT, events, channels)
    yield Figure(f"cytobayes compare, {populations} populations × {tubes} tubes, empty cache", seconds, "s", *baseline)


def _gate_simulated(tubes: int, count: int, dimension: int, runs: int = 1) -> Timed:
    """The last of some runs on tubes that share five clusters, each in shares of its own."""
    shapes, rng = simulators.five_clusters(0, 1000, dimension), np.random.default_rng(0)
    channels = pd.Index([f"M{number}" for number in range(dimension)])
    with tempfile.TemporaryDirectory() as folder:
        for tube in range(tubes):
            weights = rng.dirichlet(200 * np.asarray(shapes.weights))
            pieces = [
                simulators.with_weights(rng, shapes.clusters, weights, min(_PIECE, count - first)).events.astype("f4")
                for first in range(0, count, _PIECE)
            ]
            pd.DataFrame(np.concatenate(pieces), columns=channels).to_parquet(Path(folder, f"tube{tube}.parquet"))
        return [timed_gate(sorted(Path(folder).iterdir())) for _ in range(runs)][-1]


def _large(tubes: int, count: int, dimension: int) -> Iterator[Figure]:
    timed, work = _gate_simulated(tubes, count, dimension), f"cytobayes gate, {tubes} × {count:,} × {dimension}"
    floor = floor_timer(_FLOOR_EVENTS, dimension, 64)() * tubes * count / _FLOOR_EVENTS
    yield Figure(work, timed.seconds, "s", "floor of all events, K = 64", floor, facts=timed.facts)
    yield Figure(f"{work}, peak memory", timed.peak, "GB")


def study() -> Iterator[Figure]:
    """The command on 20 simulated tubes of 100,000 events and 25 markers, in floors, and its peak memory."""
    yield from _large(20, 100_000, 25)


def ten_million() -> Iterator[Figure]:
    """The same on one tube of ten million events and 10 markers."""
    yield from _large(1, 10_000_000, 10)


def growth(count: int = 50_000, dimension: int = 10, tubes: int = 2) -> Iterator[Figure]:
    """The command's time and memory with a full cache, as events, tubes and squared channels grow fourfold."""
    sizes = (tubes, count, dimension), (tubes, 4 * count, dimension), (4 * tubes, count, dimension)
    first = None
    for size in (*sizes, (tubes, count, 2 * dimension)):
        timed, work = _gate_simulated(*size, runs=2), "cytobayes gate, {} × {:,} × {}".format(*size)
        first = first or timed
        yield Figure(work, timed.seconds, "s", "the first", first.seconds, facts=timed.facts)
        yield Figure(f"{work}, peak memory", timed.peak, "GB", "the first", first.peak)


BENCHMARKS = {
    "first-answer": first_answer,
    "first-answer-gvhd": first_answer_gvhd,
    "compare": comparison,
    "study": study,
    "ten-million-run": ten_million,
    "growth": growth,
}
