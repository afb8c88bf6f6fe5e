"""Every experiment and benchmark, by the name that its command takes."""

from . import benchmarks, multimer_benchmark, multimer_studies, sequential_benchmark, sequential_studies, studies

STUDIES = studies.STUDIES | multimer_studies.STUDIES | sequential_studies.STUDIES
BENCHMARKS = benchmarks.BENCHMARKS | {
    "multimer": multimer_benchmark.multimer,
    "summaries": sequential_benchmark.summaries,
}
