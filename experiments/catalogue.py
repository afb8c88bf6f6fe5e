"""Every experiment and benchmark, by the name that its command takes."""

from . import (
    accuracy,
    benchmarks,
    drift_studies,
    flowpeaks_benchmark,
    io_benchmarks,
    multimer_benchmark,
    multimer_studies,
    sequential_benchmark,
    sequential_studies,
    studies,
)
from .sweeps.benchmark import sweep_overhead

STUDIES = (
    studies.STUDIES | drift_studies.STUDIES | multimer_studies.STUDIES | sequential_studies.STUDIES | accuracy.STUDIES
)
BENCHMARKS = {
    **benchmarks.BENCHMARKS,
    "multimer": multimer_benchmark.multimer,
    "sweep-runner": sweep_overhead,
    "summaries": sequential_benchmark.summaries,
    "flowpeaks": flowpeaks_benchmark.flowpeaks,
    **io_benchmarks.BENCHMARKS,
}
