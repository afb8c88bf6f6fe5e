"""`cytobayes experiment`: what it writes and refuses, and every study at its quick size."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from cytobayes.experiments import simulators
from cytobayes.experiments.studies import catalogue
from cytobayes.experiments.studies.catalogue import STUDIES
from cytobayes.experiments.studies.study import PUBLIC
from cytobayes.gating.cli.app import main

# For each study, some rows of fits.csv, and what must hold in all of them even after short chains.
EXPECTED = {
    "types": ("seed == 0", "accuracy > 0.75"),
    "paper-simulation": ("seed >= 0", "F > 0.98"),
    "families": ("model == 'skew-t'", "F > 0.98"),
    "gvhd": ("strategy == 'separate'", "F > 0.8"),
    "gvhd-priors": ("prior == 'firm' and sample == 1", "`F of components` > 0.8 and components < 12"),
    "departures": ("setting == 'defaults'", "F > 0.8 and `ARI of two seeds` > 0.8"),
    "rare-cluster": ("seed == 0", "F > 0.99"),
    "sequential-convergence": ("prior == 'learned'", "0 < sweeps <= 100"),
    "sequential-small": ("prior == 'learned'", "`macro F1` > 0.9"),
    "dalia": ("strategy == 'sequential'", "`limited F` > 0.8"),
    "sequential-numbers": ("seed == 0", "`of 60 new together` >= 54 and `number is new`"),
    "sequential-replicates": ("prior == 'learned'", "F > 0.6"),
    "four-samples": ("method == 'joint'", "`of the five` == 5 and `F over all samples` > 0.95"),
    "replicates": ("pair == 'replicates'", "`total variation` < 0.15"),
    "coverage": ("seed == 0", "covered > 0.7"),
    "spike-in": ("method == 'joint' and spiked > 20", "abs(found - spiked) < 0.2 * spiked"),
    "truncation": ("truncation == 32 and spiked > 20", "abs(found - spiked) < 0.2 * spiked"),
    "hyperparameters": ("seed == 0", "abs(found - spiked) < 0.2 * spiked"),
    "spike-in-real": ("spiked > 20", "abs(found - spiked) < 0.2 * spiked"),
    "scaling": ("varied == 'markers'", "seconds > 0 and markers in (5, 6)"),
    "masking": ("method == 'best subtype'", "found > 130"),
    "three-codes": ("code == 'FLU'", "recall > 0.9 and precision > 0.9"),
    "single-colour": ("cells > 0", "recall > 0.9 and precision > 0.9"),
    "mass-barcodes": ("seed == 0", "`three bright, right code` > 0.8"),
    "barcode": ("seed == 0", "F > 0.97"),
    "concave": ("seed == 0", "F > 0.99"),
    "gvhd-flowpeaks": ("channels == 4", "F > 0.8"),
    "rituximab": ("seed == 0", "populations >= 2"),
    "accuracy": ("set == 'GvHD'", "F > 0.8"),
    "flowpeaks": ("set == 'GvHD'", "F > 0.8"),
    "wide-panels": ("set == 'Bone marrow'", "F > 0.5 and `best node, weighted` > F and `ARI of two seeds` > 0.7"),
    "stem-cells": ("seed == 0", "`F1, subset` >= `F1, population` > 0"),
    "responders": ("seed == 0", "F1 > 0.5 and `rank by variation` <= 5"),
    "halves": ("set == 'GvHD'", "`ARI of populations` > 0.7"),
    "flowsom-68983": ("seed == 0", "F > 0.9"),
    "edges": ("seed == 0", "F > 0.9"),
    "covariate-effect": ("method == 'logistic-sticks' and cluster > 2", "estimate * truth > 0 and high - low > 0.5"),
    "off-scale": ("method == 'censored-normal'", "abs(estimate - truth) < 0.1"),
    "drift": ("model == 'shifts'", "F > 0.95"),
    "compare-calibration": ("method == 'cytobayes'", "coverage >= 0.8 and power > 0"),
    "compare-swaps": ("assignment == 'true'", "`CD4_PeaReactive called` and `CD4_PeaReactive, log2` > 0.5"),
    "compare-overlap": ("counts == 'from the run'", "coverage > 0.8"),
    "compare-known": ("study == 'bcr_xl'", "significant and effect > 0"),
    "laboratories": ("model != 'default'", "`F within samples` > 0.5"),
    "drift-of-gates": ("drift > 0", "`share of offset and gain` > 0.6"),
    "batches": ("model == 'batch'", "`between subsets` < 0.35"),
}

# Most of a quick study's time is compilation, so CI takes those that the README quotes, and some that need little.
IN_CI = {"accuracy", "wide-panels", "types", "compare-calibration", "paper-simulation", "four-samples", "barcode"}


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["experiment", *map(str, arguments)])
    return stop.value.code


@pytest.fixture
def no_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CYTOBAYES_DATA", str(tmp_path / "data"))


@pytest.fixture
def concave_data(no_data, tmp_path):
    """Our own events, where the concave data belong."""
    data, folder = simulators.paper_sample(0), tmp_path / "data" / "labelled" / "flowpeaks_concave_simulated"
    folder.mkdir(parents=True)
    table = pd.DataFrame(data.events, columns=["x", "y"]).assign(label=data.labels)
    table.to_csv(folder / "concave.csv.gz", index=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.example if name in IN_CI else ()) for name in STUDIES]
)
def test_a_study_runs_at_its_quick_size(name, tmp_path, request, monkeypatch):
    if STUDIES[name].data == PUBLIC:
        monkeypatch.setenv("CYTOBAYES_DATA", str(request.getfixturevalue("data_dir")))
    assert run(name, "--quick", "--out", tmp_path) == 0
    chosen, holds = EXPECTED[name]
    fits = pd.read_csv(tmp_path / "fits.csv").query(chosen)
    assert len(fits.query(holds)) == len(fits) > 0, fits.to_string()
    assert "nan" not in (tmp_path / "table.csv").read_text("utf-8")
    assert np.ptp(imread(tmp_path / "figure.png")) > 0.5


@pytest.mark.slow
def test_a_real_sample_is_gated_like_the_manual_gates(data_dir, monkeypatch):
    from cytobayes.experiments.studies.study import Size, Trial

    monkeypatch.setenv("CYTOBAYES_DATA", str(data_dir))
    assert next(STUDIES["accuracy"].rows(Trial(Size(1))))["F"] > 0.9


@pytest.mark.usefixtures("concave_data")
def test_the_table_has_the_papers_values_and_no_earlier_one_is_replaced(tmp_path, capsys):
    assert run("concave", "--repeats", 2) == run("concave", "--quick") == 0
    table = pd.read_csv(tmp_path / "cytobayes-concave" / "table.csv", index_col="quantity", dtype=str)
    assert list(table.loc["Populations"]) == ["4 to 4", "2"]
    facts = json.loads((tmp_path / "cytobayes-concave" / "experiment.json").read_text("utf-8"))
    assert facts["size"] == "2 seeds; the full size is 10 seeds"
    assert len(pd.read_csv(tmp_path / "cytobayes-concave-2" / "fits.csv")) == 1
    assert run("concave", "--out", "cytobayes-concave") == 2
    assert "already exists" in capsys.readouterr().err


@pytest.mark.usefixtures("concave_data")
def test_all_leaves_out_the_studies_that_lack_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(catalogue, "STUDIES", {name: STUDIES[name] for name in ("rituximab", "concave")})
    assert run("all", "--quick", "--out", "studies") == 0
    assert [own.name for own in (tmp_path / "studies").iterdir()] == ["concave"]
    assert "rituximab is left out" in capsys.readouterr().err


@pytest.mark.usefixtures("no_data")
@pytest.mark.parametrize("name", [name for name, study in STUDIES.items() if study.data == PUBLIC])
def test_missing_public_data_are_explained(name, tmp_path, capsys):
    assert run(name) == 2
    shown = capsys.readouterr().err
    assert "on GitHub" in shown
    assert "set CYTOBAYES_DATA" in shown
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("no_data")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["spikein"], "spike-in"),
        (["masking", "--events", 1000], "fixes its events"),
        (["all", "--events", 1000], "one"),
    ],
)
def test_bad_usage_is_refused(arguments, cause, capsys):
    assert run(*arguments) == 2
    assert cause in capsys.readouterr().err
