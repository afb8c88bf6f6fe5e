"""Bad input gives one line and exit status 2, before any sampling."""

import json

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.gating.cli import main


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
