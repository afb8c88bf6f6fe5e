"""Tile the events with many normal components, by a few steps of EM at a finite resolution."""

from collections.abc import Sequence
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
_FULL_STEPS = (1, 3, 7)  # these score every tile; the others, only those that were near a batch then
_BATCH_EVENTS = 500
_LEAST_EVENTS = 3.0  # a tile with fewer is dropped
_LEAST_VARIANCE = 1e-4  # in common units, for a resolution of 0
_POOLED_EVENTS = 100.0  # what the pooled weights count for in each sample's
_LEAST_LOG_ODDS = -15.0  # a tile below these for all of a batch's events is not near it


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


class Batch(NamedTuple):
    """n events of a summary that lie close together, and so share few tiles.

    Attributes:
        rows: (n,), their positions in the summary.
        features: (features, n), their `quadratic_features`.
        weight: (n,), as in the summary, like `sample`.
        in_sample: (samples, n), one where an event is of a sample.
    """

    rows: np.ndarray
    features: np.ndarray
    weight: np.ndarray
    sample: np.ndarray
    in_sample: sparse.csr_array


def in_batches(summary: EventSummary) -> list[Batch]:
    """Divide the events by k-means. That only saves work, so all searches share one division."""
    (values, sample, weight, _), count = summary, len(summary.values)
    cell = rough_kmeans(values, max(1, count // _BATCH_EVENTS), np.random.default_rng(0), trials=1)[0]
    in_sample = sparse.csc_array((np.ones(count, np.float32), (sample, np.arange(count))))
    cells = (np.flatnonzero(cell == number) for number in np.unique(cell))
    return [
        Batch(rows, quadratic_features(values[rows]), weight[rows], sample[rows], in_sample[:, rows].tocsr())
        for rows in cells
    ]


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


def _relative_odds(batch: Batch, coefficients: np.ndarray, enrichment: np.ndarray) -> Float[np.ndarray, "tiles n"]:
    """Each event's sharpened log odds of some tiles, against its best one."""
    odds = coefficients @ batch.features
    if enrichment.shape[1] > 1:
        odds += np.log(enrichment, dtype=np.float32)[:, batch.sample]
    odds -= odds.max(0)
    odds *= SHARPNESS
    return odds


def _shares(odds: Float[np.ndarray, "tiles n"], weight: Float[np.ndarray, "n"]) -> Float[np.ndarray, "tiles n"]:
    """The E step: divide each event's weight between the tiles. Lower odds would make slow, denormal numbers."""
    shares = np.exp(np.maximum(odds, _LEAST_LOG_ODDS, out=odds), out=odds)
    return shares * (weight / shares.sum(0))


def tile_events(
    summary: EventSummary,
    batches: Sequence[Batch],
    resolution: Float[np.ndarray, "d"],
    rng: np.random.Generator,
) -> Tiling:
    """Fit tiles from a start of k-means. It is a search: the tiles are no draw from any posterior.

    Each sample has weights of its own, as in Cron et al., so tiles settle on cells that only some samples have.

    Args:
        summary: The events.
        batches: The same, from `in_batches`.
        resolution: Each event counts as a cloud with these standard deviations, in common units.
        rng: Draws the start.

    Returns:
        The tiles. Their borders are the same in every sample, and lie about where those of a sample do in which a tile
        is common.
    """
    (count, dimension), samples = summary.values.shape, summary.sample.max() + 1
    labels = rough_kmeans(summary.values, int(np.clip(count // _EVENTS_PER_TILE, 2, MOST_TILES)), rng)[0]
    size = labels.max() + 1
    is_alive, coefficients, enrichment = np.ones(size, bool), np.empty(0), np.empty(0)
    near = [np.unique(labels[batch.rows]) for batch in batches]  # the tiles that may have a share of each batch

    for step in range(_STEPS + 1):
        sums, counts = np.zeros((size, len(batches[0].features))), np.zeros((size, samples))
        for number, batch in enumerate(batches):
            tiles = near[number][is_alive[near[number]]]
            if not step:
                shares = (labels[batch.rows] == tiles[:, None]) * batch.weight
            elif step in _FULL_STEPS or not len(tiles):
                tiles = np.flatnonzero(is_alive)
                odds = _relative_odds(batch, coefficients[tiles], enrichment[tiles])
                is_near = odds.max(1) > _LEAST_LOG_ODDS
                tiles, shares = tiles[is_near], _shares(odds[is_near], batch.weight)
            else:
                shares = _shares(_relative_odds(batch, coefficients[tiles], enrichment[tiles]), batch.weight)
            near[number] = tiles
            sums[tiles] += shares @ batch.features.T
            if samples > 1:
                counts[tiles] += (batch.in_sample @ shares.T).T
        is_alive = sums[:, 0] >= min(_LEAST_EVENTS, sums[:, 0].max())
        coefficients, enrichment = np.zeros(sums.shape, np.float32), np.ones(counts.shape)
        coefficients[is_alive] = _log_odds(sums[is_alive], dimension, resolution)
        if samples > 1:
            enrichment[is_alive] = _enrichment(counts[is_alive])

    coefficients[:, 0] += np.log((enrichment**4).mean(1)) / 4  # a soft maximum over the samples
    coefficients = coefficients[is_alive]
    for batch in batches:
        labels[batch.rows] = (batch.features.T @ coefficients.T).argmax(1)
    return Tiling(coefficients, labels)
