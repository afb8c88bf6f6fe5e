"""Fits that print nothing, for the studies and benchmarks, which report convergence themselves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..cytometry import CytobayesWarning
from ..gating.gate import gate
from ..gating.result import Result


@contextmanager
def unwarned() -> Iterator[None]:
    """Silence `CytobayesWarning` inside the block."""
    with warnings.catch_warnings(action="ignore", category=CytobayesWarning):
        yield


def quiet_gate(data: Any, **options: Any) -> Result:
    """Call `gate` with these arguments, without progress or warnings, and return its result."""
    with unwarned():
        return gate(data, progress=False, **options)


def health(result: Result) -> dict[str, Any]:
    """Sum up a run as columns of a study's table.

    Args:
        result: The run.

    Returns:
        The number of `populations`, the worst `rhat` and `ess` of their frequencies, and the `seconds` taken.
    """
    table = result.convergence.table
    frequencies = table.loc[table["quantity"].str.startswith("frequency")]
    return {
        "populations": len(result.populations),
        "rhat": float(np.max(frequencies["rhat"])),
        "ess": round(float(np.nan_to_num(np.min(frequencies["ess"])))),
        "seconds": round(result.info["timings"]["total"], 1),
    }
