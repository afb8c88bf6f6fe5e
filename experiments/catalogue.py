"""Every experiment and benchmark, by the name that its command takes."""

from . import benchmarks, multimer_benchmark, multimer_studies, studies

STUDIES = studies.STUDIES | multimer_studies.STUDIES
BENCHMARKS = benchmarks.BENCHMARKS | {"multimer": multimer_benchmark.multimer}
