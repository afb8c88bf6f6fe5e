"""The borders of each type, found as an analyst draws them: on all events, within each parent, and between neighbours.

All is in the panel's common units, and events are the columns of `values`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .cutting import Cut, Histogram

_RARE = 0.02  # a valley that parts off less may only lead to debris, so the other stains must vouch for it
_STRADDLING = 10  # per cent of the events on each side of the other stains' middle, for a marker to have two levels
_FAR, _LEAST_SPREAD = 4.0, 0.25  # deviations from a marker's only level to a border that no event should cross
_MID = 0.4  # how far "mid" reaches on each side of a border, as a share of the way to that side's level
_LEAST_COST, _MOST_COST = 0.1, 1.0  # of a missed sign; in between it grows with the distance, in gaps between levels
_TIE = 1e-4
_FEWEST_IN_CLOUD = 100  # events, for their lowest percentiles to show the noise


class Definitions(NamedTuple):
    """T types on d channels.

    Attributes:
        signs: (T, d): 1 for positive, -1 for negative, a number in between for mid, and NaN for any.
        families: (parents, T), the types of each parent. A parent comes before those inside it.
        units: (d,), the channels' common units. Stains that share one have comparable levels.
        zeros: (d,), where each channel's transform puts zero, or NaN if that is not known.
    """

    signs: np.ndarray
    families: np.ndarray
    units: np.ndarray
    zeros: np.ndarray


class Borders(NamedTuple):
    """The box of each of T types.

    Attributes:
        lower: (T, d), where it begins. Like `upper`, it is infinite on an open side.
        border: (T, d), where a marker turns positive among the type and its neighbours.
        low_level: (T, d), where the negative ones of those events lie, and likewise `high_level`.
        rank: (T,), from 0 for the rarest type, which gets the events that it shares with others.
    """

    lower: np.ndarray
    upper: np.ndarray
    border: np.ndarray
    low_level: np.ndarray
    high_level: np.ndarray
    rank: np.ndarray

    @property
    def is_signed(self) -> Bool[np.ndarray, "T d"]:
        """Which markers define each type."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def anchors(self) -> tuple[Float[np.ndarray, "T d"], Float[np.ndarray, "T d"]]:
        """The level that each sign stands for, and how far that lies inside the box; infinitely far without a sign."""
        lower, upper = np.isfinite(self.lower), np.isfinite(self.upper)
        middle = (np.where(lower, self.lower, 0) + np.where(upper, self.upper, 0)) / 2
        level = np.select([lower & upper, lower, upper], [middle, self.high_level, self.low_level])
        return level, np.minimum(level - self.lower, self.upper - level)

    def beyond(self, kind: int, values: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "signed n"]:
        """Return how far events lie outside each of one type's borders, in gaps between the levels; inside, below 0."""
        at = np.flatnonzero(self.is_signed[kind])
        signed, gap = values[at], (self.high_level - self.low_level)[kind, at, None]
        return np.maximum(self.lower[kind, at, None] - signed, signed - self.upper[kind, at, None]) / gap

    def costs(self, values: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "T n"]:
        """Return how badly each event misses each type's signs, which is 0 inside its box."""
        each = (self.beyond(kind, values) for kind in range(len(self.rank)))
        return np.array([(np.minimum(_LEAST_COST + beyond, _MOST_COST) * (beyond > 0)).sum(0) for beyond in each])

    def nearest(self, costs: Float[np.ndarray, "T n"]) -> Int[np.ndarray, "n"]:
        """Return the type, from 0, that each event misses least; of several, the rarest."""
        return (costs + (_TIE / len(self.rank) * self.rank[:, None]).astype(costs.dtype)).argmin(0)

    def ranked(self, values: Float[np.ndarray, "d n"]) -> Self:
        """Return the borders with the `rank` that these events give. Of equally rare types, more signs go first."""
        inside = (self.costs(values) == 0).sum(1)
        return self._replace(rank=np.argsort(np.lexsort((-self.is_signed.sum(1), inside))))


def _only_level(column: np.ndarray, is_positive: bool, gap: float) -> Cut:
    """The cut of a marker that has one peak: at a shoulder or tail within `gap` of it, or else well beyond it."""
    low, middle, high = np.percentile(column, [16, 50, 84]).tolist()
    if cut := Histogram(column, (middle - gap, middle) if is_positive else (middle, middle + gap)).edge():
        return cut
    reach = _FAR * max(middle - low if is_positive else high - middle, _LEAST_SPREAD)
    gap = max(gap, 1.5 * reach) if np.isfinite(gap) else 2 * reach
    return Cut(middle - reach, middle - gap, middle) if is_positive else Cut(middle + reach, middle, middle + gap)


def _beside_others(column: np.ndarray, low: float, high: float) -> Cut:
    """The cut of a marker with no clear valley, given the usual levels of the stains that have one."""
    few, middle, most = np.percentile(column, [_STRADDLING, 50, 100 - _STRADDLING])
    if few < (low + high) / 2 < most and (cut := Histogram(column, (few, most)).edge() or Histogram(column).halves()):
        return cut
    return _only_level(column, middle > (low + high) / 2, high - low)


def _alone(column: np.ndarray, signs: np.ndarray, zero: float) -> Cut:
    """The same if no stain has one. Its scale tells whether the bulk is positive, or else the table's signs do."""
    low, middle = np.percentile(column, [16, 50])
    is_positive = 3 * low - 2 * middle > zero if np.isfinite(zero) else np.nan_to_num(signs, nan=-1).mean() > 0
    whole, has_both = Histogram(column), 1 in signs and -1 in signs and not np.isfinite(zero)
    return whole.valley() or (whole.halves() if has_both else None) or _only_level(column, is_positive, np.inf)


def _scatters_around(column: np.ndarray, zero: float) -> bool:
    """Whether the events are one cloud that reaches well below zero. An unknown zero is 0."""
    if len(column) < _FEWEST_IN_CLOUD:
        return False
    zero, (lowest, low, middle) = float(np.nan_to_num(zero)), np.percentile(column, [2.5, 10, 50])
    if low >= zero or middle - zero >= zero - lowest:
        return False
    return Histogram(column, (zero, 2 * middle - lowest)).valley() is None


def _beyond_noise(column: np.ndarray, cut: Sequence[float], zero: float) -> Sequence[float]:
    """A cut, moved out of a cloud that scatters around zero. That is all negative, however wide spillover makes it."""
    if not _scatters_around(column, zero):
        return cut
    lowest, middle = np.percentile(column, [1, 50])
    end = 2 * middle - lowest
    return cut if cut[0] >= end else Cut(end, middle, max(cut[2], 1.5 * end - 0.5 * middle))


def _first_cuts(values: Float[np.ndarray, "d n"], definitions: Definitions) -> Float[np.ndarray, "3 d"]:
    """Each marker's border and levels among all events."""
    signs, _, units, zeros = definitions
    valleys: dict[int, Cut] = {}
    for channel, column in enumerate(values):
        # A level below zero comes from over-compensation, and is as negative as the one at zero.
        cut = Histogram(column, (np.nan_to_num(zeros[channel], nan=-np.inf), np.inf)).valley()
        if cut and _RARE < np.mean(column > cut.border) < 1 - _RARE:
            valleys[channel] = cut
    cuts = np.tile([[0.0], [-1.0], [1.0]], len(values))
    for channel in np.flatnonzero(~np.isnan(signs).all(0)).tolist():
        if channel in valleys:
            cuts[:, channel] = valleys[channel]
        elif like := [(cut.low, cut.high) for other, cut in valleys.items() if units[other] == units[channel]]:
            cuts[:, channel] = _beside_others(values[channel], *np.median(like, 0))
        else:
            cuts[:, channel] = _alone(values[channel], signs[:, channel], zeros[channel])
        cuts[:, channel] = _beyond_noise(values[channel], cuts[:, channel].tolist(), zeros[channel])
    return cuts


def _are_siblings(definitions: Definitions) -> Bool[np.ndarray, "T T"]:
    parent = np.array([np.flatnonzero(np.append(True, line))[-1] for line in definitions.families.T])
    return parent[:, None] == parent


def _boxes(definitions: Definitions, cuts: Float[np.ndarray, "3 T d"], bands: np.ndarray | None = None) -> Borders:
    """From each type's border and levels on each marker. A sibling that is mid takes its band from both sides.

    That band lies around the border, unless `bands`, (2, T, d), has other ends than NaN for it.
    """
    signs, (border, low, high) = definitions.signs, cuts

    def place(level: np.ndarray) -> np.ndarray:
        return border + level * np.where(level > 0, high - border, border - low)

    is_mid = np.abs(signs) < 1
    ends = np.stack([place(signs - _MID), place(signs + _MID)])
    ends = ends if bands is None else np.where(np.isnan(bands), ends, bands)
    lower, upper = np.where(is_mid, ends[0], -np.inf), np.where(is_mid, ends[1], np.inf)
    for kind, (row, is_sibling) in enumerate(zip(signs, _are_siblings(definitions), strict=True)):
        is_between = is_mid & is_sibling[:, None]
        top = np.where(is_between.any(0), np.where(is_between, upper, -np.inf).max(0), border[kind])
        bottom = np.where(is_between.any(0), np.where(is_between, lower, np.inf).min(0), border[kind])
        lower[kind, row == 1], upper[kind, row == -1] = top[row == 1], bottom[row == -1]
    return Borders(*(array.astype(np.float32) for array in (lower, upper, *cuts)), rank=np.arange(len(signs)))


def _moved(column: np.ndarray, cut: Sequence[float], zero: float) -> Sequence[float]:
    """A border and its levels among fewer events, if those show two levels between the old ones."""
    histogram = Histogram(column, (cut[1], cut[2]))
    found = histogram.edge() or cut
    if found[0] > cut[0] and _scatters_around(column, zero):  # far out in a tail, a few strays would decide
        found = histogram.valley() or cut
    return _beyond_noise(column, found, zero)


def _three_levels(column: np.ndarray) -> tuple[Cut, Cut] | None:
    """The lower and the upper of two valleys, if a marker has that many."""
    if not (first := Histogram(column).valley()):
        return None
    below, above = column[column <= first.border], column[column > first.border]
    second = Histogram(below).valley() or Histogram(above).valley()
    if not second:
        return None
    bottom, top = sorted([first.border, second.border])
    low, mid, high = (float(np.median(column[np.searchsorted([bottom, top], column) == part])) for part in range(3))
    return Cut(bottom, low, mid), Cut(top, mid, high)


def find_borders(values: Float[np.ndarray, "d n"], definitions: Definitions) -> Borders:
    """Find the borders of some types, from events without labels."""
    signs, zeros = definitions.signs, definitions.zeros
    cuts = np.repeat(_first_cuts(values, definitions)[:, None], len(signs), 1)
    for family in definitions.families:
        borders, children, child = _boxes(definitions, cuts), signs[family], int(family.argmax())
        is_shared = (children == children[0]).all(0)
        is_inside = (borders.beyond(child, values)[is_shared[borders.is_signed[child]]] <= 0).all(0)
        inside = values[:, is_inside & family[borders.nearest(borders.costs(values))]]
        for channel in np.flatnonzero(~is_shared & (children > -1).any(0)):
            cuts[:, family, channel] = np.array(
                _moved(inside[channel], cuts[:, child, channel].tolist(), zeros[channel])
            )[:, None]

    # Between two types that only one marker parts, the border is that among the events with all their other signs.
    borders, differs = _boxes(definitions, cuts), np.abs(signs[:, None] - signs) > 0
    has_neighbour = (differs & (differs.sum(2, keepdims=True) == 1)).any(1)
    is_mid, are_siblings, between_valleys = np.abs(signs) < 1, _are_siblings(definitions), {}
    for kind in np.flatnonzero((has_neighbour | is_mid).any(1)).tolist():
        misses = borders.beyond(kind, values) > 0
        for channel, missed in zip(np.flatnonzero(borders.is_signed[kind]).tolist(), misses, strict=True):
            if has_neighbour[kind, channel] or is_mid[kind, channel]:
                column = values[channel, misses.sum(0) == missed]
                if has_neighbour[kind, channel]:
                    cuts[:, kind, channel] = _moved(column, cuts[:, kind, channel].tolist(), zeros[channel])
                mids = np.unique(signs[are_siblings[kind] & is_mid[:, channel], channel])
                if is_mid[kind, channel] and len(mids) == 1 and (levels := _three_levels(column)):
                    between_valleys[kind, channel] = levels

    bands = np.full((2, *signs.shape), np.nan)
    for (kind, channel), (bottom, top) in between_valleys.items():
        bands[:, kind, channel] = bottom.border, top.border
        for sign, cut in ((-1, bottom), (1, top)):
            cuts[:, are_siblings[kind] & (signs[:, channel] == sign), channel] = np.array(cut)[:, None]
        cuts[:, kind, channel] = bottom.high, bottom.low, top.high
    return _boxes(definitions, cuts, bands).ranked(values)
