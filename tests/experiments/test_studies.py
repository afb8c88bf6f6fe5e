import numpy as np
import pytest

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.experiments import demo, simulators
from cytobayes.experiments.studies import STUDIES
from cytobayes.gating.cli import main
from cytobayes.models import MultivariateSkewT


def test_the_simulators_density_is_the_skew_t():
    cluster = simulators.paper_clusters()[3]
    events = cluster.draw(np.random.default_rng(0), 20_000)
    law = MultivariateSkewT(cluster.dof, cluster.location, np.array(cluster.skew), cluster.noise * np.eye(2))
    np.testing.assert_allclose(cluster.log_density(events), law.log_prob(events), atol=1e-3)
    np.testing.assert_allclose(events.mean(0), law.mean, atol=0.03)


def test_the_papers_simulation_is_as_separate_as_the_paper_reports():
    data = simulators.paper_sample(0, 50_000)
    assert score_labels(data.labels, data.best_labels()).f == pytest.approx(0.998, abs=0.001)


def test_the_demos_files_need_their_compensation(tmp_path):
    path, labels = next(iter(demo.write_study(tmp_path / "fcs").items()))

    def spill(compensate):
        sample = cb.read(path, transform="none", compensate=compensate)
        return np.median(sample.events[labels == 2, sample.index("CD4")])

    assert spill(False) > 1000 > 100 > abs(spill(True))


def test_a_real_sample_is_gated_like_the_manual_gates(data_dir, monkeypatch):
    monkeypatch.setenv("CYTOBAYES_DATA", str(data_dir))
    assert next(STUDIES["gvhd"].rows(range(1)))["F"] > 0.9


def test_missing_public_data_is_explained(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CYTOBAYES_DATA", raising=False)
    with pytest.raises(SystemExit) as stop:
        main(["experiment", "gvhd"])
    assert stop.value.code == 2
    assert "set CYTOBAYES_DATA" in capsys.readouterr().err
