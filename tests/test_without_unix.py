"""Every command, in a Python that lacks what Windows lacks. Windows itself is not run."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.gating.cli.app import app

# As `sitecustomize`, so that the workers of a sweep lack them too.
HIDING = """
import os, signal, sys
sys.modules.update(dict.fromkeys("resource fcntl pwd grp termios tty pty syslog readline curses".split()))
for name in "sched_getaffinity sysconf fork setsid killpg getloadavg statvfs mkfifo wait4".split():
    vars(os).pop(name, None)
for name in "SIGHUP SIGALRM SIGPIPE SIGUSR1 SIGXFSZ alarm setitimer".split():
    vars(signal).pop(name, None)
"""
PROGRAM = """
import functools, importlib, json, math, pkgutil, sys
import cytobayes
from cytobayes.experiments.benchmarks.measuring import peak_gigabytes
from cytobayes.gating import gate
from cytobayes.gating.cli.app import main

assert math.isnan(peak_gigabytes())
for package in "cytometry diagnostics experiments gating inference models plotting populations".split():
    for module in pkgutil.walk_packages([f"{cytobayes.__path__[0]}/{package}"], f"cytobayes.{package}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
for arguments in json.loads(sys.argv[1]):
    if arguments == ["demo"]:  # `decode` stands for the samplers
        quick = functools.partial(gate.gate, model="flowpeaks", channels=["CD3", "CD4"])
        gate.gate = lambda files, types, **options: quick(files, **options)
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == 0, arguments
"""
COMMANDS = """
inspect tubes
gate --sheet sheet.csv --model flowpeaks --write-fcs --out run
predict run tubes/0.fcs --out later
regroup run --populations 1 --out fewer
score later truth.csv --truth label
compare run --by group --draws 50 --out compared
decode assay.csv --codes codes.csv --parent CD8+ --warmup 50 --draws 50 --thin 1 --out decoded
spillover --sheet controls.csv --out matrix
sweep sweep.toml --workers 1 --save-runs --out swept
experiment concave --quick
benchmark flowpeaks --json
demo
"""
SAMPLES = ["CON", "nul.txt", "day 1: a/b?", "DAY 2\\B*", "last.", "<µ>|γ"]
ILLEGAL = re.compile(r'[<>:"\\|?*\x00-\x1f]|[. ]$|^(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)', re.IGNORECASE)


def write_inputs(folder):
    rng, detectors, label = np.random.default_rng(0), ["FITC-A", "PE-A"], np.repeat([1, 2], [400, 200])
    (folder / "tubes").mkdir()
    for number in range(len(SAMPLES)):
        events = rng.normal(np.array([[9000, 0], [0, 9000]])[label - 1], 300)
        write_fcs(folder / "tubes" / f"{number}.fcs", events, detectors, ["CD4", "IFNγ/µ"])
    for number, spill in enumerate([[1, 0.2], [0.1, 1]]):
        events = rng.normal(np.outer(label - 1, spill) * 20_000, 50)
        write_fcs(folder / f"control{number}.fcs", events, detectors)
    blobs = pd.DataFrame(rng.normal(9 * label, size=(2, 600)).T, columns=["Pacific.blue", "APC"]).assign(label=label)
    assay = rng.normal(np.repeat([[8, 0, 0, 0], [0, 0, 0, 0], [8, 8, 8, 0]], [4000, 3000, 60], 0))
    tables = {
        "sheet.csv": {"file": [f"tubes/{n}.fcs" for n in range(6)], "sample": SAMPLES, "group": list("ababab")},
        "controls.csv": {"file": ["control0.fcs", "control1.fcs"], "sample": ["AUX", "PE?"], "channel": detectors},
        "codes.csv": {"name": ["CMV", "EBV", "Flu"], "PE": [1, 1, 0], "APC": [1, 0, 1], "QD": [0, 1, 1]},
        "assay.csv": pd.DataFrame(assay, columns=["CD8", "PE", "APC", "QD"]),
        "truth.csv": {"label": label},
        "data/labelled/flowpeaks_barcode/barcode.csv.gz": blobs,
        "data/labelled/flowpeaks_concave_simulated/concave.csv.gz": blobs,
    }
    for name, table in tables.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(table).to_csv(folder / name, index=False)
    (folder / "sweep.toml").write_text('[data]\nname = "a:b"\nfiles = "tubes/0.fcs"\n[options]\nmodel = "flowpeaks"\n')


@pytest.mark.proof
def test_every_command_runs_and_writes_names_that_windows_takes(tmp_path):
    commands = [line.split() for line in COMMANDS.strip().splitlines()]
    assert {command[0] for command in commands} == set(typer.main.get_group(app).commands)
    write_inputs(tmp_path)
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(HIDING)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")])),
        "PYTHONIOENCODING": "cp1252",
        "CYTOBAYES_DATA": "data",
    }
    command = [sys.executable, "-c", PROGRAM, json.dumps(commands)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="cp1252")
    assert done.returncode == 0, done.stderr

    paths = [path.relative_to(tmp_path) for path in tmp_path.rglob("*")]
    assert [path for path in paths if ILLEGAL.search(path.name)] == []
    assert len({str(path).casefold() for path in paths}) == len(paths)
    assert [len(list((tmp_path / "run" / part).iterdir())) for part in ("events", "fcs")] == [len(SAMPLES)] * 2


def test_several_hosts_are_refused_on_windows(monkeypatch):
    join_hosts = cb.join_hosts
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(cb.InputError, match="on Windows; drop --hosts"):
        join_hosts("127.0.0.1:29500", hosts=2, host_index=0)
