"""`--types` from files to tables, and `regroup`'s corrections. One fit serves nearly all."""

import anndata
import flowio
import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
MARKERS = ["CD3", "CD4", "CCR7"]
CLOUDS = {"naive": (4, 4, 4), "memory": (4, 4, 0), "=killer": (4, 0, 4), "": (0, 0, 0), "new": (0, 0, 9)}
TABLE = (
    "type,parent,CD3,CD4,CCR7,CD99\nnaive,helper,,,+,\nmemory,helper,,,-,+\n"
    "=killer,T,+,-,,\nmono,,-,+,,\nhelper,T,+,+,,\n"
)
NAMES = ["naive", "memory", "=killer", "mono", "helper (other)"]
SIZES = {"a": (600, 300, 400, 200, 0), "b": (200, 600, 300, 100, 0)}


def tube(seed, sizes):
    """Its events, and the type of each. The killers are two clouds."""
    rng, cloud = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    events = rng.normal(np.array(list(CLOUDS.values()))[cloud], 0.35)
    events[(cloud == 2) & (rng.random(len(cloud)) < 0.3), 2] -= 4
    return pd.DataFrame(events, columns=MARKERS), np.array([*list(CLOUDS)[:-1], ""])[cloud]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("types")
    (folder / "types.csv").write_text(TABLE)
    for seed, (name, sizes) in enumerate(SIZES.items()):
        tube(seed, sizes)[0].to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def run(folder):
    files = [str(folder / f"{name}.csv") for name in SIZES]
    result = cb.gate(files, types=folder / "types.csv", progress=False)
    return cb.load(result.save(folder / "run", write_fcs=True, report=False)), result


@pytest.fixture(scope="module")
def peaks(folder):
    return cb.gate([folder / f"{name}.csv" for name in SIZES], model="flowpeaks", progress=False)


def row(table, sample="a", **values):
    return table[(table[list(values)] == pd.Series(values)).all(axis=1) & (table["sample"] == sample)].iloc[0]


def test_populations_are_the_types_and_then_the_unexpected(run):
    result = run[1]
    assert list(result.populations["name"][:5]) == NAMES
    assert list(result.populations["parent_type"]) == ["helper", "helper", "T", "", "helper", ""]
    assert list(result.populations["events"]) == [800, 900, 700, 0, 0, 300]
    for seed, (name, sizes) in enumerate(SIZES.items()):
        np.testing.assert_array_equal(result.events[name]["type"], tube(seed, sizes)[1])
    assert result.convergence.converged
    assert any("CD99 is ignored" in text for text in result.warnings)
    assert "T" in set(result.tree["name"])


def test_counts_have_intervals_of_all_events_and_of_the_parent(run):
    counts, parents = run[1].counts, run[1].parent_counts
    assert counts.groupby("sample")["events"].sum().to_dict() == {"a": 1500, "b": 1200}
    naive, absent = row(counts, population_name="naive"), row(counts, population_name="mono")
    assert naive["of_parent_type"] == pytest.approx(2 / 3)
    error = 1.96 * np.sqrt(2 / 9 / 900)
    assert [naive["of_parent_type_low"], naive["of_parent_type_high"]] == pytest.approx(
        [2 / 3 - error, 2 / 3 + error], abs=0.01
    )
    assert (absent["events"], absent["low"]) == (0, 0)
    assert 1 / 1500 < absent["high"] < 5 / 1500
    assert np.isnan(absent["of_parent_type"])
    helper = row(parents, parent_type="helper")
    assert (helper["events"], helper["of_parent_type"]) == (900, pytest.approx(9 / 13))
    assert helper["low"] < 0.6 < helper["high"] < 0.64
    assert row(parents, "b", parent_type="T")["events"] == 1100


def test_a_saved_run_and_its_fcs_copies_keep_the_names(run, folder):
    loaded, result = run
    for name in ("populations", "counts", "parent_counts", "tree"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=False)
    pd.testing.assert_frame_equal(loaded.events["a"], result.events["a"], check_dtype=False)
    assert "'=killer" in (folder / "run/events/a.csv").read_text()
    assert flowio.FlowData(folder / "run/fcs/a.fcs").text["cytobayes_population_2"] == "memory"
    titles = [axes.get_title() for axes in loaded.plot("types").axes]
    assert titles[:3] == ["CCR7", "CD3", "CD4"]


def test_predict_names_new_events_in_an_anndata(run):
    (first, truth), (second, _) = tube(5, (100, 300, 300, 100, 0)), tube(6, SIZES["a"])
    adata = anndata.AnnData(first.set_axis(first.index.astype(str)) + 0.2)
    predicted = run[0].predict({"c": adata, "d": second}, key_added="cells")
    assert list(predicted.populations["name"]) == list(run[0].populations["name"])
    assert np.mean(adata.obs["cells_type"].astype(object).fillna("") == truth) > 0.99
    assert row(predicted.counts, "c", population=1)["of_parent_type"] == pytest.approx(0.25, abs=0.01)


def test_a_prior_keeps_the_types_and_the_numbers_of_unnamed_populations(run):
    tubes = {"c": tube(7, (500, 0, 300, 100, 400))[0], "d": tube(8, (500, 0, 300, 50, 0))[0]}
    later = cb.gate(tubes, prior=run[0], progress=False)
    assert list(later.populations["name"][:6]) == list(run[0].populations["name"])
    assert list(later.populations["events"]) == [1000, 0, 600, 0, 0, 150, 400]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "flowpeaks"}, "regroup --types"),
        ({"plain": True}, "--plain does not go with --types"),
        ({"types": "pbcm"}, "no such file.*pbmc"),
        ({"types": None, "model": "types"}, "needs a table"),
    ],
)
def test_options_that_do_not_go_with_types(folder, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.gate(folder / "a.csv", **{"types": folder / "types.csv"} | options)


def test_split_parts_a_population_at_its_next_node(run):
    before = run[0]
    after = before.regroup(split="=killer")
    assert list(after.populations["name"][:2]) == NAMES[:2]
    assert after.populations["events"].iloc[[2, 6]].sum() == 700
    assert after.populations["CCR7"].iloc[[2, 6]].round().tolist() == [4, 0]
    assert after.events["a"][["subset", "type"]].equals(before.events["a"][["subset", "type"]])
    assert after.info["corrections"] == [{"split": "=killer"}]
    with pytest.raises(cb.InputError, match="single subset"):
        after.regroup(split="mono")


def test_drop_gives_frequencies_among_the_rest_also_after_a_join_and_in_predict(run, tmp_path):
    dropped = cb.load(run[0].regroup(drop=6).save(tmp_path / "dropped", report=False))
    assert list(dropped.populations["name"]) == NAMES
    assert dropped.populations["frequency"].sum() == pytest.approx(1)
    assert (dropped.labels["a"] == 0).sum() == 200
    assert dropped._contents.totals == {"a": 1300, "b": 1100}
    np.testing.assert_array_equal(dropped.probabilities("a")[1].isna(), dropped.labels["a"] == 0)
    joined = dropped.regroup(["naive", "memory"])
    assert (joined.labels["a"] == 0).sum() == 200
    assert "mono" in set(joined.populations["name"])
    predicted = dropped.predict({name: tube(seed, sizes)[0] for seed, (name, sizes) in enumerate(SIZES.items())})
    for result in (dropped, joined, predicted):
        killer = row(result.counts, population_name="=killer")
        assert killer["frequency"] == pytest.approx(4 / 13, abs=0.002)
        assert 0.27 < killer["low"] < 4 / 13 < killer["high"] < 0.345
    with pytest.raises(cb.InputError, match="regrouped"):
        cb.gate(tube(0, SIZES["a"])[0], prior=dropped)
    with pytest.raises(cb.InputError, match="would leave no events"):
        dropped.regroup(drop=[1, 2, 3])


def test_regroup_names_a_finished_run_by_a_table(peaks, folder):
    named = peaks.regroup(types=folder / "types.csv")
    assert list(named.populations["name"][:3]) == NAMES[:3]
    assert list(named.populations["events"]) == [800, 900, 700, 300]
    assert named.events["b"]["subset"].equals(peaks.events["b"]["subset"])
    assert any("No subset is mostly mono" in text for text in named.warnings)
    assert row(named.parent_counts, parent_type="T")["events"] == 1300
    events, truth = tube(9, SIZES["a"])
    assert np.mean(named.predict({"c": events}).events["c"]["type"] == truth) > 0.99
    with pytest.raises(cb.InputError, match="give one of these"):
        peaks.regroup(2, drop=1)


def test_corrections_from_the_command_line(peaks, folder, tmp_path):
    saved = peaks.regroup(types=folder / "types.csv").save(tmp_path / "named", report=False)
    with pytest.raises(SystemExit, match="0"):
        main(["regroup", str(saved), "--drop", "4", "--drop", "naive", "--out", str(tmp_path / "rest")])
    counts = pd.read_csv(tmp_path / "rest/counts.csv")
    assert counts["frequency"].tolist() == pytest.approx([3 / 7, 4 / 7, 2 / 3, 1 / 3])
    assert "“naive” was then left out" in (tmp_path / "rest/report.html").read_text("utf-8")
    assert (tmp_path / "rest/plots/types.png").exists()
