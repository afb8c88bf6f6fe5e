"""A flowPeaks fit as a `TreeFit`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import xarray as xr

from ..inference.flowpeaks import FlowPeaks
from .base import Frequencies
from .datasets import Groups, Loader, arrays_of
from .merge_tree import Tree, grow_tree

_DIMENSIONS = {
    **dict.fromkeys(("middle", "span"), ("channel",)),
    **dict.fromkeys(("counts", "peak", "population"), ("component",)),
    **dict.fromkeys(("converged", "tol", "h", "h0"), ()),
    "centers": ("component", "channel"),
    "covariances": ("component", "channel", "channel_2"),
    "level": ("component", "component_2"),
    "peaks": ("summit", "channel"),
}


class PeakFit(FlowPeaks):
    """Its leaves are the k-means clusters, in the user's units. `TreeFit` documents the members."""

    agreement = None
    shares_subsets = False

    @classmethod
    def of(cls, peaks: FlowPeaks) -> Self:
        """From what `fit_flowpeaks` gives."""
        return cls(**vars(peaks))

    @property
    def frequency(self) -> np.ndarray:
        return np.empty((0, 0, 1, self.population.max()))

    @property
    def traces(self) -> dict[str, np.ndarray]:
        return {}

    @functools.cached_property
    def tree(self) -> Tree:
        level_peaks = np.zeros(len(self.counts))
        return grow_tree(self.counts, self.centers / self.span, self.population, level_peaks, -self.dissimilarity())

    @property
    def leaf_population(self) -> np.ndarray:
        return self.population

    @property
    def leaf_subset(self) -> np.ndarray:
        return self.tree.leaf_ranks

    def grouped(self, leaf_population: np.ndarray) -> Self:
        return dataclasses.replace(self, population=leaf_population)

    def tube_frequencies(self) -> Frequencies:
        return Frequencies(self.frequency, np.empty((0, 0, 1, self.leaf_subset.max())))

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> Groups:
        arrays = {name: (dimensions, getattr(self, name)) for name, dimensions in _DIMENSIONS.items()}
        return {"flowpeaks": xr.Dataset(arrays, {"channel": np.array(markers, object)})}

    @classmethod
    def from_datasets(cls, load: Loader) -> Self:
        """The inverse of `to_datasets`."""
        arrays = arrays_of(load("flowpeaks"))
        return cls(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
