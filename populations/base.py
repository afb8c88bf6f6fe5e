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
        component: (n,), from 1: the event's leaf in the tree.
        log_density: (n,), under the fit, in the sampler's units. Only a `MixtureFit` gives it a meaning.
    """

    population: np.ndarray
    probability: np.ndarray
    component: np.ndarray
    log_density: np.ndarray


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
    """A fit whose populations are groups of K components, which can be grouped in other ways."""

    @property
    def tree(self) -> Tree:
        """How the components merge."""
        ...

    @property
    def reference_population(self) -> Int[np.ndarray, "K"]:
        """The population of each of the tree's leaves, from 1, or 0 for none."""
        ...

    def grouped(self, reference_population: Int[np.ndarray, "K"]) -> Self:
        """The fit with these populations in the place of its own."""
        ...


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
