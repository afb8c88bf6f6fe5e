"""flowPeaks as a model of `gate`."""

import dataclasses
import time

import numpy as np

from ...inference.flowpeaks import FlowPeaks, fit_flowpeaks
from ...populations.merge_tree import Tree, grow_tree
from ...populations.mixture import Assignment
from ..options.settings import PEAK_SETTINGS, Settings
from ..run.study_events import Tubes
from .mixture import Outcome


def peak_tree(fit: FlowPeaks) -> Tree:
    """The merges of the k-means clusters."""
    return grow_tree(fit.counts, fit.centers / fit.span, fit.population, 0.0 * fit.counts, -fit.dissimilarity())


def with_populations(fit: FlowPeaks, population: np.ndarray) -> FlowPeaks:
    """The fit with its clusters grouped in another way."""
    return dataclasses.replace(fit, population=population)


def label(fit: FlowPeaks, tubes: Tubes, settings: Settings) -> tuple[Assignment, np.ndarray]:
    """Each event's population and cluster, and whether it is an outlier by the paper's rule."""
    cluster, population, probability, outlier = fit.label(tubes.values)
    population = population * ~(outlier & settings.outliers)
    return Assignment(population.astype(np.int32), probability, cluster.astype(np.int32) + 1, probability), outlier


def describe(fit: FlowPeaks, tubes: Tubes, settings: Settings, seconds: float = 0.0) -> Outcome:
    """The outcome of a fit for its own events."""
    began = time.perf_counter()
    assignment, outlier = label(fit, tubes, settings)
    facts = {
        "samples": tubes.names if len(tubes.names) == 1 else ["pooled"],
        "events": len(tubes.values),
        "components": len(fit.counts),
        "seconds": {"peaks": seconds, "populations": time.perf_counter() - began},
    }
    no_draws = np.empty((0, 0, len(tubes.names), fit.population.max()))
    return Outcome(fit, assignment, no_draws, [], facts, {"outlier": outlier.astype(np.int32)})


def carry_out(tubes: Tubes, settings: Settings) -> Outcome:
    """Fit and label."""
    began = time.perf_counter()
    options = {name: getattr(settings, name) for name in PEAK_SETTINGS}
    fit, _ = fit_flowpeaks(tubes.values, seed=settings.seed, clusters=settings.components, **options)
    return describe(fit, tubes, settings, time.perf_counter() - began)
