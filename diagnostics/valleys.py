"""Components are not populations: merge those that no valley of the posterior density separates."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..inference.classify import log_densities
from ..inference.families import GaussianKernel
from ..models.families import Components

# The four constants that were chosen on data; docs/models.md says on which.
SMOOTHING = 0.2  # in standard deviations of the typical component
_EVEN_DIP = 0.6  # the share of their height that the density must lose between two equal peaks
_LEAST_DIP = 0.05  # and between a low peak and a very high one
_NOISE = 2.0  # a group of n events needs a valley lower by this share over √n

_PATH_POINTS = 15
_CLIMB_STEPS = 25
_PROBE, _STRIDES = 0.1, np.array([0, 0.05, 0.15, 0.4])  # in standard deviations of the climbing component

Height = Callable[[np.ndarray], np.ndarray]


def normal_approximation(components: Components) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each component's core, with its tails left out."""
    tril = components.scale_tril.astype(float)
    skew = np.zeros(components.location.shape) if components.skew is None else components.skew.astype(float)
    covariance = tril @ tril.mT + (1 - 2 / math.pi) * skew[..., :, None] * skew[..., None, :]
    return components.location + math.sqrt(2 / math.pi) * skew, covariance


def _ridgelines(means: np.ndarray, precisions: np.ndarray) -> Float[np.ndarray, "pairs points d"]:
    """For each pair of normals, the curve that holds every peak and saddle of their mixtures (Ray and Lindsay 2005)."""
    # Scaling the precisions leaves each curve as it is, and spaces its points more evenly.
    scaled = precisions * np.exp(-np.linalg.slogdet(precisions)[1] / (2 * means.shape[1]))[:, None, None]
    pulls, along = scaled @ means[..., None], np.linspace(0, 1, _PATH_POINTS)[:, None, None]
    paths = [
        np.linalg.solve(
            (1 - along) * scaled[one] + along * scaled[one + 1 :, None],
            (1 - along) * pulls[one] + along * pulls[one + 1 :, None],
        )
        for one in range(len(means))
    ]
    return np.concatenate(paths)[..., 0]


def join_over_saddles(
    log_peaks: np.ndarray, log_saddles: Float[np.ndarray, "R R"], sizes: np.ndarray, known: np.ndarray | None = None
) -> Int[np.ndarray, "R"]:
    """Lower the water level: where two islands meet, join them unless the lower stands well above the saddle.

    Ripples of one cloud are about equally high, so equal peaks need a deep valley. A low peak on
    the flank of a high one needs only a slight one, since the flank itself fills most of it.

    Components that are `known` to be of one earlier population start as one island, and those of two never join.
    """
    group, known = np.arange(len(sizes)), np.zeros(len(sizes), int) if known is None else known.copy()
    for number in np.unique(known[known > 0]):
        group[known == number] = np.where(known == number, log_peaks, -np.inf).argmax()
    sizes = np.bincount(group, sizes, len(sizes))
    first, second = np.triu_indices(len(sizes), 1)
    for edge in np.argsort(-log_saddles[first, second], kind="stable"):
        low, high = sorted((group[first[edge]], group[second[edge]]), key=lambda own: log_peaks[own])
        height = math.exp(min(0, log_saddles[first[edge], second[edge]] - log_peaks[low]))
        dip = max(_LEAST_DIP, _EVEN_DIP * math.exp(2 * (log_peaks[low] - log_peaks[high])))
        separating = (1 - dip) * (1 - _NOISE / math.sqrt(max(1, min(sizes[low], sizes[high]))))
        if low != high and not (known[low] and known[high]) and height >= separating:
            group[group == low] = high
            sizes[high] += sizes[low]
            known[high] += known[low]
    return np.unique(group, return_inverse=True)[1]


def _climb(height: Height, starts: Float[np.ndarray, "R d"], roots: Float[np.ndarray, "R d d"]) -> np.ndarray:
    """Uphill from each start, in steps that are short on the scale of its own component and so cross no valley."""
    points, rows = starts.copy(), np.arange(len(starts))
    probes = _PROBE * np.concatenate([roots.mT, -roots.mT], 1)
    for _ in range(_CLIMB_STEPS):
        slope = np.subtract(*np.split(height(points[:, None] + probes), 2, 1))
        direction = roots @ (slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-30))[..., None]
        tries = points[:, None] + _STRIDES[:, None] * direction.mT
        best = height(tries).argmax(1)
        points = tries[rows, best]
        if not best.any():
            break
    return points


def survey(
    family: GaussianKernel, reference: Components, draws: Components, log_weights: Float[np.ndarray, "draws samples K"]
) -> tuple[Float[np.ndarray, "R"], Float[np.ndarray, "R R"]]:
    """The log density at the peak above each occupied reference component, and at the pass between each two.

    It is the consensus density: a little smoothed, and averaged over the samples and over draws from every chain.
    The reference components only say where to look.
    """
    count = len(reference.location)
    if count == 1:
        return np.zeros(1), np.zeros((1, 1))
    consensus = np.asarray(logsumexp(log_weights, 1, keepdims=True)) - math.log(log_weights.shape[1])
    variances = np.diagonal(normal_approximation(draws)[1], axis1=-2, axis2=-1)
    kernel = np.diag(SMOOTHING**2 * np.exp((np.exp(consensus).mT * np.log(variances)).sum(1).mean(0)))
    tril, weights = draws.scale_tril.astype(float), np.broadcast_to(consensus, log_weights.shape)
    smoothed = draws._replace(scale_tril=np.linalg.cholesky(tril @ tril.mT + kernel))

    def height(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        each = log_densities(family, smoothed, weights, flat, np.zeros(len(flat), int))
        return np.asarray(logsumexp(each.astype(float), 0)).reshape(points.shape[:-1])

    means, covariances = normal_approximation(reference)
    peaks = _climb(height, means, np.linalg.cholesky(covariances + kernel))
    precisions, (first, second) = np.linalg.inv(covariances + kernel), np.triu_indices(count, 1)
    # The way from a centre to its peak only rises, so a route between the centres serves for the peaks too.
    routes = [height(_ridgelines(ends, precisions)).min(1) for ends in (means, peaks)]
    log_saddles = np.zeros((count, count))
    log_saddles[first, second] = np.maximum(*routes)
    return height(peaks), log_saddles + log_saddles.T
