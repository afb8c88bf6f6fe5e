"""Components are not populations: merge those that no valley of the posterior density separates."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import logsumexp

from ..inference.families.base import ComponentDensity
from ..inference.predictive.responsibilities import log_densities
from ..models.families import Components

# The four constants that were chosen on data; docs/populations.md says on which.
SMOOTHING = 0.2  # in standard deviations of the typical component
_EVEN_DIP = 0.6  # the share of their height that the density must lose between two equal peaks
_NOISE = 2.0  # a group of n events needs a valley lower by this share over √n,
_LEAST_DIP = 0.05  # and by this share at least
_ENOUGH_TO_JUDGE = (_NOISE / _LEAST_DIP) ** 2  # the events from which noise no longer hides a valley

_PATH_POINTS, _FINE_POINTS = 11, 64
_CLIMB_STEPS = 25
_PROBE, _STRIDES = 0.1, np.array([0, 0.05, 0.15, 0.3, 0.5])  # in standard deviations

Height = Callable[[np.ndarray], np.ndarray]


def normal_approximation(components: Components) -> tuple[np.ndarray, np.ndarray]:
    """The (..., d) mean and (..., d, d) covariance of each component's core, with its tails left out."""
    tril = components.scale_tril.astype(float)
    skew = np.zeros(components.location.shape) if components.skew is None else components.skew.astype(float)
    covariance = tril @ tril.mT + (1 - 2 / math.pi) * skew[..., :, None] * skew[..., None, :]
    return components.location + math.sqrt(2 / math.pi) * skew, covariance


def _ridgelines(
    ends: Float[np.ndarray, "R d"], precisions: np.ndarray, first: np.ndarray, second: np.ndarray, points: int
) -> Float[np.ndarray, "pairs points d"]:
    """For pairs of normals, the curve that holds every peak and saddle of their mixtures (Ray and Lindsay 2005)."""
    # Scaling the precisions leaves each curve as it is, and spaces its points more evenly.
    scaled = precisions * np.exp(-np.linalg.slogdet(precisions)[1] / (2 * ends.shape[1]))[:, None, None]
    pulls, along = scaled @ ends[..., None], np.linspace(0, 1, points)[:, None, None]
    paths = [
        np.linalg.solve(
            (1 - along) * scaled[one] + along * scaled[other], (1 - along) * pulls[one] + along * pulls[other]
        )
        for one, other in zip(*(np.array_split(index[:, None], len(ends)) for index in (first, second)), strict=True)
    ]
    return np.concatenate(paths)[..., 0]


def _evenly(path: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points d"]:
    """The same curve in steps of one length."""
    length = np.append([0], np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(np.linspace(0, length[-1], len(path)), length, channel) for channel in path.T])


def _highest_tree(passes: Float[np.ndarray, "R R"]) -> np.ndarray:
    tree = minimum_spanning_tree(np.triu(passes.max() + 1 - passes, 1)).toarray()
    return np.triu(tree + tree.T) > 0


def _passes(height: Height, routes: tuple[np.ndarray, ...], precisions: np.ndarray) -> Float[np.ndarray, "R R"]:
    """The lowest point between each two components, on the best of the ridgelines between their ends in `routes`.

    A few points can step over a valley. Only the passes of the highest spanning tree decide anything, so
    those are walked again in fine steps, until the tree has no other.
    """
    count = len(precisions)
    passes, is_walked, pairs = np.zeros((count, count)), np.zeros((count, count), bool), np.triu_indices(count, 1)
    passes[pairs] = np.max([height(_ridgelines(ends, precisions, *pairs, _PATH_POINTS)).min(1) for ends in routes], 0)
    spare = 1
    while (is_due := _highest_tree(passes) & ~is_walked).any():
        # Ever more of the highest others come along, which bounds the number of rounds.
        waiting = np.flatnonzero(np.triu(~is_walked, 1))
        is_due.flat[waiting[np.argsort(-passes.flat[waiting], kind="stable")[:spare]]] = True
        (first, second), spare = np.nonzero(is_due), 2 * spare
        paths = [list(map(_evenly, _ridgelines(ends, precisions, first, second, _FINE_POINTS))) for ends in routes]
        passes[first, second] = np.minimum(passes[first, second], height(np.array(paths)).min(2).max(0))
        is_walked[first, second] = True
    return passes + passes.T


def join_over_saddles(
    log_peaks: np.ndarray, log_saddles: Float[np.ndarray, "R R"], sizes: np.ndarray, known: np.ndarray | None = None
) -> Int[np.ndarray, "R"]:
    """Lower the water level: where two islands meet, join them unless the lower stands well above the saddle.

    Ripples of one cloud are about equally high, so equal peaks need a deep valley. A low peak on
    the flank of a high one needs only a slight one, since the flank itself fills most of it.

    Components that are `known` to be of one earlier population start as one island, and those of two never join.

    Args:
        log_peaks: (R,), the log density at each component's peak.
        log_saddles: That at the pass between each two.
        sizes: (R,), each component's events.
        known: (R,), each component's earlier population from 1, or 0.

    Returns:
        Each component's group, from 0.
    """
    group, known = np.arange(len(sizes)), np.zeros(len(sizes), int) if known is None else known.copy()
    for number in np.unique(known[known > 0]):
        group[known == number] = np.where(known == number, log_peaks, -np.inf).argmax()
    sizes = np.bincount(group, sizes, len(sizes))
    first, second = np.triu_indices(len(sizes), 1)
    for edge in np.argsort(-log_saddles[first, second], kind="stable"):
        low, high = sorted((group[first[edge]], group[second[edge]]), key=lambda island: log_peaks[island])
        height = math.exp(min(0, log_saddles[first[edge], second[edge]] - log_peaks[low]))
        dip = _EVEN_DIP * math.exp(2 * (log_peaks[low] - log_peaks[high]))
        separating = (1 - dip) * (1 - max(_LEAST_DIP, _NOISE / math.sqrt(max(1, min(sizes[low], sizes[high])))))
        if low != high and not (known[low] and known[high]) and height >= separating:
            group[group == low] = high
            sizes[high] += sizes[low]
            known[high] += known[low]
    return np.unique(group, return_inverse=True)[1]


def revise_known(
    log_peaks: np.ndarray, log_saddles: Float[np.ndarray, "R R"], sizes: np.ndarray, known: Int[np.ndarray, "R"]
) -> Int[np.ndarray, "R"]:
    """Each component's earlier population, overruled where this sample has the events to judge for itself.

    A population that a valley parts keeps its number on the larger side. Of several on one peak, the largest takes
    over those that are large enough for any valley to have shown.

    The arguments are those of `join_over_saddles`, and the result takes the place of `known`.
    """
    peak, known = join_over_saddles(log_peaks, log_saddles, sizes), known.copy()
    for number in np.unique(known[known > 0]):
        members = known == number
        known[members & (peak != np.bincount(peak[members], sizes[members]).argmax())] = 0
    for shared in np.unique(peak[known > 0]):
        members = (peak == shared) & (known > 0)
        events = np.bincount(known[members], sizes[members], known.max() + 1)
        known[members & (events[known] >= _ENOUGH_TO_JUDGE)] = events.argmax()
    return known


def _climb(height: Height, starts: Float[np.ndarray, "R d"], roots: Float[np.ndarray, "R d d"]) -> np.ndarray:
    """Uphill from each start, in steps that are short on the scale of `roots` and only rise, and so cross no valley."""
    points, rows = starts.copy(), np.arange(len(starts))
    probes = _PROBE * np.concatenate([roots.mT, -roots.mT], 1)
    for _ in range(_CLIMB_STEPS):
        slope = np.subtract(*np.split(height(points[:, None] + probes), 2, 1))
        direction = roots @ (slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-30))[..., None]
        tries = points[:, None] + _STRIDES[:, None] * direction.mT
        best = np.cumprod(np.diff(height(tries)) > 0, 1).sum(1)
        points = tries[rows, best]
        if not best.any():
            break
    return points


def survey(
    family: ComponentDensity,
    reference: Components,
    draws: Components,
    log_weights: Float[np.ndarray, "draws samples K"],
) -> tuple[Float[np.ndarray, "R"], Float[np.ndarray, "R R"]]:
    """The log density at the peak above each occupied reference component, and at the pass between each two.

    It is the consensus density: a little smoothed, and averaged over the samples and over draws from every chain.
    The reference components only say where to look.

    Args:
        family: The kernel of the component family.
        reference: The R occupied components of the reference draw.
        draws: Components that start with (draws, K).
        log_weights: Their weights.

    Returns:
        The log densities of the peaks, and the symmetric matrix of those of the passes.
    """
    count = len(reference.location)
    if count == 1:
        return np.zeros(1), np.zeros((1, 1))
    consensus = np.asarray(logsumexp(log_weights, 1, keepdims=True)) - math.log(log_weights.shape[1])
    variances = np.diagonal(normal_approximation(draws)[1], axis1=-2, axis2=-1)
    typical = np.exp((np.exp(consensus).mT * np.log(variances)).sum(1).mean(0))
    kernel = np.diag(SMOOTHING**2 * typical)
    tril, weights = draws.scale_tril.astype(float), np.broadcast_to(consensus, log_weights.shape)
    smoothed = draws._replace(scale_tril=np.linalg.cholesky(tril @ tril.mT + kernel))

    def height(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        each = log_densities(family, smoothed, weights, flat, np.zeros(len(flat), int))
        return np.asarray(logsumexp(each.astype(float), 0)).reshape(points.shape[:-1])

    means, covariances = normal_approximation(reference)
    precisions = np.linalg.inv(covariances + kernel)
    # A broad component of stray events must not stride from one population into another.
    peaks = _climb(height, means, np.linalg.cholesky(np.linalg.inv(precisions + np.diag(1 / typical))))
    # The way from a centre to its peak only rises, so a route between the centres serves for the peaks too.
    return height(peaks), _passes(height, (means, peaks), precisions)
