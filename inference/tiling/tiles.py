"""Tile the events with many normal components, by a few steps of EM at a finite resolution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ..numerics.kmeans import rough_kmeans
from .summary import EventSummary

MOST_TILES = 100
SHARPNESS = 1.5  # the power of the responsibilities. At 1, tiles of one cloud drift together and part nothing.
_EVENTS_PER_TILE = 20
_STEPS = 11
_LEAST_EVENTS = 3.0  # a tile with fewer is dropped
_LEAST_VARIANCE = 1e-4  # in common units, for a resolution of 0
_POOLED_EVENTS = 100.0  # what the pooled weights count for in each sample's
_LEAST_LOG_ODDS = -30.0  # lower ones would make denormal numbers, which are slow


class Tiling(NamedTuple):
    """K tiles.

    Attributes:
        coefficients: (K, features), the log odds of each tile as a linear function of `quadratic_features`.
        labels: (m,), the tile of each event of the summary.
    """

    coefficients: np.ndarray
    labels: np.ndarray


def quadratic_features(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "features n"]:
    """Return the products of each pair among 1 and the channels, in the order of `np.triu_indices`."""
    rows = np.vstack([np.ones(len(values), values.dtype), values.T])
    return np.concatenate([row * rows[first:] for first, row in enumerate(rows)])


def _log_odds(sums: Float[np.ndarray, "K features"], dimension: int, resolution: np.ndarray) -> np.ndarray:
    """The M step: from each tile's sums of the features to the (K, features) coefficients of its log odds."""
    first, second = np.triu_indices(dimension + 1)
    moments = np.empty((len(sums), dimension + 1, dimension + 1))
    moments[:, first, second] = moments[:, second, first] = sums
    sizes = sums[:, 0]
    means = moments[:, 0, 1:] / sizes[:, None]
    scatter = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
    # A small tile cannot pay for a covariance of its own, so each is shrunk towards the pooled one.
    strength = dimension + dimension**2 / 10
    covariances = (scatter + strength * scatter.sum(0) / sizes.sum()) / (sizes + strength)[:, None, None]
    covariances += np.diag(resolution**2 + _LEAST_VARIANCE)
    precisions = np.linalg.inv(covariances)
    pulls = (precisions @ means[..., None])[..., 0]
    blur = np.diagonal(precisions, axis1=1, axis2=2) @ resolution**2
    form = np.empty_like(moments)
    form[:, 1:, 1:], form[:, 0, 1:] = precisions, -pulls
    form[:, 0, 0] = np.linalg.slogdet(covariances)[1] + (pulls * means).sum(1) + blur - 2 * np.log(sizes / sizes.sum())
    return -form[:, first, second] * np.where(first == second, 0.5, 1)


def _enrichment(counts: Float[np.ndarray, "K samples"]) -> Float[np.ndarray, "K samples"]:
    """Each tile's weight in each sample, over its pooled weight."""
    pooled = counts.sum(1, keepdims=True) / counts.sum()
    return (counts + _POOLED_EVENTS * pooled) / (counts.sum(0) + _POOLED_EVENTS) / pooled


def tile_events(
    summary: EventSummary,
    features: Float[np.ndarray, "features m"],
    resolution: Float[np.ndarray, "d"],
    rng: np.random.Generator,
) -> Tiling:
    """Fit tiles from a start of k-means. It is a search: the tiles are no draw from any posterior.

    Each sample has weights of its own, as in Cron et al., so tiles settle on cells that only some samples have.

    Args:
        summary: The events.
        features: Their `quadratic_features`.
        resolution: Each event counts as a cloud with these standard deviations, in common units.
        rng: Draws the start.

    Returns:
        The tiles. Their borders are the same in every sample, and lie about where those of a sample do in which a tile
        is common.
    """
    (count, dimension), rows = summary.values.shape, np.arange(len(summary.values))
    labels = rough_kmeans(summary.values, int(np.clip(count // _EVENTS_PER_TILE, 2, MOST_TILES)), rng)[0]
    shares = np.zeros((labels.max() + 1, count), np.float32)
    shares[labels, rows] = summary.weight
    in_sample = sparse.csr_array((np.ones(count, np.float32), (summary.sample, rows)))
    is_study = in_sample.shape[0] > 1  # pyright: ignore[reportOptionalSubscript]

    def maximize(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = (shares @ features.T).astype(float)
        is_kept = sums[:, 0] >= min(_LEAST_EVENTS, sums[:, 0].max())
        counts = (in_sample @ shares.T).T if is_study else sums[:, :1]
        return _log_odds(sums[is_kept], dimension, resolution).astype(np.float32), _enrichment(counts[is_kept])

    coefficients, enrichment = maximize(shares)
    for _ in range(_STEPS):
        shares = coefficients @ features
        if is_study:
            shares += np.log(enrichment, dtype=np.float32)[:, summary.sample]
        shares -= shares.max(0)
        shares *= SHARPNESS
        np.exp(np.maximum(shares, _LEAST_LOG_ODDS, out=shares), out=shares)
        shares *= summary.weight / shares.sum(0)
        coefficients, enrichment = maximize(shares)
    coefficients[:, 0] += np.log((enrichment**4).mean(1)) / 4  # a soft maximum over the samples
    return Tiling(coefficients, (features.T @ coefficients.T).argmax(1))
