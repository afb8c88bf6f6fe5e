import numpy as np
import pytest

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.experiments import demo, simulators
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


def test_the_trials_effector_cells_rise_when_treatment_stops():
    visits = simulators.vaccine_trial(0)
    counts = np.array([(own.labels == 4).sum() for own in visits])
    assert len(counts) == 18
    assert counts[: simulators.INTERRUPTION].max() < counts[simulators.INTERRUPTION :].min() < 100


def test_the_single_colour_assay_has_the_papers_counts():
    data = simulators.single_colour_assay(0)
    assert data.events.shape == (752_940, 6)
    assert list(np.bincount(data.labels)[1:3]) == [68, 1282]
