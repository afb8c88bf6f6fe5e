"""What flowPeaks reads from each channel alone: its range, its wild values, its ties, and the choice of K."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_MOST_CLUSTERS = 300
_TRIMMED_SHARE, _TRIMMED_EVENTS = 0.005, 5  # left off each end of a channel to give its bulk
_RANGE_FENCE = 0.25  # in widths of the bulk: values further beyond it do not count towards the range
_WILD = 10.0  # in ranges: events further from the middle are not fitted
_PILE_SHARE, _PILE_EVENTS = 0.002, 5
_ROUNDING = 0.5  # in squared steps: a row of normals this wide is level to one part in 5,000
_PILE = 2 / math.sqrt(2 * math.pi)  # a normal's height is then half the density inside, which smoothing halves


class Axis(NamedTuple):
    """One channel's values in order, and the ends of their range, which a few far values do not stretch."""

    ordered: Float[np.ndarray, "n"]
    low: float
    high: float

    @classmethod
    def of(cls, values: Float[np.ndarray, "n"]) -> "Axis":
        """The axis of one channel's finite values, (n,)."""
        ordered = np.sort(values).astype(float, copy=False)
        trimmed = max(int(_TRIMMED_SHARE * len(ordered)), min(_TRIMMED_EVENTS, len(ordered) // 10))
        low, high = ordered[trimmed], ordered[-1 - trimmed]
        reach = _RANGE_FENCE * (high - low) or np.inf
        inside = ordered[np.searchsorted(ordered, low - reach) : np.searchsorted(ordered, high + reach, "right")]
        return cls(ordered, float(inside[0]), float(inside[-1]))

    def bins(self) -> float:
        """Freedman and Diaconis's number of bins, or NaN where ties leave no interquartile range."""
        last = len(self.ordered) - 1
        quartiles = [(self.ordered[math.floor(at)] + self.ordered[math.ceil(at)]) / 2 for at in (last / 4, last * 0.75)]
        width = 2 * (quartiles[1] - quartiles[0]) / len(self.ordered) ** (1 / 3)
        return (self.high - self.low) / width if width else math.nan

    def step_at(self, places: Float[np.ndarray, "K"]) -> Float[np.ndarray, "K"]:
        """The gap from the value nearest to each place to the next distinct value: the step, if they are rounded."""
        levels = self.ordered[np.append(True, np.diff(self.ordered) > 0)]
        if len(levels) == 1:
            return np.zeros(len(places))
        gaps = np.concatenate([[np.inf], np.diff(levels), [np.inf]])
        level = np.searchsorted(levels[:-1] + gaps[1:-1] / 2, places)
        return np.minimum(gaps[level], gaps[level + 1])

    def piles(self) -> list[tuple[float, float]]:
        """Each end of the range that has a pile-up, and the deviation that levels it with the events inside."""
        found = []
        for limit, sign in ((self.low, 1), (self.high, -1)):
            below, above = np.searchsorted(self.ordered, limit), np.searchsorted(self.ordered, limit, "right")
            piled, inside = above - below, self.ordered[above:] if sign > 0 else self.ordered[:below][::-1]
            if piled >= max(_PILE_EVENTS, _PILE_SHARE * len(self.ordered)) and len(inside):
                near = max(1, min(piled, len(inside) // 4))
                density = near / abs(inside[near - 1] - limit)
                found.append((limit, min(_PILE * piled / density, np.clip(self.ordered, self.low, self.high).std())))
        return found


def cluster_count(bins: list[float], events: int) -> int:
    """Choose K, the number of k-means clusters.

    Args:
        bins: Each channel's `Axis.bins`. NaNs are ignored.
        events: n, the number of events.

    Returns:
        The median of the bins, held between the cube root of n and 300.
    """
    known = [count for count in bins if not math.isnan(count)]
    return math.ceil(min(max(float(np.median(known or [0])), float(np.cbrt(events))), _MOST_CLUSTERS))


def standardise(
    values: Float[np.ndarray, "n d"], middle: Float[np.ndarray, "d"], span: Float[np.ndarray, "d"]
) -> tuple[Float[np.ndarray, "d n"], Bool[np.ndarray, "n"]]:
    """Scale each channel's range to run from −½ to ½.

    Args:
        values: (n, d), the events.
        middle: (d,), the middle of each range.
        span: (d,), the width of each range.

    Returns:
        The scaled events, transposed to (d, n); and (n,), which events are wild: more than ten ranges from the middle
        in some channel. Such a value is put at the end of its range.
    """
    events, wild = np.empty(values.shape[::-1]), np.zeros(len(values), bool)
    for scaled, stored, origin, unit in zip(events, values.T, middle, span, strict=True):
        with np.errstate(over="ignore"):
            scaled[:] = (stored - origin) / unit
        far = np.abs(scaled) > _WILD
        scaled[far] = np.sign(scaled[far]) / 2
        wild |= far
    return events, wild


def tie_variance(
    axis: Axis, values: Float[np.ndarray, "n"], cluster: Int[np.ndarray, "n"], centers: Float[np.ndarray, "K"]
) -> Float[np.ndarray, "K"]:
    """The variance to add to each cluster in one channel, so that rounding and pile-ups make no peaks.

    Args:
        axis: The channel's axis.
        values: (n,), its values.
        cluster: (n,), each event's cluster.
        centers: (K,), the clusters' centres in this channel.

    Returns:
        (K,), in the channel's units, squared.
    """
    variance = _ROUNDING * axis.step_at(centers) ** 2
    for limit, deviation in axis.piles():
        variance += deviation**2 * np.bincount(cluster, values == limit) / np.bincount(cluster)
    return variance
