"""The smoothed mixture of the k-means clusters, the climb to its peaks, and the merging of peaks."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..numerics.normal_mixture import NormalMixture
from .clusters import neighbours
from .kmeans import nearest

_MOST_STEPS = 1000
_ARRIVED = 0.01  # a step, as a share of the longest allowed, at which the fixed-point iteration takes over
_SAME_PEAK = 0.05  # a distance, as a share of the longest step
_LINE = np.linspace(0, 1, 33)  # where the density is read between two peaks
_LINES = 1024  # at a time
_DEEPEST_RIPPLE = 5  # times tol, so that a small tol keeps every peak
_NOISY = 150  # events in a cluster, at which the allowed depth of a pass doubles


class SmoothedMixture(NormalMixture):
    """One normal for each k-means cluster, for events whose channels each have a range of 1.

    A covariance is λ·h·Σ + (1 − λ)·h₀·Σ₀. Σ₀ is that of a cluster's even share of the whole range,
    and λ = m/(m + K) gives more weight to the Σ of a cluster with more events, m.
    """

    def __init__(
        self,
        counts: Int[np.ndarray, "K"],
        centers: Float[np.ndarray, "K d"],
        covariances: Float[np.ndarray, "K d d"],
        h: float,
        h0: float,
    ) -> None:
        size, dimension = centers.shape
        trust = counts / (counts + size)
        # With one channel, the paper's share is narrower than a cluster in a tail, and each would be a peak.
        even = 1 / size ** (2 / max(dimension, 2)) / 3
        self._counts, self._factor, self._added = counts, trust * h, (1 - trust) * h0 * even
        smoothed = self._factor[:, None, None] * covariances + self._added[:, None, None] * np.eye(dimension)
        super().__init__(counts / counts.sum(), centers, smoothed)
        self._longest_step = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2).min(1))

    def _cluster(self, points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, "n"]:
        return nearest(points.T, self.means)

    def ascend(self, starts: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """The peak above each start, in steps too short to cross a valley: the paper's Algorithm A1, all at once."""
        points, cluster = np.array(starts, float), self._cluster(starts)
        height, center_height = self.log_density(points), self.log_density(self.means)
        step, successes = self._longest_step[cluster] / 10, np.zeros(len(points), int)
        moving = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            gradient = self.slope(points[moving])[0]
            length = np.maximum(np.linalg.norm(gradient, axis=1), 1e-150)
            trial = points[moving] + (step[moving] / length)[:, None] * gradient
            trial_height = self.log_density(trial)
            higher = trial_height > height[moving]
            rose, fell = moving[higher], moving[~higher]
            step[fell], successes[fell] = step[fell] / 2, 0
            points[rose], height[rose], successes[rose] = trial[higher], trial_height[higher], successes[rose] + 1
            eager = rose[successes[rose] >= 2]
            step[eager] = np.minimum(2 * step[eager], self._longest_step[cluster[eager]])

            reached = self._cluster(points[rose])
            crossed = rose[reached != cluster[rose]]
            cluster[rose] = reached
            step[crossed] = self._longest_step[cluster[crossed]] / 10
            jumped = crossed[center_height[cluster[crossed]] > height[crossed]]
            points[jumped], height[jumped] = self.means[cluster[jumped]], center_height[cluster[jumped]]

            moving = moving[step[moving] > _ARRIVED * self._longest_step[cluster[moving]]]
            if not len(moving):
                break
        # Steepest ascent crawls along a ridge, so the last stretch is left to the fixed-point iteration.
        return self.climb(points)

    def find_peaks(self) -> tuple[Float[np.ndarray, "P d"], Int[np.ndarray, "K"]]:
        """Climb from each cluster's centre to a peak.

        Returns:
            The distinct peaks, (P, d), and the peak of each cluster, (K,).
        """
        tops = self.ascend(self.means)
        same = cdist(tops, tops) <= _SAME_PEAK * self._longest_step[self._cluster(tops)]
        peak = connected_components(same, directed=False)[1]
        return tops[np.unique(peak, return_index=True)[1]], peak

    def _profiles(self, starts: Float[np.ndarray, "n d"], ends: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n t"]:
        """The log density along straight lines."""
        heights = np.empty((len(starts), len(_LINE)))
        for first in range(0, len(starts), _LINES):
            start, end = starts[first : first + _LINES, None], ends[first : first + _LINES, None]
            points = (start + _LINE[:, None] * (end - start)).reshape(-1, starts.shape[1])
            heights[first : first + _LINES] = self.log_density(points).reshape(-1, len(_LINE))
        return heights

    def merge(
        self, peaks: Float[np.ndarray, "P d"], peak: Int[np.ndarray, "K"], level: Bool[np.ndarray, "K K"], tol: float
    ) -> Int[np.ndarray, "K"]:
        """Group the clusters into populations, by `merge_straight` and then `merge_shallow`.

        Args:
            peaks: (P, d), from `find_peaks`.
            peak: (K,), the peak of each cluster.
            level: (K, K), the neighbours between which the events do not thin out.
            tol: Larger values merge more.

        Returns:
            (K,), each cluster's group, from 0.
        """
        return self.merge_shallow(peaks, peak, self.merge_straight(peaks, tol)[peak], level, tol)

    def merge_straight(self, peaks: Float[np.ndarray, "P d"], tol: float) -> Int[np.ndarray, "P"]:
        """A group for each peak, by Algorithm A2: near peaks join if the density between them is about straight.

        Groups join when any two of their peaks may, so the order of the merges does not matter.
        """
        cluster, apart = self._cluster(peaks), cdist(self.means, self.means)
        np.fill_diagonal(apart, np.inf)
        spacing = apart.min(1)[cluster]
        first, second = np.nonzero(np.triu(cdist(peaks, peaks) <= 2 * (spacing[:, None] + spacing), 1))
        heights = self._profiles(peaks[first], peaks[second])
        with np.errstate(divide="ignore", over="ignore"):
            straight = np.logaddexp(heights[:, :1] + np.log(1 - _LINE), heights[:, -1:] + np.log(_LINE))
            bend = np.abs(np.expm1(heights - straight)).max(1)
        relative_size = (self.weights[cluster[first]] + self.weights[cluster[second]]) / 2 * len(self.weights)
        joined = np.zeros((len(peaks), len(peaks)), bool)
        joined[first, second] = bend * np.sqrt(relative_size) <= tol
        return connected_components(joined, directed=False)[1]

    def merge_shallow(
        self,
        peaks: Float[np.ndarray, "P d"],
        peak: Int[np.ndarray, "K"],
        group: Int[np.ndarray, "K"],
        level: Bool[np.ndarray, "K K"],
        tol: float,
    ) -> Int[np.ndarray, "K"]:
        """Join groups of clusters whose pass is no deeper than the ripples that k-means and chance leave.

        A pass is the lowest point between two neighbouring centres. Its depth is taken from the
        highest peak of the lower group, highest pass first, so a shoulder cannot bridge two real peaks.
        The ripple is allowed for only where the events themselves are `level`.
        """
        first, second = np.nonzero(np.triu(neighbours(self.means) & (group[:, None] != group)))
        passes = self._profiles(self.means[first], self.means[second]).min(1)
        chance = np.sqrt(_NOISY * (1 / self._counts[first] + 1 / self._counts[second]) / 2)
        ripple = np.minimum(self._ripple(first, second), _DEEPEST_RIPPLE * tol)
        allowed = tol * (1 + chance) + np.where(level[first, second], ripple, 0)
        group, height = group.copy(), self.log_density(peaks)[peak]
        for edge in np.argsort(-passes, kind="stable"):
            one, other = group == group[first[edge]], group == group[second[edge]]
            if min(height[one].max(), height[other].max()) - passes[edge] < allowed[edge]:
                group[other] = group[first[edge]]
        return np.unique(group, return_inverse=True)[1]

    def _ripple(self, first: Int[np.ndarray, "n"], second: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        """The dip in the log density that evenly spread events would leave between these pairs of clusters.

        A slab of width D has the variance D²/12, and a row of normals D apart has a wave of 2·exp(−2π²σ²/D²).
        """
        squares = ((self.means[first] - self.means[second]) ** 2).sum(1)
        variance = sum(self._factor[cluster] / 12 + self._added[cluster] / squares for cluster in (first, second)) / 2
        return 4 * np.exp(-2 * np.pi**2 * variance)

    def valley_depths(self, peaks: Float[np.ndarray, "P d"]) -> Float[np.ndarray, "P P"]:
        """For peaks (P, d), how far the log density falls below the lower of two on the line between them: (P, P)."""
        first, second = np.triu_indices(len(peaks), 1)
        heights, depths = self._profiles(peaks[first], peaks[second]), np.zeros((len(peaks), len(peaks)))
        depths[first, second] = np.minimum(heights[:, 0], heights[:, -1]) - heights.min(1)
        return depths + depths.T

    def support(
        self, points: Float[np.ndarray, "n d"], group: Int[np.ndarray, "n"], groups: Int[np.ndarray, "K"]
    ) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
        """Measure how well each point belongs to its group.

        Args:
            points: (n, d).
            group: (n,), each point's group.
            groups: (K,), each cluster's group.

        Returns:
            The log density at each point, and the share of the density that its group's clusters give, each (n,).
        """
        height, share, first = np.empty(len(points)), np.empty(len(points)), 0
        for block in self._blocks(points):
            rows, top = slice(first, first + len(block)), block.max(1)
            block -= top[:, None]
            mass = np.exp(np.maximum(block, -200, out=block), out=block)  # subnormal results are slow
            total = mass.sum(1)
            mass *= group[rows, None] == groups
            height[rows], share[rows], first = top + np.log(total), mass.sum(1) / total, rows.stop
        return height, share
