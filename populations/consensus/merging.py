"""One search's tiles, merged into subsets, and those into populations.

A valley is judged on the events of two groups, projected on Fisher's direction between them. Peak heights would mean
little in many channels. Each event's own pull on that direction is taken back, since it would dig a valley.

Why the constants are as they are:

- Dip between two populations: 0.475 r^2.3 of the lower peak, where r is the lower over the higher, and at least 0.03.
  A transform can part one negative population at zero into two equal peaks, whereas a small population on a flank
  leaves only a slight dip. The margin is narrow: at 0.45 some seeds part the B cells of 68983, and at 0.5 some join
  two barcodes.
- Noise: A dip counts less 0.3 of its standard error. More loses small types; the posterior referees what this lets
  through.
- Between two subsets: Any dip of 0.02, or means 2.8 deviations apart. The two halves of a normal cloud are 2.65 apart.
- Between tubes: Shares that differ by about a half, at five standard errors. Drift in staining moves shares too, so
  this makes a subset and never a population.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...inference.tiling.summary import EventSummary
from ...inference.tiling.tiles import Tiling
from .clouds import Cloud, Profile, clouds_of, contrast, profile_of

# These were chosen on labelled data; docs/populations.md says on which.
_SLIGHT_DIP = 0.02  # parts two subsets, and so does
_SEPARATION = 2.8  # a distance in standard deviations. The two halves of a normal cloud have 2.65.
_LEAST_DIP, _EVEN_DIP = 0.03, 0.475  # part two populations: a low peak from a high one, and two equal peaks
_EVENNESS_POWER = 2.3
_ERRORS = 0.3  # a dip counts less this many of its standard errors
_BLUR = 0.15  # the share of the resolution by which the density between two populations is smoothed
_NEIGHBOURS = 3

_CONTRAST = 0.25  # the shares of two subsets then differ between samples by about a half
FEWEST_EVENTS = 5


class Partition(NamedTuple):
    """What one search makes of its K tiles: (K,) subsets and (K,) populations, each numbered from 0."""

    subset: np.ndarray
    population: np.ndarray


@dataclasses.dataclass
class _Judge:
    """Says whether two clouds stay apart.

    Attributes:
        pooled: (d, d), the covariance within all tiles.
        resolution: (d,), in common units.
    """

    pooled: np.ndarray
    resolution: np.ndarray
    _profiles: dict[tuple[tuple[int, ...], ...], Profile | None] = dataclasses.field(default_factory=dict)

    def profile(self, first: Cloud, second: Cloud) -> Profile | None:
        """Their profile, or None if they are too small or too close to have one."""
        if min(len(first.weight), len(second.weight)) < FEWEST_EVENTS:
            return None
        if (key := (first.tiles, second.tiles)) not in self._profiles:
            self._profiles[key] = profile_of(first, second, self.pooled, self.resolution)
        return self._profiles[key]

    def are_subsets(self, first: Cloud, second: Cloud) -> bool:
        """Whether a slight valley, a clear step, or their shares of the samples tell them apart."""
        if (profile := self.profile(first, second)) is None:
            return False
        return profile.separation > _SEPARATION or profile.valley(0).dip > _SLIGHT_DIP or _vary(first, second)

    def are_populations(self, first: Cloud, second: Cloud) -> bool:
        """Whether a clear valley parts them.

        Ripples of one cloud are about equally high, so equal peaks need a deep valley. A low peak on the flank of a
        high one needs only a slight one, since the flank fills most of it.
        """
        if (profile := self.profile(first, second)) is None:
            return False
        dip, error, evenness = profile.valley(_BLUR)
        return dip - _ERRORS * error > max(_LEAST_DIP, _EVEN_DIP * evenness**_EVENNESS_POWER)

    def cost(self, first: Cloud, second: Cloud) -> float:
        """The order of merges: close and small clouds first, and last those that come from different samples."""
        if (profile := self.profile(first, second)) is None:
            return -1 / (1 + ((first.mean - second.mean) ** 2).sum())
        cost = profile.separation**2 / math.sqrt(1 / first.size + 1 / second.size)
        return cost * 1e6 if _vary(first, second) else cost


def _vary(first: Cloud, second: Cloud) -> bool:
    return len(first.by_sample) > 1 and contrast(first.by_sample, second.by_sample) > _CONTRAST


def agglomerate(start: Sequence[Cloud], cost: Callable[[Cloud, Cloud], float], most: float = math.inf) -> list[Cloud]:
    """Merge neighbouring clouds, the cheapest pair first.

    Args:
        start: The clouds.
        cost: Of merging two. A pair whose cost is infinite stays apart.
        most: If given, pairs with a positive cost are merged only while there are more clouds than this.

    Returns:
        The clouds that are left.
    """
    clouds, costs = dict(enumerate(start)), {}
    means = np.array([cloud.mean for cloud in start])

    def meet_neighbours(one: int) -> None:
        others = np.array([other for other in clouds if other != one], int)
        squares = ((means[others] - means[one]) ** 2).sum(1)
        for other in others[np.argsort(squares, kind="stable")[:_NEIGHBOURS]].tolist():
            if (pair := (min(one, other), max(one, other))) not in costs:
                costs[pair] = cost(clouds[pair[0]], clouds[pair[1]])

    for one in clouds:
        meet_neighbours(one)
    while costs and costs[cheapest := min(costs, key=costs.__getitem__)] < math.inf:
        if costs[cheapest] > 0 and len(clouds) <= most < math.inf:
            break
        kept, gone = cheapest
        clouds[kept] = clouds[kept].joined(clouds.pop(gone))
        means[kept] = clouds[kept].mean
        costs = {pair: value for pair, value in costs.items() if kept not in pair and gone not in pair}
        meet_neighbours(kept)
    return list(clouds.values())


def _join_covarying(subsets: Sequence[Cloud], population: Cloud, judge: _Judge) -> list[Cloud]:
    """Join the subsets of a population that rise and fall together between the samples, as responding cells do."""

    def cost(first: Cloud, second: Cloud) -> float:
        rest = population.by_sample - first.by_sample - second.by_sample
        from_rest = min(contrast(first.by_sample, rest), contrast(second.by_sample, rest))
        if from_rest < 2 * _CONTRAST or contrast(first.by_sample, second.by_sample) > from_rest / 4:
            return math.inf
        return math.inf if judge.are_populations(first, second) else -from_rest

    return agglomerate(subsets, cost)


def numbering(clouds: Sequence[Cloud], tiles: int) -> Int[np.ndarray, "tiles"]:
    """Return the position of each tile's cloud. A tile that won no event is in none, and gets 0."""
    numbers = np.zeros(tiles, int)
    for number, cloud in enumerate(clouds):
        numbers[list(cloud.tiles)] = number
    return numbers


def merge_tiles(summary: EventSummary, tiling: Tiling, resolution: Float[np.ndarray, "d"]) -> Partition:
    """Merge tiles that nothing tells apart into subsets, and subsets that no clear valley parts into populations.

    Args:
        summary: The events on which valleys are judged.
        tiling: Their tiles.
        resolution: Standard deviations, in common units.
    """
    tiles = clouds_of(summary, tiling.labels)
    judge = _Judge(np.sum([tile.scatter for tile in tiles], 0) / summary.weight.sum(), resolution)
    subsets = agglomerate(tiles, lambda *pair: math.inf if judge.are_subsets(*pair) else judge.cost(*pair))
    populations = agglomerate(subsets, lambda *pair: math.inf if judge.are_populations(*pair) else judge.cost(*pair))
    if summary.sample.any():
        subsets = [
            joined
            for population in populations
            for joined in _join_covarying(
                [subset for subset in subsets if subset.tiles[0] in population.tiles], population, judge
            )
        ]
    return Partition(numbering(subsets, len(tiling.coefficients)), numbering(populations, len(tiling.coefficients)))


def valley_strength(first: Cloud, second: Cloud, pooled: np.ndarray, resolution: Float[np.ndarray, "d"]) -> float:
    """Return the dip between two populations, in its standard errors. The arguments are those of `profile_of`."""
    if (profile := profile_of(first, second, pooled, resolution)) is None:
        return 0.0
    dip, error, _ = profile.valley(_BLUR)
    return dip / error if dip else 0.0
