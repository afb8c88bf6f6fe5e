"""`batch` and `batch_reference`, from a sheet to a saved run, its predictions and its comparison."""

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

CENTRES = np.array([[0.0, 0], [7, 0], [0, 7]])
DRIFT = {"a": [0, 0], "b": [3.5, 3], "c": [-3, 2]}
SIZES = {"control": [500, 300, 200], "treated": [500, 100, 400]}
FLOWPEAKS = {"model": "flowpeaks", "progress": False}


def write_tubes(folder, days):
    """The sheet of a control and two treated tubes on each day."""
    rows = []
    for day in days:
        for number, kind in enumerate(["control", "treated", "treated"]):
            rng, path = np.random.default_rng([ord(day), number]), folder / f"{day}{number}.csv"
            events = CENTRES.repeat(SIZES[kind], 0) + rng.normal(size=(1000, 2)) + DRIFT[day]
            pd.DataFrame(events, columns=["CD3", "CD19"]).to_csv(path, index=False)
            rows.append({"file": str(path), "day": day, "kind": kind})
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    return write_tubes(tmp_path_factory.mktemp("tubes"), "ab")


@pytest.fixture(scope="module")
def run(sheet, tmp_path_factory):
    result = cb.gate(sheet=sheet, batch="Day", batch_reference="kind=Control", **FLOWPEAKS)
    return cb.load(result.save(tmp_path_factory.mktemp("run"), report=False))


def assert_true_counts(result):
    counts = result.counts.pivot(index="sample", columns="population", values="events").to_numpy()
    expected = [[500, 200, 300], [500, 400, 100], [500, 400, 100]] * (len(counts) // 3)
    np.testing.assert_allclose(counts, expected, atol=8)


def test_shifts_from_the_controls_serve_the_other_tubes(run, sheet):
    assert_true_counts(run)
    assert run.info["batches"]["learned_from"] == ["a0", "b0"]
    assert len(cb.gate(sheet=sheet, **FLOWPEAKS).populations) > 3


def test_without_references_all_tubes_are_learned_from_and_shifts_adds_nothing(sheet):
    assert_true_counts(cb.gate(sheet=sheet, batch="day", shifts=True, **FLOWPEAKS))


def test_a_saved_run_is_shifted_again_but_its_medians_are_as_measured(run):
    joined = run.regroup([2, 3])
    assert len(joined.populations) == 2
    np.testing.assert_allclose(joined.populations.query("events < 3100")["CD3"].min(), 0, atol=0.3)
    for result in (run, joined):
        medians = result.medians.set_index("sample").query("abs(events - 500) < 9 and population == 1")
        np.testing.assert_allclose(medians.loc["b1", "CD3"] - medians.loc["a1", "CD3"], 3.5, atol=0.3)


def test_predict_keeps_a_known_batchs_shift_and_learns_a_new_ones(run, sheet, tmp_path):
    for again in (run.predict(sheet=sheet.iloc[[4]]), run.predict(sheet["file"][4])):
        np.testing.assert_array_equal(again.labels["b1"], run.labels["b1"])
    later = write_tubes(tmp_path, "c")
    assert_true_counts(run.predict(sheet=later))
    unlisted = run.predict(list(later["file"]))
    assert_true_counts(unlisted)
    assert any("learns a shift from its own events" in warning for warning in unlisted.warnings)
    with pytest.raises(cb.InputError, match="no tube to learn from has 'Control'"):
        run.predict(sheet=later.iloc[1:])


def test_compare_knows_the_runs_batches(run, sheet):
    assert any("--adjust day" in warning for warning in cb.compare(run, by="kind", draws=50).warnings)
    with pytest.raises(cb.InputError, match="arm coincides with day"):
        cb.compare(run, by="arm", sheet=sheet.assign(arm=list("xxxyyy")))


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"batch": "plate"}, "no column 'plate'.*day"),
        ({}, {"batch_reference": "kind=control"}, "needs --batch"),
        ({}, {"batch": "day", "batch_reference": "control"}, "a column and a value"),
        ({}, {"batch": "day", "batch_reference": "kind=rest"}, "no tube .* 'rest'.*control"),
        ({"kind": list("xyyyyy")}, {"batch": "day", "batch_reference": "kind=x"}, "the batch b has no tube"),
        ({"day": ["a", "", "a", "b", "b", "b"]}, {"batch": "day"}, "no day for a1"),
        ({"day": "a"}, {"batch": "day"}, "every tube has the same day"),
    ],
)
def test_what_cannot_be_learned_is_refused(sheet, changes, options, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.gate(sheet=sheet.assign(**changes), **options, **FLOWPEAKS)


def test_a_batch_of_few_events_is_refused(sheet):
    tubes = {"large": pd.read_csv(sheet["file"][0]), "small": pd.read_csv(sheet["file"][3])[::20]}
    with pytest.raises(cb.InputError, match="small: 50 events are too few"):
        cb.gate(tubes, sheet=pd.DataFrame({"sample": list(tubes), "day": [1, 2]}), batch="day", **FLOWPEAKS)
