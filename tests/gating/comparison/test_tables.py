"""`compare` on tables of counts."""

import json

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

SHARES = np.array([40, 25, 15, 10, 6, 3, 1.0])
TREATED = np.repeat([0, 1], 6)


def study(log2_changes, spread=0.1, **columns):
    """Twelve tubes, whose (tubes, populations) numbers of cells differ from the usual by these log2 factors."""
    rng = np.random.default_rng(0)
    cells = SHARES * 2.0**log2_changes * rng.gamma(spread**-2, size=(12, 7))
    counts = pd.DataFrame(rng.multinomial(20_000, cells / cells.sum(1, keepdims=True)), columns=list("ABCDEFG"))
    return counts.assign(
        **{"sample": [f"t{at}" for at in range(12)], "arm": np.where(TREATED, "drug", "control")} | columns
    )


def change(population, by):
    return np.outer(by, np.array(list("ABCDEFG")) == population)


def called(comparison):
    return "".join(comparison.abundance.query("significant")["population_name"])


def effects(comparison):
    return comparison.abundance["log2_fold_change"].to_numpy()


def test_one_populations_rise_is_not_the_others_fall():
    table = study(change("A", 2 * TREATED))
    found = cb.compare(table, by="arm")
    assert called(found) == "A"
    np.testing.assert_allclose(effects(found), [2, 0, 0, 0, 0, 0, 0], atol=0.25)
    assert found.convergence.converged
    pd.testing.assert_frame_equal(found.abundance, cb.compare(table, by="arm").abundance)

    shares = cb.compare(table, by="arm", of="all")
    assert called(shares) == "ABCDEFG"
    np.testing.assert_allclose(effects(shares), np.log2([4, 1, 1, 1, 1, 1, 1]) - np.log2(2.2), atol=0.25)


def test_of_names_the_denominator():
    table = study(change("C", TREATED))
    np.testing.assert_allclose(effects(cb.compare(table, by="arm", of="c")), [-1, -1, 0, -1, -1, -1, -1], atol=0.25)
    expected = np.array([0, 0, 1, 0, 0, 0, 0]) - np.log2(40 / 25)
    np.testing.assert_allclose(effects(cb.compare(table, by="arm", of="3,D")), expected, atol=0.25)
    with pytest.raises(cb.InputError, match="no population 'Z'"):
        cb.compare(table, by="arm", of="Z")


def test_pairs_show_what_the_spread_between_donors_hides():
    donors = np.tile(np.random.default_rng(1).normal(size=(6, 7)), (2, 1))
    table = study(donors + change("D", 0.6 * TREATED), donor=np.arange(12) % 6)
    assert called(cb.compare(table, by="arm", pair="donor")) == "D"
    assert called(cb.compare(table, by="arm")) == ""


def test_repeated_tubes_of_one_donor_do_not_count_as_donors():
    donors = np.repeat(np.random.default_rng(1).normal(0, 0.7, (4, 7)), 3, axis=0)
    table = study(donors, donor=np.arange(12) // 3)
    paired, unpaired = (cb.compare(table, by="arm", pair=pair).abundance.eval("high - low") for pair in ("donor", None))
    assert np.median(paired / unpaired) > 1.5


def test_one_wild_tube_neither_makes_nor_hides_an_effect():
    is_last = np.arange(12) == 11
    found = cb.compare(study(change("E", 5 * is_last) + change("F", TREATED - 5 * is_last)), by="arm")
    assert called(found) == "F"
    np.testing.assert_allclose(effects(found)[4:6], [0, 1], atol=0.3)


def test_a_batch_is_allowed_for_and_each_level_gets_its_own_effect():
    second = np.array([0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1])
    table = study(change("B", 3 * second) + change("E", 2 * TREATED * second), batch=second)
    assert abs(effects(cb.compare(table, by="arm", adjust="batch"))[1]) < 0.25
    apart = cb.compare(table, by="arm", each="batch").abundance.query("significant")
    assert apart[["population_name", "contrast"]].to_numpy().tolist() == [["E", "drug vs control in batch 1"]]


def test_a_covariates_effect_is_for_one_unit():
    age = np.linspace(20, 75, 12)
    found = cb.compare(study(change("F", 0.03 * age), years=age), by="years")
    assert called(found) == "F"
    assert effects(found)[5] == pytest.approx(0.03, abs=0.005)


def test_absent_populations():
    found = cb.compare(study(change("G", 30 * (TREATED - 1))).assign(H=0), by="arm").abundance
    assert found["significant"].tolist() == [False] * 6 + [True, False]
    assert found["low"][6] > 4
    assert found.loc[7, ["log2_fold_change", "note"]].tolist() == [0, "no events"]


def test_two_populations_are_plain_shares():
    with pytest.warns(cb.CytobayesWarning, match="plain shares"):
        found = cb.compare(study(change("A", TREATED))[["sample", "arm", "A", "B"]], by="arm")
    np.testing.assert_allclose(effects(found), np.log2([2, 1]) - np.log2(105 / 65), atol=0.15)


@pytest.mark.arviz
def test_the_draws_are_in_arviz():
    found = cb.compare(study(change("A", TREATED)), by="arm", draws=100)
    draws = found.to_arviz().posterior["abundance"]
    assert dict(draws.sizes) == {"chain": 4, "draw": 100, "population": 7, "contrast": 1}
    np.testing.assert_allclose(draws.median(("chain", "draw"))[:, 0], effects(found), atol=1e-6)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["compare", *map(str, arguments)])
    return stop.value.code


def test_the_command_writes_tables_plots_and_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = study(change("A", 2 * TREATED)).rename(columns={"A": "=<script>$x_$"})
    table.loc[0, table.columns[:7]] = 0
    table.drop(columns="arm").to_csv("counts.csv", index=False)
    rows = [f"{tube}.fcs;{arm}" for tube, arm in zip(table["sample"], table["arm"], strict=True)]
    (tmp_path / "sheet.csv").write_text("\n".join(["file;Arm", *reversed(rows), "lost.fcs;drug"]))
    arguments = "counts.csv", "--sheet", "sheet.csv", "--by", "arm", "--out"

    assert run(*arguments, "out") == 0
    first = pd.read_csv("out/abundance.csv").iloc[0]
    assert first[["population_name", "contrast", "significant"]].tolist() == ["'=<script>$x_$", "control vs drug", True]
    assert first["low"] < -2 < first["high"]
    assert list(json.loads((tmp_path / "out" / "comparison.json").read_text("utf-8"))["left_out"]) == ["lost.fcs", "t0"]
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert "Left out t0: it has no events" in page
    assert "We compared 11 tubes" in page
    assert sorted(path.name for path in (tmp_path / "out" / "plots").iterdir()) == ["effects.png", "tubes.png"]

    assert run(*arguments, "out") == 2
    assert run(*arguments, "other", "--positive", "CD69") == 2
    (tmp_path / "sheet.csv").write_text("\n".join(["file;Arm", *rows[:-1]]))
    assert run(*arguments, "other") == 2
    errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("error")]
    for error, cause in zip(errors, ["already exists", "needs events", "no row is for t11"], strict=True):
        assert cause in error
    assert not (tmp_path / "other").exists()
