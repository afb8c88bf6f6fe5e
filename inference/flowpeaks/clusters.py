"""What flowPeaks keeps of the events: each cluster's covariance, and which neighbours have no valley between them."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

_NEIGHBOURS = 8
_KERNEL_RADIUS = 1 / 3  # of the distance between two centres
_LEVEL = 0.7  # the least density midway, over the geometric mean of those at the centres
_SURE = 2.0  # standard errors by which that must hold


def neighbours(centers: Float[np.ndarray, "K d"]) -> Bool[np.ndarray, "K K"]:
    """For centres (K, d), the symmetric mask (K, K) of the pairs of which one is among the other's nearest."""
    near = np.zeros((len(centers), len(centers)), bool)
    np.put_along_axis(near, np.argsort(cdist(centers, centers), 1, "stable")[:, : _NEIGHBOURS + 1], True, 1)
    np.fill_diagonal(near, False)
    return near | near.T


def summarise(
    events: Float[np.ndarray, "d n"], cluster: Int[np.ndarray, "n"], centers: Float[np.ndarray, "K d"]
) -> tuple[Float[np.ndarray, "K d d"], Bool[np.ndarray, "K K"]]:
    """Measure each cluster's covariance, and the density of events between neighbouring centres.

    Args:
        events: (d, n), standardised.
        cluster: (n,), each event's cluster.
        centers: (K, d).

    Returns:
        The covariances, (K, d, d); and (K, K), the neighbours between whose centres the events clearly do not thin out.
    """
    (size, dimension), near = centers.shape, neighbours(centers)
    order = np.argsort(cluster.astype(np.int16), kind="stable")  # a radix sort, for so short a type
    covariances, (at_center, midway) = np.empty((size, dimension, dimension)), np.zeros((2, size, size))
    for label, rows in enumerate(np.split(order, np.bincount(cluster, minlength=size).cumsum()[:-1])):
        offsets, towards = events.take(rows, 1) - centers[label, :, None], centers[near[label]] - centers[label]
        covariances[label] = offsets @ offsets.T / max(1, len(rows) - 1)
        squares, lengths = (offsets**2).sum(0), (towards**2).sum(1, keepdims=True)
        at_center[label, near[label]] = _kernel_count(squares, lengths)
        midway[label, near[label]] = _kernel_count(squares - towards @ offsets + lengths / 4, lengths)
    midway = midway + midway.T
    return covariances, midway - _SURE * np.sqrt(midway) > _LEVEL * np.sqrt(at_center * at_center.T)


def _kernel_count(squares: np.ndarray, lengths: Float[np.ndarray, "neighbours 1"]) -> Float[np.ndarray, "neighbours"]:
    """Events weighted by Epanechnikov's kernel, from their squared distances and those of the neighbours."""
    reach = _KERNEL_RADIUS**2 * lengths
    return np.maximum(reach - squares, 0).sum(1) / reach[:, 0]
