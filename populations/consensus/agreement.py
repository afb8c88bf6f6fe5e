"""How far other searches would agree with a run's groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Matches(NamedTuple):
    """For each of some groups, its match in each replicate: the group there that holds most of its events.

    Attributes:
        stability: (groups,), the mean Jaccard index of a group and its match.
        shares: (replicates, groups, subsets), the share of each of the run's subsets that lies in the match. Its
            product with the subsets' frequencies is the match's frequency.
    """

    stability: np.ndarray
    shares: np.ndarray


class Agreement(NamedTuple):
    """A run's G subsets, against those of replicates: consensuses in which the searches have other weights.

    Attributes:
        overlap: (replicates, G, H), the events in each subset of the run and each of a replicate, padded with zeros.
        replicate_population: (replicates, H), the population of each subset of a replicate, from 0.
        found_population: (G,), the population of each subset of the run, before any regrouping.
    """

    overlap: np.ndarray
    replicate_population: np.ndarray
    found_population: np.ndarray

    @classmethod
    def between(
        cls,
        subset: Int[np.ndarray, "m"],
        population: Int[np.ndarray, "G"],
        replicates: Sequence[tuple[np.ndarray, np.ndarray]],
        weight: Float[np.ndarray, "m"],
    ) -> "Agreement":
        """Tabulate m weighted events.

        Args:
            subset: Each one's subset in the run, from 0.
            population: Each subset's population.
            replicates: For each, the same two arrays.
            weight: How many events each stands for.
        """
        width = max(len(populations) for _, populations in replicates)
        overlap = [np.bincount(subset * width + labels, weight, len(population) * width) for labels, _ in replicates]
        return cls(
            np.reshape(overlap, (len(replicates), -1, width)).astype(np.float32),
            np.array([np.pad(populations, (0, width - len(populations))) for _, populations in replicates], np.int16),
            population,
        )

    def of_subsets(self) -> Matches:
        """Return the matches of the subsets."""
        return _matches(np.eye(len(self.found_population)), self.overlap)

    def of_populations(self, population: Int[np.ndarray, "G"], count: int) -> Matches:
        """Return the matches of the populations 1 to `count`, given the population of each subset.

        A population that `regroup` made has no counterpart among a replicate's populations. Its match is all the
        subsets of the replicate that lie mostly in it.
        """
        members = (population == np.arange(1, count + 1)[:, None]).astype(float)
        in_populations = self.overlap @ np.eye(self.replicate_population.max() + 1)[self.replicate_population]
        in_unions = self.overlap @ np.eye(count)[(members @ self.overlap).argmax(1)]
        as_found, as_made = _matches(members, in_populations), _matches(members, in_unions)
        found = self.found_population == self.found_population[members.argmax(1), None]
        is_found = (found == members).all(1)
        return Matches(
            np.where(is_found, as_found.stability, as_made.stability),
            np.where(is_found[:, None], as_found.shares, as_made.shares),
        )


def _matches(members: Float[np.ndarray, "groups G"], overlap: Float[np.ndarray, "replicates G H"]) -> Matches:
    """Match groups of subsets, given as rows of zeros and ones, with the columns of `overlap`."""
    shared = members @ overlap
    best = shared.argmax(2)
    in_match = np.take_along_axis(overlap, best[:, None], 2).mT
    union = shared.sum(2) + in_match.sum(2) - shared.max(2)
    with np.errstate(invalid="ignore"):
        stability = np.where(shared.any(2), shared.max(2) / union, np.nan).mean(0)
        shares = in_match / overlap.sum(2)[:, None]
    # A subset that the searches never saw, as one that is new in a later sample, is matched by itself.
    is_unseen = np.isnan(stability)[:, None] | np.isnan(shares)
    return Matches(stability, np.where(is_unseen, members, shares))
