"""What the borders call each event: a type, or one of the populations that the searches found among the rest."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ...inference.events.standardize import Scaling
from ...models.cell_types import NO_CALL
from .drift import TubeBorders

_NEAR_MISS = 0.3  # in gaps between two levels
_LEAST_FITTING = 0.25  # of a population's events that are nearest to a type, for its near misses to count as that type
_FEWEST_EVENTS = 5  # of an unnamed population
# The log odds of a call against the runner-up: of an event that misses a sign, and of one that misses none.
_LOOSE, _FIRM = 1.0, 4.0
_PER_COST = 4.0  # what those gain as the runner-up is missed by more
_MOST_FIRM = 12.0


def in_common_units(values: Float[np.ndarray, "n d"], scaling: Scaling, units: np.ndarray) -> Float[np.ndarray, "n d"]:
    """Return standardised events as borders take them, with those that were spread beyond an axis limit back on it."""
    limit = np.where(scaling.pile > 0, scaling.limit, [[-np.inf], [np.inf]]) / units
    factor, offset = (np.asarray(array / units, np.float32) for array in (scaling.spread, scaling.center))
    return np.clip(values * factor + offset, *limit.astype(np.float32))


def find_near_misses(
    borders: TubeBorders,
    values: Float[np.ndarray, "m d"],
    sample: Int[np.ndarray, "m"],
    weight: Float[np.ndarray, "m"],
    subset: Int[np.ndarray, "m"],
    population: Int[np.ndarray, "S"],
) -> Bool[np.ndarray, "S T"]:
    """Find where events that miss a sign still belong to the nearest type.

    With many markers most cells miss one by chance. They belong to the type if most of their subset have each of its
    signs; or if those miss it narrowly, and no valley parts them from the cells that have it.

    Args:
        borders: Those of T types.
        values: Events in common units.
        sample: Each one's tube.
        weight: How many events each stands for.
        subset: Each one's subset, from 0, in a search that knows nothing of the types.
        population: The population of each of those S subsets, from 0.
    """
    costs, aligned, size = borders.costs(values, sample), borders.aligned(values, sample), len(population)
    nearest, is_forgiven = borders.shared.nearest(costs), np.zeros((size, len(costs)), bool)
    for kind in np.unique(nearest).tolist():
        rows = np.flatnonzero(nearest == kind)
        beyond, members, weights = borders.shared.beyond(kind, aligned[:, rows]), subset[rows], weight[rows]
        total, fitting = (
            np.bincount(members, counted, size) for counted in (weights, weights * (costs[kind, rows] == 0))
        )
        missing, far = (
            np.max([np.bincount(members, weights * (row > limit), size) for row in beyond], 0)
            for limit in (0, _NEAR_MISS)
        )
        is_joined = np.bincount(population, fitting) > _LEAST_FITTING * np.bincount(population, total)
        is_forgiven[:, kind] = (fitting > 0) & (missing < total / 2) | is_joined[population] & (far < total / 2)
    return is_forgiven


def called_types(
    borders: TubeBorders, costs: Float[np.ndarray, "T n"], is_forgiven: np.ndarray, subset: Int[np.ndarray, "n"]
) -> Int[np.ndarray, "n"]:
    """Return each event's type, from 1, or 0 for none, given its `costs`, its `subset`, and `find_near_misses`."""
    nearest = borders.shared.nearest(costs)
    return np.where((costs.min(0) == 0) | is_forgiven[subset, nearest], nearest + 1, 0)


class Caller(NamedTuple):
    """Calls any event. The groups are numbered from 1: first the T types, then the unnamed populations.

    Attributes:
        borders: Those of the types.
        is_forgiven: (S, T), from `find_near_misses`, for the S subsets of the searches.
        unnamed: (S,), the group of a subset's events that have no type, or 0 if they were too few to form one.
    """

    borders: TubeBorders
    is_forgiven: np.ndarray
    unnamed: np.ndarray

    def with_unnamed(
        self,
        untyped: Float[np.ndarray, "S"],
        population: Int[np.ndarray, "S"],
        earlier: Int[np.ndarray, "S"],
        known: int,
    ) -> Self:
        """Return the caller with a group for each population of the searches that has enough events of no type.

        Args:
            untyped: How many events of each subset have none.
            population: The population of each subset, from 0.
            earlier: The group that those events have in an earlier run, which they keep; or 0.
            known: How many groups have numbers already. New ones follow, from the largest.
        """
        sizes = np.bincount(population, np.where(earlier > 0, 0, untyped))
        number = np.where(sizes >= _FEWEST_EVENTS, known + 1 + np.argsort(np.argsort(-sizes, kind="stable")), 0)
        return self._replace(unnamed=np.where(earlier > 0, earlier, number[population]))

    def calls(
        self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"], subset: Int[np.ndarray, "n"]
    ) -> Float[np.ndarray, "n 3"]:
        """Return the call, the runner-up and the firmness of events in common units; see `models.cell_types`."""
        costs, shared, events = self.borders.costs(values, sample), self.borders.shared, np.arange(len(values))
        kind, nearest, cost = (
            called_types(self.borders, costs, self.is_forgiven, subset),
            shared.nearest(costs),
            costs.min(0),
        )
        costs[nearest, events] = np.inf
        lead, unnamed = costs.min(0) - cost, self.unnamed[subset]
        # An event that meets two types goes to the rarer, whatever their densities say.
        firmness = np.where(cost > 0, _LOOSE, np.where(lead > 0, _FIRM, _MOST_FIRM)) + _PER_COST * lead
        firmness = np.where(kind > 0, firmness, _MOST_FIRM)
        call = np.where(kind > 0, kind, np.where(unnamed > 0, unnamed, NO_CALL))
        runner_up = np.where(kind > 0, shared.nearest(costs) + 1, NO_CALL)
        return np.column_stack([call, runner_up, np.where(call == NO_CALL, 0, np.minimum(firmness, _MOST_FIRM))])
