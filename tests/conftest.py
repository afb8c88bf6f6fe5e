import os
from importlib.metadata import version
from pathlib import Path

import pytest


def pytest_configure():
    """Compiling is most of the tests' time. These flags keep the graphs, and spend less on their machine code."""
    flags = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
    if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know, and this one may go
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for what runs outside a fit; see inference/runtime.py
    # The workers fill the cores already, and handing tiny arrays between XLA's threads costs more than computing them.
    # With one thread no batch of linear algebra is shared out, so none can block; see models/linalg.py.
    os.environ.setdefault("PJRT_NPROC", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A proof is slow, without having to say so."""
    for item in items:
        if item.get_closest_marker("proof"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the workers and the commands that they start, and none of the user's."""
    from cytobayes.inference.runtime import use_compilation_cache

    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("CYTOBAYES_CACHE", str(shared / "compiled"))
    use_compilation_cache()


@pytest.fixture(scope="session")
def data_dir():
    """The public data, which is not part of the project."""
    candidates = [os.environ.get("CYTOBAYES_DATA"), Path(__file__).parents[2] / "shared" / "data"]
    for candidate in candidates:
        if candidate and Path(candidate).is_dir():
            return Path(candidate)
    pytest.skip("the public data is in neither CYTOBAYES_DATA nor ../shared/data")


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests that compile much and compute little. The graphs stay the same; only LLVM's passes are skipped."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
