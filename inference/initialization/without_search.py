"""Starts that search for nothing, and leave all to the sampler: the papers' random labels, and k-means."""

import abc

import numpy as np
from jaxtyping import Float

from .search import Search, Slots
from .seeding import MixtureChain, plain_start, start_from, start_from_labels

_RANDOM_CLUSTERS = 30  # as in the examples of NPflow
_MOST_EVENTS = 8192  # that give the first components their moments


class _WithoutSearch(Search, abc.ABC):
    """The truncation never grows. Components of an earlier fit, if there are any, are taken as they are."""

    first_clusters = 0  # the default truncation has room for this many

    @abc.abstractmethod
    def place(self, chain: MixtureChain, values: Float[np.ndarray, "n d"], size: int) -> None:
        """Give a chain a state with `size` slots, from some of its standardised events."""

    def search(self, chain: MixtureChain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        size = self.components or Slots.fitting(self.earlier).holding(self.first_clusters).first
        if self.earlier:
            chain.step(start_from, chain, self.earlier[number % len(self.earlier)], size)
        else:
            hosts = chain.placement.hosts
            chain.step(self.place, chain, hosts.joined(values[: _MOST_EVENTS // hosts.count]), size)
        chain.step(chain.sweep, 1)  # only a sweep counts the components' events


class RandomStart(_WithoutSearch):
    """Each event takes one of 30 labels at random, or one of as many as the truncation allows."""

    first_clusters = _RANDOM_CLUSTERS

    def place(self, chain: MixtureChain, values: Float[np.ndarray, "n d"], size: int) -> None:
        clusters = min(_RANDOM_CLUSTERS, size)
        start_from_labels(chain, values, size, chain.rng.integers(clusters, size=len(values)), clusters)


class KMeansStart(_WithoutSearch):
    """A component starts on each of up to 20 clusters of k-means."""

    def place(self, chain: MixtureChain, values: Float[np.ndarray, "n d"], size: int) -> None:
        plain_start(chain, values, size)
