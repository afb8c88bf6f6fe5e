"""What a spec means, and what is refused before anything runs."""

import re
from pathlib import Path

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.experiments.sweeps.hyperparameters import hyperparameter_spec

ROOT = Path(__file__).parents[3]
SIMULATED = {"simulator": "paper_sample", "arguments": {"count": 200}}


def listed(**spec):
    return cb.sweep({"data": SIMULATED} | spec, dry_run=True)


def test_the_grid_is_the_product_of_data_options_priors_and_seeds(tubes):
    grid = {"model": ["gaussian", "skew-t"], "sampler": ["blocked", "slice"], "priors": {"scale": [1, [1, 2]]}}
    data = [SIMULATED, {"files": "tubes/t1.csv", "channels": ["CD3", "CD4"]}]
    table = listed(data=data, grid=grid, seeds=[3, 7], options={"chains": 3})
    assert len(table) == len(table.drop_duplicates(["data", "model", "sampler", "scale", "seed"])) == 32
    assert table["cell"].is_unique
    assert table["fit_seed"].is_unique
    assert (set(table["chains"]), set(table["seed"]), set(table["status"])) == ({3}, {3, 7}, {"pending"})


def test_a_model_takes_only_the_options_that_it_has():
    grid = {"model": ["flowpeaks", "gaussian"], "draws": [10, 20, 30], "tol": [0.1, 0.2]}
    table = listed(grid=grid, options={"concentration": 2})
    peaks, gaussian = (table[table["model"] == own] for own in grid["model"])
    assert (list(peaks["tol"]), list(gaussian["draws"])) == ([0.1, 0.2], [10, 20, 30])
    assert peaks[["draws", "concentration"]].isna().all(axis=None)


def test_several_grids_add_up_and_priors_come_as_sets(tubes):
    Path("tight.toml").write_text("dof_shape = 2\ndof_rate = 0.5")
    table = listed(grid=[{"priors": ["tight.toml", cb.Priors(concentration=4)]}, {"chains": np.arange(3, 5)}])
    rows = table[["dof_shape", "concentration", "chains"]].fillna(0).to_numpy().tolist()
    assert rows == [[2, 0, 2], [0, 4, 2], [0, 0, 3], [0, 0, 4]]


def test_a_cell_is_the_same_in_any_order_spelling_or_folder(tubes, tmp_path):
    def cells(files, grid, **more):
        table = listed(data={"files": files}, grid=grid, **more)
        return set(zip(table["cell"], table["fit_seed"], strict=True))

    first = cells("tubes", {"model": ["gaussian", "skew-t"], "concentration": [1, 2]})
    moved = tubes.rename(tmp_path / "elsewhere")
    grid = {"priors": {"concentration": [2.0, 1.0]}, "chains": [4, 2], "model": ["skew-t", "gaussian"]}
    second = cells(moved / "*.csv", grid, seeds=[1, 0], options={"samples": "joint"})
    assert (len(first), len(second)) == (4, 16)
    assert first < second


def test_editing_a_variant_or_its_neighbour_makes_a_new_cell_with_the_same_seed(tubes):
    Path("mine.py").write_text(
        "from cytobayes.inference import Family\nimport sweep_neighbour\nclass Mine(Family):\n"
        "    name = 'mine'\n    width = sweep_neighbour.WIDTH\n"
    )
    Path("sweep_neighbour.py").write_text("WIDTH = 1")
    tables = []
    for edited in ("unrelated.py", "unrelated.py", "mine.py", "sweep_neighbour.py"):
        with open(edited, "a") as file:
            file.write("\nWIDTH = 20\n")
        tables.append(listed(grid={"model": ["mine.py:Mine"]}))
    assert [len({own["cell"][0] for own in tables[:end]}) for end in (2, 3, 4)] == [1, 2, 3]
    assert len({own["fit_seed"][0] for own in tables}) == 1
    assert __import__("sweep_neighbour").WIDTH == 20


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"gird": {}}, "did you mean grid"),
        ({"model": "gaussian"}, r"under \[options\]"),
        ({"grid": {"modle": ["gaussian"]}}, "did you mean model"),
        ({"grid": {"model": ["gaussian", "skewt"]}}, "did you mean skew-t"),
        ({"grid": {"priors": {"concentraton_rate": [1]}}}, "did you mean concentration_rate"),
        ({"grid": {"concentration": [1, -1]}}, "give a positive number"),
        ({"grid": {"scale": [[1, 2, 3]]}}, "one for each channel"),
        ({"grid": {"chains": [2, 0]}}, "chains is 0"),
        ({"grid": {"chains": []}}, "no value for chains"),
        ({"grid": {"seed": [1, 2]}}, "put seeds at the top"),
        ({"grid": {"scale": [1], "priors": {"scale": [2]}}}, "sets scale twice"),
        ({"grid": {"model": ["absent.py:Mine"]}}, "absent.py cannot be read"),
        ({"grid": {"model": [object()]}}, "FILE.py:NAME"),
        ({"grid": {"draws": range(1, 1000), "warmup": range(1000)}}, "999,000 cells are more than the limit"),
        ({"options": {"chains": [2, 4]}}, r"list them under \[grid\]"),
        ({"options": {"resume": True}}, "not to a sweep"),
        ({"options": {"shifts": "false"}}, "true or false"),
        ({"options": {"transform": "logical"}}, "logicle"),
        ({"options": {"model": "flowpeaks", "draws": 5}}, "draws has no effect"),
        ({"grid": {"clean_steps": [["time"], ["doublets", "dust"]]}}, "dust"),
        ({"grid": {"within": ["Live"]}}, "--within needs --gates"),
        ({"grid": {"precision": ["half"]}}, "choose from single, double"),
        ({"seeds": 10**12}, "limit of 10,000"),
        ({"seeds": [0, -1]}, "whole number"),
        ({"data": []}, "no data"),
        ({"data": [SIMULATED, SIMULATED]}, "a name of its own"),
        ({"data": {"simulator": "spikein"}}, "did you mean spike_in"),
        ({"data": {"simulator": "paper_sample", "arguments": {"cont": 9}}}, "did you mean count"),
        ({"data": {"simulator": "paper_sample", "arguments": {"count": -1}}}, "check its options and arguments"),
        ({"data": {"file": "tubes"}}, "did you mean files"),
        ({"data": "tubes/*.fcs"}, "no file matches"),
        ({"data": {"files": "tubes", "truth": "exprt"}}, "nearest names are expert"),
        ({"data": {"files": "tubes", "channels": ["CD3", "CD44"]}}, "nearest names are CD4"),
        ({"data": {"files": "tubes", "truth": "expert", "channels": ["CD3", "EXPERT"]}}, "cannot be clustered on"),
        ({"data": {"files": "tubes", "chains": 2}, "grid": {"chains": [3]}}, "keep one"),
    ],
)
def test_a_bad_spec_is_refused_before_anything_is_written(tubes, ran, spec, message):
    with pytest.raises(cb.InputError, match=message):
        cb.sweep({"data": SIMULATED} | spec, "out")
    assert not ran
    assert not Path("out").exists()


def test_a_spec_file_may_come_from_windows_and_its_errors_name_it(tubes, monkeypatch):
    spec = tubes.parent / "spec.toml"
    monkeypatch.chdir(tubes)
    for encoding in ("utf-8-sig", "utf-16"):
        spec.write_bytes('[[data]]\r\nfiles = "tubes/*"\r\neach = true\r\n'.encode(encoding))
        assert list(cb.sweep(spec, dry_run=True)["data"]) == ["t1", "t2", "t10"]
    spec.write_text("[grid]\nmodel = [gaussian]")
    with pytest.raises(cb.InputError, match=r"spec\.toml: it is not valid TOML.*line 2"):
        cb.sweep(spec, dry_run=True)


def test_the_example_is_the_study_of_81_settings():
    table = cb.sweep(ROOT / "examples" / "hyperparameters.toml", dry_run=True)
    assert list(table["cell"]) == list(cb.sweep(hyperparameter_spec(), dry_run=True)["cell"])
    varied = table.filter(regex="concentration")
    assert varied.drop_duplicates().shape == (81, 4)
    assert set(varied.to_numpy().ravel()) == {0.3, 1, 3}


def test_every_spec_of_the_manual_is_valid(tubes):
    Path("student_t.py").write_text((ROOT / "examples" / "student_t.py").read_text("utf-8"), "utf-8")
    specs = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "performance.md").read_text("utf-8"), re.DOTALL)
    assert len(specs) > 1
    for text in specs:
        Path("spec.toml").write_text(text)
        assert len(cb.sweep("spec.toml", dry_run=True)) > 1


def test_tables_of_types_are_an_axis_and_part_of_a_cells_identity(tubes, monkeypatch):
    Path("spec.toml").write_text('data = "tubes"\ngrid.types = [false, "t-cells", "tubes/types.csv"]')
    monkeypatch.chdir(tubes)
    tables = []
    for sign in "+-":
        Path("types.csv").write_text(f"type,CD3,CD4\nT,+,{sign}\nB,-,\n")
        tables.append(cb.sweep("../spec.toml", dry_run=True))
    assert list(tables[0]["model"]) == ["skew-t", "types", "types"]
    assert list(tables[0]["cell"] == tables[1]["cell"]) == [True, True, False]


def test_batches_covariates_and_cleaning_are_axes(tubes):
    Path("sheet.csv").write_text("file,day,dose\ntubes/t1.csv,a,x\ntubes/t2.csv,a,y\ntubes/t10.csv,b,y\n")
    grids = [
        {"batch": [False, "day"], "clean": [False, True]},
        {"weights": "logistic-sticks", "covariates": [["day"], ["day", "dose"]]},
    ]
    assert listed(data={"sheet": "sheet.csv"}, grid=grids)["cell"].nunique() == 6
