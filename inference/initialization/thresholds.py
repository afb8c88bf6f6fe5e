"""The levels of single channels: where a colour is dark and bright, and where a marker turns positive."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

_BINS = 512
_VALLEY = 0.6  # of the lower peak, as between populations
_MAJOR = 0.05  # a share of the events that is no rare population
# In standard deviations of the background:
_APART, _BRIGHT, _LEAST_HIGH, _USUAL_HIGH = 2.5, 4.5, 6.0, 8.0
_FEWEST_BRIGHT = 5
_MARGIN = 0.25  # of the way from the cut to a level, beyond which a value leaves no doubt


class Levels(NamedTuple):
    """The levels of p colours.

    Attributes:
        low: (p,), the anchor of debris.
        background: (p,), the anchor of cells that do not bind the colour.
        high: (p,), the anchor of cells that do.
        cut: (p,), the value above which a colour counts as bright.
    """

    low: np.ndarray
    background: np.ndarray
    high: np.ndarray
    cut: np.ndarray

    @property
    def plainly_dark(self) -> np.ndarray:
        """(p,), the value below which a colour is dark beyond doubt."""
        return self.cut - _MARGIN * (self.cut - self.background)

    @property
    def plainly_bright(self) -> np.ndarray:
        """(p,), the value above which a colour is bright beyond doubt."""
        return self.cut + _MARGIN * (self.high - self.cut)


def valleys(values: Float[np.ndarray, "n"]) -> np.ndarray:
    """The positions, in order, of the valleys between the clear peaks of a smoothed histogram of the values (n,)."""
    first, lower, upper, last = np.quantile(values, [2e-4, 0.25, 0.75, 1 - 2e-4])
    spread = np.clip(values, first, last).std()
    counts, edges = np.histogram(values, _BINS, (first - spread, last + spread))
    bandwidth = max(min(spread, (upper - lower) / 1.35) * max(len(values) ** -0.2, 0.15), spread / 20)
    width = max(1.0, bandwidth / (edges[1] - edges[0]))
    # On this scale the noise of a smoothed count is about a half.
    height = np.sqrt(gaussian_filter1d(counts.astype(float), width) * width * 2 * np.sqrt(np.pi))
    peaks, found = find_peaks(np.pad(height, 1), prominence=2.5)
    peaks = (peaks - 1)[1 - found["prominences"] / height[peaks - 1] < np.sqrt(_VALLEY)]
    bottoms = []
    for left, right in itertools.pairwise(peaks):
        # The middle of a flat floor is steadier than its lowest point.
        floor = height[left:right].min()
        level = floor + 0.5 + 0.1 * (min(height[left], height[right]) - floor)
        bottoms.append(left + np.flatnonzero(height[left:right] <= level).mean())
    return edges[0] + (np.array(bottoms) + 0.5) * (edges[1] - edges[0])


def positive_from(values: Float[np.ndarray, "n"]) -> float | None:
    """Find the threshold of a marker.

    Args:
        values: (n,), the marker's values.

    Returns:
        The valley that best divides them into negative and positive, or None if they have a single peak.
    """

    def separation(cut: float) -> float:
        above = values > cut
        return above.mean() * (1 - above.mean()) * (values[above].mean() - values[~above].mean()) ** 2

    return max(map(float, valleys(values)), key=separation, default=None)


def _center_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The upper side gives the spread, since that is the side on which bright cells must stand out."""
    center, upper = np.quantile(values, [0.5, 0.84])
    return center, max(upper - center, 1e-3)


def _background(values: Float[np.ndarray, "n p"], colour: int) -> tuple[float, float, float, float]:
    """The centre and spread of a colour's background, the valley above it, and the level of the debris below it.

    The background is the largest peak, unless a large peak below it is not also low in most other
    colours. Debris is low in them all, whereas in a barcoded sample most cells are bright in some.
    """
    channel, others = values[:, colour], np.delete(values, colour, 1)
    cuts = valleys(channel)
    basin = np.searchsorted(cuts, channel)
    shares = np.bincount(basin, minlength=len(cuts) + 1) / len(channel)
    chosen = int(shares.argmax())
    for lower in reversed(range(chosen)):
        if shares[lower] >= 2 * _MAJOR and others.shape[1]:
            usual, upper = np.quantile(others[basin == shares.argmax()], [0.5, 0.84], axis=0)
            is_low = np.median(others[basin == lower], 0) < usual - (upper - usual)
            chosen = chosen if is_low.mean() > 0.5 else lower
    debris = np.median(channel[basin < chosen]) if chosen else np.nan
    return *_center_and_spread(channel[basin == chosen]), np.append(cuts, [np.inf])[chosen], float(debris)


def as_numbers(patterns: Bool[np.ndarray, "*batch p"]) -> np.ndarray:
    """Encode boolean patterns of colours (*batch, p) as integers (*batch,), with a bit for each colour."""
    return patterns.astype(int) @ (1 << np.arange(patterns.shape[-1]))


def _separate_peak(deviations: Float[np.ndarray, "n p"], code: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "n"]:
    """The events that form a separate peak in the dimmest of a code's colours, though no one colour may show a gap."""
    dimmest = deviations[:, code].min(1)
    fits = deviations[:, ~code].max(1, initial=-np.inf) < np.maximum(dimmest / 2, _APART)
    cuts = valleys(dimmest[fits]) if fits.sum() > 1 else np.zeros(0)
    return fits & (dimmest > cuts[cuts > _APART / 2].min(initial=np.inf))


def find_levels(values: Float[np.ndarray, "n p"], codes: Bool[np.ndarray, "codes p"]) -> tuple[Levels, np.ndarray]:
    """Estimate each colour's levels from the events. Only cells that show a code place the high level.

    Args:
        values: (n, p), the events' colours.
        codes: (codes, p), the colours of each code.

    Returns:
        The levels; and (n,), which events are debris: far below the background in most colours.
    """
    background, spread, valley, debris = np.array([_background(values, column) for column in range(values.shape[1])]).T
    cut, deviations = background + _BRIGHT * spread, (values - background) / spread
    is_dead = (values > np.minimum(cut, valley)).all(1) & ~codes.all(1).any()
    has_valley = (values[~is_dead] > valley).sum(0) >= _MAJOR * len(values)
    bright = values > np.where(has_valley, valley, cut)
    coded, peaked = bright & np.isin(as_numbers(bright), as_numbers(codes))[:, None], np.zeros_like(bright)
    for code in codes[(codes & ~has_valley).any(1)]:
        peaked[_separate_peak(deviations, code)] |= code
    high = background + _USUAL_HIGH * spread
    for colour in np.flatnonzero((coded | peaked).sum(0) >= _FEWEST_BRIGHT):
        high[colour] = np.median(values[(coded | peaked)[:, colour], colour])
    # Without a separate peak, the bright events may be only the tail of the background.
    least = background + np.where(peaked.any(0), _APART, _LEAST_HIGH) * spread
    high = np.maximum(high, np.where(has_valley, valley + (valley - background) / 4, least))
    cut = np.where(has_valley, valley, np.minimum(cut, (background + high) / 2))
    low = np.where(np.isnan(debris), background - (high - background) * 2 / 3, debris)
    return Levels(low, background, high, cut), (deviations < -_APART).mean(1) > 0.5
