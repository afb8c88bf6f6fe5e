"""What a fit offers, whatever its model.

Every fit is a `Fit`. One of `gate` is also a `TreeFit`, and one with draws is also a `PosteriorFit`. Labelling a run's
events needs its settings too, so that goes through the model's fitter.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..inference.events.standardize import Scaling
from .datasets import Groups
from .merge_tree import Tree


class Assignment(NamedTuple):
    """The labels of n events.

    Attributes:
        population: (n,), from 1, or 0 for none.
        probability: (n,), of that population.
        component: (n,), from 1.
        log_density: (n,), under the fit, in the sampler's units. Only a `MixtureFit` gives it a meaning.
        leaf: (n,), from 1: the event's leaf in the tree, which gives its subset and which `regroup` follows.
    """

    population: np.ndarray
    probability: np.ndarray
    component: np.ndarray
    log_density: np.ndarray
    leaf: np.ndarray

    @classmethod
    def by_component(
        cls, population: np.ndarray, probability: np.ndarray, component: np.ndarray, log_density: np.ndarray
    ) -> Self:
        """The labels under a fit whose leaves are its components."""
        return cls(population, probability, component, log_density, component)


class Frequencies(NamedTuple):
    """Draws of the groups' shares of each sample. Without a posterior there are no chains or draws.

    Attributes:
        population: (chain, draw, samples, populations).
        subset: (chain, draw, samples, subsets). Those of a population add up to it.
    """

    population: np.ndarray
    subset: np.ndarray


class SearchAgreement(Protocol):
    """What the tables ask of a measurement of how far other searches agree with a fit's leaves.

    A group's match in a replicate of the search is the group there that holds most of its events. Both methods
    return the (groups,) mean Jaccard index with the matches, and the (replicates, groups, leaves) share of each
    leaf that lies in each match.
    """

    def of_subsets(self) -> tuple[np.ndarray, np.ndarray]:
        """The matches of the leaves."""
        ...

    def of_populations(self, population: Int[np.ndarray, "leaves"], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The matches of the populations 1 to `count`, given the population of each leaf."""
        ...


class Fit(Protocol):
    """A fitted model, without its events."""

    @property
    def frequency(self) -> Float[np.ndarray, "chain draw samples populations"]:
        """Each population's share, for each row of weights. Without a posterior there are no chains or draws."""
        ...

    @property
    def traces(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """Quantities that do not depend on how the components are numbered, by name. Without a posterior, none."""
        ...

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> Groups:
        """The fit as groups of `fit.nc`.

        Args:
            samples: The name of each row of weights.
            markers: The name of each channel.
            first_population: The number that the fit's first population has in the run.

        Returns:
            The groups by name. `posterior` and `sample_stats` are for ArviZ, in the user's units. Those whose
            names end in `sampler` are only for loading.
        """
        ...


class TreeFit(Fit, Protocol):
    """A fit whose populations are groups of the leaves of a tree, which can be grouped in other ways.

    The leaves are the fit's components, or the subsets that several searches agreed on.
    """

    @property
    def tree(self) -> Tree:
        """How the leaves merge."""
        ...

    @property
    def leaf_population(self) -> Int[np.ndarray, "leaves"]:
        """The population of each leaf, from 1, or 0 for none."""
        ...

    @property
    def leaf_subset(self) -> Int[np.ndarray, "leaves"]:
        """The subset that each leaf is, from 1, or 0 for none. Grouping the leaves anew does not change it."""
        ...

    @property
    def agreement(self) -> SearchAgreement | None:
        """How far other searches agree with the leaves, if that was measured."""
        ...

    @property
    def shares_subsets(self) -> bool:
        """Whether a fit that learns from this one keeps the numbers of its subsets."""
        ...

    def grouped(self, leaf_population: Int[np.ndarray, "leaves"]) -> Self:
        """The fit with these populations in the place of its own."""
        ...

    def tube_frequencies(self) -> Frequencies:
        """The draws behind the intervals of the tables, with a row for each tube. They are the same at every call."""
        ...


def counted_subsets(fit: TreeFit) -> Int[np.ndarray, "leaves"]:
    """The subset, from 1, in which each leaf's weight and events are counted, or 0 for none.

    A leaf that held no event is no subset, but it has a little weight and may get new events. Those go to the
    largest subset of its population, so that the subsets add up to it.
    """
    subset, population = fit.leaf_subset, fit.leaf_population
    largest = np.zeros(population.max() + 1, subset.dtype)
    for leaf in np.argsort(fit.tree.leaf_events, kind="stable"):
        if subset[leaf]:
            largest[population[leaf]] = subset[leaf]
    return np.where(subset > 0, subset, largest[population])


def dropped_leaves(fit: TreeFit, population: Int[np.ndarray, "leaves"] | None = None) -> Bool[np.ndarray, "leaves"]:
    """The leaves that `regroup` dropped: those with events but no population, in the fit or else in `population`."""
    return ((fit.leaf_population if population is None else population) == 0) & (fit.tree.leaf_events > 0)


def count_by_sample(labels: Int[np.ndarray, "n"], count: int, sample: Int[np.ndarray, "n"], samples: int) -> np.ndarray:
    """(samples, count), the events of each sample, from 0, that have each label from 1. Label 0 is not counted."""
    cells = np.bincount(sample.astype(int) * (count + 1) + labels, minlength=samples * (count + 1))
    return cells.reshape(samples, -1)[:, 1:]


class PosteriorFit(Fit, Protocol):
    """A fit that has draws."""

    @property
    def scaling(self) -> Scaling:
        """From the user's units to those of the draws."""
        ...

    @property
    def weight_draws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of its mixtures, the log weights and the counts of events, as (chain, draw, rows, K)."""
        ...

    def components_in_use(self) -> dict[str, Bool[np.ndarray, "K"]]:
        """Which components hold events in most draws of some chain, by the name of their dimension in `posterior`."""
        ...

    def constant_data(self, first_population: int) -> dict[str, Any]:
        """The variables of ArviZ's group of that name, each as (dimension, values)."""
        ...

    def gathered(self, positions: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The fit for the events of all hosts. `positions` maps rows of this host's events to rows among all."""
        ...
