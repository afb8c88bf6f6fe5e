"""A run that is cut off, in whatever way, ends with the draws of an unbroken one."""

import errno
import functools
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cytobayes as cb
from cytobayes.experiments import simulators
from cytobayes.gating.cli.app import main
from cytobayes.gating.storage import folders
from cytobayes.inference.mcmc import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

OPTIONS = {"warmup": 25, "draws": 12, "thin": 3, "progress": False}
FLAGS = ["--warmup=25", "--draws=12", "--thin=3", "--no-progress"]


def assert_same(one, other):
    xr.testing.assert_identical(*(xr.Dataset(dict(own.to_arviz().posterior.data_vars)) for own in (one, other)))
    for first, second in zip(one.events.values(), other.events.values(), strict=True):
        pd.testing.assert_frame_equal(first, second)
    assert one.info["fits"] == other.info["fits"]


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture(scope="module")
def table(write_table, paper):
    return write_table("tube.csv", paper)


@pytest.fixture(scope="module")
def unbroken(table):
    return cb.gate(table, **OPTIONS)


@pytest.fixture
def disk(monkeypatch):
    """A disk that is full, part-way through a file, after `disk.room` more files."""
    whole = np.savez

    def save(file, *arrays, **named):
        save.room -= 1
        if save.room < 0:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        whole(file, *arrays, **named)

    save.room = np.inf
    monkeypatch.setattr(np, "savez", save)
    return save


def through_full_disks(disk, run, folder):
    """Resume until the run ends, with room for a random number of files each time."""
    rng = np.random.default_rng(0)
    for attempt in range(200):
        disk.room = rng.integers(4, 12)
        try:
            result = run(checkpoint=folder, resume=True, checkpoint_seconds=0)
        except OSError as error:
            message = str(error)
        else:
            assert attempt > 2
            assert result.info["resumed"]
            return result
        assert "No space left on device" in message
        assert "--resume" in message
    pytest.fail("the run makes no progress")


def test_full_disks_at_random_moments(table, unbroken, disk, tmp_path):
    assert_same(through_full_disks(disk, lambda **more: cb.gate(table, **OPTIONS, **more), tmp_path), unbroken)
    assert not list(tmp_path.rglob("*.partial"))
    assert len(list(tmp_path.rglob("*.state*"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"samples": "sequential"}, {"samples": "pooled", "sampler": "slice"}], ids=lambda own: str(own)
)
def test_studies_resume_and_extend(options, disk, tmp_path):
    events = [own.events for own in simulators.touching_study(0, 2, 4500)]

    def run(**more):
        return cb.gate(events, model="gaussian", **OPTIONS | options | more)

    assert_same(through_full_disks(disk, run, tmp_path), run())
    disk.room = np.inf
    assert_same(run(checkpoint=tmp_path, resume=True, draws=21), run(draws=21))


@pytest.mark.slow
def test_decode_resumes(disk, tmp_path):
    events = pd.DataFrame(simulators.masked_subtype(0)[0][:3000, 3:], columns=["CD4", "CD8", "PE", "APC", "BV"])

    def run(**more):
        return cb.decode(
            events, codes={"CMV": ["PE", "APC"]}, multimers=["PE", "APC"], phenotype=["CD8"], **OPTIONS, **more
        )

    assert_same(through_full_disks(disk, run, tmp_path), run())


def test_a_cleaned_run_resumes_with_the_same_steps_only(paper, write_table, disk, tmp_path):
    events = paper.events.copy()
    events[:40, 0] = events.max() + 1
    tube = write_table("tube.csv", paper._replace(events=events))

    def run(**more):
        return cb.gate(tube, **OPTIONS | {"clean_steps": ["margin"]} | more)

    resumed = through_full_disks(disk, run, tmp_path)
    assert np.flatnonzero(resumed.events["tube"]["flag"] == "margin").tolist() == list(range(40))
    assert_same(resumed, run())
    with pytest.raises(cb.InputError, match="a change in --clean"):
        run(clean_steps=None, checkpoint=tmp_path, resume=True)


def test_resuming_repeats_no_sweep(table, unbroken, tmp_path, monkeypatch):
    cb.gate(table, **OPTIONS, checkpoint=tmp_path)
    monkeypatch.setattr(checkpoint.Chain, "block", None)
    assert_same(cb.gate(table, **OPTIONS, checkpoint=tmp_path, resume=True), unbroken)


@pytest.fixture(scope="module")
def finished(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    cb.gate(table, **OPTIONS, checkpoint=folder)
    return folder


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "--seed, from 0 to 3"),
        ({"draws": 5}, "--draws, from 12 to 5"),
        ({"priors": {"skew_variance": 9}}, "the prior skew_variance, from 100.0 to 9.0"),
        ({"channels": ["CD3"]}, "the channels"),
        ({"transform": "arcsinh"}, "the preprocessing"),
        ({"resume": False}, "go on with --resume"),
        ({"model": "flowpeaks", "warmup": 200, "draws": 250, "thin": None}, "keeps no checkpoints"),
        ({"checkpoint": None}, "need checkpoint"),
        ({"checkpoint_seconds": -1}, "--checkpoint-seconds is -1"),
    ],
)
def test_a_change_is_refused_by_name(table, finished, change, message):
    before = {path: path.read_bytes() for path in finished.rglob("*.*")}
    with pytest.raises(cb.InputError, match=message):
        cb.gate(table, **OPTIONS | {"checkpoint": finished, "resume": True} | change)
    assert before == {path: path.read_bytes() for path in finished.rglob("*.*")}


def test_the_checkpoints_of_an_earlier_sampler_are_refused_as_such_and_kept(table, finished, tmp_path, capsys):
    folder = shutil.copytree(finished, tmp_path / "checkpoint")
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    for later in ("the format of the checkpoints", "--plain", "--consensus"):
        del manifest[later]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert status("gate", table, "--out", tmp_path, "--resume", *FLAGS) == 2
    assert "in format 1, from a cytobayes whose sampler takes other steps" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_changed_file_is_refused(paper, write_table, finished):
    other = write_table("tube.csv", paper._replace(events=paper.events + 1e-3))
    with pytest.raises(cb.InputError, match="change in the file of tube;"):
        cb.gate(other, **OPTIONS, checkpoint=finished, resume=True)


def test_a_folder_in_use_or_of_other_files_is_refused(table, finished, tmp_path):
    with folders.held(finished / "lock"), pytest.raises(cb.InputError, match="another run is using it"):
        cb.gate(table, **OPTIONS, checkpoint=finished, resume=True)
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(cb.InputError, match="something other than checkpoints"):
        cb.gate(table, **OPTIONS, checkpoint=tmp_path, resume=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_damaged_checkpoint_is_named(table, tmp_path):
    cb.gate(table, **OPTIONS, checkpoint=tmp_path)
    path = next(tmp_path.rglob("chain1.state*"))
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(cb.InputError, match=f"{path.name}: the checkpoint is damaged"):
        cb.gate(table, **OPTIONS, checkpoint=tmp_path, resume=True)


def test_the_command_extends_a_run_and_keeps_the_shorter_one(table, unbroken, tmp_path, capsys):
    command = "gate", table, "--out", tmp_path, *FLAGS
    assert status(*command, "--draws=7") == 0
    assert status(*command) == 2
    assert "--resume and more --draws" in capsys.readouterr().err
    assert status(*command, "--resume") == 0
    assert_same(cb.load(tmp_path), unbroken)
    assert cb.load(tmp_path / "earlier-7-draws").info["settings"]["draws"] == 7
    record = (tmp_path / "run.json").read_bytes()
    assert status(*command, "--resume") == 0
    assert (tmp_path / "run.json").read_bytes() == record


def launch(table, out, *flags):
    command = [sys.executable, "-P", "-m", "cytobayes.gating.cli", "gate", table, "--out", out, *FLAGS, *flags]
    # A shell's background job ignores Ctrl-C, and would hand that on.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, preexec_fn=listen)


def steps(out):
    return sum(int(path.stem.rpartition("state")[2]) for path in out.glob("checkpoint/*/*.state*.npz"))


def wait_for(process, condition):
    while process.poll() is None and not condition():
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.proof
def test_kills_at_random_moments(table, tmp_path):
    out, rng, flags = tmp_path / "run", np.random.default_rng(0), ("--resume", "--draws=400", "--checkpoint-seconds=0")
    expected = cb.gate(table, **OPTIONS | {"draws": 400})
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        goal = steps(out) + rng.integers(5, 50)
        with launch(table, out, *flags) as process:
            wait_for(process, lambda goal=goal: steps(out) >= goal)
            time.sleep(rng.uniform(0, 0.05))
            process.send_signal(how)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode != 0
    with pytest.raises(cb.InputError, match="has not finished"):
        cb.load(out)
    with launch(table, out, *flags) as process:
        wait_for(process, lambda: any(out.glob("checkpoint/.partial-*/fit.nc")))
        process.kill()
        process.communicate()
    assert status("gate", table, "--out", out, *FLAGS, *flags) == 0
    assert_same(cb.load(out), expected)
    assert not list(out.rglob("*partial*"))


@pytest.mark.slow
def test_of_two_runs_aimed_at_one_folder_one_wins_whole(table, tmp_path):
    processes = [launch(table, tmp_path / "run", f"--seed={seed}") for seed in (0, 1)]
    errors = [process.communicate()[1] for process in processes]
    assert sorted(process.returncode for process in processes) == [0, 2], errors
    seed = json.loads((tmp_path / "run" / "run.json").read_text("utf-8"))["seed"]
    assert processes[seed].returncode == 0
    assert_same(cb.load(tmp_path / "run"), cb.gate(table, **OPTIONS, seed=seed))
