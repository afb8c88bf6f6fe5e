"""Bad input gives one line and exit status 2, before any sampling."""

import json

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.gating.cli.app import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name, shape in {"ok.csv": (50, 2), "few.csv": (3, 2), "wide.csv": (80, 70)}.items():
        np.savetxt(
            name, rng.normal(size=shape), delimiter=",", header=",".join(f"CD{n}" for n in range(shape[1])), comments=""
        )
    (tmp_path / "junk.fcs").write_bytes(rng.bytes(500))
    (tmp_path / "typo.toml").write_text("skew_varience = 3")
    (tmp_path / "broken.toml").write_text("scale = [")
    rows = {"codes": "A,1,0", "twice": "A,1,0\nB,1,0", "blank": "A,1,0\nB,0,0"}
    for name, text in rows.items():
        (tmp_path / f"{name}.csv").write_text(f"name,CD0,CD1\n{text}\n")
    (tmp_path / "unknown.csv").write_text("name,CD0,CD7\nA,1,0\n")
    (tmp_path / "three.csv").write_text("name,CD0,CD1,CD2\nA,1,0,1\n")
    (tmp_path / "tied.toml").write_text("positive_correlation = -0.9")
    for name, record in {"future": {"format_version": 99}, "damaged": {"format_version": 1}}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "run.json").write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("gate absent.csv", "absent.csv"),
        ("gate junk.fcs", "junk.fcs"),
        ("gate ok.csv --channels CD0,CD11", "CD1"),
        ("gate few.csv", "few.csv: 3 usable events are too few"),
        ("gate wide.csv", "limit of 64"),
        ("gate ok.csv --model t", "choose one of skew-t"),
        ("gate ok.csv --components 1000", "from 2 to 256"),
        ("gate ok.csv --chains 0", "--chains is 0"),
        ("gate ok.csv --draws 9000000", "GB"),
        ("gate ok.csv --min-probability 2", "from 0 to 1"),
        ("gate ok.csv --weights-kernel metropolis", "several samples"),
        ("gate ok.csv --prior-file typo.toml", "typo.toml: there is no prior called 'skew_varience'"),
        ("gate ok.csv --prior-file broken.toml", "broken.toml"),
        ("gate ok.csv --prior-file absent.toml", "absent.toml"),
        ("gate ok.csv --expected-clusters 500", "between 1 and the 50 events"),
        ("gate", "nothing to read"),
        ("gate ok.csv --populations 0", "a number from 1"),
        ("gate ok.csv --tol 0.2", "--tol has no effect with --model skew-t"),
        ("gate ok.csv --model flowpeaks --draws 9", "--draws has no effect"),
        ("gate ok.csv --model flowpeaks --samples joint", "choose pooled or separate"),
        ("gate ok.csv --model flowpeaks --populations binder", "no draws"),
        ("gate ok.csv --model flowpeaks --expected-clusters 5", "no priors"),
        ("gate ok.csv --samples sequential --populations 3", "cannot be a number"),
        ("gate ok.csv --prior-strength 5", "only with --prior"),
        ("gate ok.csv --prior absent", "not a saved run"),
        ("gate ok.csv ok.csv --sampler slice", "one sample at a time"),
        ("gate ok.csv --parent-populations 1", "needs --parent"),
        ("decode ok.csv --codes twice.csv", "twice.csv"),
        ("decode ok.csv --codes blank.csv", "blank.csv"),
        ("decode ok.csv --codes unknown.csv", "CD7"),
        ("decode ok.csv --codes codes.csv --phenotype CD0", "both a phenotype marker and a multimer"),
        ("decode ok.csv --codes codes.csv --parent CD0", "with a sign or a cut"),
        ("decode ok.csv --codes codes.csv --min-frequency 2", "a fraction"),
        ("decode wide.csv --codes three.csv --prior-file tied.toml", "positive definite"),
        ("decode wide.csv --codes codes.csv --multimers " + ",".join(f"CD{n}" for n in range(11)), "(ten)"),
        ("gate ok.csv --out future", "already exists"),
        ("gate ok.csv --out ok.csv/run", "choose another"),
        ("predict absent ok.csv", "not a saved run"),
        ("predict future ok.csv", "newer cytobayes"),
        ("predict damaged ok.csv", "damaged"),
    ],
)
def test_one_clear_line(arguments, words, capsys, tmp_path):
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(SystemExit) as stop:
        main([*arguments.split(), *([] if "--out" in arguments else ["--out", "run"])])
    shown = capsys.readouterr()
    assert (stop.value.code, shown.out, len(shown.err.splitlines())) == (2, "", 1)
    assert words in shown.err
    assert sorted(tmp_path.rglob("*")) == before


def test_events_that_are_all_broken():
    events = np.random.default_rng(0).normal(size=(50, 2))
    events[::2, 0] = events[1::2, 1] = np.nan
    with pytest.raises(cb.InputError, match="finite"):
        cb.gate(events)


def test_a_run_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("cytobayes.cytometry.limits.free_memory", lambda: 1e8)
    with pytest.raises(cb.InputError, match=r"GB of memory.*--draws"):
        cb.gate("ok.csv", draws=100_000)
