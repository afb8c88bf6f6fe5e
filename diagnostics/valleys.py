"""Components are not populations: merge those that no valley of the posterior density separates."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..inference.classify import log_densities
from ..inference.families import GaussianKernel
from ..inference.normal_mixture import NormalMixture
from ..models.families import Components

# The three constants that were chosen on data; docs/models.md says on which.
SMOOTHING = 0.4  # in standard deviations of the typical component
_VALLEY = 0.6  # a valley higher than this share of the lower peak does not separate
_NOISE = 1.3  # a group of n events needs a valley deeper by this over √n

_PATH_POINTS = 15
_SAME_MODE = 0.01  # in standard deviations of the typical component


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
        if (
            low != high
            and not (known[low] and known[high])
            and height + _NOISE / math.sqrt(min(sizes[low], sizes[high])) > _VALLEY
        ):
            group[group == low] = high
            sizes[high] += sizes[low]
            known[high] += known[low]
    return np.unique(group, return_inverse=True)[1]


def survey(
    family: GaussianKernel,
    reference: Components,
    weights: np.ndarray,
    draws: Components,
    log_weights: Float[np.ndarray, "draws samples K"],
) -> tuple[Float[np.ndarray, "R"], Float[np.ndarray, "R R"]]:
    """The log density at each occupied reference component, and at the lowest point between each two.

    It is the consensus density: a little smoothed, and averaged over the samples and over draws from every chain.
    """
    if len(weights) == 1:
        return np.zeros(1), np.zeros((1, 1))
    consensus = np.asarray(logsumexp(log_weights, 1, keepdims=True)) - math.log(log_weights.shape[1])
    variances = np.diagonal(normal_approximation(draws)[1], axis1=-2, axis2=-1)
    typical = np.exp((np.exp(consensus).mT * np.log(variances)).sum(1).mean(0))
    kernel = np.diag(SMOOTHING**2 * typical)
    means, covariances = normal_approximation(reference)
    precisions = np.linalg.inv(covariances + kernel)
    paths = _ridgelines(means, precisions)
    tril = draws.scale_tril.astype(float)
    smoothed = draws._replace(scale_tril=np.linalg.cholesky(tril @ tril.mT + kernel))
    points = paths.reshape(-1, means.shape[1])
    each = log_densities(
        family, smoothed, np.broadcast_to(consensus, log_weights.shape), points, np.zeros(len(points), int)
    )
    profile = np.asarray(logsumexp(each, 0)).reshape(paths.shape[:2])
    first, second = np.triu_indices(len(weights), 1)
    log_peaks, log_saddles = np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
    log_peaks[first], log_peaks[second] = profile[:, 0], profile[:, -1]
    modes = NormalMixture(weights, means, covariances + kernel).climb(means) / np.sqrt(typical)
    same_mode = np.abs(modes[first] - modes[second]).max(1) < _SAME_MODE
    log_saddles[first, second] = np.where(same_mode, np.minimum(log_peaks[first], log_peaks[second]), profile.min(1))
    return log_peaks, log_saddles + log_saddles.T
