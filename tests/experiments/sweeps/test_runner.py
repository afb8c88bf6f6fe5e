"""The table, and what a rerun does."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.experiments import simulators
from cytobayes.experiments.sweeps import fitting, local
from cytobayes.gating.cli.app import main

PEAKS = {"model": "flowpeaks"}
EACH = {"files": "tubes", "each": True, "truth": "expert", "exclude": ["coin"]}


def test_a_row_is_what_gate_gives_and_cells_share_their_simulated_events(tubes, ran):
    spec = {"data": {"simulator": "paper_sample", "arguments": {"count": 400}}, "seeds": [5], "options": PEAKS}
    table = cb.sweep(spec | {"grid": {"tol": [0.1, 5.0]}}, "out")
    sample = simulators.paper_sample(5, 400)
    for row in table.itertuples():
        result = cb.gate(sample.events, model="flowpeaks", tol=row.tol, seed=row.fit_seed)
        assert (row.populations_found, row.ari) == (len(result.populations), result.score(sample.labels)["ari"][0])
        assert row.rare_true == np.bincount(sample.labels)[1:].min()
    assert list(table["rare_found"] == 400) == [False, True]
    saved = pd.read_csv("out/results.csv")
    assert list(saved) == list(table)
    assert list(saved["f"]) == pytest.approx(list(table["f"]))


def test_the_truth_is_never_clustered_on(tubes, ran, monkeypatch):
    results = []
    monkeypatch.setattr(fitting, "gate", lambda *data, **more: results.append(cb.gate(*data, **more)) or results[-1])
    data = [{"name": own, "files": "tubes", "truth": own, "exclude": "CD4"} for own in ("coin", "expert")]
    assert set(cb.sweep({"data": data, "options": PEAKS}, "out")["status"]) == {"done"}
    assert [list(own.populations)[4:-1] for own in results] == [["CD3", "expert"], ["CD3", "coin"]]


@pytest.mark.slow
def test_runs_can_be_saved_later_and_start_another_sweep(tubes, ran):
    spec = {"data": EACH | {"files": "tubes/t1.csv"}, "options": PEAKS}
    assert cb.sweep(spec, "out")["run"].isna().all()
    for _ in range(2):
        (row,) = cb.sweep(spec, "out", save_runs=True).itertuples()
    assert len(ran) == 2
    assert cb.load(Path("out", row.run)).info["seed"] == row.fit_seed
    inside = cb.sweep(spec | {"grid": {"parent": [f"out/{row.run}"], "parent_populations": [1, 2]}}, "inside")
    assert list(inside["status"]) == ["done", "done"]


def test_the_truth_follows_the_samples_of_one_table_and_a_sheet(tubes, ran):
    whole = pd.concat([pd.read_csv(own).assign(donor=own.stem) for own in tubes.iterdir()]).drop(columns="coin")
    whole["expert"] = whole["expert"].map({1: "B", 2: "T"})
    whole.sample(frac=1, random_state=0).to_csv("all.csv", index=False)
    Path("sheet.csv").write_text("file,sample\ntubes/t2.csv,second\ntubes/t1.csv,first\n")
    data = [{"files": "all.csv", "sample_column": "donor"}, {"sheet": "sheet.csv", "channels": ["CD3", "CD4"]}]
    table = cb.sweep({"data": [own | {"truth": "expert"} for own in data], "options": PEAKS}, "out")
    assert table[["events", "ari", "rare_true"]].to_numpy().tolist() == [[900, 1, 300], [600, 1, 200]]


def test_a_rerun_does_only_what_is_missing_or_changed(tubes, ran):
    def run(**more):
        ran.clear()
        table = cb.sweep({"data": EACH, "options": PEAKS} | more, "out")
        assert list(pd.read_csv("out/results.csv", dtype=str)["cell"]) == list(table["cell"])
        return len(table), [own.data for own in ran]

    assert run() == (3, ["t1", "t2", "t10"])
    assert run() == (3, [])
    assert run(grid={"tol": [0.2, 0.1]}) == (6, ["t1", "t2", "t10"])
    pd.read_csv(tubes / "t2.csv")[1:].to_csv(tubes / "t2.csv", index=False)
    Path("out/cells", f"{ran[0].id}.json").write_text('{"outcome": {"sta')
    assert run(grid={"tol": [0.2, 0.1]}) == (6, ["t1", "t2", "t2"])
    assert run() == (3, [])


def test_a_failed_cell_is_recorded_and_can_be_retried(tubes, ran, monkeypatch, capsys):
    (tubes / "t0.fcs").write_text("not FCS")
    Path("spec.toml").write_text(
        '[options]\nmodel = "flowpeaks"\n[[data]]\nname = "=1+1"\nfiles = "tubes/t0.fcs"\n'
        '[[data]]\nfiles = "tubes/t1.csv"\n'
    )

    def command(*more):
        with pytest.raises(SystemExit) as stop:
            main(["sweep", "spec.toml", "--out", "out", *more])
        return stop.value.code, pd.read_csv("out/results.csv")

    with monkeypatch.context() as patch:
        patch.setattr(cb.Result, "labels", property(lambda _: 1 / 0))
        status, table = command()
    assert (status, list(table["data"]), list(table["status"])) == (1, ["'=1+1", "tubes/t1.csv"], ["failed"] * 2)
    assert "not an FCS file" in table["error"][0]
    assert table["error"][1] == "ZeroDivisionError: division by zero"
    assert list(command()[1]["status"]) == ["failed"] * 2
    assert command("--retry-failed", "--dry-run")[0] == 0
    assert "2 would run" in capsys.readouterr().out
    assert list(command("--retry-failed")[1]["status"]) == ["failed", "done"]
    assert len(ran) == 4


def test_a_file_that_changes_during_the_sweep_is_not_taken_for_the_old(tubes, ran, monkeypatch):
    def gate(*arguments, **options):
        shutil.copy(tubes / "t1.csv", tubes / "t2.csv")
        return cb.gate(*arguments, **options)

    monkeypatch.setattr(fitting, "gate", gate)
    assert list(cb.sweep({"data": EACH, "options": PEAKS}, "out")["status"]) == ["done", "failed", "done"]
    assert set(cb.sweep({"data": EACH, "options": PEAKS}, "out")["status"]) == {"done"}


def test_the_table_is_current_when_interrupted_and_a_second_sweep_is_kept_out(tubes, ran, monkeypatch):
    spec, run_here = {"data": EACH | {"files": "**/*.csv"}, "options": PEAKS}, local.run_locally

    def interrupted(shapes, count):
        yield next(run_here(shapes, count))
        with pytest.raises(cb.InputError, match="another run is using it"):
            cb.sweep(spec, "out")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(local, "run_locally", interrupted)
        with pytest.raises(KeyboardInterrupt):
            cb.sweep(spec, "out")
    assert list(pd.read_csv("out/results.csv")["data"]) == ["t1"]
    assert len(cb.sweep(spec, "out")) == len(ran) == 3


def test_a_folder_that_holds_something_else_is_left_alone(tubes, ran):
    (tubes / "sweep.json").write_text("[]")
    before = sorted(tubes.iterdir())
    for out in (tubes, tubes / "t1.csv"):
        with pytest.raises(cb.InputError, match="not an empty folder"):
            cb.sweep({"data": EACH, "options": PEAKS}, out)
    assert sorted(tubes.iterdir()) == before
    assert not ran


def test_cells_of_one_shape_run_together(tubes, ran, monkeypatch):
    monkeypatch.setattr(fitting, "_fit", lambda job: 1 / 0)
    data = [{"simulator": "paper_sample", "arguments": {"count": own}} for own in (300, 3000, 400)]
    cb.sweep({"data": data, "grid": {"concentration": [1, 2], "model": ["gaussian", "skew-t"]}}, "out")
    shapes = [(own.settings["model"], "3000" in own.data) for own in ran]
    assert (len(shapes), sum(own != shapes[at - 1] for at, own in enumerate(shapes))) == (12, 4)


def test_a_tube_without_events_or_without_labels_is_skipped(tubes, ran):
    table = pd.read_csv(tubes / "t1.csv")
    table[:0].to_csv(tubes / "empty.csv", index=False)
    table[:5].to_csv(tubes / "few.csv", index=False)
    table.assign(expert=0).to_csv(tubes / "ungated.csv", index=False)
    spec = {"data": EACH | {"each": False}, "options": PEAKS, "grid": {"samples": ["pooled", "separate"]}}
    found = cb.sweep(spec, "out")
    assert found[["status", "events", "ari"]].to_numpy().tolist() == [["done", 1205, 1], ["done", 1200, 1]]
    assert found["warnings"].str.contains("empty.csv: skipped.*ungated: no event has a true label").all()
    assert list(found["warnings"].str.contains("few.csv: 5 usable events")) == [False, True]


@pytest.mark.parametrize("fault", ["saving", "moving", "dying"])
def test_a_run_that_cannot_be_saved_leaves_its_cell_done(tubes, ran, monkeypatch, capsys, fault):
    def save(self, folder):
        if fault == "saving":
            raise OSError(28, "No space left on device")
        folder.mkdir()
        (folder / "run.json").touch()
        return folder

    Path("spec.toml").write_text('options.model = "flowpeaks"\ndata = { files = "tubes/t1.csv", truth = "expert" }')
    before = cb.sweep("spec.toml", "out")
    with monkeypatch.context() as patch:
        patch.setattr(cb.Result, "save", save)
        if fault == "moving":
            Path("out/runs").touch()
        if fault == "dying":
            patch.setattr(fitting, "gate", lambda *data, **options: 1 / 0)
        with pytest.raises(SystemExit) as stop:
            main(["sweep", "spec.toml", "--out", "out", "--save-runs"])
    assert stop.value.code == 1
    assert "could not be saved: 1" in capsys.readouterr().out
    after, kept = cb.sweep("spec.toml", "out"), ["status", "f", "populations_found", "run"]
    pd.testing.assert_frame_equal(after[kept], before[kept])
    assert after["error"][0].startswith("the run was not saved")
    assert len(ran) == 2


def test_the_precision_is_part_of_the_job(tubes, ran, monkeypatch):
    seen = []
    monkeypatch.setattr(fitting, "_fit", lambda job: seen.append(jnp.result_type(float).name) or 1 / 0)
    spec = {"data": "tubes/t1.csv"}
    single = cb.sweep(spec, "out")
    with jax.enable_x64():
        double = cb.sweep(spec, "out")
    fitting.run_cell(ran[-1].job)  # as a worker would, whose own setting is single
    assert seen == ["float32", "float64", "float64"]
    both = cb.sweep(spec | {"grid": {"precision": ["single", "double"]}}, "out")
    assert list(both["cell"]) == [single["cell"][0], double["cell"][0]]
    assert both["cell"].is_unique
    assert (len(ran), both["fit_seed"].nunique()) == (2, 1)


def test_a_panel_is_an_axis_and_the_best_nodes_do_not_depend_on_the_cut(tubes, ran):
    (tubes / "panel.csv").write_text("channel,marker\nCD3,CD3\nCD4,\n")
    grid = {"panel": [False, "tubes/panel.csv"], "populations": [1, 2]}
    table = cb.sweep({"data": EACH | {"each": False}, "options": PEAKS, "grid": grid}, "out")
    assert list(table["panel"].isna()) == [True, True, False, False]
    assert list(table["f"] == 1) == [False, True] * 2
    assert (table[["best_node_f", "best_node_macro_f1"]] == 1).all(axis=None)
    assert (table["subsets_found"] >= 2).all()


@pytest.mark.slow
def test_named_types_are_scored_by_their_names(tubes, ran):
    table = pd.read_csv(tubes / "t1.csv")
    table.assign(expert=table["expert"].map({1: "b", 2: "T"})).to_csv("named.csv", index=False)
    Path("right.csv").write_text("type,CD3\nT,+\nB,-\n")
    Path("swapped.csv").write_text("type,CD3\nT,-\nB,+\n")
    data = {"files": "named.csv", "truth": "expert", "exclude": ["coin"]}
    found = cb.sweep({"data": data, "grid": {"types": ["right.csv", "swapped.csv"]}}, "out")
    assert found[["f", "accuracy"]].to_numpy().tolist() == [[1, 1], [1, 0]]
    assert (found["stability"] > 0.9).all()
