"""What swapping a part costs: each variant's sweep beside the built-in one's."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...cytometry import CytobayesWarning
from ...gating.options.loading import load_part
from ...inference import PitmanYor
from ...inference.weights import WeightsKernel
from ...inference.weights.custom import weights_kernel
from ...inference.weights.dirichlet_process import DirichletProcess
from ...models import SkewT
from .. import simulators
from .measuring import ROUNDS, Figure, sweep_seconds
from .timed_chains import timed_chain

_EXAMPLE = Path("examples", "student_t.py")


def example_family() -> str | None:
    """The example's Student-t family as `FILE.py:NAME`; or None, with a warning, outside a checkout."""
    for folder in (Path(__file__).parents[2], Path()):
        if (folder / _EXAMPLE).is_file():
            return f"{folder / _EXAMPLE}:StudentT"
    reason = f"the Student-t family is skipped: {_EXAMPLE} is not installed, so run this in a checkout"
    warnings.warn(reason, CytobayesWarning, stacklevel=1)
    return None


def variants(count: int = 100_000, size: int = 32) -> Iterator[Figure]:
    """The sweeps of the example's Student-t family and of Pitman-Yor weights, with their split-merge moves."""
    values = simulators.five_clusters(0, count).events
    parts: dict[tuple[str, str], tuple[Any, WeightsKernel]] = {}
    if example := example_family():
        parts["Student-t", "built-in skew-t"] = load_part("model", example), DirichletProcess()
    parts["Pitman-Yor skew-t", "Dirichlet process"] = SkewT(), weights_kernel(PitmanYor())
    built_in = timed_chain(SkewT(), [values], size)
    for (name, baseline), (family, weights) in parts.items():
        chain = timed_chain(family, [values], size, weights=weights)
        # They take turns, so that a slow spell of the machine falls on both.
        milliseconds, other = 1000 * np.median(
            [(sweep_seconds(chain), sweep_seconds(built_in)) for _ in range(ROUNDS)], 0
        )
        yield Figure(f"{name} sweep, {count:,} × {values.shape[1]}, K = {size}", milliseconds, "ms", baseline, other)
