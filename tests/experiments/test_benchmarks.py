"""What the benchmarks report, and those of their figures that are not times."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

from cytobayes.experiments import simulators
from cytobayes.experiments.benchmarks import catalogue, commands, large, records, whole_runs
from cytobayes.experiments.benchmarks.measuring import Figure
from cytobayes.gating.cli.app import main


def test_figures_come_as_json_with_compilation_apart(monkeypatch, capsys):
    def part():
        jax.jit(lambda value: value + 41)(1)
        yield Figure("first", np.float32(6), "ms", "floor", 2.0, facts={"rhat": np.nan, "ess": np.int64(7)})
        yield Figure("second", 1.0, "GB")

    monkeypatch.setitem(catalogue.BENCHMARKS, "mine", part)
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", "mine", "--json", "--device", "cpu"])
    shown = capsys.readouterr()
    assert stop.value.code == 0
    first, second = json.loads(shown.out)["figures"]
    assert (first["ratio"], first["facts"], second["ratio"]) == (3, {"rhat": None, "ess": 7}, None)
    assert first["compilation_seconds"] > 0 == second["compilation_seconds"]
    assert "first: 6 ms; floor: 2 ms; ratio 3.00 (rhat undefined, ess 7" in shown.err


def test_a_second_device_has_the_first_ones_figure_beside_its_own():
    values, cpu = iter((8.0, 2.0)), jax.devices("cpu")[0]
    found = records.measured_on({"cpu:0": cpu, "gpu:0": cpu}, "mine", lambda: [Figure("sweep", next(values), "ms")])
    assert list(map(records.as_line, found)) == ["[cpu:0] sweep: 8 ms", "[gpu:0] sweep: 2 ms (on cpu:0 8)"]


@pytest.mark.slow
def test_a_full_cache_serves_the_same_tube_and_others_of_its_panel():
    table = pd.DataFrame(simulators.paper_sample(0, 1000).events, columns=["CD3", "CD4"])
    figures = commands.against_script("a simulation", table, ["--model=gaussian"])
    empty, *later = (figure.facts["compilations"] for figure in figures if figure.facts)
    assert empty > 0
    assert later == [0, 0, 0]


@pytest.mark.slow
def test_files_of_different_sizes_share_one_compiled_sweep():
    assert next(whole_runs.many_files(3)).value == 1


@pytest.mark.slow
def test_a_tight_distant_component_matches_double_precision():
    single, double = (large.sweep_many(50_000, is_double, 100) for is_double in (False, True))
    np.testing.assert_allclose(single.mean.mean(0), 20, atol=0.01)
    assert max(large.gaps(single, double)) < 0.6
