"""A fit: relabeled draws whose components are tied to populations."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..inference.events.standardize import Scaling
from ..inference.families import FAMILIES, kernel_for, limits_for
from ..inference.families.base import ComponentDensity
from ..inference.families.shifted import suited_to
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.predictive.responsibilities import MOST_DRAWS, Membership, memberships
from ..models.families import Gaussian
from ..models.learned import LearnedParts
from . import datasets
from .base import Assignment, Frequencies, SearchAgreement, counted_subsets
from .merge_tree import Tree
from .sequential import Memory

_LABELLING_BUDGET = 2_000_000  # draws times events; the more events a fit has, the less its draws differ
_FEWEST_DRAWS = 4
_MOST_THINNED_DRAWS = 100  # of each chain; every one costs a pass over new events
JEFFREYS_SHAPE = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class MixtureFit:
    """One posterior, in the sampler's units. It is a `TreeFit` and a `PosteriorFit`.

    The leaves of its tree are the components of the reference draw.

    Attributes:
        family: The component family.
        scaling: From the user's units to the sampler's, with the resolution at which events are scored.
        draws: Relabeled, as arrays that start with (chain, draw).
        leaf: (chain, draw, K), the component of the reference draw, from 1, that each stands for, or 0 for none.
        reference_population: (K,), the population of each of the reference draw's, from 1, or 0 for none.
        tree: How the reference draw's components merge.
        leaf_counts: (tubes, leaves), the events of all hosts that were labelled with each leaf.
        frequency: (chain, draw, samples, populations), for each row of weights. `counted` works it out.
        log_density: (chain, draw), the mean over a fixed random subset of the events.
        tracked: The rows, among the events that were fitted, of those with label draws.
        tracked_weight: How many events each of them stands for.
        least_log_density: About 1 in 10,000 events like the fitted ones lie below it.
        memory: What the fit was told of earlier samples, if anything.
        permutations: (chain, draw, K), the sampler's own slot of each relabeled component, if that was saved.
        stats: As in `Run`, like `sites`, which are relabeled, and `site_axes`.
        pooled_counts: (chain, draw, tubes, K), each tube's events in the `thinned` draws, if tubes share their weights.
    """

    family: Gaussian
    scaling: Scaling
    draws: Draw
    leaf: np.ndarray
    reference_population: np.ndarray
    tree: Tree
    leaf_counts: np.ndarray
    frequency: np.ndarray
    log_density: np.ndarray
    tracked: np.ndarray
    tracked_weight: np.ndarray
    least_log_density: float
    memory: Memory | None = None
    permutations: np.ndarray | None = None
    stats: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    pooled_counts: np.ndarray | None = None
    site_axes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def kernel(self) -> ComponentDensity:
        return suited_to(kernel_for(self.family), self.draws.components)

    @property
    def limits(self) -> Float[np.ndarray, "2 d"] | None:
        """The standardised limits at which the family takes values as censored, or None."""
        return limits_for(self.family, self.scaling)

    @property
    def population(self) -> Int[np.ndarray, "chain draw K"]:
        """Each component's population from 1, or 0 for none."""
        return np.append([0], self.reference_population)[self.leaf]

    @property
    def leaf_population(self) -> Int[np.ndarray, "leaves"]:
        return self.reference_population

    @property
    def leaf_subset(self) -> Int[np.ndarray, "leaves"]:
        return self.tree.leaf_ranks

    @property
    def agreement(self) -> SearchAgreement | None:
        return None

    @property
    def shares_subsets(self) -> bool:
        return False

    @property
    def population_count(self) -> int:
        """How many populations there are, with those of earlier samples that this fit lacks."""
        return max(int(self.leaf_population.max()), self.memory.populations if self.memory else 0)

    def frequencies(
        self, log_weights: Float[np.ndarray, "chain draw samples K"], leaf_counts: Int[np.ndarray, "samples leaves"]
    ) -> Frequencies:
        """Turn weights of the components into frequencies of the groups. Every frequency draw is made here.

        Args:
            log_weights: For each of this fit's draws. They need not sum to 1.
            leaf_counts: The labelled events of each row of weights. Leaves that are components have no use for them.

        Returns:
            Each group's share of the weight that belongs to any.
        """
        subset = np.append([0], counted_subsets(self))[self.leaf]
        return Frequencies(
            group_frequency(log_weights, self.population, self.population_count),
            group_frequency(log_weights, subset, int(self.leaf_subset.max())),
        )

    def counted(self, leaf_counts: Int[np.ndarray, "tubes leaves"]) -> Self:
        """The fit with these counts of labelled events, and the `frequency` that follows from its draws and them."""
        log_weights = self._unpulled_log_weights(self.draws.counts) if self._is_projected else self.draws.log_weights
        is_pooled = log_weights.shape[2] < len(leaf_counts)
        frequencies = self.frequencies(log_weights, leaf_counts.sum(0, keepdims=True) if is_pooled else leaf_counts)
        return dataclasses.replace(self, leaf_counts=leaf_counts, frequency=frequencies.population)

    def grouped(self, leaf_population: Int[np.ndarray, "leaves"]) -> Self:
        """The fit with other populations, whose numbers are no longer those of earlier samples."""
        return dataclasses.replace(self, reference_population=leaf_population, memory=None).counted(self.leaf_counts)

    def tube_frequencies(self) -> Frequencies:
        """The draws behind the intervals of the tables, with a row for each tube. They are the same at every call.

        Where tubes borrow strength from each other, their weights are pulled towards the rest, which would hide
        an unusual tube. So each one's frequencies are drawn from its own counts in each draw instead.
        """
        if self.pooled_counts is not None:
            thinned = self.thinned()
            return thinned.frequencies(thinned._unpulled_log_weights(self.pooled_counts), self.leaf_counts)
        if self.draws.counts.shape[2] == 1 and not self._is_projected:
            return self.frequencies(self.draws.log_weights, self.leaf_counts)
        drawn = self.frequencies(self._unpulled_log_weights(self.draws.counts), self.leaf_counts)
        explained = self.frequency.sum(-1, keepdims=True)  # less than 1 where `predict` left events unassigned
        return Frequencies(drawn.population * explained, drawn.subset * explained)

    @property
    def _is_projected(self) -> bool:
        """Whether the weights are of new samples, whose events were not fitted."""
        return not self.draws.labels.shape[-1]

    def _unpulled_log_weights(self, counts: Int[np.ndarray, "chain draw tubes K"]) -> np.ndarray:
        """Weights given each tube's counts alone. The components of a population share Jeffreys' prior for it."""
        population = self.population
        siblings = (population[..., None] == population[..., None, :]).sum(-1)
        shape = counts + (JEFFREYS_SHAPE / siblings)[:, :, None]
        return np.log(np.maximum(np.random.default_rng(0).standard_gamma(shape), 1e-300))

    def thinned(self) -> Self:
        """The fit with at most 100 evenly spaced draws of each chain."""
        length = self.leaf.shape[1]
        chosen = np.linspace(0, length - 1, min(length, _MOST_THINNED_DRAWS)).astype(int)
        per_draw = {name: getattr(self, name) for name in ("draws", "leaf", "frequency", "log_density", "permutations")}
        per_draw |= {"stats": dict(self.stats), "sites": dict(self.sites)}
        return dataclasses.replace(self, **jax.tree.map(lambda array: array[:, chosen], per_draw))

    @property
    def occupied(self) -> Int[np.ndarray, "chain draw"]:
        """How many components hold events."""
        return self.draws.counts.any(2).sum(-1)

    @property
    def traces(self) -> dict[str, np.ndarray]:
        """Quantities that do not depend on how the components are numbered."""
        scalars = {name: value for name, value in self.draws.hyperparameters.items() if value.ndim == 2}
        return {"log_density": self.log_density, "occupied": self.occupied, **scalars}

    def as_scored(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> np.ndarray:
        """Standardised events as the kernel labels them. A model that observes more of an event adds columns."""
        return values

    def memberships(
        self, group: Int[np.ndarray, "chain draw K"], numbers: np.ndarray, values: np.ndarray, sample: np.ndarray
    ) -> Iterator[Membership]:
        """Yield what some of the draws say of one batch of events after another.

        Args:
            group: Each component's group from 1, or 0 for none.
            numbers: 0 and the groups, in order. `Membership.group` follows it, since a number may be above K.
            values: (n, d), standardised events.
            sample: (n,), each one's row of weights.
        """
        most = int(np.clip(_LABELLING_BUDGET // max(1, self.draws.counts[0, 0].sum()), _FEWEST_DRAWS, MOST_DRAWS))
        drawn = self.draws.components, self.draws.log_weights, group
        components, log_weights, group = spread_over_chains(drawn, most)
        # A component of no group is all but empty; its share of an event goes to the others.
        log_weights = np.where(group[:, None] > 0, log_weights, np.minimum(log_weights, -1e30))
        rows, resolution = np.searchsorted(numbers, group), self.scaling.resolution
        values = self.as_scored(values, sample)
        return memberships(
            self.kernel, components, log_weights, values, sample, rows, resolution=resolution, limits=self.limits
        )

    def label(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> Assignment:
        """Label standardised events, each under its row of weights, by their probabilities averaged over draws."""
        parts, numbers = [], np.unique(np.append([0], self.reference_population))
        for part in self.memberships(self.population, numbers, values, sample):
            best = numbers[part.group[1 : len(numbers)].argmax(0) + 1].astype(np.int32)
            within = np.where(self.reference_population[:, None] == best, part.component, -1).argmax(0) + 1
            parts.append((best, np.minimum(part.group[1:].max(0), 1), within.astype(np.int32), mean_log_density(part)))
        return Assignment.by_component(*map(np.concatenate, zip(*parts, strict=True)))

    def probabilities(
        self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
    ) -> Iterator[Float[np.ndarray, "populations+1 batch"]]:
        """For events as `label` takes them, yield the probability of each population by its number, batch by batch."""
        numbers = np.unique(np.append([0], self.reference_population))
        for part in self.memberships(self.population, numbers, values, sample):
            by_number = np.zeros((self.population_count + 1, part.group.shape[1]), part.group.dtype)
            by_number[numbers] = part.group[: len(numbers)]
            yield by_number

    def probability_of(
        self, labels: Int[np.ndarray, "n"], values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
    ) -> Float[np.ndarray, "n"]:
        """For events as `label` takes them, the probability of the population that each has in `labels`."""
        found = []
        for batch in self.probabilities(values, sample):
            batch_labels, labels = np.split(labels, [batch.shape[1]])
            found.append(np.take_along_axis(batch, batch_labels[None], 0)[0])
        return np.minimum(np.concatenate(found), 1)

    @property
    def weight_draws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.draws.log_weights, self.draws.counts)]

    def components_in_use(self) -> dict[str, np.ndarray]:
        return {"component": datasets.occupied_in_most_draws(self.draws)}

    def constant_data(self, first_population: int) -> dict[str, Any]:
        number = np.where(self.reference_population > 0, self.reference_population + first_population - 1, 0)
        return {"component_population": ("component", number)}

    def gathered(self, positions: Callable[[np.ndarray], np.ndarray]) -> "MixtureFit":
        return dataclasses.replace(self, tracked=positions(self.tracked))

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> datasets.Groups:
        coordinates = datasets.coordinates_of(self.draws, samples, markers)
        coordinates["population"] = first_population + np.arange(self.frequency.shape[-1])
        posterior = {"frequency": self.frequency} | datasets.in_user_units(self.draws, self.scaling)
        if (expected := self.draws.hyperparameters.get("expected_weights")) is not None:
            log_expected = np.log(np.maximum(expected, np.finfo(expected.dtype).tiny))
            posterior["expected_frequency"] = self.frequencies(log_expected, self.leaf_counts).population
        stats = {"log_density": self.log_density, "occupied": self.occupied}
        sampler = datasets.draws_to_arrays(self.draws) | datasets.fields_to_arrays(self) | self.tree._asdict()
        if self.memory is not None:
            sampler |= {f"part_{name}": value for name, value in self.memory.parts._asdict().items()}
            sampler |= {f"earlier_{name}": getattr(self.memory, name) for name in Memory._fields[1:]}
        groups = {
            "posterior": datasets.make_dataset(posterior | datasets.site_arrays(self, ["component"]), coordinates),
            "sample_stats": datasets.make_dataset(stats | datasets.with_dimensions(self.stats), coordinates),
            "sampler": datasets.make_dataset(sampler, coordinates),
        }
        if type(self.family) in FAMILIES.values():  # so a NumPyro variant that keeps one of ours needs no code later
            groups["sampler"].attrs |= {"family": self.family.name, "diagonal": int(self.family.diagonal)}
        return groups

    @classmethod
    def from_dataset(cls, sampler: xr.Dataset, family: Gaussian) -> "MixtureFit":
        """The fit from the group `sampler` of `to_datasets`, and from its family, since a file holds no code."""
        arrays = datasets.arrays_of(sampler)
        fields = datasets.fields_from_arrays(cls, arrays)
        if "part_mean" in arrays:
            parts = LearnedParts(*(arrays[f"part_{name}"] for name in LearnedParts._fields))
            memory = Memory(parts, *(arrays[f"earlier_{name}"] for name in Memory._fields[1:]))
            fields["memory"] = memory._replace(populations=int(memory.populations))
        scaling, tree = datasets.scaling_from_arrays(arrays), datasets.tuple_from_arrays(Tree, arrays)
        # Format 1 has no counts by tube, and its fits need none.
        fields.setdefault("leaf_counts", np.zeros((arrays["counts"].shape[2], len(tree.leaf_events)), int))
        return cls(family, scaling, datasets.draws_from_arrays(arrays), tree=tree, **fields)


def saved_built_in_family(sampler: xr.Dataset) -> Gaussian | None:
    """The family that a saved fit's group `sampler` names, if it is one of ours."""
    name = sampler.attrs.get("family")
    return FAMILIES[name](bool(sampler.attrs.get("diagonal"))) if name else None


def spread_over_chains(tree: Any, most: int = MOST_DRAWS) -> Any:
    """From a tree of (chain, draw, ...) arrays, about `most` evenly spaced draws, as (draws, ...) arrays."""
    chains, draws = jax.tree.leaves(tree)[0].shape[:2]
    chosen = np.linspace(draws - 1, 0, min(draws, max(1, most // chains))).astype(int)
    return jax.tree.map(lambda array: np.concatenate(array[:MOST_DRAWS, chosen]), tree)


def group_frequency(
    log_weights: Float[np.ndarray, "chain draw samples K"], group: np.ndarray, count: int
) -> np.ndarray:
    """Each group's share of the weight that belongs to any.

    Args:
        log_weights: Of the components.
        group: (chain, draw, K), each component's population or subset from 1, or 0 for none.
        count: How many groups there are.

    Returns:
        (chain, draw, samples, count), summing to 1 along the last axis.
    """
    shares = np.exp(log_weights.astype(float)) @ (group[..., None] == np.arange(1, count + 1))
    return shares / np.maximum(shares.sum(-1, keepdims=True), 1e-300)


def mean_log_density(part: Membership) -> Float[np.ndarray, "batch"]:
    """Each event's log density under the posterior, from those under its draws."""
    return (np.asarray(logsumexp(part.log_density, 0)) - np.log(len(part.log_density))).astype(np.float32)
