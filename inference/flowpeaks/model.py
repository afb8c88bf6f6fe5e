"""A flowPeaks fit: making it, changing its smoothing, and labelling events with it."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime import one_blas_thread
from .axes import Axis, cluster_count, standardise, tie_variance
from .clusters import summarise
from .kmeans import kmeans, nearest
from .peaks import SmoothedMixture

_CLUSTER_LIMIT = 1000  # the climb and the merging take time in K² and more


class PeakLabels(NamedTuple):
    """What a fit says of each event.

    Attributes:
        cluster: The nearest k-means cluster, from 0.
        population: That cluster's population, from 1, for outliers too.
        probability: That population's share of the smoothed density at the event.
        outlier: Whether the event is far from its population's peak, or not clearly in that population.
    """

    cluster: Int[np.ndarray, "n"]
    population: Int[np.ndarray, "n"]
    probability: Float[np.ndarray, "n"]
    outlier: Bool[np.ndarray, "n"]


@dataclasses.dataclass(frozen=True, eq=False)
class FlowPeaks:
    """K clusters that climb to P peaks, which merge into populations. All is in the user's units.

    Attributes:
        middle: (d,), the middle of each channel's range.
        span: (d,), the width of that range, which is the channel's unit of distance.
        counts: (K,), each cluster's events.
        centers: (K, d), the k-means centres.
        covariances: (K, d, d), before smoothing, with the allowance for tied values.
        level: (K, K), whether the events run on from one centre to a neighbouring one without thinning out.
        converged: Whether k-means ended at a local optimum, and not at its bound on passes.
        tol: How far from straight the density between two peaks may be, for them to merge.
        h: The factor on each cluster's sample covariance.
        h0: The factor on the covariance that all clusters share.
        peaks: (P, d), the local peaks of the smoothed density.
        peak: (K,), the row of `peaks` that each cluster climbs to.
        population: (K,), each cluster's population, from 1 for the largest.
    """

    middle: np.ndarray
    span: np.ndarray
    counts: np.ndarray
    centers: np.ndarray
    covariances: np.ndarray
    level: np.ndarray
    converged: bool
    tol: float
    h: float
    h0: float
    peaks: np.ndarray
    peak: np.ndarray
    population: np.ndarray

    @property
    def peak_population(self) -> Int[np.ndarray, "P"]:
        """The population of each peak."""
        return self.population[np.unique(self.peak, return_index=True)[1]]

    def _standard(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        return (points - self.middle) / self.span

    def _mixture(self) -> SmoothedMixture:
        covariances = self.covariances / np.outer(self.span, self.span)
        return SmoothedMixture(self.counts, self._standard(self.centers), covariances, self.h, self.h0)

    def adjust(self, *, tol: float | None = None, h: float | None = None, h0: float | None = None) -> "FlowPeaks":
        """Find the peaks and populations of the same k-means clusters under other settings.

        Args:
            tol: As in `fit_flowpeaks`. Like the next two, it stays as it is if it is not given.
            h: As in `fit_flowpeaks`.
            h0: As in `fit_flowpeaks`.

        Returns:
            A new fit.
        """
        given = {name: value for name, value in (("tol", tol), ("h", h), ("h0", h0)) if value is not None}
        fit = dataclasses.replace(self, **given)
        _check_settings(fit.tol, fit.h, fit.h0)
        with one_blas_thread():
            mixture = fit._mixture()
            peaks, peak = mixture.find_peaks()
            group = mixture.merge(peaks, peak, self.level.astype(bool), fit.tol)
        rank = np.argsort(np.argsort(-np.bincount(group, self.counts), kind="stable"))
        return dataclasses.replace(fit, peaks=self.middle + self.span * peaks, peak=peak, population=rank[group] + 1)

    def label(
        self, values: Float[np.ndarray, "n d"], *, least_density: float = 0.01, least_probability: float = 0.8
    ) -> PeakLabels:
        """Assign events to the fit's clusters and populations, and flag outliers.

        Args:
            values: (n, d), finite events, which need not be those that were fitted.
            least_density: An event is an outlier if its density is at most this share of that at its population's
                highest peak.
            least_probability: It is also an outlier if the probability of its population is at most this.

        Returns:
            Arrays of shape (n,).
        """
        if not (0 <= least_density <= 1 and 0 <= least_probability <= 1):
            raise ValueError("least_density and least_probability must each be from 0 to 1")
        values = _checked_events(values)
        if values.shape[1] != len(self.span):
            raise ValueError(f"the fit has {len(self.span)} channels, but these events have {values.shape[1]}")
        events, wild = standardise(values, self.middle, self.span)
        with one_blas_thread():
            mixture = self._mixture()
            cluster = nearest(events, mixture.means)
            population = self.population[cluster]
            height, probability = mixture.support(events.T, population, self.population)
            summit = np.full(self.population.max() + 1, -np.inf)
            np.maximum.at(summit, self.peak_population, mixture.log_density(self._standard(self.peaks)))
        faint = height - summit[population] <= (math.log(least_density) if least_density else -np.inf)
        return PeakLabels(cluster, population, probability, wild | faint | (probability <= least_probability))

    def probabilities(self, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n populations"]:
        """Each population's share of the density at these finite events."""
        events, _ = standardise(_checked_events(values), self.middle, self.span)
        members = self.population[:, None] == 1 + np.arange(self.population.max())
        with one_blas_thread():
            return np.concatenate([block @ members for block in self._mixture().shares(events.T)])

    def dissimilarity(self) -> Float[np.ndarray, "K K"]:
        """How far apart clusters are: below 1 within a population, and from 1 to 2 between populations.

        The fraction is v/(1 + v), for a valley of depth v in the log density between the clusters'
        peaks. So a single, average or complete linkage tree has the fit's populations as one of its cuts.

        Returns:
            (K, K), symmetric.
        """
        with one_blas_thread():
            depth = self._mixture().valley_depths(self._standard(self.peaks))[np.ix_(self.peak, self.peak)]
        return depth / (1 + depth) + (self.population[:, None] != self.population)


def _check_settings(tol: float, h: float, h0: float) -> None:
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number, 0 or more, but is {tol}")
    for name, value in (("h", h), ("h0", h0)):
        if not 1e-6 <= value <= 1e6:
            raise ValueError(f"{name} must be a positive number, from 1e-6 to 1e6, but is {value}")


def _checked_events(values: Any) -> Float[np.ndarray, "n d"]:
    values = np.asarray(values)
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"events must be a table of events by channels, but have the shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError("some events hold NaN or infinity; leave them out")
    return values


def fit_flowpeaks(
    values: Float[np.ndarray, "n d"],
    *,
    seed: int = 0,
    clusters: int | None = None,
    tol: float = 0.1,
    h: float = 1.5,
    h0: float = 1.0,
) -> tuple[FlowPeaks, Int[np.ndarray, "n"]]:
    """Fit flowPeaks to events.

    Args:
        values: (n, d), finite events, in any units.
        seed: Decides the k-means seeds.
        clusters: K, by default from the rule of Freedman and Diaconis. Few distinct events give fewer.
        tol: Larger values merge more peaks.
        h: Larger values smooth the density of large clusters more.
        h0: Larger values smooth the density of small clusters more.

    Returns:
        The fit; and (n,), each event's k-means cluster, from 0. `fit.population[cluster]` labels the events.
    """
    values = _checked_events(values)
    _check_settings(tol, h, h0)
    if not len(values):
        raise ValueError("there are no events to fit")
    if clusters is not None and not (isinstance(clusters, int | np.integer) and 1 <= clusters <= _CLUSTER_LIMIT):
        raise ValueError(f"clusters must be a whole number from 1 to {_CLUSTER_LIMIT}, but is {clusters}")
    axes = [Axis.of(channel) for channel in values.T]
    middle = np.array([(axis.low + axis.high) / 2 for axis in axes])
    span = np.array([axis.high - axis.low or 1.0 for axis in axes])
    events, wild = standardise(values, middle, span)
    # In a tiny sample of many channels, every event can be wild in one of them.
    tame = ~wild if wild.any() and not wild.all() else slice(None)
    fitted = np.ascontiguousarray(events[:, tame])
    with one_blas_thread():
        size = clusters or cluster_count([axis.bins() for axis in axes], len(values))
        found = kmeans(fitted, size, np.random.default_rng(seed))
        # Events are labelled from the centres as they are stored, so that `label` agrees to the last digit.
        centers = middle + span * found.centers
        cluster = nearest(events, (centers - middle) / span)
        used = np.bincount(cluster, minlength=len(centers)) > 0
        cluster, centers = (used.cumsum() - 1)[cluster], centers[used]
        covariances, level = summarise(fitted, cluster[tame], found.centers[used])
    covariances *= np.outer(span, span)
    for channel, axis in enumerate(axes):
        covariances[:, channel, channel] += tie_variance(axis, values[:, channel], cluster, centers[:, channel])
    counts, no_peaks_yet = np.bincount(cluster), [np.empty(0)] * 3
    fit = FlowPeaks(middle, span, counts, centers, covariances, level, found.converged, tol, h, h0, *no_peaks_yet)
    return fit.adjust(), cluster
