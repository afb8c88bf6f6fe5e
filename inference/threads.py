"""Room in XLA's thread pool, for models whose linear algebra is not ours. `models.linalg` gives the reason."""

import importlib.metadata
import os

_LEAST_THREADS = 16


def widen_thread_pool() -> None:
    """It takes effect only if JAX has not started yet."""
    if importlib.metadata.version("jaxlib").startswith("0.10.") and (os.cpu_count() or 1) < _LEAST_THREADS:
        os.environ.setdefault("PJRT_NPROC", str(_LEAST_THREADS))
