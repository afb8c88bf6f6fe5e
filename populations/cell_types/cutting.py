"""Where one marker's negative events end and its positive ones begin. All is in the panel's common units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, xlogy

_BINS = 160
_BLUR = 0.12  # no level counts as narrower, so that a pile of events on zero does not decide everything
_FEWEST_EVENTS = 5  # on each side of a border
_STRAYS, _MOST_REACH = 0.001, 5.0  # so many of the outermost events are drawn in, as are any so far from the bulk
_LEAST_GAIN = 8.0  # in log likelihood, of two levels over one
_LEAST_GAP = 0.7  # between two levels
_DEEPEST_PASS, _LEAST_DIP = 0.7, 2.5  # a valley against its lower peak: as a share, and in deviations of the counts
_TO_MIDDLE = 0.15  # how far a border moves from the edge of a valley towards its middle
_TAIL_SHARE, _LEAST_EXCESS = 0.1, 4.0  # the most events in a tail; in deviations, over what a normal would have
_TAIL_START, _TAIL_SPREADS = (
    1.0,
    1.8,
)  # a tail begins so far above the bulk, or so many of its deviations if that is more

Range = tuple[float, float]


class Cut(NamedTuple):
    """A `border`, and the medians `low` and `high` of the events on its sides."""

    border: float
    low: float
    high: float


def _log_fit(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The log likelihood of events with these sums as one normal level, whose weight is their count."""
    size = np.maximum(count, 1)
    return xlogy(count, count) - count * np.log(np.maximum(squares / size - (total / size) ** 2, 0) + _BLUR**2) / 2


def _best(score: np.ndarray, is_allowed: np.ndarray) -> int:
    """In a gap with no events all borders score alike, and the middle one is the safest for other tubes."""
    top = score[is_allowed].max()
    tied = np.flatnonzero(is_allowed & (score >= top - 1e-6 * abs(top)))
    return int(tied[len(tied) // 2])


class Histogram:
    """One marker of some events, and how well each of B borders would part them into two levels.

    Two criteria are used. The minimum-error threshold gives each level a spread of its own, and so follows the edge of
    the narrower one, as an analyst does. Otsu's prefers the middle. Each method returns None if it finds no cut.

    Args:
        values: (n,), the marker of each event.
        within: The range in which a border may lie.
    """

    def __init__(self, values: Float[np.ndarray, "n"], within: Range = (-np.inf, np.inf)) -> None:
        self.ordered = ordered = np.sort(values) if len(values) else np.zeros(1)
        count, strays = len(ordered), min(int(_STRAYS * len(ordered)), _FEWEST_EVENTS - 1)
        low = max(ordered[strays], ordered[count // 100] - _MOST_REACH)
        high = min(ordered[-1 - strays], ordered[-1 - count // 100] + _MOST_REACH)
        edges = np.linspace(low, max(high, low + _LEAST_GAP), _BINS + 1, dtype=float)
        self.borders = edges[1:-1]
        self.below = below = np.searchsorted(ordered, self.borders)
        self.counts, at = np.diff(below, prepend=0, append=count).astype(float), (edges[1:] + edges[:-1]) / 2
        sums = np.cumsum([self.counts, self.counts * at, self.counts * at**2], axis=1)
        left, right = sums[:, :-1], sums[:, -1:] - sums[:, :-1]
        self.gain = _log_fit(*left) + _log_fit(*right) - _log_fit(*sums[:, -1])
        self.between = (left[1] * right[0] - right[1] * left[0]) ** 2 / np.maximum(left[0] * right[0], 1)
        self.lows, self.highs = ordered[below // 2], ordered[np.minimum((below + count) // 2, count - 1)]
        self.is_allowed = (np.minimum(below, count - below) >= _FEWEST_EVENTS) & (self.highs - self.lows > _LEAST_GAP)
        self.is_allowed &= (self.borders > within[0]) & (self.borders < within[1])

    def _cut(self, at: int) -> Cut:
        return Cut(float(self.borders[at]), float(self.lows[at]), float(self.highs[at]))

    def _is_in_valley(self) -> Bool[np.ndarray, "B"]:
        reach = _BLUR / (self.borders[1] - self.borders[0]) * max(1.0, (1000 / len(self.ordered)) ** 0.2)
        events = gaussian_filter1d(self.counts, reach, mode="constant") * 3.5 * reach  # those under the kernel
        peak = np.minimum(np.maximum.accumulate(events), np.maximum.accumulate(events[::-1])[::-1])
        return ((events < _DEEPEST_PASS * peak) & (peak - events > _LEAST_DIP * np.sqrt(peak + events)))[1:]

    def valley(self) -> Cut | None:
        """Cut in the most central valley of the density."""
        if not (is_allowed := self.is_allowed & self._is_in_valley()).any():
            return None
        middle, stretch = _best(self.between, is_allowed), np.cumsum(~is_allowed)
        edge = _best(self.gain, is_allowed & (stretch == stretch[middle]))
        return self._cut(round(edge + _TO_MIDDLE * (middle - edge)))

    def edge(self) -> Cut | None:
        """Cut in a valley, or else where a shoulder or a tail leaves the bulk, if one level does not explain it."""
        if valley := self.valley():
            return valley
        if not (is_allowed := self.is_allowed & (self.gain > _LEAST_GAIN)).any():
            return None
        at = _best(self.gain, is_allowed)
        is_tail = self.below[at] > (1 - _TAIL_SHARE) * len(self.ordered)
        return self._cut(self._start_of_tail(at) if is_tail else at)

    def _start_of_tail(self, at: int) -> int:
        """The criterion is nearly flat along a tail, so a heavy one is cut where a normal bulk would thin out."""
        bulk = self.lows[at]
        spread = bulk - self.ordered[int(0.16 * self.below[at])]
        border = np.clip(self.borders[at], bulk + _TAIL_START, bulk + max(_TAIL_START, _TAIL_SPREADS * spread))
        start = min(int(np.searchsorted(self.borders, border)), int(np.flatnonzero(self.is_allowed)[-1]))
        expected = len(self.ordered) * ndtr((bulk - border) / max(spread, _BLUR))
        is_heavy = len(self.ordered) - self.below[start] > expected + _LEAST_EXCESS * np.sqrt(expected)
        return start if is_heavy else at

    def halves(self) -> Cut | None:
        """Cut in the middle, for a marker that is known to have two levels although they run together."""
        return self._cut(_best(self.between, self.is_allowed)) if self.is_allowed.any() else None
