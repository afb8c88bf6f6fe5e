"""Every experiment and benchmark, by the name that its command takes."""

from . import (
    accuracy,
    drift_studies,
    flowpeaks_benchmark,
    io_benchmarks,
    large_benchmark,
    multimer_benchmark,
    multimer_studies,
    nuts_benchmark,
    run_benchmarks,
    sequential_benchmark,
    sequential_studies,
    sharding_benchmark,
    studies,
    sweep_benchmarks,
    variant_benchmark,
)
from .sweeps.benchmark import sweep_overhead

STUDIES = (
    studies.STUDIES | drift_studies.STUDIES | multimer_studies.STUDIES | sequential_studies.STUDIES | accuracy.STUDIES
)
BENCHMARKS = {
    **sweep_benchmarks.BENCHMARKS,
    **run_benchmarks.BENCHMARKS,
    "ten-million": large_benchmark.ten_million,
    "sharding": sharding_benchmark.sharding,
    "variants": variant_benchmark.variants,
    "nuts": nuts_benchmark.against_nuts,
    "multimer": multimer_benchmark.multimer,
    "sweep-runner": sweep_overhead,
    "summaries": sequential_benchmark.summaries,
    "flowpeaks": flowpeaks_benchmark.flowpeaks,
    **io_benchmarks.BENCHMARKS,
}
