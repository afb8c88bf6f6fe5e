"""How the time of the hierarchical model grows with events, samples and markers (Cron et al., figure 9)."""

import numpy as np
import pandas as pd

from ...inference.runtime import use_compilation_cache
from ...models import Gaussian
from .. import simulators
from ..benchmarks.measuring import sweep_seconds
from ..benchmarks.timed_chains import timed_chain
from .charts import Chart
from .scoring import groups
from .study import SIMULATED, Findings, Rows, Size, Study, Trial, findings

_PAPER = {"events": "1", "samples": "1", "markers": "2"}


def _times(trial: Trial) -> Rows:
    """The paper's three panels, which meet at 10 samples and 10 markers. A repeat times further sweeps of one chain."""
    use_compilation_cache()
    center, size = {"events": trial.events, "samples": 10, "markers": 10}, 128
    others = {"events": [trial.events // 2, 2 * trial.events, 5 * trial.events], "samples": [3, 30], "markers": [5, 15]}
    if trial.is_quick:
        center, size = center | {"samples": 6, "markers": 5}, 32
        others = {"events": [4 * trial.events], "samples": [3], "markers": [6]}

    def seconds(events: int, samples: int, markers: int) -> list[float]:
        data = [simulators.five_clusters(seed, events, markers).events.astype(np.float32) for seed in range(samples)]
        chain = timed_chain(Gaussian(), data, size)
        return [1000 * sweep_seconds(chain) for _ in trial.seeds]

    at_center = seconds(**center)
    for name, values in others.items():
        for value in sorted([center[name], *values]):
            shape = center | {name: value}
            for elapsed in at_center if shape == center else seconds(**shape):
                yield {"varied": name, **shape, "seconds": elapsed}


@findings
def _of_the_times(fits: pd.DataFrame) -> Findings:
    for name, rows in groups(fits, "varied"):
        medians = rows.groupby(name)["seconds"].median()
        power = np.polyfit(np.log(list(medians.index)), np.log(list(medians)), 1)[0]
        yield f"The time grows as {name} to the power of", f"{power:.2f}", _PAPER[name]
        yield f"Seconds for 1,000 sweeps, by {name}", ", ".join(f"{time:.0f} at {at:,}" for at, time in medians.items())


STUDIES = {
    "scaling": Study(
        "The time of the Gaussian sweep by events, samples and markers (Cron et al., figure 9)",
        SIMULATED,
        _times,
        _of_the_times,
        [
            Chart("Seconds for 1,000 sweeps, from 25", ["seconds"], name, only=f"varied == '{name}'", scale="linear")
            for name in _PAPER
        ],
        Size(3, 100_000),
        Size(1, 2000),
    )
}
