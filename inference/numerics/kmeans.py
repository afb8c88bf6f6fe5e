"""The seeds of k-means++ (Arthur and Vassilvitskii 2007), and a rough k-means from them."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

_LLOYD_STEPS = 5
_ROUNDING = 64  # a squared distance below this many rounding errors of the events' own squares counts as 0


def seed_rows(
    values: Float[np.ndarray, "n d"], count: int, rng: np.random.Generator, trials: int = 1
) -> Int[np.ndarray, "count"]:
    """Choose events that lie far apart, each in proportion to its squared distance from those before it.

    Args:
        values: The events.
        count: How many to choose.
        rng: Draws them.
        trials: Draw this many candidates each time, and keep the one that lowers the sum of squares most.

    Returns:
        Their rows; fewer than `count` if no other event is distinct from them.
    """
    centred = values - values.mean(0)
    lengths = np.einsum("nd,nd->n", centred, centred)
    negligible = _ROUNDING * np.finfo(centred.dtype).eps * lengths

    def squares_from(rows: np.ndarray) -> Float[np.ndarray, "rows n"]:
        squares = lengths + lengths[rows, None] - 2 * centred[rows] @ centred.T
        return np.where(squares > negligible, squares, 0)

    chosen = [int(rng.integers(len(values)))]
    to_nearest = squares_from(np.array(chosen))[0]
    while len(chosen) < count and (total := to_nearest.cumsum(dtype=float))[-1] > 0:
        candidates = np.searchsorted(total, total[-1] * (1 - rng.random(trials)))
        with_each = np.minimum(to_nearest, squares_from(candidates))
        best = with_each.sum(1).argmin()
        chosen.append(int(candidates[best]))
        to_nearest = with_each[best]
    return np.array(chosen)


def nearest_center(values: Float[np.ndarray, "n d"], centers: Float[np.ndarray, "K d"]) -> Int[np.ndarray, "n"]:
    """Return the index of each event's closest centre."""
    closeness = values @ centers.T
    closeness -= np.einsum("kd,kd->k", centers, centers) / 2
    return closeness.argmax(1)


def rough_kmeans(
    values: Float[np.ndarray, "n d"], count: int, rng: np.random.Generator, trials: int = 2
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "K d"]]:
    """Cluster by a few of Lloyd's steps. scikit-learn's result would depend on its number of threads.

    Args:
        values: The events, about centred.
        count: The most clusters.
        rng: Draws the seeds.
        trials: As in `seed_rows`.

    Returns:
        Each event's cluster, from 0, and the clusters' centres.
    """
    centers, rows = values[seed_rows(values, count, rng, trials)], np.arange(len(values) + 1)
    for _ in range(_LLOYD_STEPS):
        labels = nearest_center(values, centers)
        sizes = np.bincount(labels)
        members = sparse.csc_array((np.ones(len(values), values.dtype), labels, rows))
        centers = ((members @ values)[sizes > 0] / sizes[sizes > 0, None]).astype(values.dtype)
    return nearest_center(values, centers), centers
