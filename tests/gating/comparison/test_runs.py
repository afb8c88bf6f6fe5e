"""`compare` on runs: medians, expression, per cent positive, and the gating's uncertainty."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.gating.comparison import abundance
from cytobayes.gating.comparison.design import Question, make_design
from cytobayes.gating.comparison.expression import median_features
from cytobayes.gating.comparison.findings import estimate
from cytobayes.gating.comparison.pools import parted_by
from cytobayes.gating.comparison.positive import learn_thresholds

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

SHEET = pd.DataFrame({"arm": ["rest", "stim"] * 4, "donor": list("aabbccdd")}, index=[f"t{at}" for at in range(8)])
DESIGN = make_design(SHEET, Question("arm"), "sheet")


def tube(number):
    """Three populations. On stimulation, pS6 rises in the second, and a tenth of the first turn CD69 on."""
    rng, is_stimulated = np.random.default_rng(number), number % 2
    labels = np.repeat([0, 1, 2], [1000, 500, 250])
    events = np.array([[4, 1, 1, 1], [1, 4, 1, 1], [1, 1, 1, 1]])[labels] + rng.normal(0, 0.25, (len(labels), 4))
    events[labels == 1, 2] += is_stimulated
    events[: 100 * is_stimulated + 5, 3] += 3
    return pd.DataFrame(events, columns=["CD3", "CD19", "pS6", "CD69"])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """From FCS files, saved and opened again. The sheet lists the tubes in another order than the folder."""
    folder = tmp_path_factory.mktemp("tubes")
    for number, name in enumerate(SHEET.index):
        events = tube(number)
        write_fcs(folder / f"{name}.fcs", 100 * np.sinh(events.to_numpy()), list(events), list(events))
    sheet = SHEET.rename_axis("sample").iloc[::-1]
    result = cb.gate(folder, sheet=sheet, channels=["CD3", "CD19"], cofactor=100, model="flowpeaks", progress=False)
    return cb.load(result.save(tmp_path_factory.mktemp("run")))


def test_medians_cover_the_channels_that_were_not_clustered_on(run):
    assert list(run.medians) == ["sample", "population", "population_name", "events", "CD3", "CD19", "pS6", "CD69"]
    expected = tube(3).groupby(run.labels["t3"]).median()
    np.testing.assert_allclose(run.medians.query("sample == 't3'").iloc[:, 4:], expected, atol=1e-4)
    assert run.medians["events"].tolist() == run.counts["events"].tolist()


def test_regroup_and_predict_have_medians_of_their_own(run):
    events = tube(1)
    events.loc[::7, "pS6"] = np.nan
    alone = cb.gate(events, channels=["CD3", "CD19"], model="flowpeaks", progress=False).regroup([1, 2])
    np.testing.assert_allclose(alone.medians.iloc[:, 4:], events.groupby(alone.labels["sample"]).median(), atol=1e-4)
    again = run.predict(run.info["inputs"][1]["path"]).medians
    np.testing.assert_allclose(again.iloc[:, 3:], run.medians.query("sample == 't1'").iloc[:, 3:])


def test_expression_and_per_cent_positive(run, tmp_path):
    found = cb.compare(run, by="arm", reference="rest", pair="donor", positive="cd69,pS6>300")
    assert not found.abundance["significant"].any()
    medians = found.expression.set_index(["population", "channel"])
    assert medians.loc[(2, "pS6"), "difference"] == pytest.approx(1, abs=0.05)
    assert list(medians.query("significant and abs(difference) > 0.1").index) == [(2, "pS6")]
    positive = found.positive.set_index(["population", "channel"])
    assert list(positive.query("significant").index) == [(1, "CD69"), (2, "pS6")]
    assert positive.loc[(1, "CD69"), ["reference_mean", "mean"]].tolist() == pytest.approx([0.01, 0.11], abs=0.003)
    assert positive.loc[(1, "CD69"), "log2_fold_change"] == pytest.approx(np.log2(11), abs=0.4)

    counted = found.positive_counts.query("sample == 't1' and population == 2 and channel == 'pS6'").iloc[0]
    assert counted["positive"] == np.count_nonzero(100 * np.sinh(tube(1)["pS6"][run.labels["t1"] == 2]) > 300)
    found.save(tmp_path)
    assert pd.read_csv(tmp_path / "positive.csv")["significant"].tolist() == found.positive["significant"].tolist()
    assert {"thresholds.png", "expression.png"} <= {path.name for path in (tmp_path / "plots").iterdir()}


def test_the_reference_is_the_sheets_first_level_and_not_the_first_files(run):
    assert set(cb.compare(run, by="arm", draws=50).abundance["contrast"]) == {"rest vs stim"}


def test_of_takes_a_node_of_the_tree(run):
    found = cb.compare(run, by="arm", of=run.tree["name"][0], draws=50)
    np.testing.assert_allclose(found.abundance["mean"], np.array([4, 2, 1]) / 7, atol=0.01)
    assert found.subset_abundance["subset"].tolist() == run.subsets["subset"].tolist()
    assert found.subset_abundance["mean"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("positive", "cause"), [("CD96", "no channel 'CD96'.*CD69"), ("CD69>high", "as in CD25>1000"), ("CD3,CD3", "twice")]
)
def test_a_bad_marker_is_refused(run, positive, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.compare(run, by="arm", positive=positive)


def test_no_tube_sets_its_own_threshold_or_its_pairs():
    values = [np.linspace(0, 1, 1000) + 5 * (at < 2) for at in range(8)]
    thresholds = learn_thresholds(values, make_design(SHEET, Question("arm", pair="donor"), "sheet"))
    np.testing.assert_allclose(thresholds, [0.99, 0.99, *[5.97] * 6], atol=0.005)


def test_a_median_of_few_events_weighs_little():
    keys = {"sample": SHEET.index, "population": 1, "population_name": "T", "events": [1000] * 7 + [1]}
    medians = pd.DataFrame(keys | {"CD4": [0.01, 0.5, -0.02, 0.48, 0.0, 0.52, 0.02, -1.5]})
    features = median_features(medians, medians.assign(CD4=1.0), medians.iloc[:1, 1:3], DESIGN.tubes)
    table = estimate(np.random.default_rng(0), features, DESIGN, 200).table
    assert table["difference"][0] == pytest.approx(0.5, abs=0.05)


def widths(log_errors):
    """Of the intervals for four populations, if the first one's counts have these (chain, draw, tubes) errors."""
    counts = np.random.default_rng(0).poisson([[2000], [3000], [4000], [5000]], (4, 8)).astype(float)
    draws = np.tile(counts, (*log_errors.shape[:2], 1, 1))
    draws[:, :, 0] *= np.exp(log_errors)
    labels = pd.DataFrame({"population": range(4)})
    features = abundance.of_tube(abundance.Groups(labels, counts, draws), np.full(8, 1e6), DESIGN, is_composition=True)
    return estimate(np.random.default_rng(0), features, DESIGN, 300).table.eval("high - low")


def test_gating_error_counts_unless_all_tubes_share_it():
    rng = np.random.default_rng(0)
    exact, by_search = widths(np.zeros((1, 1, 8)))[0], rng.normal(0, 0.3, (20, 1, 1)) * np.ones((1, 5, 8))
    assert widths(by_search)[0] == pytest.approx(exact, rel=0.15)
    assert widths(rng.normal(0, 0.3, (2, 100, 8)))[0] > 3 * exact
    assert widths(by_search * DESIGN.position)[0] > 3 * exact


def test_a_run_of_the_first_format_is_compared():
    run = cb.load(Path(__file__).parents[1] / "saved_runs" / "format_1" / "joint")
    sheet = pd.DataFrame({"sample": list(run.labels), "arm": ["a", "b", "a", "b"]})
    found = cb.compare(run, by="arm", sheet=sheet)
    means = (
        run.counts.assign(arm=np.repeat(sheet["arm"].to_numpy(), 2)).groupby(["population", "arm"])["frequency"].mean()
    )
    np.testing.assert_allclose(found.abundance[["reference_mean", "mean"]].to_numpy().ravel(), means)
    assert (
        np.sign(found.abundance["log2_fold_change"]) == np.sign(found.abundance.eval("mean - reference_mean"))
    ).all()
    assert "gating's posterior" in found.methods
    assert found.expression.empty
    assert any("Expression is not tested" in warning for warning in found.warnings)


def test_subsets_are_shares_of_their_population_unless_of_says_otherwise():
    rng, is_stimulated = np.random.default_rng(0), DESIGN.position
    counts = rng.poisson(np.array([[900], [100], [1000], [1000]]) * (1 + np.outer([0, 3, 0, 0], is_stimulated)))
    subsets = abundance.Groups(pd.DataFrame({"subset": range(4)}), counts, counts[None, None])
    parent = np.array([1, 1, 2, 3])
    shares = estimate(rng, abundance.of_groups(subsets, parent[:, None] == parent, DESIGN), DESIGN, 200).table
    np.testing.assert_allclose(shares["log2_fold_change"], np.log2([1 / 1.3, 4 / 1.3, 1, 1]), atol=0.2)
    assert shares["p_value"].notna().tolist() == [True, True, False, False]
    ratios = estimate(rng, abundance.of_groups(subsets, np.tile(parent == 2, (4, 1)), DESIGN), DESIGN, 200).table
    np.testing.assert_allclose(ratios["log2_fold_change"], [0, 2, 0, 0], atol=0.2)


def test_cells_that_only_the_marker_parts_are_counted_together():
    def responding(number):
        events = tube(number)
        events.loc[500 : 540 + 200 * (number % 2), "CD69"] += 3
        return events[["CD3", "CD19", "CD69"]] - 1

    tubes = {name: responding(number) for number, name in enumerate(SHEET.index)}
    run = cb.gate(tubes, sheet=SHEET.rename_axis("sample"), model="flowpeaks", progress=False)
    assert len(run.populations) == 4
    found = cb.compare(run, by="arm", positive="CD69>1.5", draws=100)
    (row,) = found.positive.query("significant").to_dict("records")
    assert (row["reference_mean"], row["mean"]) == pytest.approx((0.046, 0.346), abs=0.002)
    assert any("Only CD69 parts" in warning for warning in found.warnings)


def test_populations_that_differ_in_more_than_the_marker_or_that_the_user_named_are_counted_apart():
    medians = pd.DataFrame({"CD3": [4.0, 4, 0], "CD25": [0, 3, 3]})
    assert parted_by("CD25", ["CD3+ CD25-", "CD3+ CD25+", "CD3- CD25+"], medians).tolist() == [0, 0, 2]
    assert parted_by("CD25", ["T cells", "Tregs", "CD3- CD25+"], medians).tolist() == [0, 1, 2]


def test_of_counts_its_populations_together_for_a_positive_share(run):
    counts = cb.compare(run, by="arm", of="1,3", positive="CD69>500", draws=50).positive_counts.query("sample == 't1'")
    assert counts[["population", "events", "positive"]].to_numpy().tolist() == [
        [1, 1250, 105],
        [2, 500, 0],
        [3, 250, 0],
    ]
