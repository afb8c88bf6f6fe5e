"""Where a marker is negative and where it is positive, as far as the events and their scale show it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..inference.tiling.units import common_units

_MOST_EVENTS, _LEAST_PER_POPULATION = 30_000, 100
_FEWEST_EVENTS = 10  # of a population that may show a level
_BINS = 120
_DEEPEST_PASS = 0.6  # the density in a valley, against the lower of the peaks beside it
_NOISE_REACH = 2.4  # upper quartiles above the median, under which lie 95% of normal noise
# In the panel's common unit, which is about one standard deviation of a stain over all events:
_SMOOTHING = 0.15
_LEAST_GAP = 1.1  # between two levels
_NEAR_ZERO = 0.25
_LEAST_NOISE = 0.7  # the width of the negative zone above zero
_MOST_NEGATIVE = 1.4  # above zero. A population that mixes both signs would else make the noise look wide.
_MOST_DOUBT = 1.25  # beyond the noise; brighter events are positive, even below a valley


class Summary(NamedTuple):
    """Some groups of events.

    Attributes:
        sizes: (groups,), their events.
        lows: (groups, d), their lower quartiles, like their `medians` and their upper quartiles, `highs`.
        is_mixed: (groups, d), whether a group is known to hold cells of both signs, so that it takes neither.
    """

    sizes: np.ndarray
    lows: np.ndarray
    medians: np.ndarray
    highs: np.ndarray
    is_mixed: np.ndarray

    @property
    def spreads(self) -> Float[np.ndarray, "groups d"]:
        """Robust standard deviations."""
        return (self.highs - self.lows) / 1.35

    def take(self, groups: np.ndarray | slice) -> "Summary":
        """The summary of some of the groups."""
        return Summary(*(array[groups] for array in self))


def summarize(values: np.ndarray, labels: np.ndarray, count: int, shown: np.ndarray | None = None) -> Summary:
    """Describe the events of each population, or of each subset. One without events gets NaN.

    Args:
        values: (n, d), or only the rows that are `shown`.
        labels: (n,), from 1, or 0 for none.
        count: How many groups there are.
        shown: The rows that `values` has, if not all.
    """
    sizes = np.bincount(labels, minlength=count + 1)
    labels = labels if shown is None else labels[shown]
    members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])[1:]
    quantiles = np.full((3, count, values.shape[1]), np.nan)
    for index in np.flatnonzero(sizes[1:]) if values.size else ():
        quantiles[:, index] = np.percentile(values[members[index]], [25, 50, 75], axis=0)
    return Summary(sizes[1:], quantiles[0], quantiles[1], quantiles[2], np.zeros(quantiles.shape[1:], bool))


class Cuts(NamedTuple):
    """What the values of d channels mean. The cuts are NaN in a channel that takes no signs.

    Attributes:
        markers: The name of each channel.
        units: (d,), the size of a difference that matters. Channels of like range share one.
        negative_below: (d,), where the lowest level ends.
        positive_above: (d,), where the positive events begin. Between the two cuts, a group has no sign.
    """

    markers: Sequence[str]
    units: np.ndarray
    negative_below: np.ndarray
    positive_above: np.ndarray

    def signs(self, groups: Summary) -> Int[np.ndarray, "groups d"]:
        """1 where 3/4 of a group's events are positive, -1 where as many are not and its median is negative, or 0."""
        is_negative = (groups.medians < self.negative_below) & (groups.highs < self.positive_above)
        return np.where(groups.is_mixed, 0, (groups.lows > self.positive_above).astype(int) - is_negative)


NO_CUTS = Cuts([], np.empty(0), np.empty(0), np.empty(0))


def _shows_zero(values: Float[np.ndarray, "n d"], units: Float[np.ndarray, "d"]) -> bool:
    """Whether stains that were transformed elsewhere kept their zero: most reach it, and they lie mainly above it."""
    low, high = np.percentile(values, [2, 98], axis=0)
    return bool(np.mean(low <= 0) >= 0.5 and np.mean(np.clip(values, low, high) / units) > _NEAR_ZERO)


def _levels(column: np.ndarray, weights: np.ndarray, unit: float) -> tuple[list[float], list[float]]:
    """The peaks of one channel's weighted density that stand clearly apart, and the valleys between them."""
    low, high = np.percentile(column, [0.5, 99.5])
    reach = max(high - low, 3 * unit)
    inside = column[(column >= low - 2 * reach) & (column <= high + 2 * reach)]
    heights, edges = np.histogram(column, _BINS, (inside.min(), inside.max()), weights=weights)
    at = (edges[1:] + edges[:-1]) / 2
    density = np.exp(-0.5 * ((at[:, None] - at) / (_SMOOTHING * unit)) ** 2) @ heights
    # A peak must weigh half as much as the smallest population that counts, so that stray events make no level.
    least = np.sqrt(_FEWEST_EVENTS) / 2
    padded, peaks = np.pad(density, 1), []
    tops = np.flatnonzero((density >= padded[:-2]) & (density > padded[2:]) & (density > least))
    for top in tops[np.argsort(-density[tops], kind="stable")]:
        if all(
            abs(at[top] - at[other]) > _LEAST_GAP * unit
            and density[min(top, other) : max(top, other)].min() < _DEEPEST_PASS * density[top]
            for other in peaks
        ):
            peaks.append(top)
    peaks.sort()
    valleys = []
    for left, right in itertools.pairwise(peaks):
        between = density[left:right]
        valleys.append(float(np.median(at[left:right][between <= between.min() + 1e-3 * least])))
    return at[peaks].tolist(), valleys


def _noise_edge(groups: Summary, channel: int, zero: float, unit: float) -> float:
    """Where the events that scatter around zero end, or NaN if no population lies there."""
    lows, medians, highs = (array[:, channel] for array in (groups.lows, groups.medians, groups.highs))
    is_unstained = (lows <= zero + _NEAR_ZERO * unit) & (medians <= zero + unit)
    if not is_unstained.any():
        return np.nan
    edge = np.average(
        (medians + _NOISE_REACH * (highs - medians))[is_unstained], weights=np.sqrt(groups.sizes[is_unstained])
    )
    return max(float(edge), zero + _LEAST_NOISE * unit)


def _cuts_of(column: np.ndarray, weights: np.ndarray, unit: float, zero: float, edge: float) -> tuple[float, float]:
    """One channel's `negative_below` and `positive_above`. Its `zero` and the `edge` of its noise may be NaN."""
    peaks, valleys = _levels(column, weights, unit)
    # Over-compensation makes levels below zero, which are as negative as the one at zero.
    while valleys and valleys[0] < zero + _NEAR_ZERO * unit:
        del peaks[0], valleys[0]
    is_all_stained = valleys and np.isnan(edge) and peaks[0] - zero > peaks[-1] - peaks[0]
    if not valleys or is_all_stained:
        return float(np.minimum(edge, zero + _MOST_NEGATIVE * unit)), edge
    below = np.array([np.average(column < valley, weights=weights) for valley in valleys])
    main_valley = valleys[int((below * (1 - below) * np.diff(peaks)).argmax())]
    return float(np.fmin(valleys[0], edge)), float(np.fmin(main_valley, edge + _MOST_DOUBT * unit))


def find_cuts(
    markers: Sequence[str],
    values: Float[np.ndarray, "n d"],
    population: Int[np.ndarray, "n"],
    zeros: Float[np.ndarray, "d"],
    is_stain: np.ndarray,
) -> Cuts:
    """Find where each stain turns positive: in the valley between two levels, or else where the noise around zero ends.

    Args:
        markers: The name of each channel.
        values: The events, on the transformed scale.
        population: Their populations, from 1, or 0 for none. Small ones are weighted up, so that they can show a level.
        zeros: Where each channel's transform puts zero, or NaN if there was no transform.
        is_stain: (d,), false for channels such as scatter, which are high or low but never negative.

    Returns:
        The cuts. A stain has none if it has one level and its scale does not show what is negative.
    """
    units, sizes = common_units(values), np.bincount(population)
    share = np.minimum(np.maximum(_MOST_EVENTS / len(values), _LEAST_PER_POPULATION / np.maximum(sizes, 1)), 1)
    is_counted = (sizes >= _FEWEST_EVENTS) & (np.arange(len(sizes)) > 0)
    is_kept = is_counted[population] & (np.random.default_rng(0).random(len(values)) < share[population])
    cuts = np.full((2, len(markers)), np.nan)
    if not is_kept.any():
        return Cuts(markers, units, *cuts)

    values, population = values[is_kept].astype(float), population[is_kept]
    weights = 1 / (share * np.sqrt(sizes))[population]
    groups = summarize(values, population, len(sizes) - 1)._replace(sizes=sizes[1:]).take(is_counted[1:])
    is_given = is_stain & np.isnan(zeros)
    if is_given.any() and _shows_zero(values[:, is_given], units[is_given]):
        zeros = np.where(is_given, 0, zeros)
    for channel in np.flatnonzero(is_stain).tolist():
        unit, zero = units[channel], zeros[channel]
        cuts[:, channel] = _cuts_of(values[:, channel], weights, unit, zero, _noise_edge(groups, channel, zero, unit))
    return Cuts(markers, units, *cuts)
