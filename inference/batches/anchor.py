"""The anchor: the batch that stays as it is, and that the others are moved onto."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from ..tiling.units import common_units, held_near
from .groups import Groups, Quantiles, assign, fit_groups, quantiles_within
from .shift import as_lists

LANDMARKS = (0.002, 0.02, 0.5, 0.98, 0.998)
_LEAST_PILE = 0.002


def piles_of(events: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "2 d"]:
    """Return each channel's least and greatest value where events pile on it, and NaN where they do not."""
    ends = np.stack([events.min(0), events.max(0)]).astype(float)
    return np.where((events == ends[:, None]).sum(1) > max(2, _LEAST_PILE * len(events)), ends, np.nan)


class Anchor(NamedTuple):
    """All that other batches are matched to. It holds no events, and so is saved with a run.

    Attributes:
        centre: (d,), in the user's units.
        units: (d,), the `common_units`. The last three fields are in these, from the centre.
        limits: (2, d), its `piles_of`, in the user's units.
        landmarks: (5, d), each channel's quantiles at `LANDMARKS`.
        groups: Of its events.
        quantiles: Within those.
    """

    centre: np.ndarray
    units: np.ndarray
    limits: np.ndarray
    landmarks: np.ndarray
    groups: Groups
    quantiles: Quantiles

    @classmethod
    def of(cls, measured: Float[np.ndarray, "m d"], rng: np.random.Generator) -> Self:
        """Describe these finite events, which are in the user's units."""
        centre, units = np.median(measured, 0).astype(float), common_units(measured)
        events = held_near((measured - centre) / units)
        groups = fit_groups(events, rng)
        quantiles = quantiles_within(events, assign(events, groups, rng.random(len(events)))[0], groups)
        return cls(centre, units, piles_of(measured), np.quantile(events, LANDMARKS, axis=0), groups, quantiles)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON."""
        arrays = {name: part for name, part in self._asdict().items() if isinstance(part, np.ndarray)}
        return as_lists(arrays | self.groups._asdict() | self.quantiles._asdict())

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        arrays = {name: np.array(part, float) for name, part in record.items()}
        groups = Groups(*(arrays.pop(name) for name in Groups._fields))
        quantiles = Quantiles(*(arrays.pop(name) for name in Quantiles._fields))
        return cls(**arrays, groups=groups, quantiles=quantiles)


def most_typical(batches: Sequence[Float[np.ndarray, "n d"]]) -> int:
    """Return the position of the batch whose quantiles are nearest to the others'; of equals, the first."""
    units = common_units(np.concatenate(batches))
    quantiles = [(np.quantile(events, np.linspace(0.02, 0.98, 25), axis=0) / units).ravel() for events in batches]
    return int(cdist(quantiles, quantiles).sum(1).argmin())
