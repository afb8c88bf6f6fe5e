"""flowPeaks as a model of `gate`."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...cytometry import Study
from ...inference.flowpeaks import fit_flowpeaks
from ...inference.mcmc.parallel import Progress
from ...populations.base import Assignment
from ...populations.datasets import Loader
from ...populations.flowpeaks import PeakFit
from ..options.settings import Settings
from ..options.variants import refuse_code
from ..run.run_data import Contents
from ..run.study_events import Tubes
from . import wording
from .assembly import parts_of
from .base import NextCheckpoint, Outcome, Plan, check_events
from .gate_fitter import GateFitter

_LEAST_PEAK_DENSITY = 1e-6  # of that at the peak; a normal in six channels has about 1 in 10,000 events below it


def _labelled(fit: PeakFit, tubes: Tubes, settings: Settings, fit_seconds: float = 0.0) -> Outcome:
    """Each event's population and cluster, and whether it is an outlier by the paper's rule."""
    began = time.perf_counter()
    cluster, population, probability, is_outlier = fit.label(tubes.values)
    if settings.outliers:
        population = np.where(is_outlier, 0, population)
    component = cluster.astype(np.int32) + 1
    assignment = Assignment.by_component(population.astype(np.int32), probability, component, probability)
    facts = {
        "samples": tubes.names if len(tubes.names) == 1 else ["pooled"],
        "events": len(tubes.values),
        "components": len(fit.counts),
        "seconds": {"peaks": fit_seconds, "populations": time.perf_counter() - began},
    }
    columns = {"outlier": is_outlier.astype(np.int32)}
    return Outcome.of_tree(fit, assignment, [], facts, columns)  # pyright: ignore[reportArgumentType]  # a cached tree


class PeakFitter(GateFitter[Plan]):
    """k-means clusters, grouped by the peaks of their density. It has no posterior."""

    plots = ("peaks",)

    def check(self, study: Study, tubes: Tubes) -> list[Plan]:
        parts = parts_of(tubes, self.settings)
        for part in parts:
            check_events(part, self.settings)
        return [Plan(part, []) for part in parts]

    def fit(self, plan: Plan, progress: Progress, next_checkpoint: NextCheckpoint) -> Outcome:
        began, settings, tubes = time.perf_counter(), self.settings, plan.tubes
        peaks, _ = fit_flowpeaks(
            tubes.values,
            seed=settings.seed,
            clusters=settings.components,
            tol=settings.tol,
            h=settings.h,
            h0=settings.h0,
        )
        outcome = _labelled(PeakFit.of(peaks), tubes, settings, time.perf_counter() - began)
        if settings.populations == "components":
            return self.regrouped(outcome, tubes, settings, outcome.fit.tree.cut(len(peaks.counts)))
        return self.cut_as_asked(outcome, tubes)

    @staticmethod
    def regrouped(outcome: Outcome, tubes: Tubes, settings: Settings, population: np.ndarray) -> Outcome:
        return _labelled(outcome.fit.grouped(population), tubes, settings)._replace(facts=outcome.facts)

    @staticmethod
    def adjusted(fit: Any, tubes: Tubes, settings: Settings, changes: Mapping[str, float]) -> Outcome:
        return _labelled(fit.adjust(**changes), tubes, settings)

    @staticmethod
    def predict(earlier: Contents, tubes: Tubes, settings: Settings, own_weights: bool) -> Outcome:
        outcome = _labelled(earlier.fits[-1], tubes, settings)
        # Only the density rule counts here: an event between two populations is explained by both.
        unexplained = outcome.fit.label(tubes.values, least_density=_LEAST_PEAK_DENSITY, least_probability=0).outlier
        return outcome._replace(columns={**outcome.columns, "unexplained": unexplained.astype(np.int32)})

    @staticmethod
    def read_fits(loaders: Sequence[Loader], settings: Mapping[str, Any], code: Any) -> list[PeakFit]:
        refuse_code(settings, code)
        return [PeakFit.from_datasets(load) for load in loaders]

    @staticmethod
    def describe(record: Mapping[str, Any]) -> list[str]:
        return wording.of_flowpeaks(record)

    @staticmethod
    def unsaved_plots(contents: Contents) -> list[str]:
        return ["peaks"] if len(contents.fits) > 1 else []
