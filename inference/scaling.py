"""From the user's units to the sampler's: standardised, with no exact ties for a component to collapse on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..models.families import Components

_WINSOR = 0.005
_PILE_SHARE, _PILE_EVENTS = 0.002, 5
_FARTHEST = 1e4  # in standard deviations; squares of more would drown everything else in float32


class Scaling(NamedTuple):
    """How each channel is prepared.

    A continuous model gives unbounded density to a component on tied values. So rounded values
    are spread over their step, and events piled on an axis limit are spread beyond it, along the
    normal tail that continues the density just inside.

    Attributes:
        center: (d,), the winsorised mean.
        spread: (d,), the winsorised standard deviation.
        step: (d,), the resolution of rounded values, or 0.
        limit: (2, d), the lowest and the highest value.
        pile: (2, d), the share of events on each limit, or 0 where there is no pile-up.
        tail: (2, d), the standard deviation of the tail that each pile is spread along.
    """

    center: np.ndarray
    spread: np.ndarray
    step: np.ndarray
    limit: np.ndarray
    pile: np.ndarray
    tail: np.ndarray

    def apply(
        self, events: Float[np.ndarray, "n d"], rng: np.random.Generator, dtype: type | np.dtype
    ) -> Float[np.ndarray, "n d"]:
        """Events as the sampler sees them."""
        prepared = np.empty(events.shape, dtype)
        for channel, stored in enumerate(events.T):
            values = stored.astype(float)
            if self.step[channel]:
                values += self.step[channel] * (rng.random(len(values)) - 0.5)
            for side, outward in enumerate((-1, 1)):
                if share := self.pile[side, channel]:
                    piled = stored == self.limit[side, channel]
                    depth = ndtri(share) - ndtri(share * (1 - rng.random(np.count_nonzero(piled))))
                    values[piled] = self.limit[side, channel] + outward * (
                        self.tail[side, channel] * depth - self.step[channel] / 2
                    )
            prepared[:, channel] = np.clip(
                (values - self.center[channel]) / self.spread[channel], -_FARTHEST, _FARTHEST
            )
        return prepared

    def to_user_units(self, components: Components) -> Components:
        """Parameters of standardised events as parameters of the user's."""
        return components._replace(
            location=self.center + self.spread * components.location,
            scale_tril=self.spread[:, None] * components.scale_tril,
            skew=None if components.skew is None else self.spread * components.skew,
        )

    def to_standard_units(self, components: Components) -> Components:
        """The inverse of `to_user_units`."""
        return self._replace(center=-self.center / self.spread, spread=1 / self.spread).to_user_units(components)


def _step(ordered: np.ndarray) -> float:
    """The usual gap between neighbouring values, if most events share their value with another."""
    levels, counts = np.unique(ordered, return_counts=True)
    if len(levels) > 2 and np.mean(np.repeat(counts[1:-1], counts[1:-1]) > 1) < 0.5:
        return 0.0
    return float(np.median(np.diff(levels)))


def _pile(inward: np.ndarray, step: float) -> tuple[float, float]:
    """The share of events on a limit and their tail's deviation, from sorted distances to that limit."""
    count, piled = len(inward), int(np.searchsorted(inward, 0, "right"))
    if piled < max(_PILE_EVENTS, _PILE_SHARE * count):
        return 0.0, 0.0
    if step and piled <= 2 * np.count_nonzero(inward == inward[piled]):
        return 0.0, 0.0  # no more than rounding puts on any value
    # The nearest quarter of the other events, or fewer when the pile is small, give the slope.
    reach = piled + max(1, min(piled, (count - piled) // 4))
    distance = inward[reach - 1]
    inside = np.searchsorted(inward, distance, "right") - 0.5
    return piled / count, float(distance / (ndtri(inside / count) - ndtri(piled / count)))


def fit_scaling(events: Float[np.ndarray, "n d"]) -> Scaling:
    """The scaling of finite events, none of whose channels is constant."""
    columns = []
    for stored in events.T:
        ordered = np.sort(stored).astype(float)
        held = np.clip(ordered, *np.quantile(ordered, [_WINSOR, 1 - _WINSOR], method="inverted_cdf"))
        held = held if held[0] < held[-1] else ordered
        step, spread = _step(ordered), held.std()
        piles = np.array([_pile(ordered - ordered[0], step), _pile(ordered[-1] - ordered[::-1], step)])
        columns.append((held.mean(), spread, step, ordered[[0, -1]], piles[:, 0], np.minimum(piles[:, 1], 2 * spread)))
    return Scaling(*(np.stack(field, -1) for field in zip(*columns, strict=True)))
