"""A run of each kind and each released format opens whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.gating.run.provenance import FORMAT_VERSION
from cytobayes.gating.run.study_events import Tubes
from cytobayes.gating.storage import saved_run

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning"),
    pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1)),
]


def opened(version, kind):
    folder = Path(__file__).parent / "saved_runs" / f"format_{version}"
    if version == FORMAT_VERSION and not folder.exists():
        pytest.skip("this format has no saved runs yet; saved_runs/make.py makes them")
    run = cb.load(folder / kind)
    assert run.info["format_version"] == version
    return run


@pytest.mark.parametrize("kind", ["joint", "sequential", "flowpeaks"])
def test_a_run_of_gate_opens_and_predicts(version, kind):
    run = opened(version, kind)
    assert run.counts["events"].tolist()[:4] == [60, 20, 30, 40]
    assert [np.bincount(labels).tolist() for labels in run.labels.values()][:2] == [[0, 60, 20], [0, 30, 40]]
    if kind != "flowpeaks":
        assert run.to_arviz().posterior["frequency"].shape == (2, 10, len(run.labels), 2)
    new = run.predict(pd.DataFrame({"CD3": [0.1, 9.8, -0.3], "CD4": [0.0, 10.2, 0.4]}))
    assert new.labels["sample"].tolist() == [1, 2, 1]
    named = run.subsets.set_index("subset").loc[new.events["sample"]["subset"]]
    assert named["population"].tolist() == [1, 2, 1]
    assert new.subsets.set_index("subset").loc[named.index, "name"].tolist() == named["name"].tolist()


@pytest.mark.parametrize("kind", ["joint", "sequential", "flowpeaks"])
def test_a_run_of_gate_has_both_levels_and_keeps_what_it_saved(version, kind, tmp_path):
    run, folder = opened(version, kind), Path(__file__).parent / "saved_runs" / f"format_{version}" / kind
    for name in ("populations", "counts"):
        saved = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(getattr(run, name).iloc[:, : saved.shape[1]], saved, check_dtype=False)
    by_population = run.subset_counts.groupby(["sample", "population"], sort=False)["events"].sum()
    assert by_population.to_dict() == run.counts.set_index(["sample", "population"])["events"].to_dict()
    assert run.subset_counts["low"].notna().all() == (kind != "flowpeaks")
    assert sorted(run.tree["subset"].dropna()) == run.subsets["subset"].tolist()
    saved_run.write(run._contents, tmp_path)
    for name in ("populations", "counts", "subsets", "subset_counts", "tree"):
        pd.testing.assert_frame_equal(getattr(cb.load(tmp_path), name), getattr(run, name))


def with_events(run):
    """These runs were made from memory, so the events are stood in for by points at their populations' medians."""
    rng, medians = np.random.default_rng(0), run._contents.medians
    frames = {
        name: pd.DataFrame(rng.normal(medians[labels - 1]), columns=["CD3", "CD4"])
        for name, labels in run.labels.items()
    }
    return cb.Result(run._contents, Tubes.of(read_study(frames).samples))


@pytest.mark.parametrize("kind", ["joint", "sequential", "flowpeaks"])
def test_without_a_cut_regroup_keeps_the_populations_and_completes_the_tables(version, kind, tmp_path):
    run = opened(version, kind)
    again = cb.load(with_events(run).regroup().save(tmp_path, report=False))
    for name in ("populations", "counts"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(run, name))
    for name, table in run.events.items():
        pd.testing.assert_frame_equal(again.events[name], table, check_dtype=False)
    assert again.subsets.query("events > 0")["CD3"].notna().all()
    assert again.medians["events"].sum() == run.populations["events"].sum()
    assert again.info["format_version"] == FORMAT_VERSION


@pytest.mark.parametrize("kind", ["joint", "decode"])
def test_without_a_cut_regroup_warns_of_events_that_are_gone(version, kind):
    run = opened(version, kind)
    with pytest.warns(cb.CytobayesWarning, match="will show no events"):
        pd.testing.assert_frame_equal(run.regroup().populations, run.populations)


def test_a_run_of_gate_is_regrouped(version):
    run = opened(version, "joint")
    joined = with_events(run).regroup({"both": [1, 2]})
    assert joined.populations[["name", "events"]].to_numpy().tolist() == [["both", 210]]
    assert joined.subsets["events"].tolist() == run.subsets["events"].tolist()
    assert joined.subsets["CD3"].notna().all()
    assert joined.info["format_version"] == FORMAT_VERSION


def test_a_run_of_gate_is_a_prior(version, gate):
    run = opened(version, "joint")
    events = np.random.default_rng(0).normal(np.repeat([[0, 0], [10, 10]], [20, 60], 0))
    later = gate(pd.DataFrame(events, columns=["CD3", "CD4"]), model="gaussian", prior=run, warmup=25, draws=10)
    assert later.populations["name"].tolist() == run.populations["name"].tolist()
    assert later.populations["events"].tolist() == [20, 60]


def test_a_run_of_decode_opens_and_saves(version, tmp_path):
    run = opened(version, "decode")
    assert run.specificities[["name", "events"]].to_numpy().tolist() == [["CMV", 12], ["EBV", 0]]
    assert (run.events["sample"]["specificity"] == "CMV").sum() == 12
    pd.testing.assert_frame_equal(cb.load(run.save(tmp_path)).specificities, run.specificities)
