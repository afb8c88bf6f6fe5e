"""The process around a fit: its threads, its cache, and what it needs of the system."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  its library must be loaded to be counted
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_info, threadpool_limits

import cytobayes as cb
from cytobayes.inference import runtime
from cytobayes.inference.mcmc.chain import Chain


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_chains_run_with_one_thread_which_is_given_back_after_an_error(monkeypatch):
    def stop(*_):
        raise InterruptedError(threads())

    monkeypatch.setattr(Chain, "step", stop)
    with threadpool_limits(2, "blas"):
        with pytest.raises(InterruptedError) as seen:
            cb.gate(np.random.default_rng(0).normal(size=(200, 2)), progress=False)
        assert seen.value.args == ({1},)
        assert threads() == {2}


def test_only_the_cores_that_the_process_may_use_count(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5}, raising=False)
    assert runtime.chains_at_once(8, uses_declaration=False) == 2


@pytest.fixture
def entries(tmp_path):
    """Three entries that JAX wrote to a new cache, the least recently used first."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    compilation_cache.reset_cache()
    for number in range(3):
        jax.jit(lambda value, number=number: value + number)(1)
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()
    found = sorted(tmp_path.iterdir())
    for age, entry in enumerate(found):
        os.utime(entry, (1000 + age, 1000 + age))
    assert len(found) == 3
    return found


def test_a_truncated_entry_is_dropped_and_other_files_stay(entries, tmp_path):
    runtime.tidy_cache(tmp_path)
    entries[1].write_bytes(entries[1].read_bytes()[:100])
    (other := tmp_path / "my-cache").write_text("mine")
    runtime.tidy_cache(tmp_path)
    assert [path.exists() for path in (*entries, other)] == [True, False, True, True]


def test_the_least_recently_used_entries_go_when_the_cache_is_full(entries, tmp_path):
    runtime.tidy_cache(tmp_path, sum(entry.stat().st_size for entry in entries) - 1)
    assert [entry.exists() for entry in entries] == [False, True, True]


IMPORT_ALL_WITHOUT_UNIX = """
import builtins, importlib, pkgutil
real = builtins.__import__

def refusing(name, scope=None, *more, **named):
    is_ours = (scope or {}).get("__name__", "").startswith("cytobayes")
    if is_ours and name in ("resource", "fcntl", "pwd", "grp", "termios", "tty", "pty", "posix", "syslog"):
        raise ModuleNotFoundError(name)
    return real(name, scope, *more, **named)

builtins.__import__ = refusing
import cytobayes
for package in ("cytometry", "models", "inference", "diagnostics", "populations", "plotting", "gating", "experiments"):
    top = importlib.import_module(f"cytobayes.{package}")
    for module in pkgutil.walk_packages(top.__path__, f"{top.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
from cytobayes.experiments.benchmarks.measuring import peak_gigabytes
print(peak_gigabytes())
"""


def test_every_module_imports_without_those_that_only_unix_has():
    done = subprocess.run(
        [sys.executable, "-P", "-c", IMPORT_ALL_WITHOUT_UNIX], capture_output=True, text=True, check=False
    )
    assert done.stdout.strip() == "nan", done.stderr
