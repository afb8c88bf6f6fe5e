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
    """Leave out our own warnings."""
    with warnings.catch_warnings(action="ignore", category=CytobayesWarning):
        yield


def quiet_gate(data: Any, **options: Any) -> Result:
    """`gate` with no output."""
    with unwarned():
        return gate(data, progress=False, **options)


def health(result: Result) -> dict[str, Any]:
    """The number of populations, the worst R-hat and ESS of their frequencies, and the time."""
    table = result.convergence.table
    frequencies = table.loc[table["quantity"].str.startswith("frequency")]
    return {
        "populations": len(result.populations),
        "rhat": float(np.max(frequencies["rhat"])),
        "ess": round(float(np.nan_to_num(np.min(frequencies["ess"])))),
        "seconds": round(result.info["timings"]["total"], 1),
    }
