"""Real processes, which get killed: local workers, the sweep itself, and a Dask cluster on loopback."""

import contextlib
import functools
import json
import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil
import pytest

import cytobayes as cb
from cytobayes.experiments.benchmarks.sweep_runner import sweep_overhead

ROOT = Path(__file__).parents[3]
SPEC = """
seeds = 24
[[data]]
simulator = "paper_sample"
[options]
model = "flowpeaks"
"""
RESULTS = ["cell", "fit_seed", "status", "populations_found", "f", "ari"]


@pytest.fixture
def start(tubes):
    """Start a module in a process that ends with the test."""
    Path("spec.toml").write_text(SPEC)
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background jobs ignore it
    with contextlib.ExitStack() as stack:

        def run(module, *arguments):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", module, *arguments], preexec_fn=listen)
            )
            stack.callback(process.kill)
            return process

        yield run


@pytest.fixture
def expected(start, ran, monkeypatch):
    """The spec's results from this process, undisturbed."""
    table, folder = cb.sweep("spec.toml", "expected")[RESULTS], Path.cwd()
    monkeypatch.undo()
    monkeypatch.chdir(folder)
    return table


def rows():
    return len(pd.read_csv("out/results.csv")) if Path("out/results.csv").exists() else 0


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_script_needs_no_main_guard(tubes):
    spec = {"data": {"files": "tubes", "truth": "expert", "exclude": ["coin"]}, "options": {"model": "flowpeaks"}}
    Path("script.py").write_text(f"import cytobayes as cb\nprint(cb.sweep({spec}, out='out')['f'].tolist())")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert done.stdout == "[1.0]\n", done.stderr


@pytest.mark.slow
@pytest.mark.proof
def test_a_sweep_outlives_a_killed_worker_an_interrupt_and_its_own_death(start, expected, until):
    arguments, kept = ("cytobayes.gating.cli", "sweep", "spec.toml", "--out", "out", "--workers", "1"), {}
    for ending in (signal.SIGINT, signal.SIGKILL):
        sweep = start(*arguments)
        until(lambda: len(list(Path("out/cells").glob("*"))) > len(kept) and rows() > len(kept))  # noqa: B023
        (worker,) = psutil.Process(sweep.pid).children()
        sweep.send_signal(ending)
        assert sweep.wait() != 0
        until(lambda: has_ended(worker))  # noqa: B023
        kept = {own: own.stat().st_mtime_ns for own in Path("out/cells").iterdir()}
    sweep = start(*arguments[:-1], "2")
    until(lambda: len(list(Path("out/cells").iterdir())) > len(kept))
    psutil.Process(sweep.pid).children()[0].kill()
    assert sweep.wait(300) == 0
    assert kept == {own: own.stat().st_mtime_ns for own in kept}
    pd.testing.assert_frame_equal(cb.sweep("spec.toml", "out")[RESULTS], expected)


@pytest.mark.slow
def test_a_variant_that_kills_its_process_fails_only_its_cell(tubes):
    Path("deadly.py").write_text(
        'import os\nfrom cytobayes.inference import Family\nprint(\'{"status": "chatter"}\', flush=True)\n'
        f"if os.getpid() != {os.getpid()}:\n    os.kill(os.getpid(), 9)\nclass Deadly(Family):\n    name = 'deadly'\n"
    )
    table = cb.sweep({"data": "tubes", "grid": {"model": ["deadly.py:Deadly", "flowpeaks"]}}, "out", workers=1)
    assert list(table["status"]) == ["failed", "done"]
    assert "died twice (signal 9)" in table["error"][0]


@pytest.mark.slow
def test_a_dask_cluster_finishes_though_a_worker_is_killed(start, expected, until):
    from distributed import Client

    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    scheduler = start("dask", "scheduler", *loopback, "--port", "0", "--scheduler-file", "scheduler.json")
    until(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().strip().endswith("}"))
    address = json.loads(Path("scheduler.json").read_text())["address"]
    options = *loopback, "--no-nanny", "--nthreads", "1", "--local-directory", "dask"
    workers = [start("dask", "worker", address, *options) for _ in range(2)]
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor(1) as thread:
        client.wait_for_workers(2, timeout=180)
        sockets = [own for one in (scheduler, *workers) for own in psutil.Process(one.pid).net_connections()]
        assert {own.laddr.ip for own in sockets} == {"127.0.0.1"}
        process_of = client.run(os.getpid)
        sweep = thread.submit(cb.sweep, "spec.toml", "out", scheduler=address)
        until(lambda: sweep.done() or rows())
        busy = until(lambda: [name for name, tasks in client.processing().items() if tasks])
        next(own for own in workers if own.pid == process_of[busy[0]]).kill()
        assert rows() < len(expected)
        pd.testing.assert_frame_equal(sweep.result(300)[RESULTS], expected)

        # A lost scheduler is no failure of the cells.
        Path("spec.toml").write_text(SPEC.replace("24", "500"))
        sweep = thread.submit(cb.sweep, "spec.toml", "out", scheduler=address)
        until(lambda: sweep.done() or rows() > len(expected))
        client.close()
        scheduler.kill()
        with pytest.raises(RuntimeError, match="the cluster was lost"):
            sweep.result(300)
    assert set(pd.read_csv("out/results.csv")["status"]) == {"done"}


def test_a_missing_dask_or_scheduler_is_a_clear_error(start, monkeypatch):
    import dask.config

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(cb.InputError, match="no Dask scheduler answers"):
            cb.sweep("spec.toml", "out", scheduler=address)
        with pytest.raises(cb.InputError, match="no effect with --scheduler"):
            cb.sweep("spec.toml", "out", scheduler=address, workers=2)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(cb.InputError, match=re.escape("cytobayes[dask]")):
            cb.sweep("spec.toml", "out", scheduler=address)
    assert not Path("out").exists()


@pytest.mark.slow
def test_cells_of_one_shape_share_their_compilations(tubes):
    """The manual's first spec. JAX reports each program that it compiles, or loads from the cache on disk."""
    text = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "performance.md").read_text("utf-8"), re.DOTALL)[0]
    Path("spec.toml").write_text(text)
    table = cb.sweep("spec.toml", "out", workers=1)
    first, *later = table.query("model == 'gaussian'")["compilations"]
    assert set(table["status"]) == {"done"}
    assert first > 5
    assert later == [0, 0, 0]
    assert (table["f"] > 0.8).all()
    assert list(table["rhat"].notna()) == list(table["model"] == "gaussian")


@pytest.mark.slow
def test_the_benchmark_compares_the_same_fits(start):
    (figure,) = sweep_overhead("spec.toml", workers=[1])
    assert figure.value > 0 < figure.baseline_value
    assert "24 of 24" in figure.note
