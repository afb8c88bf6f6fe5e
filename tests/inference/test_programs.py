"""A program that was compiled once is loaded without tracing, unless something about it has changed."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from cytobayes.inference import programs, runtime
from cytobayes.inference.families import GaussianKernel


@pytest.fixture
def cache(tmp_path, monkeypatch):
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setenv("CYTOBAYES_CACHE", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", None)
    runtime.use_compilation_cache()
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def is_traced(family=GaussianKernel(), values=np.ones(3, np.float32)):  # noqa: B008
    """Call the function as a new process would."""
    traces = []

    @programs.program(static=1)
    def scaled(family, values):
        traces.append(family)
        return {"values": values * (3 if family.diagonal else 2)}

    for _ in range(2):
        np.testing.assert_array_equal(scaled(family, values)["values"], values * (3 if family.diagonal else 2))
    return bool(traces)


def test_a_later_process_does_not_trace(cache, monkeypatch):
    assert [is_traced(), is_traced()] == [True, False]
    assert is_traced(GaussianKernel(diagonal=True))
    assert is_traced(values=np.ones(4, np.float32))
    with jax.enable_x64():
        assert is_traced()
    monkeypatch.setattr(programs, "_surroundings", lambda: "other source")
    assert [is_traced(), is_traced()] == [True, False]


def test_a_later_process_compiles_nothing_even_if_an_argument_is_unused(cache):
    for _ in range(2):

        @programs.program()
        def first(values, unused):
            return values + 1

        first(np.ones(3, np.float32), np.ones(2, np.float32))
    assert len(list(cache.glob("jit_first-*-cache"))) == 1


def test_an_option_that_xla_lacks_does_not_cost_the_others(monkeypatch):
    monkeypatch.setitem(programs._OPTIONS, "often", programs._OPTIONS["often"] | {"xla_cpu_withdrawn": True})
    known = programs._known_options.__wrapped__()
    assert "xla_cpu_withdrawn" not in known
    assert {"xla_backend_optimization_level", "xla_cpu_prefer_vector_width"} <= known


def test_a_truncated_program_is_replaced(cache):
    is_traced()
    (entry,) = cache.glob("*-program")
    entry.write_bytes(entry.read_bytes()[:200])
    assert [is_traced(), is_traced()] == [True, False]


def test_a_users_part_is_always_traced_since_its_code_may_have_changed(cache):
    @dataclasses.dataclass(frozen=True)
    class Mine(GaussianKernel):
        pass

    assert [is_traced(Mine()), is_traced(Mine())] == [True, True]
