"""Several samples under the hierarchical model."""

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.experiments import simulators
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
DATA = simulators.four_samples(0)


@pytest.fixture(scope="module")
def files(write_table):
    paths = [write_table(f"s{index}.csv", own) for index, own in enumerate(DATA)]
    paths[1] = write_table("s1.csv", DATA[1]._replace(events=DATA[1].events[:, ::-1]), ("CD4", "CD3"))
    return paths


@pytest.fixture(scope="module")
def joint(gate, files):
    empty = files[0].with_name("empty.csv")
    empty.write_text("CD3,CD4,label\n")
    return gate([*files, empty], model="gaussian")


@pytest.mark.arviz
def test_populations_mean_the_same_in_every_sample(joint):
    assert list(joint.labels) == ["s0", "s1", "s2", "s3"]
    assert any("empty.csv" in warning for warning in joint.warnings)
    assert (
        score_labels(np.concatenate([own.labels for own in DATA]), np.concatenate(list(joint.labels.values()))).f > 0.99
    )
    rare = joint.counts.query("population == 4").set_index("sample")
    assert rare["events"][["s1", "s2"]].tolist() == [0, 5]
    assert rare["high"]["s1"] < 0.004 < rare["high"]["s2"] < 0.015
    assert joint.to_arviz().posterior["weights"].dims == ("chain", "draw", "sample", "component")


def test_predict_keeps_the_numbers_of_a_saved_study(joint, files, tmp_path, capsys):
    run = joint.save(tmp_path / "run")
    assert {path.stem for path in (run / "plots").iterdir()} >= {"scatter", "samples", "heatmap", "frequencies"}
    with pytest.raises(SystemExit) as stop:
        main(["predict", str(run), str(files[2]), "--out", str(tmp_path / "new")])
    assert stop.value.code == 0
    assert "explained by no population" in capsys.readouterr().out
    new = cb.load(tmp_path / "new")
    assert np.mean(new.labels["s2"] == joint.labels["s2"]) > 0.995
    np.testing.assert_allclose(
        new.counts[["low", "high"]], joint.counts.query("sample == 's2'")[["low", "high"]], atol=0.01
    )


def test_a_missing_channel_names_its_file_before_sampling(gate, files, write_table, monkeypatch):
    monkeypatch.setattr("cytobayes.gating.fitting.mixture.MixtureFitter.fit", None)
    with pytest.raises(cb.InputError, match=r"odd\.csv"):
        gate([files[0], write_table("odd.csv", DATA[0], ("CD3", "CD8"))], channels=["CD3", "CD4"])


@pytest.mark.slow
def test_too_low_a_truncation_is_reported_with_the_population_that_it_hides(gate):
    clusters = [simulators.Cluster([0.0], 1), simulators.Cluster([30.0], 1), simulators.Cluster([37.0], 0.1)]
    data = [
        simulators.with_counts(np.random.default_rng(seed), clusters, (3000 // 10**seed, 3000, 15)) for seed in (0, 2)
    ]
    events = [pd.DataFrame(own.events, columns=["frequency"]) for own in data]
    found = gate(events, model="gaussian", covariance="diagonal", components=2, weights_kernel="metropolis")
    assert any("truncation was reached" in warning for warning in found.warnings)
    assert any("far more common than the fit predicts" in warning for warning in found.warnings)
    assert found.anomalies.iloc[0, -1] == pytest.approx(37, abs=0.2)
    assert (found.events["sample1"]["anomaly"][data[0].labels == 3] == 1).mean() > 0.9
    assert found.plot().png().startswith(b"\x89PNG")
