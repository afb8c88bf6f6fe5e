"""How far other borders and searches agree with the types of a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..consensus.agreement import Agreement, Matches


class TypeAgreement(NamedTuple):
    """As `Agreement`, but a type is matched with the same type, wherever most of its events would then go.

    Attributes:
        replicates: Their first populations are the types.
        subset_type: (G,), the type of each of the run's subsets, from 1, or 0 for none.
    """

    replicates: Agreement
    subset_type: np.ndarray

    def of_subsets(self) -> Matches:
        """Return the matches of the subsets."""
        return self._by_name(np.eye(len(self.subset_type), dtype=bool), self.replicates.of_subsets())

    def of_populations(self, population: Int[np.ndarray, "G"], count: int) -> Matches:
        """Return the matches of the populations 1 to `count`, given the population of each subset."""
        members = population == np.arange(1, count + 1)[:, None]
        return self._by_name(members, self.replicates.of_populations(population, count))

    def _matches(self, is_member: Bool[np.ndarray, "G"]) -> Bool[np.ndarray, "replicates H"] | None:
        """The subsets of each replicate that match whole types, or a whole unnamed population; else None."""
        (overlap, population, found), kinds = self.replicates, self.subset_type[is_member]
        if kinds.all() and np.array_equal(is_member, np.isin(self.subset_type, kinds)):
            return np.isin(population + 1, kinds)
        if kinds.any() or not np.array_equal(is_member, found == found[is_member.argmax()]):
            return None
        is_unnamed = population >= self.subset_type.max()
        shared = overlap[:, is_member].sum(1) * is_unnamed
        best = [np.bincount(numbers, events).argmax() for numbers, events in zip(population, shared, strict=True)]
        return is_unnamed & (population == np.array(best)[:, None])

    def _by_name(self, members: Bool[np.ndarray, "groups G"], found: Matches) -> Matches:
        """The matches that were `found`, with those put right that must not cross the border of a type."""
        overlap, (stability, shares) = self.replicates.overlap, map(np.array, found)
        sizes = overlap.sum(2)
        for at, is_member in enumerate(members):
            if (is_match := self._matches(is_member)) is not None:
                in_match = (overlap * is_match[:, None]).sum(2)
                shares[:, at] = np.where(sizes > 0, in_match / np.maximum(sizes, 1e-30), is_member)
                if sizes[0, is_member].any():
                    stability[at] = np.mean(in_match @ is_member / (sizes @ is_member + in_match @ ~is_member))
        return Matches(stability, shares)
