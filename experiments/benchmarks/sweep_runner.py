"""What the sweep runner costs, beside the same fits in a plain loop."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..sweeps.grid import cells_of
from ..sweeps.hyperparameters import hyperparameter_spec
from ..sweeps.spec import read_spec
from .measuring import Figure

# Each is a user's script in a new process, so both pay for importing and for loading compiled code.
_LOOP = """
import gc, json, sys, warnings
gc.set_threshold(200_000, 50, 50)
import cytobayes as cb
from cytobayes.experiments.sweeps.data import simulate
warnings.simplefilter("ignore")
scores = []
for job in json.load(sys.stdin):
    events, labels = simulate(job["source"], job["seed"])
    result = cb.gate(events, **job["options"], priors=job["priors"], seed=job["fit_seed"], progress=False)
    scores.append(result.score(labels)["ari"].mean())
print(json.dumps(scores))
"""
_SWEEP = """
import json, sys
import cytobayes as cb
cb.sweep(**json.load(sys.stdin), progress=False)
"""


def _run(script: str, given: Any) -> tuple[float, str]:
    began = time.perf_counter()
    command = [sys.executable, "-P", "-c", script]
    done = subprocess.run(command, input=json.dumps(given), stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - began, done.stdout


def sweep_overhead(spec: Any = None, workers: Sequence[int] = (1,)) -> Iterator[Figure]:
    """The 81 settings of the hyperparameters as a sweep, against the same fits in a plain loop."""
    spec = spec or hyperparameter_spec()
    jobs = [cell.job for cell in cells_of(read_spec(spec), None)]
    _run(_LOOP, [jobs[0], jobs[len(jobs) // 2], jobs[-1]])  # fills the cache on disk for both
    loop, printed = _run(_LOOP, jobs)
    for count in workers:
        with tempfile.TemporaryDirectory() as out:
            seconds, _ = _run(_SWEEP, {"spec": spec, "out": out, "workers": count})
            table = pd.read_csv(Path(out) / "results.csv")
        same = int(((table["ari"] - json.loads(printed)).abs() < 1e-9).sum())
        note = (
            f"overhead {seconds / loop - 1:+.1%}; {table['seconds'].sum():.0f} s inside gate; "
            f"{same} of {len(jobs)} fits score the same"
        )
        work = f"a sweep of {len(jobs)} cells, {count} {'workers' if count > 1 else 'worker'}"
        yield Figure(work, seconds, "s", "a plain loop", loop, note)
