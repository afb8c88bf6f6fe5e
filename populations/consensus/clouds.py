"""Groups of events, and what tells two of them apart: a valley between them, or the samples that they come from."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...inference.tiling.summary import EventSummary

_BINS_IN_GAP = 32  # between the two means. The histogram reaches as far again on each side.
_BINS = 3 * _BINS_IN_GAP
_POOLED_PER_CHANNEL = 4  # what the pooled covariance counts for in a direction, in events for each channel
_CERTAIN = 5.0  # standard errors of χ², beyond which two clouds surely differ in their samples


class Cloud(NamedTuple):
    """The m events of some tiles, in common units.

    Attributes:
        tiles: Those tiles.
        values: (m, d).
        weight: (m,), how many events each stands for.
        size: The sum of the weights.
        mean: (d,).
        scatter: (d, d), the weighted sum of squares about the mean.
        by_sample: (samples,), how many of the m events each sample has.
    """

    tiles: tuple[int, ...]
    values: np.ndarray
    weight: np.ndarray
    size: float
    mean: np.ndarray
    scatter: np.ndarray
    by_sample: np.ndarray

    def joined(self, other: "Cloud") -> "Cloud":
        """Return the cloud of both clouds' events."""
        size, offset = self.size + other.size, other.mean - self.mean
        return Cloud(
            self.tiles + other.tiles,
            np.concatenate([self.values, other.values]),
            np.concatenate([self.weight, other.weight]),
            size,
            self.mean + offset * other.size / size,
            self.scatter + other.scatter + np.outer(offset, offset) * self.size * other.size / size,
            self.by_sample + other.by_sample,
        )


def clouds_of(summary: EventSummary, labels: np.ndarray) -> list[Cloud]:
    """Return a cloud for each label that some events of the summary have. Its `tiles` is that label."""
    order, samples, clouds = np.argsort(labels, kind="stable"), summary.sample.max() + 1, []
    present, starts = np.unique(labels[order], return_index=True)
    for label, rows in zip(present.tolist(), np.split(order, starts[1:]), strict=True):
        values, weight = summary.values[rows], summary.weight[rows]
        size = float(weight.sum(dtype=float))
        mean = weight.astype(float) @ values / size
        centred = values - mean
        by_sample = np.bincount(summary.sample[rows], minlength=samples)
        clouds.append(Cloud((label,), values, weight, size, mean, centred.T * weight @ centred, by_sample))
    return clouds


class Valley(NamedTuple):
    """The lowest pass between two peaks of a density.

    Attributes:
        dip: The share of the lower peak's height that the pass loses; 0 if there is no valley.
        error: The standard error of that, from counting.
        evenness: The lower peak's height over the higher one's.
    """

    dip: float = 0.0
    error: float = 0.0
    evenness: float = 1.0


@functools.cache
def _smoother(eighth_octaves: int) -> Float[np.ndarray, "bins bins"]:
    """A normal kernel whose deviation is 2 ** (`eighth_octaves` / 8) bins."""
    return np.exp(-0.5 * (np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / 2 ** (eighth_octaves / 8)) ** 2)


class Profile(NamedTuple):
    """The histogram of two clouds' events along the direction that parts them best.

    Attributes:
        heights: The sums of the weights in each bin.
        variances: The sums of their squares.
        bandwidth: What the smaller and the narrower cloud need to look smooth, in bins.
        resolution: The resolution along that direction, in bins.
        separation: The distance between the means, in standard deviations.
    """

    heights: np.ndarray
    variances: np.ndarray
    bandwidth: float
    resolution: float
    separation: float

    def valley(self, blur: float) -> Valley:
        """Return the valley between the two means, after further smoothing by this share of the resolution."""
        width = min(max(1, math.hypot(self.bandwidth, blur * self.resolution)), _BINS_IN_GAP)
        smoother = _smoother(round(8 * math.log2(width)))
        density = smoother @ self.heights + 1e-9
        left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        lower = np.minimum(left, right)
        at = _BINS_IN_GAP + int((density / lower)[_BINS_IN_GAP : 2 * _BINS_IN_GAP + 1].argmin())
        if density[at] >= lower[at]:
            return Valley()
        peak = density[:at].argmax() if left[at] < right[at] else at + density[at:].argmax()
        error = math.sqrt((smoother[at] ** 2 + smoother[peak] ** 2) @ self.variances)
        return Valley(1 - density[at] / lower[at], error / lower[at], lower[at] / max(left[at], right[at]))


def profile_of(first: Cloud, second: Cloud, pooled: np.ndarray, resolution: Float[np.ndarray, "d"]) -> Profile | None:
    """Project two clouds on Fisher's direction.

    Args:
        first: One cloud.
        second: Another.
        pooled: (d, d), the covariance within all tiles, towards which a small cloud's is shrunk.
        resolution: Standard deviations, in common units.

    Returns:
        Their profile; or None if nothing parts them but the noise in their means.
    """
    strength, clouds = _POOLED_PER_CHANNEL * len(pooled), (first, second)
    covariances = [cloud.scatter / cloud.size for cloud in clouds]
    counts = [len(cloud.weight) for cloud in clouds]
    within = np.diag(resolution**2 + 1e-6)
    for covariance, count in zip(covariances, counts, strict=True):
        within += (count * covariance + strength * pooled) / (count + strength) / 2
    precision = np.linalg.inv(within)
    direction = precision @ (second.mean - first.mean)

    # Each event pulls the direction towards itself, which in many channels would dig a valley. That is taken back.
    pulls = [max(0, np.vdot(precision, one) - 1) / count for one, count in zip(covariances, counts, strict=True)]
    gap = direction @ (second.mean - first.mean) - sum(pulls)
    if gap <= 1e-9:
        return None
    direction *= _BINS_IN_GAP / gap
    origin = first.mean @ direction - _BINS_IN_GAP - 1
    along = direction.astype(np.float32)
    places = np.concatenate(
        [first.values @ along - origin, second.values @ along - (origin + sum(pulls) * _BINS_IN_GAP / gap)]
    )
    bins, weight = np.clip(places, 0, _BINS + 1).astype(np.intp), np.concatenate([first.weight, second.weight])
    narrower = math.sqrt(max(0, min(direction @ covariance @ direction for covariance in covariances)))
    return Profile(
        heights=np.bincount(bins, weight, _BINS + 2)[1:-1],
        variances=np.bincount(bins, weight * weight, _BINS + 2)[1:-1],
        bandwidth=1.06 * narrower * min(counts) ** -0.2,  # Silverman's rule
        resolution=math.sqrt(direction**2 @ resolution**2),
        separation=_BINS_IN_GAP / math.sqrt(direction @ within @ direction),
    )


def contrast(first: Float[np.ndarray, "samples"], second: Float[np.ndarray, "samples"]) -> float:
    """Measure how differently two groups of events are spread over the samples.

    Args:
        first: One group's events in each sample.
        second: The other's.

    Returns:
        The χ² distance between the two spreads, beyond counting noise; or 0 if that noise may be all.
    """
    both = first + second
    freedom, first_size, second_size = np.count_nonzero(both) - 1, first.sum(), second.sum()
    if not (freedom and first_size and second_size):
        return 0.0
    noise = 1 / first_size + 1 / second_size
    distance = ((first / first_size - second / second_size) ** 2 / np.maximum(both, 1)).sum() * both.sum()
    if distance / noise < freedom + _CERTAIN * (math.sqrt(2 * freedom) + 2):
        return 0.0
    return float(distance - freedom * noise)
