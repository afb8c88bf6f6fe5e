"""A posterior whose populations and subsets were agreed by several searches."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ...inference.predictive.responsibilities import Membership
from ...inference.tiling.votes import Voters, vote
from ...models.families import Gaussian
from .. import datasets
from ..base import Assignment, Frequencies
from ..mixture import JEFFREYS_SHAPE, MixtureFit, group_frequency, mean_log_density
from .agreement import Agreement

_NO_VOTE = 1e-9
_DIMENSIONS = {
    "reference_cluster": ("component",),
    **dict.fromkeys(("subset_cluster", "subset_population", "found_population", "is_voted"), ("subset",)),
    "tile_coefficients": ("search", "tile", "feature"),
    "tile_composition": ("search", "tile", "subset"),
    "overlap": ("replicate", "subset", "replicate_subset"),
    "replicate_population": ("replicate", "replicate_subset"),
}
_ARRAYS = ("reference_cluster", "subset_cluster", "subset_population", "is_voted")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ConsensusFit(MixtureFit):
    """The leaves of its tree are G subsets, and its components make up clusters; see `clusters`.

    An event's probability of a subset is the posterior's probability of the subset's cluster, times the subset's share
    of the searches' votes within that cluster. A component counts as of its cluster's first population.

    Attributes:
        reference_cluster: (K,), the cluster of each component of the reference draw, from 1, or 0 for none.
        subset_cluster: (G,), the cluster of each subset. One of an earlier sample may have no component here.
        subset_population: (G,), the population of each subset, from 1.
        is_voted: (G,), whether the votes alone give its probability, since the chains saw too few of its events.
        voters: The searches' tiles.
        replicates: How far other searches would agree.
    """

    reference_cluster: np.ndarray
    subset_cluster: np.ndarray
    subset_population: np.ndarray
    is_voted: np.ndarray
    voters: Voters
    replicates: Agreement

    @classmethod
    def of(cls, fit: MixtureFit, **fields: object) -> Self:
        """Make one from a fit's posterior, and from this class's fields with any others that change."""
        return cls(**{field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)} | fields)  # pyright: ignore[reportArgumentType]

    @property
    def leaf_population(self) -> Int[np.ndarray, "G"]:
        return self.subset_population

    @property
    def leaf_subset(self) -> Int[np.ndarray, "G"]:
        return np.arange(1, len(self.subset_population) + 1, dtype=np.int32)

    @property
    def agreement(self) -> Agreement:
        return self.replicates

    @property
    def shares_subsets(self) -> bool:
        return True

    @property
    def cluster(self) -> Int[np.ndarray, "chain draw K"]:
        """Each component's cluster from 1, or 0 for none."""
        return np.append([0], self.reference_cluster)[self.leaf]

    @property
    def first_population(self) -> Int[np.ndarray, "clusters+1"]:
        """By a cluster's number, the population of its first subset, which was in its largest population."""
        first = np.zeros(self.subset_cluster.max() + 1, np.int32)
        first[self.subset_cluster[::-1]] = self.subset_population[::-1]
        return first

    def with_populations(self, subset_population: Int[np.ndarray, "G"]) -> Self:
        """The fit with these populations of its subsets, and the `frequency` that follows."""
        fit = dataclasses.replace(self, subset_population=subset_population)
        reference_population = fit.first_population[fit.reference_cluster]
        return dataclasses.replace(fit, reference_population=reference_population).counted(self.leaf_counts)

    def grouped(self, leaf_population: Int[np.ndarray, "G"]) -> Self:
        return dataclasses.replace(self, memory=None).with_populations(leaf_population)

    def frequencies(
        self, log_weights: Float[np.ndarray, "chain draw samples K"], leaf_counts: Int[np.ndarray, "samples G"]
    ) -> Frequencies:
        """A cluster's weight is divided between its subsets by Dirichlet draws, given their counts of events."""
        cluster, population = self.subset_cluster, self.subset_population
        same_cluster = cluster[:, None] == cluster
        # The subsets of a population share Jeffreys' prior for it.
        shape = leaf_counts + JEFFREYS_SHAPE / (same_cluster & (population[:, None] == population)).sum(1)
        shares = np.broadcast_to(shape, (*log_weights.shape[:2], *shape.shape))
        if log_weights.shape[1] > 1:  # a mode stays one
            shares = np.maximum(np.random.default_rng(1).standard_gamma(shares), 1e-300)
        subset = group_frequency(log_weights, self.cluster, int(cluster.max()))[..., cluster - 1]
        subset *= shares / (shares @ same_cluster)
        if not population.all():  # some were dropped
            subset *= (population > 0) / np.maximum(subset @ (population > 0), 1e-300)[..., None]
        return Frequencies(subset @ (population[:, None] == np.arange(1, self.population_count + 1)), subset)

    def subset_probabilities(
        self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
    ) -> Iterator[tuple[Float[np.ndarray, "G batch"], Membership]]:
        """Yield the probabilities of the subsets for one batch of events after another, and what the draws say."""
        present = np.unique(np.append([0], self.reference_cluster))
        row = np.where(np.isin(self.subset_cluster, present), np.searchsorted(present, self.subset_cluster), 0)
        in_cluster = (row == np.arange(len(present))[:, None]).astype(np.float32)
        # An event that no tile of its cluster wants goes to the cluster's first subset.
        fallback = (_NO_VOTE / np.arange(1, len(row) + 1) ** 2).astype(np.float32)[:, None]
        batches, waiting = vote(self.voters, values), np.empty((len(row), 0), np.float32)
        for part in self.memberships(self.cluster, present, values, sample):
            while waiting.shape[1] < (count := part.group.shape[1]):
                waiting = np.hstack([waiting, next(batches)])
            votes, waiting = waiting[:, :count] + fallback, waiting[:, count:]
            per_vote = part.group[: len(present)] / np.maximum(in_cluster @ votes, 1e-30)
            per_vote[0] = 0
            yield self._with_voted(votes * per_vote[row], votes), part

    def _with_voted(self, probability: Float[np.ndarray, "G n"], votes: Float[np.ndarray, "G n"]) -> np.ndarray:
        """The subsets that are `is_voted` take their share of the votes, and the others divide the rest."""
        if not self.is_voted.any():
            return probability
        is_voted = self.is_voted.astype(bool)[:, None]
        voted, others = votes / votes.sum(0) * is_voted, probability * ~is_voted
        return voted + others * (1 - voted.sum(0)) / np.maximum(others.sum(0), 1e-30)

    def _in_population(self) -> Float[np.ndarray, "P+1 G"]:
        return (self.subset_population == np.arange(self.population_count + 1)[:, None]).astype(np.float32)

    def label(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> Assignment:
        """An event takes its likeliest population, the likeliest subset of that, and its cluster's best component."""
        in_population, parts = self._in_population(), []
        for of_subsets, part in self.subset_probabilities(values, sample):
            of_populations = in_population @ of_subsets
            population = of_populations.argmax(0)
            subset = np.where(self.subset_population[:, None] == population, of_subsets, -1).argmax(0)
            is_inside = self.reference_cluster[:, None] == self.subset_cluster[subset]
            parts.append(
                Assignment(
                    population=population.astype(np.int32),
                    probability=np.minimum(of_populations.max(0), 1),
                    component=np.where(is_inside, part.component, -1).argmax(0).astype(np.int32) + 1,
                    log_density=mean_log_density(part),
                    leaf=subset.astype(np.int32) + 1,
                )
            )
        return Assignment(*map(np.concatenate, zip(*parts, strict=True)))

    def probabilities(
        self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
    ) -> Iterator[Float[np.ndarray, "P+1 batch"]]:
        in_population = self._in_population()
        return (in_population @ of_subsets for of_subsets, _ in self.subset_probabilities(values, sample))

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> datasets.Groups:
        groups = super().to_datasets(samples, markers, first_population)
        arrays = {name: getattr(self, name) for name in _ARRAYS} | self.voters._asdict() | self.replicates._asdict()
        groups["sampler"].update({name: (_DIMENSIONS[name], array) for name, array in arrays.items()})
        return groups


def mixture_fit_from(sampler: xr.Dataset, family: Gaussian) -> MixtureFit:
    """Return the fit, of either kind, whose group `sampler` of `to_datasets` this is. A file holds no family's code."""
    fit = MixtureFit.from_dataset(sampler, family)
    if "subset_cluster" not in sampler:
        return fit
    arrays = datasets.arrays_of(sampler)
    return ConsensusFit.of(
        fit,
        **{name: arrays[name] for name in _ARRAYS},
        voters=datasets.tuple_from_arrays(Voters, arrays),
        replicates=datasets.tuple_from_arrays(Agreement, arrays),
    )
