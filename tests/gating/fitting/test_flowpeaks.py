"""flowPeaks as a model of `gate`. It compiles nothing, so the ways in and out of a run are tested with it too."""

import anndata
import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
CENTRES = np.array([[0, 0, 0], [9, 0, 0], [9, 9, 0], [9, 9, 9]])
SIZES = [800, 600, 400, 200]
LABELS = np.repeat([1, 2, 3, 4], SIZES)
QUICK = {"model": "flowpeaks", "progress": False}


def tube(seed):
    return pd.DataFrame(np.random.default_rng(seed).normal(CENTRES[LABELS - 1]), columns=["CD45", "CD3", "LIVE/DEAD"])


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tubes").mkdir()
    for seed, name in enumerate("ab"):
        tube(seed).to_csv(f"tubes/{name}.csv", index=False)
    return ["tubes/a.csv", "tubes/b.csv"]


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("cytobayes.gating.report.page.write", lambda *_: None)


@pytest.fixture(scope="module")
def result():
    return cb.gate(tube(0), **QUICK)


def test_a_folder_is_pooled_saved_and_claims_no_intervals(files, tmp_path):
    assert command("gate", "tubes", "--model", "flowpeaks", "--out", "run") == 0
    run = cb.load("run")
    assert run.counts["events"].tolist() == SIZES * 2
    assert run.counts[["low", "high"]].isna().all(axis=None)
    assert run.convergence.converged is None
    assert not run.warnings
    assert (tmp_path / "run" / "plots" / "peaks.png").exists()
    assert np.mean(run.predict(tube(5)).labels["sample"] == LABELS) > 0.995
    for refused in (run.to_arviz, lambda: run.plot("traces"), lambda: cb.gate(files, prior=run)):
        with pytest.raises(cb.InputError, match=r"(?i)flowpeaks"):
            refused()


@pytest.mark.usefixtures("no_report")
def test_separate_fits_share_no_number(files):
    run = cb.load(cb.gate(files, samples="separate", **QUICK).save("run")).regroup(2)
    assert [set(own) for own in run.labels.values()] == [{1, 2}, {3, 4}]


def test_outliers_are_marked_and_left_out_on_request():
    events = np.vstack([tube(0), [[4.5, 0, 0], [1e3, 0, 0]]])
    result, strict = cb.gate(events, **QUICK), cb.gate(events, outliers=True, **QUICK)
    marked = result.events["sample"]["outlier"] > 0
    assert marked[-2:].all()
    assert marked.mean() < 0.1
    assert result.labels["sample"].all()
    assert ((strict.labels["sample"] == 0) == marked).all()


def test_predict_leaves_far_events_unassigned(result):
    assert result.predict(np.array([[0, 0, 0], [9, 9, 9], [-9, 20, 20.0]])).labels["sample"].tolist() == [1, 4, 0]


def test_smoothing_changes_without_k_means(result, monkeypatch):
    fresh = cb.gate(tube(0), h0=300, **QUICK)
    monkeypatch.setattr("cytobayes.inference.flowpeaks.model.kmeans", None)
    smooth = result.regroup(h0=300)
    assert len(smooth.populations) < 4
    pd.testing.assert_frame_equal(smooth.events["sample"], fresh.events["sample"])


def test_the_tree_can_be_cut_anywhere(result):
    most = len(cb.gate(tube(0), populations="components", **QUICK).populations)
    assert [len(result.regroup(count).populations) for count in (1, 3, 5, most)] == [1, 3, 5, most]
    assert "has only" in cb.gate(tube(0), populations=most + 1, **QUICK).warnings[0]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (0, "1 to"),
        (999, "1 to"),
        (2.5, "neither"),
        ([1], "at least two"),
        ([[1, 2], [2, 3]], "named twice"),
        ([1, "CD45+ CD3+"], "a name such as 'CD45"),
        ({"CD45- CD3- LIVE/DEAD-": [3, 4]}, "two populations would be called"),
    ],
)
def test_bad_regrouping(result, asked, words):
    with pytest.raises(cb.InputError, match=words):
        result.regroup(asked)


@pytest.mark.usefixtures("no_report")
def test_the_regroup_command(files):
    cb.gate(files[0], **QUICK).save("run")
    assert command("regroup", "run", "--join", "T cells=3,4", "--join", "1,cd45+ cd3- live/dead-", "--out", "new") == 0
    new = cb.load("new").populations
    assert (new["events"].tolist(), new["name"][1]) == ([1400, 600], "T cells")
    assert command("regroup", "run", "--join", "1,2", "--populations", 2, "--out", "never") == 2


@pytest.mark.usefixtures("no_report")
def test_gating_inside_a_parent(files):
    first = cb.gate(files, channels=["CD45"], **QUICK)
    first.save("first")
    inside = ["--parent", "first", "--parent-populations", "CD45+", "--exclude", "CD45"]
    assert command("gate", files[1], *inside, "--model", "flowpeaks", "--out", "second") == 0
    second = cb.load("second")
    assert (second.labels["b"] == LABELS - 1).all()
    assert (second.events["b"]["parent"] == (LABELS > 1)).all()
    np.testing.assert_allclose(second.counts["frequency"], np.divide(SIZES[1:], 1200))
    assert second.regroup([2, 3]).populations["events"].tolist() == [600, 600]

    new = tube(7)
    assert np.mean(second.predict(new, parent=first.predict(new)).labels["sample"] == LABELS - 1) > 0.995
    with pytest.raises(cb.InputError, match="gated inside CD45"):
        second.predict(new)
    with pytest.raises(cb.InputError, match="no labels for these events"):
        cb.gate(new, parent=first, parent_populations=1, **QUICK)


@pytest.mark.usefixtures("no_report")
def test_a_sample_sheet_reaches_the_counts_as_text(files, tmp_path):
    (tmp_path / "sheet.csv").write_text("file,donor,=visit\ntubes/b.csv,007,=1+1\ntubes/a.csv,NA,\n")
    assert command("gate", "--sheet", "sheet.csv", "--model", "flowpeaks", "--out", "run") == 0
    counts = cb.load("run").counts.drop_duplicates("sample")
    assert counts[["sample", "donor", "=visit"]].to_numpy().tolist() == [["b", "007", "=1+1"], ["a", "NA", ""]]
    assert ",=" not in (tmp_path / "run" / "counts.csv").read_text()


@pytest.mark.usefixtures("no_report")
def test_one_table_with_a_sample_column(tmp_path):
    tube(0).assign(donor=["x", "y"] * 1000).to_csv(tmp_path / "all.csv", index=False)
    run = cb.load(cb.gate(tmp_path / "all.csv", sample_column="donor", **QUICK).save(tmp_path / "run"))
    assert (run.labels["y"] == LABELS[1::2]).all()
    assert run.regroup(1).counts["events"].tolist() == [1000, 1000]


@pytest.mark.usefixtures("no_report", "files")
def test_fcs_copies_carry_the_labels_and_a_channel_takes_its_own_transform():
    values = (500 * np.sinh(tube(0) / 2)).to_numpy(np.float32)
    write_fcs("tube.fcs", values, ["FL1-A", "FL2-A", "FL3-A"])
    options = ["--transform", "arcsinh", "--cofactor", 500, "--channel-transform", "FL3-A=arcsinh:400"]
    assert command("gate", "tube.fcs", "--model", "flowpeaks", *options, "--write-fcs", "--out", "run") == 0
    run, copy = cb.load("run"), cb.read("run/fcs/tube.fcs", raw=True)
    np.testing.assert_array_equal(copy.events[:, :3], values)
    assert (copy.events[:, copy.index("population")] == run.labels["tube"]).all()
    assert run.populations["FL3-A"][3] == pytest.approx(np.arcsinh(500 * np.sinh(4.5) / 400), abs=0.15)


def test_anndata_gets_its_labels_and_still_saves(tmp_path):
    adata = anndata.AnnData(tube(0).set_axis(map(str, range(2000))))
    adata.obs["donor"], before = ["x", "y"] * 1000, adata.X.copy()
    cb.gate(adata, key_added=None, **QUICK)
    assert list(adata.obs) == ["donor"]
    cb.gate(adata, key_added="gates", sample_column="donor", **QUICK)
    adata.write_h5ad(tmp_path / "out.h5ad")
    again = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert again.obs["gates"].dtype == "category"
    assert (again.obs["gates"].astype(int) == LABELS).all()
    assert again.uns["gates"]["params"]["model"] == "flowpeaks"
    np.testing.assert_array_equal(again.X, before)


def test_every_instrument_file_is_gated(data_dir):
    paths = [path for path in (data_dir / "fcs").iterdir() if path.suffix.lower() in (".fcs", ".lmd")]
    assert len(paths) == 18
    for path in paths:
        (labels,) = cb.gate(path, components=8, **QUICK).labels.values()
        assert np.mean(labels > 0) > 0.99, path
