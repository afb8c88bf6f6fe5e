"""Steps of the start that remove components, where neither sweeps nor merging pairs would.

Three or more components may tile one cloud, though no two of them have the shape of a component. And under shifts, a
component may stand for different cells in different samples.
"""

from collections.abc import Iterator

import jax
import numpy as np

from ..families.base import SearchableFamily, require
from ..families.shifted import at_mean_place
from ..kernels.base import State
from .seeding import MixtureChain, mixture_of, redraw_labels, slot_sizes

_LEAST_OVERLAP = 0.01  # the share of the smaller component's events that a new draw of the labels gives to the other
_FEWEST_EVENTS = 20
_VACANT = 0.1  # a component has room in a sample if it holds less than this share of what it would take over
_POOLING_SWEEPS, _DISSOLVING_SWEEPS = 20, 10
_NO_WEIGHT = -30.0  # a log weight that attracts no event


def _groups(swaps: np.ndarray) -> Iterator[list[int]]:
    """The groups of three or more that form as components join, those that swap most events first."""
    sizes = swaps.sum(1)
    slots = np.flatnonzero(sizes >= _FEWEST_EVENTS)
    overlap = np.triu((swaps + swaps.T)[np.ix_(slots, slots)] / (2 * np.minimum.outer(sizes[slots], sizes[slots])), 1)
    group = np.arange(len(slots))
    for at in np.argsort(-overlap, axis=None, kind="stable")[: np.count_nonzero(overlap > _LEAST_OVERLAP)]:
        one, other = group[list(divmod(at, len(slots)))]
        group[group == other] = one
        if one != other and len(members := slots[group == one]) > 2:
            yield sorted(members.tolist(), key=lambda slot: -sizes[slot])


def _penalized_log_likelihood(chain: MixtureChain) -> float:
    """The chain's log likelihood, less the prior's penalty for its components. This redraws the chain's labels."""
    fitted = jax.device_get((chain.state.components, chain.state.counts))
    penalty = require(mixture_of(chain).family, SearchableFamily).penalty(chain.prior.base, *fitted)
    return float(chain.placement.hosts.summed(redraw_labels(chain).sum(dtype=float))) - penalty


def _improves(chain: MixtureChain, trial: State, sweeps: int, to_beat: float) -> bool:
    """Move the chain to a trial state and sweep it; return whether its penalised log likelihood is then higher."""
    chain.state = trial
    redraw_labels(chain)
    chain.sweep(sweeps)
    return _penalized_log_likelihood(chain) > to_beat


def try_pooling_overlaps(chain: MixtureChain) -> bool:
    """Try replacing groups of overlapping components by their largest, until one trial fits better.

    Args:
        chain: The chain, whose state is changed in place if a trial succeeds.

    Returns:
        Whether a group was replaced.
    """
    before, counters = chain.state, chain.counters
    to_beat, swaps = _penalized_log_likelihood(chain), np.zeros(before.counts.shape[1:] * 2)
    np.add.at(swaps, tuple(chain.placement.unpack(state.labels, chain.events) for state in (before, chain.state)), 1)
    for largest, *others in _groups(chain.placement.hosts.summed(swaps)):
        log_weights = np.array(before.weights.log_weights)
        log_weights[:, largest] = np.logaddexp.reduce(log_weights[:, [largest, *others]], 1)
        # Spare components would catch the other tiles' events before the largest could grow over them.
        log_weights[:, [*others, *np.flatnonzero(swaps.sum(1) < 2)]] = _NO_WEIGHT
        trial = before._replace(weights=before.weights._replace(log_weights=log_weights))
        if _improves(chain, trial, _POOLING_SWEEPS, to_beat):
            return True
    chain.state, chain.counters = before, counters
    return False


def _dissolved(family: SearchableFamily, state: State, slot: int) -> State | None:
    """The state with each sample's events of this slot given to the nearest component that the sample lacks.

    It is None if a sample with many of the slot's events lacks no component.
    """
    components, counts = jax.device_get((state.components, state.counts))
    shifts, log_weights = np.array(components.shifts), np.array(state.weights.log_weights)
    centers = np.asarray(family.centers(components._replace(shifts=np.zeros_like(shifts))))
    usual = centers + at_mean_place(components, counts).location - components.location
    for sample in np.flatnonzero(counts[:, slot]):
        has_room = (counts[sample] < _VACANT * counts[sample, slot]) & counts.any(0)
        if has_room.any():
            place = centers[slot] + shifts[slot, sample]
            recipient = np.where(has_room, ((usual - place) ** 2).sum(1), np.inf).argmin()
            shifts[recipient, sample], log_weights[sample, recipient] = (
                place - centers[recipient],
                log_weights[sample, slot],
            )
        elif counts[sample, slot] > _VACANT * counts[:, slot].max():
            return None
    log_weights[:, slot] = _NO_WEIGHT
    weights = state.weights._replace(log_weights=log_weights)
    return state._replace(components=components._replace(shifts=shifts), weights=weights)


def dissolve_mismatched(chain: MixtureChain) -> int:
    """Try dissolving each component, and keep the trials that raise the penalised log likelihood.

    Neither sweeps nor merges repair a component that matches different populations in different samples.

    Args:
        chain: The chain, whose state is changed in place. Without shifts, nothing is tried.

    Returns:
        How many components were dissolved.
    """
    family, changes = require(mixture_of(chain).family, SearchableFamily), 0
    if chain.state.components.shifts is None:
        return 0
    for slot in np.argsort(slot_sizes(chain), kind="stable"):
        trial = _dissolved(family, chain.state, slot) if slot_sizes(chain)[slot] else None
        if trial is None:
            continue
        before = chain.state
        if _improves(chain, trial, _DISSOLVING_SWEEPS, _penalized_log_likelihood(chain)):
            changes += 1
        else:
            chain.state = before
    return changes
