"""Hold BLAS to one thread while a fit runs.

It rounds by how it shares out a product, and one changed digit can send k-means elsewhere. And JAX solves through
SciPy's BLAS, whose threads spin while they wait for each other: on busy cores that made a small solve a thousand
times slower.
"""

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only a library that is loaded is found
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or with its call a decorator, after which the caller's own limit holds again."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
