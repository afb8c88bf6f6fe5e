"""What swapping a part costs: each variant's sweep beside the built-in one's."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..cytometry import CytobayesWarning
from ..gating.part_files import load_part
from ..inference import PitmanYor
from ..inference.chain import Chain
from ..inference.custom_weights import weights_kernel
from ..inference.events import pack
from ..inference.families import kernel_for
from ..inference.gibbs import Mixture
from ..inference.start import plain_start
from ..inference.stick_breaking import DirichletProcess
from ..models import Priors, SkewT
from . import simulators
from .measuring import ROUNDS, SWEEPS, Figure, sweep_seconds

_EXAMPLE = Path("examples", "student_t.py")


def _chain(family: Any, weights: DirichletProcess, values: np.ndarray, size: int) -> Chain:
    """One chain with most of its slots occupied, and compiled."""
    prior = Priors().resolve(np.zeros(values.shape[1]), np.ones(values.shape[1]), len(values))
    chain = Chain(Mixture(kernel_for(family), weights), prior, pack(values), np.random.SeedSequence(0), lambda _: None)
    plain_start(chain, values, size, size * 3 // 4)
    chain.sample(SWEEPS, 1)
    return chain


def variants(count: int = 100_000, size: int = 32) -> Iterator[Figure]:
    """The sweeps of the example's Student-t family and of Pitman-Yor weights, with their split-merge moves."""
    events = np.random.default_rng(0).permutation(simulators.five_clusters(0, count).events)
    values = ((events - events.mean(0)) / events.std(0)).astype(np.float32)
    parts: dict[tuple[str, str], tuple[Any, DirichletProcess]] = {}
    if found := [folder / _EXAMPLE for folder in (Path(__file__).parents[1], Path()) if (folder / _EXAMPLE).is_file()]:
        parts["Student-t", "built-in skew-t"] = load_part("model", f"{found[0]}:StudentT"), DirichletProcess()
    else:
        reason = f"the Student-t sweep is skipped: {_EXAMPLE} is not installed, so run this in a checkout"
        warnings.warn(reason, CytobayesWarning, stacklevel=1)
    parts["Pitman-Yor skew-t", "Dirichlet process"] = SkewT(), weights_kernel(PitmanYor())
    built_in = _chain(SkewT(), DirichletProcess(), values, size)
    for (name, baseline), (family, weights) in parts.items():
        chain = _chain(family, weights, values, size)
        # They take turns, so that a slow spell of the machine falls on both.
        own, other = 1000 * np.median([(sweep_seconds(chain), sweep_seconds(built_in)) for _ in range(ROUNDS)], 0)
        yield Figure(f"{name} sweep, {count:,} × {values.shape[1]}, K = {size}", own, "ms", baseline, other)
