"""Saved runs that are moved, damaged, edited, or cannot be written."""

import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main
from cytobayes.gating.storage import saved_run

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
FORMAT_1 = Path(__file__).parents[1] / "saved_runs" / "format_1" / "joint"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder with inputs in `data` and their run in `runs/first`."""
    folder = tmp_path_factory.mktemp("saved") / "project"
    (folder / "data").mkdir(parents=True)
    (folder / "runs" / "first").mkdir(parents=True)
    for seed in (0, 1):
        events = np.random.default_rng(seed).normal(np.repeat([[0, 0], [9, 0], [20, 20]], 100, 0))
        pd.DataFrame(events, columns=["CD3", "CD4"]).to_csv(folder / "data" / f"tube{seed}.csv", index=False)
    saved_run.write(cb.gate(folder / "data", model="flowpeaks", progress=False)._contents, folder / "runs" / "first")
    return folder


@pytest.fixture
def moved(project, tmp_path):
    yield project.rename(tmp_path / "elsewhere")
    (tmp_path / "elsewhere").rename(project)


def test_a_run_that_moved_with_its_inputs_is_regrouped(moved):
    new = cb.load(moved / "runs" / "first").regroup(2)
    assert new.populations["events"].tolist() == [400, 200]
    assert new.info["inputs"][0]["path"] == str(moved / "data" / "tube0.csv")


def test_a_copy_uses_its_own_inputs_unless_they_differ(project, tmp_path):
    copy = shutil.copytree(project, tmp_path / "copy")
    (copy / "data" / "tube1.csv").write_text("CD3,CD4\n1,2\n")
    paths = [entry["path"] for entry in cb.load(copy / "runs" / "first").info["inputs"]]
    assert paths == [str(copy / "data" / "tube0.csv"), str(project / "data" / "tube1.csv")]


def test_inputs_that_are_gone_can_be_pointed_at(moved, tmp_path):
    run = shutil.copytree(moved / "runs" / "first", tmp_path / "alone")
    with pytest.raises(cb.InputError, match=r"tube0\.csv: this input is gone.*--inputs"):
        cb.load(run).regroup(2)
    with pytest.raises(SystemExit) as stop:
        main(["regroup", str(run), "--populations", "2", "--inputs", str(moved), "--out", str(tmp_path / "new")])
    assert stop.value.code == 0
    assert len(cb.load(tmp_path / "new").populations) == 2


@pytest.mark.parametrize("name", ["populations", "counts", "subsets", "subset_counts", "tree"])
def test_a_table_that_is_cut_short_is_named(project, tmp_path, name):
    run = shutil.copytree(project / "runs" / "first", tmp_path / "run")
    whole = (run / f"{name}.csv").read_bytes()
    for end in (0, 5, len(whole) // 2, whole.rindex(b"\n", 0, -1) + 1, -2):
        (run / f"{name}.csv").write_bytes(whole[:end])
        with pytest.raises(cb.InputError, match=rf"\b{name}\.csv"):
            cb.load(run)


@pytest.mark.parametrize("name", ["populations", "counts"])
def test_a_table_of_format_1_that_is_cut_short_is_named(tmp_path, name):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    whole = (run / f"{name}.csv").read_bytes()
    for end in (whole.rindex(b"\n", 0, -1) + 1, -25, -4):
        (run / f"{name}.csv").write_bytes(whole[:end])
        with pytest.raises(cb.InputError, match=rf"\b{name}\.csv"):
            cb.load(run)


@pytest.mark.parametrize(("separator", "line_end"), [(",", "\r\n"), (";", "\r\n"), (",", "\n")])
def test_tables_that_a_spreadsheet_saved_again_are_no_damage(project, tmp_path, separator, line_end):
    def as_shown(cell):
        try:
            return f"{float(cell):.9g}".replace(".", "." if separator == "," else ",")
        except ValueError:
            return cell.upper() if cell in ("True", "False") else cell

    original, run = cb.load(project / "runs" / "first"), shutil.copytree(project / "runs" / "first", tmp_path / "run")
    for path in run.glob("*.csv"):
        rows, text = csv.reader(path.read_text().splitlines()), io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(map(as_shown, row) for row in rows)
        path.write_bytes(text.getvalue().rstrip().encode("utf-8-sig"))
    for name in ("populations", "counts", "subsets", "subset_counts", "tree"):
        pd.testing.assert_frame_equal(getattr(cb.load(run), name), getattr(original, name), check_dtype=False)


def test_a_full_disk_is_one_line_and_leaves_nothing(project, tmp_path):
    pytest.importorskip("resource")
    largest = (project / "runs" / "first" / "fit.nc").stat().st_size - 1000
    assert all(path.stat().st_size < largest for path in (project / "runs").rglob("*.csv"))
    program = (
        "import resource, signal, sys; from cytobayes.gating.cli.app import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({largest}, {largest})); main(sys.argv[1:])"
    )
    arguments = ["regroup", project / "runs" / "first", "--populations", "2", "--out", tmp_path / "new"]
    done = subprocess.run([sys.executable, "-B", "-c", program, *arguments], capture_output=True, text=True)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"error: {tmp_path / 'new'}: the results could not be written (File too large)")
    assert not list(tmp_path.iterdir())
