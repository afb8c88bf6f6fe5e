"""A run made from simulated labels instead of a fit, to see and to time what is drawn from it."""

import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import read_study
from ...diagnostics.convergence import diagnose, judge
from ...gating.options.settings import FULL_LENGTHS, Settings
from ...gating.run import intervals, provenance, tables
from ...gating.run.run_data import Contents
from ...gating.run.study_events import Tubes, describe_inputs
from ...populations.base import Assignment

_MARKERS = ("CD3", "CD4", "CD8", "CD19", "CD14", "CD56", "CD45RA", "CCR7", "HLA-DR", "CD38", "CD25", "CD127")
_RAREST = 1 / 300  # Of the commonest population.


def mock_run(
    events: int, samples: int | Sequence[str], populations: int, channels: int | Sequence[str], seed: int = 0
) -> tuple[Contents, Tubes]:
    """Make a run without fitting, to time what comes after the fit.

    The populations are dim or bright in each channel, and have their true labels and draws of their frequencies.

    Args:
        events: The number of events in all samples together.
        samples: Their number, or their names.
        populations: Their number.
        channels: Their number, or their names.
        seed: The seed of the simulation.

    Returns:
        The run's contents, and its events.
    """
    rng, settings = np.random.default_rng(seed), Settings(warmup=200, draws=250)
    names, markers = _names(samples, "donor"), _names(channels, "M", _MARKERS)
    size = (populations, len(markers))
    centres = rng.choice([0.3, 3.5], size) + rng.normal(0, 0.6, size)
    shares = np.geomspace(1, _RAREST, populations) * rng.lognormal(0, 0.4, (len(names), populations))
    labels = [rng.choice(populations, events // len(names), p=share / share.sum()) for share in shares]
    frames = {
        name: pd.DataFrame(150 * np.sinh(rng.normal(centres[sample_labels], 0.25)), columns=pd.Index(markers))
        for name, sample_labels in zip(names, labels, strict=True)
    }
    study = read_study(frames, transform="arcsinh")
    tubes, population = Tubes.of(study.samples), np.concatenate(labels).astype(np.int32) + 1
    fit = _mock_fit(
        np.array([np.bincount(sample_labels, minlength=populations) for sample_labels in labels]), settings, rng
    )
    convergence = judge(diagnose(fit, tubes.names), *fit.frequency.shape[:2])
    facts = provenance.provenance("gate") | {
        "settings": settings.to_dict(),
        "seed": seed,
        "inputs": describe_inputs(tubes),
        "preprocessing": study.preprocessing.to_dict(),
        "fits": [{"samples": tubes.names, "events": len(population), "components": populations + 1, "thin": 1}],
        "convergence": provenance.convergence_to_dict(convergence),
        "warnings": [] if convergence.converged else [convergence.verdict],
    }
    certain = np.ones(len(population))
    contents = Contents(
        record=facts,
        fits=[fit],
        populations=tables.population_table(tubes, population, populations, markers),
        counts=tables.count_table(tubes, population, intervals.interval(fit.frequency)),
        anomalies=tables.anomaly_table(tubes, [], markers),
        events=tables.event_tables(tubes, Assignment.by_component(population, certain, population, certain)),
    )
    return contents, tubes


def _names(given: int | Sequence[str], stem: str, first: Sequence[str] = ()) -> list[str]:
    if not isinstance(given, int):
        return list(given)
    return [*first, *(f"{stem}{number}" for number in range(len(first) + 1, given + 1))][:given]


def _mock_fit(counts: np.ndarray, settings: Settings, rng: np.random.Generator) -> Any:
    """As much of a `Fit` as the plots and the diagnosis read: independent Dirichlet draws, with one spare slot."""
    shape, counts = (settings.chains, settings.draws or FULL_LENGTHS["draws"]), np.pad(counts, ((0, 0), (0, 1)))
    weights = rng.gamma(counts + 0.2, size=(*shape, *counts.shape)) + 1e-30
    weights /= weights.sum(-1, keepdims=True)
    return types.SimpleNamespace(
        weight_draws=[(np.log(weights), np.broadcast_to(counts, weights.shape))],
        frequency=weights[..., :-1],
        traces={"log_density": rng.normal(size=shape), "occupied": np.full(shape, np.count_nonzero(counts.any(0)))},
    )
