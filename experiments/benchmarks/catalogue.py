"""Every benchmark, by the name that the command takes.

A benchmark is a function that can be called with no arguments, and yields a `Figure` for each measurement. Its
docstring is what `cytobayes benchmark list` prints.
"""

from . import (
    commands,
    files,
    flowpeaks,
    large,
    loops,
    multimer,
    nuts,
    sharding,
    summaries,
    sweep_runner,
    sweep_times,
    variants,
    whole_runs,
)

BENCHMARKS = {
    **sweep_times.BENCHMARKS,
    **commands.BENCHMARKS,
    **whole_runs.BENCHMARKS,
    "ten-million": large.ten_million,
    "sharding": sharding.sharding,
    "variants": variants.variants,
    "loops": loops.loops,
    "nuts": nuts.gaussian,
    "nuts-skew-t": nuts.skew_t,
    "multimer": multimer.multimer,
    "sweep-runner": sweep_runner.sweep_overhead,
    "summaries": summaries.summaries,
    "flowpeaks": flowpeaks.flowpeaks,
    **files.BENCHMARKS,
}
