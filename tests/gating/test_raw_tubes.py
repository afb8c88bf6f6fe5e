"""Cleaning and the user's gates, through a run and all that follows from it."""

import importlib.util
import warnings

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main
from cytobayes.gating.score_gates import _best_union

from ..raw_tubes import dimension, population, simulate_tube, workspace_tube, write_tube, write_workspace

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
needs_flowkit = pytest.mark.skipif(not importlib.util.find_spec("flowkit"), reason="the extra flowjo is not installed")
QUICK = {"model": "flowpeaks", "channels": ["CD4", "CD8"], "progress": False}
TUBES = {name: simulate_tube(seed, 1500) for seed, name in enumerate("abc")}
GATES = population(
    "Cells",
    dimension("FSC-A", 30_000, 90_000),
    children=population("CD4", dimension("FITC-A", 2000)) + population("CD8", dimension("PE-A", 2000)),
)


def in_cells(name):
    return TUBES[name][0]["FSC-A"].between(30_000, 90_000).to_numpy()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tubes")
    return {name: write_tube(folder / f"{name}.fcs", tube) for name, (tube, _) in TUBES.items()}


@pytest.fixture(scope="module")
def cleaned(files, tmp_path_factory):
    with warnings.catch_warnings(action="ignore", category=cb.CytobayesWarning):
        result = cb.gate([files["a"], files["b"]], clean=True, **QUICK)
    return result, result.save(tmp_path_factory.mktemp("run") / "run")


def test_a_flagged_event_keeps_its_row_and_its_reason(cleaned):
    result, folder = cleaned
    events, kind = result.events["a"], TUBES["a"][1]
    for fault in ("debris", "doublet", "dead"):
        assert np.mean(events["flag"][kind == fault] == fault) > 0.95
    assert not events["population"][events["flag"] != ""].any()
    assert result.info["inputs"][0]["finite_events"] == (events["flag"] == "").sum()
    taken = result.cleaning.query("sample == 'a' and events > 0").set_index("step")["events"]
    assert taken.to_dict() == events["flag"].value_counts().drop("").to_dict()
    pd.testing.assert_frame_equal(pd.read_csv(folder / "cleaning.csv"), result.cleaning)
    page = (folder / "report.html").read_text("utf-8")
    assert '<h2 id="cleaning">' in page
    assert "Automatic cleaning left out" in page
    assert (folder / "plots" / "cleaning.png").exists()


def test_a_saved_run_keeps_its_flags_through_regroup_and_plots_them_again(cleaned):
    result, folder = cleaned
    loaded = cb.load(folder)
    pd.testing.assert_frame_equal(loaded.events["b"], result.events["b"], check_dtype=False)
    one = loaded.regroup(1)
    assert list(one.events["b"]["flag"]) == list(result.events["b"]["flag"])
    assert not one.labels["b"][one.events["b"]["flag"] != ""].any()
    pd.testing.assert_frame_equal(one.cleaning, result.cleaning)
    images = [run.plot("cleaning").axes[0].images[0].get_array() for run in (one, result)]
    np.testing.assert_array_equal(*images)


def test_predict_cleans_as_its_run_did(cleaned, files):
    result, folder = cleaned
    again = cb.load(folder).predict([files["a"], files["c"]])
    assert list(again.events["a"]["flag"]) == list(result.events["a"]["flag"])
    assert set(again.cleaning["sample"]) == {"a", "c"}
    assert np.mean(again.labels["c"][TUBES["c"][1] == "dead"] == 0) > 0.95


def test_only_the_steps_that_are_named_run(files):
    result = cb.gate([files["a"], files["b"]], clean_steps=["dead"], samples="separate", **QUICK)
    assert set(result.events["b"]["flag"]) == {"", "dead"}
    assert not result.labels["b"][result.events["b"]["flag"] == "dead"].any()


def test_without_clean_nothing_is_removed_but_a_clog_is_warned_of(tmp_path):
    tube = TUBES["a"][0].copy()
    tube.iloc[500:700, 1:] *= 0.5
    result = cb.gate(write_tube(tmp_path / "a.fcs", tube), **QUICK)
    assert any("unstable in time; --clean" in text for text in result.warnings)
    assert result.info["inputs"][0]["finite_events"] == 1500
    assert result.cleaning.empty
    with pytest.raises(cb.InputError, match="needs a run with --clean"):
        result.plot("cleaning")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"within": "Cells"}, "--within needs --gates"), ({"gates": "a.wsp"}, "--gates needs --within")],
)
def test_gates_and_within_go_together(files, options, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.gate(files["a"], **options, **QUICK)


@needs_flowkit
def test_a_run_within_a_gate_is_saved_predicted_and_scored(files, tmp_path, capsys):
    workspace = write_workspace(tmp_path / "a.wsp", *(workspace_tube(f"{name}.fcs", GATES) for name in "ab"))
    arguments = ["--gates", workspace, "--within", "cells", "--model", "flowpeaks", "--channels", "CD4,CD8"]
    with pytest.raises(SystemExit, match="0"):
        main(list(map(str, ["gate", files["a"], *arguments, "--out", tmp_path / "run", "--write-fcs"])))
    result = cb.load(tmp_path / "run")
    for run in (result, result.regroup(1)):
        np.testing.assert_array_equal(run.events["a"]["within"], in_cells("a"))
        assert not run.labels["a"][~in_cells("a")].any()
    copy = cb.read(tmp_path / "run" / "fcs" / "a.fcs", raw=True).to_frame()
    np.testing.assert_array_equal(copy["population"], result.labels["a"])

    np.testing.assert_array_equal(result.predict(files["b"]).events["b"]["within"], in_cells("b"))
    with pytest.raises(cb.InputError, match="no such tube"):
        result.predict(files["c"])
    later = write_workspace(tmp_path / "c.wsp", workspace_tube("c.fcs", GATES))
    np.testing.assert_array_equal(result.predict(files["c"], gates=later).events["c"]["within"], in_cells("c"))

    scores = result.score(workspace).set_index("gate")
    assert scores.loc["Cells", "events"] == in_cells("a").sum()
    assert (scores["f1"] > 0.95).all()
    chosen = list(map(int, scores.loc["Cells/CD4", "subsets"].split()))
    is_found, is_cd4 = result.events["a"]["subset"].isin(chosen), in_cells("a") & (TUBES["a"][0]["FITC-A"] >= 2000)
    assert scores.loc["Cells/CD4", "subset_recall"] == pytest.approx(is_found[is_cd4].mean())
    assert scores.loc["Cells/CD4", "subset_f1"] > 0.95
    assert not set(scores.loc["Cells/CD4", "populations"].split()) >= set(
        scores.loc["Cells/CD8", "populations"].split()
    )
    capsys.readouterr()
    with pytest.raises(SystemExit, match="0"):
        main(["score", str(tmp_path / "run"), str(workspace)])
    assert "Cells/CD8" in capsys.readouterr().out


def test_a_gate_is_matched_by_the_union_of_groups_with_the_best_f1():
    members, scores = _best_union(np.array([10, 5, 80, 9]), np.array([10, 100, 90, 10]))
    assert members == [2, 3]
    assert scores == pytest.approx({"precision": 0.89, "recall": 89 / 104, "f1": 178 / 204})
