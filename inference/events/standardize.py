"""From the user's units to the sampler's: standardised, with no exact ties for a component to collapse on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ...models.families import Components

_WINSOR = 0.005
_PILE_SHARE, _PILE_EVENTS = 0.002, 5
_STRAYS = 0.02  # as a share of the pile
_MOST_LEVELS = 128
_FARTHEST = 1e4  # in standard deviations; squares of more would drown everything else in float32


class Scaling(NamedTuple):
    """How each channel is prepared.

    A continuous model gives unbounded density to a component on tied values. So rounded values
    are spread over their step, and events piled on an axis limit are spread beyond it, along the
    normal tail that continues the density just inside.

    Attributes:
        center: (d,), the winsorised mean.
        spread: (d,), the winsorised standard deviation.
        step: (d,), the step between rounded values, or 0.
        level: (128, d), the commonest tied values in order, padded with infinity.
        width: (128, d), the step at each of those, since a transform makes steps uneven.
        limit: (2, d), the lower and the upper end of the axis.
        pile: (2, d), the share of events on each limit, or 0 where there is no pile-up.
        tail: (2, d), the standard deviation of the tail that each pile is spread along.
        resolution: (d,), the standard deviation of the cloud that each event counts as, in standardised units.
    """

    center: np.ndarray
    spread: np.ndarray
    step: np.ndarray
    level: np.ndarray
    width: np.ndarray
    limit: np.ndarray
    pile: np.ndarray
    tail: np.ndarray
    resolution: np.ndarray

    @property
    def user_resolution(self) -> Float[np.ndarray, "d"]:
        """The resolution in the user's units."""
        return self.resolution * self.spread

    @property
    def is_tied(self) -> Bool[np.ndarray, "d"]:
        """Which channels have rounded or piled values that `apply` spreads."""
        return self.pile.any(0) | (self.step > 0) | self.width.any(0)

    @property
    def censoring_limits(self) -> Float[np.ndarray, "2 d"]:
        """The standardised values beyond which `apply` spreads each pile, or an infinity where there is none."""
        outward = np.array([[-1], [1]])
        edges = (self.limit - outward * self.step / 2 - self.center) / self.spread
        return np.where(self.pile > 0, edges, outward * np.inf)

    def at_resolution(self, user_resolution: Float[np.ndarray, "d"]) -> "Scaling":
        """The scaling with this resolution, which is given in the user's units."""
        return self._replace(resolution=user_resolution / self.spread)

    def keeping_ties(self) -> "Scaling":
        """The scaling that only standardises, and leaves rounded and piled values as they are."""
        zeros = {name: np.zeros_like(getattr(self, name)) for name in ("step", "width", "pile", "tail")}
        return self._replace(**zeros)

    def apply(
        self, events: Float[np.ndarray, "n d"], rng: np.random.Generator, dtype: type | np.dtype
    ) -> Float[np.ndarray, "n d"]:
        """Standardise events, and spread their ties and pile-ups.

        Args:
            events: (n, d), in the user's units. They are not changed.
            rng: Draws the noise that spreads tied values.
            dtype: The floating-point type of the result.

        Returns:
            (n, d), the events as the sampler sees them.
        """
        prepared = np.empty(events.shape, dtype)
        for channel, stored in enumerate(events.T):
            values = stored.astype(float)
            nearest = np.minimum(np.searchsorted(self.level[:, channel], values), _MOST_LEVELS - 1)
            width = np.where(self.level[nearest, channel] == values, self.width[nearest, channel], self.step[channel])
            values += width * (rng.random(len(values)) - 0.5)
            for side, outward in enumerate((-1, 1)):
                if share := self.pile[side, channel]:
                    piled = stored.astype(float) == self.limit[side, channel]
                    depth = ndtri(share) - ndtri(share * (1 - rng.random(np.count_nonzero(piled))))
                    values[piled] = self.limit[side, channel] + outward * (
                        self.tail[side, channel] * depth - self.step[channel] / 2
                    )
            prepared[:, channel] = np.clip(
                (values - self.center[channel]) / self.spread[channel], -_FARTHEST, _FARTHEST
            )
        return prepared

    def to_user_units(self, components: Components) -> Components:
        """Convert components fitted to standardised events to the user's units. They may have leading axes."""
        return components._replace(
            location=self.center + self.spread * components.location,
            scale_tril=self.spread[:, None] * components.scale_tril,
            skew=None if components.skew is None else self.spread * components.skew,
            shifts=None if components.shifts is None else self.spread * components.shifts,
        )

    def to_standard_units(self, components: Components) -> Components:
        """The inverse of `to_user_units`."""
        return self._replace(center=-self.center / self.spread, spread=1 / self.spread).to_user_units(components)


def _rounding(ordered: np.ndarray, spread: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The usual step of a channel, or 0 if it is continuous; and its commonest values, with the width of each."""
    levels, counts = np.unique(ordered, return_counts=True)
    between = np.diff(levels)
    gaps = np.minimum(np.append(between, [np.inf]), np.append([np.inf], between))
    is_rounded = len(levels) == 2 or np.mean(np.repeat(counts[1:-1], counts[1:-1]) > 1) >= 0.5
    step = float(np.median(np.repeat(gaps[1:], counts[1:]))) if is_rounded else 0.0
    common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
    common = common[counts[common] >= (2 if is_rounded else _least_pile(len(ordered)))]
    # A spike amid continuous values has no gap. It is spread until it is as dense as a normal's peak.
    flattened = 2.5 * spread * counts[common] / len(ordered)
    widths = np.where(gaps[common] < flattened / 10, flattened, gaps[common])
    spare = (0, _MOST_LEVELS - len(common))
    return step, np.pad(levels[common], spare, constant_values=np.inf), np.pad(widths, spare)


def _least_pile(count: int) -> float:
    return max(_PILE_EVENTS, _PILE_SHARE * count)


def _lower_pile(ordered: np.ndarray, spread: float) -> tuple[float, float, float]:
    """The lower limit of sorted values, the share of events on it (0 if no pile-up), and their tail's deviation."""
    levels, counts = np.unique(ordered, return_counts=True)
    below = counts.cumsum() - counts
    # A few strays beyond a limit do not hide it.
    candidates = np.flatnonzero((counts >= _least_pile(len(ordered))) & (below <= _STRAYS * counts))
    if not len(candidates) or candidates[0] == len(levels) - 1:
        return ordered[0], 0.0, 0.0
    level = int(candidates[0])
    if counts[level] <= 2 * counts[level + 1]:
        return ordered[0], 0.0, 0.0  # no more than rounding puts on any value
    inward, piled = ordered[below[level] :] - levels[level], counts[level]
    count = len(inward)
    # The nearest quarter of the other events, or fewer when the pile is small, give the slope.
    distance = inward[piled + max(1, min(piled, (count - piled) // 4)) - 1]
    inside = np.searchsorted(inward, distance, "right") - 0.5
    return levels[level], piled / count, min(distance / (ndtri(inside / count) - ndtri(piled / count)), 2 * spread)


def fit_scaling(events: Float[np.ndarray, "n d"]) -> Scaling:
    """Measure each channel's centre, spread, rounding and pile-ups.

    Args:
        events: (n, d), finite, with no constant channel.

    Returns:
        The scaling, which `Scaling.apply` uses on these events or on others. Its resolution is 0.
    """
    columns, trimmed = [], max(int(_WINSOR * len(events)), min(2, len(events) // 10))
    for stored in events.T:
        ordered = np.sort(stored).astype(float)
        winsorised = np.clip(ordered, ordered[trimmed], ordered[-1 - trimmed])
        winsorised = winsorised if winsorised[0] < winsorised[-1] else ordered
        spread = winsorised.std()
        limit, pile, tail = np.array([_lower_pile(ordered, spread), _lower_pile(-ordered[::-1], spread)]).T
        columns.append((winsorised.mean(), spread, *_rounding(ordered, spread), limit * (1, -1), pile, tail, 0.0))
    return Scaling(*(np.stack(field, -1) for field in zip(*columns, strict=True)))
