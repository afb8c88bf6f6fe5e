"""Multimers, from events to a saved run."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
COLOURS = ["PE", "APC", "QD"]
CODES = {"CMV": ["PE", "APC"], "=EBV": ["PE", "QD"], "Flu": ["APC", "QD"]}
# CD8, and the three colours, in background deviations.
KINDS = {
    "CD8+": (8, 0, 0, 0),
    "CD8-": (0, 0, 0, 0),
    "CMV": (8, 8, 8, 0),
    "=EBV": (8, 8, 0, 8),
    "CMV outside": (0, 8, 8, 0),
    "one colour": (8, 0, 9, 0),
    "dead": (8, 9, 9, 9),
}


def assay(seed, counts=(4000, 3000, 60, 12, 25, 30, 40)):
    kind = np.repeat(list(KINDS), counts)
    events = np.random.default_rng(seed).normal([KINDS[own] for own in kind])
    return pd.DataFrame(events * [1, 300, 2, 0.1] + [0, 1000, 0, -5], columns=["CD8", *COLOURS]), kind


def decode(data, **options):
    with warnings.catch_warnings(action="ignore", category=cb.CytobayesWarning):
        return cb.decode(data, **{"warmup": 50, "draws": 50, "thin": 1, "progress": False} | options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assay")
    tubes = {"a": assay(0), "b": assay(1, (4000, 3000, 5, 0, 0, 0, 40))}
    for name, (events, _) in tubes.items():
        events.to_csv(folder / f"{name}.csv", index=False)
    return decode([folder / f"{name}.csv" for name in tubes], codes=CODES, parent="CD8+"), tubes


def test_each_code_is_counted_and_called_in_each_sample(study):
    table = study[0].specificities
    assert table["name"].tolist() == list(CODES) * 2
    assert table["events"].tolist() == pytest.approx([60, 12, 0, 5, 0, 0], abs=1)
    assert table["positive"].tolist() == [True, True, False, False, False, False]
    assert table["parent_events"].tolist() == pytest.approx([4142] * 3 + [4045] * 3, abs=3)
    assert ((table["low"] <= table["frequency"]) & (table["frequency"] < table["high"])).all()
    assert table["high"][0] - table["low"][0] == pytest.approx(2 * 1.96 * 60**0.5 / 4142, rel=0.25)


def test_dead_cells_other_colours_and_other_parents_get_no_name(study):
    result, tubes = study
    named, kind = result.events["a"]["specificity"], tubes["a"][1]
    assert np.mean(named[np.isin(kind, list(CODES))] == kind[np.isin(kind, list(CODES))]) > 0.97
    assert (named[~np.isin(kind, list(CODES))] == "").all()
    apart = result.uncoded.query("sample == 'a'").groupby("kind")["events"].sum()
    assert apart[["every colour", "no code"]].tolist() == pytest.approx([40, 30], abs=2)


def test_a_panel_names_the_colours_and_cleaning_takes_dead_cells_out_of_the_counts(tmp_path):
    detectors = {"CD8": "FL1-A", "PE": "FL2-A", "APC": "FL3-A", "QD": "FL4-A", "Live/Dead": "FL5-A"}
    (events, kind), rng = assay(0), np.random.default_rng(0)
    is_dead = (kind == "dead") | (np.arange(len(kind)) % 4 == 0)
    events["Live/Dead"] = rng.normal(0, 50, len(kind)) + is_dead * rng.lognormal(9, 0.3, len(kind))
    events.rename(columns=detectors).to_csv(tmp_path / "a.csv", index=False)
    panel = pd.DataFrame({"channel": detectors.values(), "marker": detectors.keys()})

    result = decode(tmp_path / "a.csv", codes=CODES, parent="CD8+", panel=panel, clean=True)
    assert result.info["decoding"]["multimers"] == COLOURS
    np.testing.assert_array_equal(result.events["a"]["flag"], np.where(is_dead, "dead", ""))
    assert (result.events["a"]["specificity"][is_dead] == "").all()
    live = kind[~is_dead]
    assert result.specificities["events"].tolist() == pytest.approx([np.sum(live == name) for name in CODES], abs=1)
    assert result.specificities["parent_events"][0] == pytest.approx(sum(KINDS[name][0] > 0 for name in live), abs=3)
    loaded = cb.load(result.save(tmp_path / "run", report=False))
    pd.testing.assert_frame_equal(loaded.events["a"], result.events["a"], check_dtype=False)
    assert loaded.cleaning["events"].sum() == is_dead.sum()


@pytest.mark.arviz
def test_a_saved_run_opens_whole(study, tmp_path):
    result = study[0]
    loaded = cb.load(result.save(tmp_path))
    for name in ("specificities", "uncoded", "counts", "populations"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=False)
    pd.testing.assert_frame_equal(loaded.events["a"], result.events["a"], check_dtype=False)
    jax.tree.map(np.testing.assert_array_equal, loaded._contents.fits[0].draws, result._contents.fits[0].draws)
    assert {path.stem for path in (tmp_path / "plots").iterdir()} >= {"colours", "phenotypes"}
    assert ",=" not in (tmp_path / "specificities.csv").read_text()
    assert "multimer_location" in loaded.to_arviz().posterior
    for refused in (lambda: loaded.predict(np.zeros((3, 4))), lambda: loaded.regroup(2)):
        with pytest.raises(cb.InputError, match="decode"):
            refused()


@pytest.mark.slow
def test_the_classical_assay_with_no_phenotype_by_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    events = np.random.default_rng(0).normal(np.repeat([[0, 0], [8, 0], [0, 8], [8, 8]], [5000, 30, 4, 15], 0))
    pd.DataFrame(events, columns=["PE", "APC"]).to_csv("tube.csv", index=False)
    (tmp_path / "codes.csv").write_text("name,PE,APC\nCMV,1,0\nEBV,0,1\n")
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "decode",
                "tube.csv",
                "--multimers",
                "APC,PE",
                "--codes",
                "codes.csv",
                "--draws",
                "50",
                "--thin",
                "1",
                "--levels",
                "2",
                "--out",
                "run",
            ]
        )
    assert stop.value.code == 0
    assert "15 every colour" in capsys.readouterr().out
    table = cb.load("run").specificities
    assert table[["events", "positive"]].to_numpy().tolist() == [[30, True], [4, False]]
