"""The coarse-to-fine start. It is a search, not a sampler: none of its states is kept as a draw.

On many events, Gibbs sweeps neither remove a redundant component nor find a rare one. So the fit
begins on a few thousand events and grows fourfold at a time. At each size, badly explained
events may seed components, and each component is tried split, and merged with its neighbours.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..events.chunks import CHUNK
from ..kernels import slice_sampler
from .removal_trials import dissolve_mismatched, try_pooling_overlaps
from .seeding import (
    SETTLING_SWEEPS,
    Earlier,
    MixtureChain,
    grow,
    mixture_of,
    plain_start,
    redraw_labels,
    seed_anomalies,
    slot_count,
    slot_sizes,
    start_from,
)
from .split_merge_trials import try_merges_and_splits

_COARSEST = 4096
_GROWTH = 4
_COARSE_SWEEPS = 90
_MOST_ROUNDS = 3
_FULL = 0.75  # the share of occupied slots at which their number doubles


class Slots(NamedTuple):
    """The truncation that the start begins with, and the most that it may grow to."""

    first: int = 32
    most: int = 128

    @classmethod
    def fitting(cls, earlier: Sequence[Earlier]) -> "Slots":
        """The default, with room for the components of an earlier fit."""
        return cls().holding(max((len(fit.weights) for fit in earlier), default=0))

    def holding(self, components: int) -> "Slots":
        """Doubled until this many components leave slots to spare."""
        if components <= _FULL * self.first or self.first >= self.most:
            return self
        return self._replace(first=2 * self.first).holding(components)


@dataclasses.dataclass(frozen=True)
class Search:
    """The `Start` of a mixture whose family is a `SearchableFamily`.

    Attributes:
        components: The truncation; None lets the search choose.
        earlier: Starts that the chains take in turn, so that a warm start hides no disagreement between them.
        slices: Hand the chains over to the slice sampler, for which `components` is only the first capacity.
    """

    components: int | None = None
    earlier: Sequence[Earlier] = ()
    slices: bool = False

    def search(self, chain: MixtureChain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        """Give one chain a starting state.

        Args:
            chain: The chain, which is changed in place.
            number: Its index among the run's chains, which picks its entry of `earlier`.
            values: (n, d), its standardised events on this host, in their stored order.
        """
        slots = Slots(self.components, self.components) if self.components else Slots.fitting(self.earlier)
        start(chain, values, slots, self.earlier[number % len(self.earlier)] if self.earlier else None)

    def settle(self, chains: Sequence[MixtureChain], values: Float[np.ndarray, "n d"]) -> None:
        """Give all chains the same truncation, and hand them to the slice sampler if that is wanted.

        Args:
            chains: The chains after `search`, which are changed in place.
            values: (n, d), as in `search`.
        """
        size = max(chain.step(slot_count, chain) for chain in chains)
        for chain in chains:
            chain.step(grow, chain, size)
        if self.slices:
            for chain in chains:
                chain.model = slice_sampler.SliceMixture(mixture_of(chain).family)
                chain.step(_take_slices, chain)


def _take_slices(chain: MixtureChain) -> None:
    chain.state = slice_sampler.init(chain.model, chain.key(), chain.state, chain.prior)


def stage_sizes(event_count: int) -> list[int]:
    """How many events each stage uses."""
    sizes = [event_count]
    while sizes[0] > 2 * _COARSEST:
        sizes.insert(0, max(_COARSEST, sizes[0] // _GROWTH // CHUNK * CHUNK))
    return sizes


def start(chain: MixtureChain, values: Float[np.ndarray, "n d"], slots: Slots, earlier: Earlier | None = None) -> None:
    """Run the coarse-to-fine search.

    Args:
        chain: The chain, which is left with the state that is found.
        values: (n, d), its standardised events on this host, in their stored order.
        slots: The first and the largest truncation.
        earlier: Components to start from, on all events at once. By default k-means starts on a subsample.
    """
    everything, sizes = chain.events, stage_sizes(int(chain.events.count))
    for stage, count in enumerate(sizes if earlier is None else sizes[-1:]):
        chain.events = everything.first(count)
        in_use = values[: chain.placement.held(chain.events)]
        if stage:
            chain.step(_carry_over, chain)
        elif earlier is None:
            chain.step(plain_start, chain, chain.placement.hosts.joined(in_use), slots.first)
            chain.sweep_in_steps(_COARSE_SWEEPS)
        else:
            chain.step(start_from, chain, earlier, slots.first)
        chain.sweep_in_steps(SETTLING_SWEEPS)
        for attempt in range(1, _MOST_ROUNDS + 1):
            changes = chain.step(seed_anomalies, chain, in_use) + try_merges_and_splits(chain)
            changes += chain.step(dissolve_mismatched, chain)
            if earlier is None and not stage and (not changes or attempt == _MOST_ROUNDS):
                changes += chain.step(try_pooling_overlaps, chain)
            chain.sweep_in_steps(SETTLING_SWEEPS)
            if not chain.step(_make_room, chain, slots.most) and not changes:
                break


def _carry_over(chain: MixtureChain) -> None:
    """Label the events of a larger stage. It returns nothing, since a step's outcome must suit JSON."""
    redraw_labels(chain)


def _make_room(chain: MixtureChain, most: int) -> bool:
    """Double the slots if they are nearly full. True if that was done."""
    size = slot_count(chain)
    if is_due := bool(np.count_nonzero(slot_sizes(chain)) > _FULL * size and size < most):
        grow(chain, 2 * size)
    return is_due
