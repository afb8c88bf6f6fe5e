"""flowPeaks as a model of `gate`.

1. Scale. Each channel is divided by its range, so a change of units changes no population.
2. K is the median over channels of Freedman and Diaconis's number of bins, range / (2 · IQR · n^(−1/3)), held between
   n^(1/3) and 300. Channels with an IQR of 0 have no vote.
3. k-means takes k-means++ seeds, then Lloyd's steps, then Hartigan and Wong's transfers. An event moves from a cluster
   of m to one of m′ when m′/(m′ + 1) times its squared distance there is below m/(m − 1) times that here.
4. The density has a normal for each cluster, with covariance λ·h·Σ + (1 − λ)·h₀·Σ₀. Here λ = m/(m + K) and Σ₀ =
   diag((range / K^(1/d))²)/3. These, and the bounds on K, follow the authors' R package and not the paper.
5. The climb goes from each centre along the gradient, in steps no longer than the least standard deviation of the
   cluster that it is in (Algorithm A1).
6. Peaks merge when they are near and the density between them is within `tol` of a straight line (Algorithm A2), or
   when the pass between them is shallow. Populations are numbered from the largest.
7. An event, fitted or new, takes the population of the nearest centre. Its probability is that population's share of
   the density. It is an outlier if that is at most 0.8, or if the density is at most 0.01 of that at the population's
   highest peak.

Where it departs from the paper, and why:

- Channels are scaled by their range: The paper's distances are in the user's units, so a channel near 1e5 hides one
  near 1.
- The range leaves out far values, and wild events are not fitted: One value thousands of deviations out would set K,
  Σ₀ and the scale. A wild value is labelled as if at the end of the range, and is an outlier.
- No k-d tree; a large sample is seeded and takes Lloyd's steps on a random subset: Matrix products on blocks are
  faster in NumPy. The transfers always see all events. A population with no event in the subset gets no seed.
- Transfers are made in batches: A batch is kept only if the sum of squares falls. Otherwise its better half is tried,
  down to one event.
- Each k-means stage has a bound on its passes over the events: On large samples, centres creep for hundreds of steps.
  `fit.converged` says whether no transfer was left.
- Covariances allow for rounding and for pile-ups at the ends of the range: A cluster of tied values has no variance,
  and would be a peak.
- With one channel, Σ₀ takes d = 2: Otherwise it is narrower than the clusters in a tail, and each of those is a peak.
- The fixed-point iteration ends the climb: Steepest ascent crawls along a ridge. Used from the start, that iteration
  can cross a valley.
- Shallow passes merge: With Algorithm A2 alone, most seeds cut up the paper's own concave and barcode populations.

Normals on neighbouring k-means cells leave ripples in a density that is really level, and chance adds more. A pass is
the lowest point on the line between two neighbouring centres of different groups. From the highest pass down, two
groups join if the log density there is below the lower group's highest peak by less than

    tol · (1 + √(150/m)) + ripple

where m is the harmonic mean of the two clusters' sizes. The ripple is the dip that evenly spread events would leave
under the same smoothing. It counts only where the events themselves are clearly level between the two centres.

The constants are in `inference/flowpeaks`. The unit of distance, the reach of the range and the cluster size of 150
were chosen on all labelled samples but GvHD 007 to 012, the HIPC laboratories other than Yale, `Cytometry5` and DLBCL,
so only those are independent tests. The test for level events was chosen on the barcode data and simulated normals.
The rest are derived, set for speed, or not tuned.

A population of under 0.5% of the events that lies over 10 ranges away counts as wild, so transform such channels.
`predict` leaves an event unassigned if its density is under a millionth of its population's peak.
"""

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
