"""A fit to a sample of each tube still counts every event, and its intervals are those of all of them."""

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main
from cytobayes.gating.fitting import sampled_rows
from cytobayes.gating.options.settings import Settings
from cytobayes.gating.run.study_events import Tubes

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
CENTRES = np.array([[0, 0], [5, 0], [0, 8], [12, 12]])
RARE = 40  # events, all in the first tube


def study(tubes, size):
    """Each tube's events, their true populations, and the shares that they were drawn with."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([30, 15, 5], tubes)
    labels = [rng.choice(3, size, p=of_tube) for of_tube in shares]
    labels[0][:RARE] = 3
    return [rng.normal(CENTRES[of_tube]) for of_tube in labels], labels, shares


def test_each_tube_gives_equally_many_and_a_small_one_gives_all(monkeypatch):
    tubes = Tubes([], [], np.zeros((5300, 2)), np.repeat([0, 1, 2], [3000, 300, 2000]))
    monkeypatch.setattr(sampled_rows, "summary_size", lambda _: 2300)

    def taken(has_searches=True, **options):
        rows = sampled_rows.sampled_rows(tubes, Settings(**options), has_searches)
        return rows if rows is None else np.bincount(tubes.sample[np.unique(rows)]).tolist()

    assert taken() == taken(max_events=1500) == [1000, 300, 1000]
    assert taken(False, max_events=500) == [500, 300, 500]
    assert taken(False) is taken(summary=False) is taken(plain=True) is taken(False, max_events=3000) is None


def test_intervals_are_those_of_all_events_and_a_rare_population_survives():
    events, labels, shares = study(12, 20_000)
    result = cb.gate(events, model="gaussian", max_events=500, progress=False)
    assert (result.info["fits"][0]["fitted_events"], result.info["fits"][0]["events"]) == (6000, 240_000)
    assert any("6,000 of the 240,000" in warning for warning in result.warnings)
    found = np.concatenate(list(result.labels.values()))
    assert np.mean(found == np.concatenate(labels) + 1) > 0.99
    assert np.count_nonzero(found[:RARE] == 4) >= 0.9 * RARE >= 0.8 * np.count_nonzero(found == 4)
    low, high = (result.counts.query("population < 4")[end].to_numpy().reshape(12, 3) for end in ("low", "high"))
    assert np.mean((low <= shares) & (shares <= high)) >= 0.85
    # The intervals of 500 events would be more than six times as wide as those of 20,000.
    assert np.median((high - low) / (3.92 * np.sqrt(shares * (1 - shares) / 20_000))) < 2


def test_the_tables_are_saved_before_the_report_and_resuming_adds_it(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "tube.csv", study(1, 1000)[0][0], delimiter=",", header="CD3,CD4", comments="")
    out = tmp_path / "run"
    command = ["gate", f"{tmp_path}/tube.csv", f"--out={out}", "--model=gaussian", "--max-events=500", "--resume"]

    def cut_off(contents, events, stage):
        assert len(cb.load(out).labels["tube"]) == 1000
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("cytobayes.gating.report.page.write", cut_off)
    with pytest.raises(SystemExit) as stop:
        main(command)
    assert stop.value.code == 1
    assert (out / "counts.csv").exists()
    monkeypatch.setattr("cytobayes.gating.report.page.write", lambda *given: (given[2] / "report.html").touch())
    with pytest.raises(SystemExit) as stop:
        main(command)
    assert stop.value.code == 0
    assert (out / "report.html").exists()
    assert not list(out.glob(".partial*"))
