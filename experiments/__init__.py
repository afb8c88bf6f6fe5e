"""Simulators, the studies behind the documented figures, and benchmarks.

The studies and benchmarks are run from the command line. The names here write small simulated FCS files to try
things on. They are imported on first use, since the command line loads this package when it starts.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .demo import write_study
    from .demo_assay import write_assay

__all__ = ["write_assay", "write_study"]

_HOMES = {"write_assay": "demo_assay", "write_study": "demo"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
