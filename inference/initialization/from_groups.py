"""The start from groups of events that a search outside the chain has found."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float, Int

from ...models.families import Components
from ..families.base import MomentMatching, require
from ..programs import program
from ..tiling.summary import EventSummary
from .search import Search, Slots
from .seeding import Earlier, MixtureChain, mixture_of, place_components


@program(static=1, runs="briefly")
def _match_moments(family: MomentMatching, mean: Array, covariance: Array, third: Array) -> Components:
    return family.match_moments(mean, covariance, third)


def _moments(
    summary: EventSummary, labels: Int[np.ndarray, "m"], resolution: Float[np.ndarray, "d"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `match_moments` for each group, in standardised units. Small groups borrow their shape."""
    values, dimension = summary.values / summary.to_common.astype(float), len(resolution)
    members = [labels == label for label in range(labels.max() + 1)]
    groups = [(values[rows], summary.weight[rows].astype(float)) for rows in members]
    means = np.array([np.average(events, 0, weight) for events, weight in groups])
    groups = [(events - mean, weight) for (events, weight), mean in zip(groups, means, strict=True)]
    scatters = np.array([centred.T * weight @ centred for centred, weight in groups])
    sizes = np.bincount(labels, summary.weight) + dimension
    covariances = (scatters + dimension * scatters.sum(0) / summary.weight.sum()) / sizes[:, None, None]
    covariances += np.diag(resolution**2 + 1e-6)
    thirds = []
    for (centred, weight), precision, size in zip(groups, np.linalg.inv(covariances), sizes, strict=True):
        distance = (centred @ precision * centred).sum(1)
        held_down = weight / np.maximum(distance / (2 * dimension + 8), 1) ** 1.5  # or outliers would set the skew
        thirds.append(held_down * distance @ centred / size)
    return means, covariances, np.array(thirds)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GroupStart(Search):
    """Each chain begins with a component on each of its groups, the largest first if the truncation lacks room.

    Attributes:
        summary: The events that were searched.
        groups: For each chain, (m,), the group of each of those events, from 0.
        resolution: (d,), standard deviations, in standardised units.
    """

    summary: EventSummary
    groups: Sequence[np.ndarray]
    resolution: np.ndarray

    def search(self, chain: MixtureChain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        size = self.components or Slots().holding(max(int(labels.max()) + 1 for labels in self.groups)).first
        chain.step(self._place, chain, self.groups[number], size)
        chain.step(chain.sweep, 1)  # which labels the events too, so that nothing else is compiled for that

    def _place(self, chain: MixtureChain, labels: Int[np.ndarray, "m"], size: int) -> None:
        sizes = np.bincount(labels, self.summary.weight)
        heaviest = np.argsort(-sizes, kind="stable")[:size]
        spare = (0, size - len(heaviest))  # one compiled shape serves any number of groups
        moments = _moments(self.summary, labels, self.resolution)
        padded = (moment[np.pad(heaviest, spare)].astype(chain.events.values.dtype) for moment in moments)
        components = _match_moments(require(mixture_of(chain).family, MomentMatching), *padded)
        place_components(chain, Earlier(components, np.pad(sizes[heaviest], spare) / sizes.sum()), size)
