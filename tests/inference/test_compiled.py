"""A process that meets ever new shapes holds a bounded amount of compiled code."""

import jax
import numpy as np
import pytest

from cytobayes.inference import compiled, programs


@pytest.fixture
def small_bounds(monkeypatch):
    monkeypatch.setattr(compiled, "_all_versions", type(compiled._all_versions)())
    monkeypatch.setattr(compiled, "_KEPT_ON_RELEASE", 2)
    monkeypatch.setattr(compiled, "_MOST_ADDED", compiled.Held(5, 10**6))
    jax.clear_caches()
    monkeypatch.setattr(compiled, "_after_release", compiled.held())


def test_old_code_is_released_and_the_latest_is_kept(small_bounds):
    def executables_added(between_fits):
        large, small = programs.program()(lambda values: 2 * values), jax.jit(lambda values: values + 1)
        before, counts = compiled.held().executables, []
        for size in range(1, 11):
            between_fits()
            assert small(large(np.ones(size, np.float32))).sum() == 3 * size
            counts.append(compiled.held().executables - before)
        return counts, large

    bounded, large = executables_added(compiled.release_old_code)
    assert len(large._compiled) >= 2
    unbounded, _ = executables_added(lambda: None)
    assert max(bounded) <= 12 < 20 <= unbounded[-1]
