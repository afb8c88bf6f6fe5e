"""The `demo`, `experiment` and `benchmark` commands. Like the others, they import JAX only when they run."""

import functools
import itertools
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ..cytometry.errors import InputError
from ..gating.cli.compare import compare
from ..gating.cli.console import say, show_result, show_table
from ..gating.storage.folders import check_free


def _look_up(kind: str, name: str, known: Mapping[str, Any]) -> Any:
    if name not in known:
        raise InputError(f"there is no {kind} called {name!r}; choose one of {', '.join(known)}")
    return known[name]


def _free_folder(out: Path | None, stem: str) -> Path:
    """The folder that was asked for, or else the first free one of this name, with a number if need be."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    out = out or Path(next(name for name in names if not os.path.lexists(name)))
    check_free(out)
    return out


def demo(
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder. By default cytobayes-demo.", metavar="DIR")
    ] = None,
) -> None:
    """Simulate a small trial as FCS files, name its cell types, and compare its two visits."""
    out = _free_folder(out, "cytobayes-demo")
    from ..gating.gate import gate
    from .demo import write_trial

    truth = write_trial(out / "fcs")
    sheet, types, run, visits = out / "fcs" / "samples.csv", out / "fcs" / "types.csv", out / "run", out / "visits"
    say(f"Simulated {len(truth)} tubes. After treatment there are twice the CD8 T cells, and ten times the DP T cells.")
    say(f"Running: cytobayes gate --sheet {sheet} --types {types} --out {run}")
    result = gate(list(truth), sheet=sheet, types=types)
    show_result(result, result.save(run))
    say(f"Mean F against the simulation's own labels: {result.score(list(truth.values()))['f'].mean():.3f}")
    say(f"Running: cytobayes compare {run} --by visit --pair donor --out {visits}")
    compare(run, by="visit", out=visits, pair="donor")


def experiment(
    name: Annotated[
        str | None, typer.Argument(help="The study, or all for every one. With none, they are listed.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder. By default cytobayes-NAME.", metavar="DIR")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A small size with short chains, not the paper's.")] = False,
    repeats: Annotated[int | None, typer.Option(help="How many seeds, from 0.", min=1, max=10_000)] = None,
    events: Annotated[int | None, typer.Option(help="The events of each sample.", min=500, max=5_000_000)] = None,
) -> None:
    """Rerun a study, and write its table and figure, with the paper's values beside ours."""
    from .studies.catalogue import STUDIES
    from .studies.running import run_all, run_study, size_in_words, trial_of

    if name is None:
        rows = [(key, study.about, size_in_words(study.full)) for key, study in STUDIES.items()]
        show_table(("experiment", "shows", "full size"), rows)
    elif name == "all":
        if events is not None:
            raise InputError("the studies differ in their events; give --events with the name of one")
        run_all(STUDIES, quick, repeats, _free_folder(out, "cytobayes-experiments"))
    else:
        study = _look_up("experiment", name, STUDIES)
        run_study(name, study, trial_of(name, study, quick, repeats, events), _free_folder(out, f"cytobayes-{name}"))


def benchmark(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            help="By default sweep, whole-run and hierarchical. The word all runs every part, and list names them."
        ),
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(
            help="The one device to measure. By default the CPU, and beside it the GPU if there is one.",
            metavar="cpu|gpu|gpu:1",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON at the end, and the lines to standard error.")
    ] = False,
) -> None:
    """Measure speed and memory, each beside a baseline from the same run. Keep the machine quiet."""
    import jax

    from ..gating.distributed.devices import choose_devices, name_of
    from ..inference.runtime import usable_cores, use_compilation_cache
    from .benchmarks.catalogue import BENCHMARKS
    from .benchmarks.records import as_line, measured_on

    if parts == ["list"]:
        show_table(
            ("part", "measures"), [(key, (measure.__doc__ or "").strip()) for key, measure in BENCHMARKS.items()]
        )
        return
    names = list(BENCHMARKS) if parts == ["all"] else parts or ["sweep", "whole-run", "hierarchical"]
    chosen = {name: _look_up("benchmark", name, BENCHMARKS) for name in names}
    devices = choose_devices(device) if device else list(dict.fromkeys(choose_devices("cpu") + choose_devices(None)))
    if device and len(devices) > 1:
        raise InputError("--device takes one device here; the part called sharding uses every one of its kind")
    use_compilation_cache()
    tell, figures = functools.partial(print, file=sys.stderr if as_json else sys.stdout, flush=True), []
    machine = {"jax": jax.__version__, "device": " and ".join(map(name_of, devices)), "cores": usable_cores()}
    tell("JAX {jax} on {device}, {cores} cores".format(**machine))
    for name, measure in chosen.items():
        for figure in measured_on({name_of(device): device for device in devices}, name, measure):
            figures.append(figure)
            tell(as_line(figure))
    if as_json:
        print(json.dumps(machine | {"figures": figures}, indent=1, allow_nan=False))
