"""The shift of one batch: a rising curve for each channel, and then a smooth move of the populations that differ."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

_CHUNK = 50_000


def as_lists(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return these arrays as strict JSON, with null for NaN."""
    return {name: np.where(np.isnan(array), np.array(None), array).tolist() for name, array in arrays.items()}


class BatchShift(NamedTuple):
    """A map from a batch's events to those of the anchor, the batch that stays as it is. All is in the user's units.

    Attributes:
        knots: (d, J), rising values of each channel.
        curves: (d, J), what is added to a value at each knot. It is linear between them, and constant beyond.
        places: (K, d), where K groups of the batch's events lie after the curves.
        moves: (K, d), what is then added to the events of each.
        widths: (d,), the standard deviations of the kernel that blends those moves.
        piles: (2, d), each channel's floor and ceiling if events pile there, as zeros do in mass cytometry; or NaN.
        limits: The same of the anchor. An event of a pile goes to its limit, and no other crosses that.
    """

    knots: np.ndarray
    curves: np.ndarray
    places: np.ndarray
    moves: np.ndarray
    widths: np.ndarray
    piles: np.ndarray
    limits: np.ndarray

    def apply(self, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Return finite events as the anchor would have measured them."""
        shifted, places = np.empty_like(values), (self.places - self.places.mean(0)) / self.widths
        for first in range(0, len(values), _CHUNK):
            measured = values[first : first + _CHUNK]
            added = [np.interp(*channel) for channel in zip(measured.T, self.knots, self.curves, strict=True)]
            moved = measured + np.transpose(added)
            if self.moves.any():
                scaled = (moved - self.places.mean(0)) / self.widths
                moved += softmax(scaled @ places.T - (places**2).sum(1) / 2, axis=1) @ self.moves
            for pile, limit in zip(self.piles.astype(values.dtype), self.limits, strict=True):
                moved = np.where(measured == pile, limit, moved)
            shifted[first : first + _CHUNK] = np.fmin(np.fmax(moved, self.limits[0]), self.limits[1])
        return shifted

    def in_units(self, centre: Float[np.ndarray, "d"], units: Float[np.ndarray, "d"]) -> Self:
        """The same map for events that are these units times as large, and then moved by this centre."""
        return self._replace(
            knots=self.knots * units[:, None] + centre[:, None],
            curves=self.curves * units[:, None],
            places=self.places * units + centre,
            moves=self.moves * units,
            widths=self.widths * units,
            piles=self.piles * units + centre,
            limits=self.limits * units + centre,
        )

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON."""
        return as_lists(self._asdict())

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        return cls(*(np.array(record[name], float) for name in cls._fields))
