"""A flowPeaks fit as a `TreeFit`."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
import xarray as xr

from ..inference.flowpeaks import FlowPeaks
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
    """Its components are the k-means clusters, in the user's units. `TreeFit` documents the members."""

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

    @property
    def tree(self) -> Tree:
        level_peaks = np.zeros(len(self.counts))
        return grow_tree(self.counts, self.centers / self.span, self.population, level_peaks, -self.dissimilarity())

    @property
    def reference_population(self) -> np.ndarray:
        return self.population

    def grouped(self, reference_population: np.ndarray) -> Self:
        return dataclasses.replace(self, population=reference_population)

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> Groups:
        arrays = {name: (dimensions, getattr(self, name)) for name, dimensions in _DIMENSIONS.items()}
        return {"flowpeaks": xr.Dataset(arrays, {"channel": np.array(markers, object)})}

    @classmethod
    def from_datasets(cls, load: Loader) -> Self:
        """The inverse of `to_datasets`."""
        arrays = arrays_of(load("flowpeaks"))
        return cls(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
