"""A map of the events in two dimensions, at a small fraction of the cost of UMAP.

A few hundred landmarks are found by k-means and laid out by t-SNE (van der Maaten and Hinton 2008). Each event is then
placed around its nearest landmark, towards the neighbours that it resembles. Labels only seed some of the landmarks.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

_MOST_LANDMARKS, _EVENTS_PER_LANDMARK = 300, 25
_PERPLEXITY = 14
_EARLY_STEPS, _STEPS = 60, 220
_FILLED, _PUSHES = 0.2, 30  # the share of the map that the landmarks' discs take
_NEIGHBOURS = 8
_CHUNK = 2048


def _nearest(events: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    half_norms, found = np.square(landmarks).sum(1) / 2, []
    for start in range(0, len(events), _CHUNK):
        closeness = events[start : start + _CHUNK] @ landmarks.T
        closeness -= half_norms
        found.append(closeness.argmax(1))
    return np.concatenate(found)


def _landmarks(events: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The centres of k-means on some of the events. Every group has one from the start, so that none is lost."""
    count = int(np.clip(len(events) // _EVENTS_PER_LANDMARK, 1, _MOST_LANDMARKS))
    order = rng.permutation(len(events))
    firsts = order[np.unique(group[order], return_index=True)[1]][: _MOST_LANDMARKS // 2]
    seeds = np.concatenate([firsts, order[: max(count - len(firsts), 0)]])
    landmarks, events = events[seeds], events[np.concatenate([firsts, order[: count * _EVENTS_PER_LANDMARK]])]
    for _ in range(4):
        used, nearest, sizes = np.unique(_nearest(events, landmarks), return_inverse=True, return_counts=True)
        means = csr_array((1 / sizes[nearest], (nearest, np.arange(len(events)))), (len(used), len(events)))
        landmarks = (means @ events).astype(np.float32)
    return landmarks


def _squared_distances(points: np.ndarray) -> np.ndarray:
    norms = np.square(points).sum(1)
    return np.maximum(norms[:, None] + norms - 2 * points @ points.T, 0)


def _affinities(landmarks: np.ndarray) -> np.ndarray:
    """t-SNE's joint probabilities. Each landmark's bandwidth is found by bisection, on its nearest neighbours."""
    count, distances = len(landmarks), _squared_distances(landmarks.astype(float))
    np.fill_diagonal(distances, np.inf)
    near = np.argsort(distances, 1)[:, : min(3 * _PERPLEXITY, count - 1)]
    excess = np.take_along_axis(distances, near, 1)
    excess -= excess[:, :1]
    log_precision, entropy = np.zeros((count, 1)), np.log(min(_PERPLEXITY, max(count / 4, 1.5)))
    weights = excess
    for step in 8 * 0.5 ** np.arange(14):
        weights = np.exp(-np.exp(log_precision) * excess) + 1e-30
        weights /= weights.sum(1, keepdims=True)
        log_precision += np.where(-(weights * np.log(weights)).sum(1, keepdims=True) > entropy, step, -step)
    joint = np.zeros((count, count), np.float32)
    np.put_along_axis(joint, near, weights / (2 * count), 1)
    return joint + joint.T


def _layout(landmarks: np.ndarray) -> np.ndarray:
    """(landmarks, 2), by exact t-SNE from their first two principal components."""
    centred = np.pad(landmarks - landmarks.mean(0), ((0, 0), (0, 1)))
    places = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    places = (0.01 * places / (places[:, 0].std() or 1)).astype(np.float32)
    if len(landmarks) < 2:
        return places
    joint, velocity = _affinities(landmarks), np.zeros_like(places)
    for step in range(_STEPS):
        exaggeration, momentum = (6, 0.5) if step < _EARLY_STEPS else (1, 0.8)
        kernel = 1 / (1 + _squared_distances(places))
        pull = (exaggeration * joint - kernel / (kernel.sum() - len(places))) * kernel
        gradient = pull.sum(1, keepdims=True) * places - pull @ places
        velocity = momentum * velocity - len(places) / (2 * exaggeration) * gradient
        places = places + velocity
    return places


def _with_room(places: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and radii of discs that grow with their landmarks' events, pushed apart where they overlap."""
    areas = sizes + sizes.mean() / 2
    radii = (np.ptp(places, axis=0).max() or 1) * np.sqrt(_FILLED * areas / areas.sum() / np.pi)
    reach = (radii[:, None] + radii).astype(np.float32)
    for _ in range(_PUSHES):
        push = np.maximum(reach / np.sqrt(_squared_distances(places) + 1e-4 * reach**2) - 1, 0)
        np.fill_diagonal(push, 0)
        places = places + 0.25 * (push.sum(1, keepdims=True) * places - push @ places)
    return places, radii


def event_map(events: Float[np.ndarray, "n d"], group: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n 2"]:
    """Place events so that those which are alike lie together. Distances between islands mean nothing.

    Args:
        events: In comparable units, and without wild outliers.
        group: Each event's finest group.

    Returns:
        Their places, from 0 to 1. The same input gives the same map.
    """
    rng, events = np.random.default_rng(0), (events - events.mean(0)).astype(np.float32)
    landmarks = _landmarks(events, group, rng)
    nearest = _nearest(events, landmarks)
    sizes = np.bincount(nearest, minlength=len(landmarks))
    places, radii = _with_room(_layout(landmarks), sizes)
    neighbours = np.argsort(_squared_distances(places), 1)[:, 1 : _NEIGHBOURS + 1]

    found = np.empty((len(events), 2))
    members = np.split(np.argsort(nearest, kind="stable"), sizes.cumsum()[:-1])
    for rows, landmark, place, near, radius in zip(members, landmarks, places, neighbours, radii, strict=True):
        if not len(rows):
            continue
        # Directions only, since a far neighbour says no more than a near one.
        alike, towards = _directions(landmarks[near] - landmark), _directions(places[near] - place)
        offsets = (events[rows] - landmark) @ (alike.T @ towards)
        offsets = offsets / (offsets.std() or 1) + 0.5 * rng.standard_normal(offsets.shape)
        found[rows] = place + 2.2 * radius * np.tanh(offsets / 2.6)
    return 0.02 + 0.96 * (found - found.min(0)) / (np.ptp(found, axis=0) + 1e-12)


def _directions(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12)
