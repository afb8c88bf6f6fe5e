import numpy as np
import pytest

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.experiments import simulators

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")


def alignment(samples, result):
    """Scored over all samples at once, so that a population that is split by sample counts as split."""
    return score_labels(np.concatenate([own.labels for own in samples]), np.concatenate([*result.labels.values()]))


@pytest.fixture(scope="module")
def study():
    return simulators.drifting_study(0, samples=6)


@pytest.fixture(scope="module")
def shifted(gate, study):
    return gate([own.events for own in study[:4]], shifts=True)


@pytest.mark.slow
def test_shifts_align_what_the_plain_model_splits_by_sample(gate, study, shifted):
    plain = gate([own.events for own in study[:4]], draws=20)
    assert len(plain.populations) > 10
    assert alignment(study[:4], plain).f < 0.8
    assert len(shifted.populations) == 5
    assert alignment(study[:4], shifted).macro_f1 > 0.99


@pytest.mark.slow
@pytest.mark.arviz
def test_a_saved_run_gives_new_samples_their_own_shifts(study, shifted, tmp_path):
    run = cb.load(shifted.save(tmp_path / "run"))
    assert run.to_arviz().posterior["shifts"].dims == ("chain", "draw", "component", "sample", "channel")
    assert "shift" in (tmp_path / "run" / "report.html").read_text("utf-8")
    far = np.vstack([study[5].events, np.full((1, 4), 1e3)])
    new = run.predict([study[4].events, far])
    assert new.labels["sample2"][-1] == 0
    labels = np.concatenate([*shifted.labels.values(), *new.labels.values()])[:-1]
    assert score_labels(np.concatenate([own.labels for own in study]), labels).macro_f1 > 0.99
    assert "In no population" in (new.save(tmp_path / "new") / "report.html").read_text("utf-8")
    assert len(shifted.regroup(3).populations) == 3


@pytest.mark.slow
def test_distant_populations_that_never_meet_are_not_joined(gate):
    rng, axes = np.random.default_rng(0), np.eye(4)
    clusters = [simulators.Cluster(center, 1.0) for center in (0 * axes[0], 30 * axes[0], 30 * axes[1])]
    samples = [simulators.with_counts(rng, clusters, own) for own in [(2000, 1000, 0), (2000, 0, 1000)] * 2]
    assert alignment(samples, gate([own.events for own in samples], shifts=True, draws=20)).macro_f1 > 0.99


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (1, {"shifts": True}, "joint fit of several"),
        (2, {"shifts": True, "samples": "pooled"}, "joint fit of several"),
        (65, {"shifts": True}, "at most 64"),
        (2, {"shifts": True, "model": "flowpeaks"}, "--shifts has no effect"),
        (2, {"priors": {"shift_variance": 2}}, "without --shifts"),
    ],
)
def test_shifts_are_refused_where_they_mean_nothing(samples, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.gate(list(np.random.default_rng(0).normal(size=(samples, 30, 2))), **options)
