"""One scale for all stains, and the finest detail that counts on it."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from ..events.standardize import Scaling
from ..numerics.kmeans import rough_kmeans

_OTHER_UNITS = 8.0  # a channel whose range is this many times the next smaller one's is in other units
_MOST_REACH = 15.0
_MOST_EVENTS, _PILOT_EVENTS = 100_000, 5000
_CELLS, _EVENTS_PER_CELL = 30, 10
_COARSEST = 0.35  # in common units. At 0.5, bone marrow and GvHD lose populations.
_BINS_IN_DETAIL, _MOST_BINS = 8, 100_000
_FINE = 0.25  # the narrower of the two kernels that measure a peak, as a share of the wider
_FEWEST_PILES, _LONGEST_TAIL = 3, 1.25  # the latter as a multiple of the median tail


def common_units(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d"]:
    """Give channels of like range one unit: the root of their mean variance.

    Standardising each channel alone would blow up the noise of a stain that is negative in nearly all cells. But a
    channel in other units, such as linear scatter beside transformed stains, needs a unit of its own.

    Args:
        values: Events in the user's units. No channel is constant.

    Returns:
        Each channel's unit, in the user's units.
    """
    values = values[:: -(-len(values) // _MOST_EVENTS)].astype(float)
    lowest, low, high, highest = np.quantile(values, [0.0005, 0.005, 0.995, 0.9995], axis=0)
    variances = np.where(high > low, np.clip(values, low, high).var(0), values.var(0))
    # The outer range counts the few positive cells of a nearly empty channel. The inner one ignores wild outliers.
    inner = np.where(high > low, high - low, highest - lowest)
    outer = np.minimum(highest - lowest, _MOST_REACH * inner)
    order = np.argsort(inner, kind="stable")
    kind = np.empty(len(order), int)
    kind[order] = np.append([0], np.cumsum(inner[order][1:] > _OTHER_UNITS * outer[order][:-1]))
    units = np.sqrt(np.bincount(kind, variances) / np.bincount(kind))[kind]
    return np.where(units > 0, units, 1.0)


def held_near(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Return the events with wild outliers drawn in, so that they do not each take a centre of k-means."""
    low, high = np.quantile(values[:: -(-len(values) // _MOST_EVENTS)], [0.005, 0.995], axis=0).astype(values.dtype)
    reach = 2 * (high - low).max()
    return np.clip(values, low - reach, high + reach)


def local_spread(values: Float[np.ndarray, "n d"], rng: np.random.Generator) -> float:
    """Return the standard deviation of a channel within 30 cells of k-means, for events in common units."""
    pilot = held_near(values[rng.choice(len(values), min(len(values), _PILOT_EVENTS), replace=False)].astype(float))
    pilot -= pilot.mean(0)
    labels, centers = rough_kmeans(pilot, int(np.clip(len(pilot) // _EVENTS_PER_CELL, 1, _CELLS)), rng)
    return float(np.sqrt(((pilot - centers[labels]) ** 2).mean()))


def finest_detail(values: Float[np.ndarray, "n d"], rng: np.random.Generator) -> float:
    """Return the standard deviation below which detail is texture, for events in common units."""
    return min(_COARSEST, local_spread(values, rng))


def _narrowest_peak(values: Float[np.ndarray, "n d"], detail: float) -> float:
    """About the standard deviation of any channel's sharpest peak, from the height that smoothing takes off it."""
    sharpest = 1.0
    for channel in held_near(values[:: -(-len(values) // _MOST_EVENTS)]).T:
        bins = np.minimum((channel - channel.min()) * (_BINS_IN_DETAIL / detail), _MOST_BINS).astype(int)
        counts = np.bincount(bins).astype(float)
        fine, coarse = (
            gaussian_filter1d(counts, _BINS_IN_DETAIL * share, mode="constant").max() for share in (_FINE, 1)
        )
        noise = np.sqrt(fine / (2 * np.sqrt(np.pi) * _BINS_IN_DETAIL * _FINE))
        sharpest = max(sharpest, (fine - 2 * noise) / coarse)
    # A normal peak's height is 1/√(σ² + h²) under a kernel of deviation h.
    return detail * np.sqrt(max(0, 1 - (sharpest * _FINE) ** 2) / max(sharpest**2 - 1, 1e-12))


def choose_resolution(values: Float[np.ndarray, "n d"], rng: np.random.Generator) -> float:
    """Return the resolution of `auto`, for events in common units.

    It is what widens the narrowest peak of any channel to the `finest_detail`. So smooth events get 0, and keep their
    ordinary posterior: a resolution that they do not need would bias the weights of populations that overlap.
    """
    detail = finest_detail(values, rng)
    return float(np.sqrt(max(0, detail**2 - _narrowest_peak(values, detail) ** 2))) if detail else 0.0


def with_like_tails(scaling: Scaling, units: Float[np.ndarray, "d"]) -> Scaling:
    """Return the scaling with no channel's pile on the floor spread much further than the others'.

    The noise about zero is much the same in all stains. A far longer tail is estimated where the pile is a whole
    negative population, as in mass cytometry, and the next events up are positive cells. It would bury that marker.
    """
    tail, is_piled = scaling.tail.copy(), scaling.pile[0] > 0
    if np.count_nonzero(is_piled) >= _FEWEST_PILES:
        tail[0] = np.minimum(tail[0], _LONGEST_TAIL * np.median((tail[0] / units)[is_piled]) * units)
    return scaling._replace(tail=tail)
