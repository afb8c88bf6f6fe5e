"""Borders that all tubes share, and how far each tube's staining has drifted from them.

A tube's drift comes from where its levels lie, and not from borders of its own. So a tube in which more cells are
positive keeps the gates of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ...inference.events.hosts import ALONE, Hosts
from .borders import Borders, Definitions, find_borders

_MOST_EVENTS, _LEAST_PER_TUBE = 150_000, 5000  # that borders are found on
_ALIGNMENTS, _ROUNDS = 3, 2  # of borders and drift in turn; of a drift and its levels in turn
_FEWEST_EVENTS = 20  # whose median counts as a level
_HALF_TRUST = 100  # events, at which half of a tube's apparent drift is believed
_MOST_DRIFT, _NEAREST_LEVEL = 0.75, 0.1  # in common units
_SHALLOW, _MOST_SHALLOW = 0.35, 0.85  # of the way from a border to its level; of the events of a type that is present
_OUTNUMBERED = 10
_ABSENT_COST = 100.0
_HALVES, _MOST_IN_HALF = 8, 30_000


def seen_events(
    values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"], hosts: Hosts = ALONE
) -> list[np.ndarray]:
    """Return for each tube, as (d, events), the events that borders are found on. All hosts get the same."""
    tubes, rng = len(hosts.summed(np.bincount(sample))), np.random.default_rng(0)
    most = max(_MOST_EVENTS // tubes, _LEAST_PER_TUBE) // hosts.count
    rows_of = np.split(np.argsort(sample, kind="stable"), np.bincount(sample).cumsum()[:-1])
    chosen = (rows if len(rows) <= most else rng.choice(rows, most, replace=False) for rows in rows_of)
    return [np.ascontiguousarray(hosts.joined(values[rows]).T, np.float32) for rows in chosen]


def _levels(borders: Borders, values: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "2 2 T d"]:
    """The median and the count of each type's events on each side of each marker's border. Too few count as none."""
    nearest, found = borders.nearest(borders.costs(values)), np.zeros((2, 2, *borders.border.shape))
    for kind in np.flatnonzero(np.bincount(nearest) >= _FEWEST_EVENTS):
        members = values[:, nearest == kind]
        for channel in np.flatnonzero(borders.is_signed.any(0)):
            ordered = np.sort(members[channel])
            for side, part in enumerate(np.split(ordered, [np.searchsorted(ordered, borders.border[kind, channel])])):
                if len(part) >= _FEWEST_EVENTS:
                    found[:, side, kind, channel] = part[len(part) // 2], len(part)
    return found


def _drift(borders: Borders, shared: np.ndarray, values: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "d"]:
    """How far one tube's levels lie from the `shared` ones. Those near a border say most about it."""
    drift = np.zeros(len(values), np.float32)
    for _ in range(_ROUNDS):
        medians, counts = _levels(borders, values - drift[:, None])
        counts[np.isnan(shared)] = 0
        weight = np.nan_to_num(counts / np.maximum(np.abs(shared - borders.border), _NEAREST_LEVEL))
        moved = (weight * np.nan_to_num(medians - shared)).sum((0, 1)) / np.maximum(weight.sum((0, 1)), 1e-9)
        drift = np.clip(drift + moved, -_MOST_DRIFT, _MOST_DRIFT).astype(np.float32)
    return drift * values.shape[1] / (values.shape[1] + _HALF_TRUST)


def _is_present(borders: Borders, values: Float[np.ndarray, "d n"]) -> Bool[np.ndarray, "T"]:
    """False for a type whose events are only a tail: they hug a border, beyond which lie many more like them."""
    depth = borders.anchors[1] / (borders.high_level - borders.low_level)
    is_band, is_present = np.isfinite(borders.lower) & np.isfinite(borders.upper), np.ones(len(depth), bool)
    for kind, is_signed in enumerate(borders.is_signed):
        beyond = borders.beyond(kind, values)
        misses = (beyond > 0).sum(0)
        if (inside := -beyond[:, misses == 0]).size:
            is_shallow = inside < _SHALLOW * depth[kind, is_signed, None]
            is_outnumbered = (beyond[:, misses == 1] > 0).sum(1) > _OUTNUMBERED * inside.shape[1]
            is_present[kind] = is_shallow[is_outnumbered & ~is_band[kind, is_signed]].any(0).mean() < _MOST_SHALLOW
    return is_present


def _presence(borders: Borders, tubes: Sequence[np.ndarray], drift: np.ndarray) -> Bool[np.ndarray, "tubes T"]:
    return np.array([_is_present(borders, values - by[:, None]) for values, by in zip(tubes, drift, strict=True)])


def _shared(
    tubes: Sequence[np.ndarray], drift: np.ndarray, definitions: Definitions
) -> tuple[Float[np.ndarray, "d n"], Borders, Float[np.ndarray, "2 T d"]]:
    """The events of all tubes less their drift, their borders, and the medians of their levels."""
    aligned = np.hstack([values - by[:, None] for values, by in zip(tubes, drift, strict=True)])
    borders = find_borders(aligned, definitions)
    medians, counts = _levels(borders, aligned)
    return aligned, borders, np.where(counts > 0, medians, np.nan)


def _doubt(borders: Borders, values: Float[np.ndarray, "d n"], definitions: Definitions) -> Float[np.ndarray, "R T d"]:
    """How far the borders move when they are found on random halves of the events."""
    rng, size = np.random.default_rng(0), min(values.shape[1] // 2, _MOST_IN_HALF)
    halves = (np.take(values, rng.choice(values.shape[1], size, replace=False), 1) for _ in range(_HALVES))
    return np.array([find_borders(half, definitions).border - borders.border for half in halves])


class TubeBorders(NamedTuple):
    """The borders of T types in some tubes. The methods take events in common units.

    Attributes:
        shared: The borders of a tube that has not drifted.
        medians: (2, T, d), where each type's negative and positive events lie in such a tube, or NaN.
        doubt: (R, T, d), how far the shared borders lie from those of R random halves of the events.
        units: (d,), the channels' common units.
        drift: (tubes, d), how far each tube's levels lie above the shared ones. A single row serves any tube.
        is_present: (tubes, T), false where a type's box holds only the tail of another.
    """

    shared: Borders
    medians: np.ndarray
    doubt: np.ndarray
    units: np.ndarray
    drift: np.ndarray
    is_present: np.ndarray

    @classmethod
    def found(cls, tubes: Sequence[np.ndarray], definitions: Definitions) -> Self:
        """Find the borders and the drift in turn, from `seen_events`."""
        drift = np.zeros((len(tubes), len(definitions.units)), np.float32)
        for _ in range(_ALIGNMENTS if len(tubes) > 1 else 0):
            _, shared, medians = _shared(tubes, drift, definitions)
            drift = np.array([_drift(shared, medians, values) for values in tubes])
        aligned, shared, medians = _shared(tubes, drift, definitions)
        doubt = _doubt(shared, aligned, definitions)
        return cls(shared, medians, doubt, definitions.units, drift, _presence(shared, tubes, drift))

    def for_tubes(self, tubes: Sequence[np.ndarray], drifts: bool = True) -> Self:
        """Return the same borders for other tubes, from `seen_events`, each with its own drift if it `drifts`."""
        drift = np.zeros((len(tubes), len(self.units)), np.float32)
        if drifts:
            drift = np.array([_drift(self.shared, self.medians, values) for values in tubes])
        return self._replace(drift=drift, is_present=_presence(self.shared, tubes, drift))

    def replicates(self) -> list[Self]:
        """Return the borders as each half of the events would have them."""
        lower, upper = self.shared.lower, self.shared.upper
        return [self._replace(shared=self.shared._replace(lower=lower + by, upper=upper + by)) for by in self.doubt]

    def aligned(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> Float[np.ndarray, "d n"]:
        """Return events less the drift of their tubes, as `shared` takes them."""
        return np.ascontiguousarray((values - self.drift[sample % len(self.drift)]).T, np.float32)

    def costs(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> Float[np.ndarray, "T n"]:
        """Return `Borders.costs` for events of these tubes. An absent type is far from all."""
        costs = self.shared.costs(self.aligned(values, sample))
        costs[~self.is_present[sample % len(self.drift)].T] = _ABSENT_COST
        return costs
