"""A step of the start under shifts: dissolve a component that stands for different cells in different samples."""

import jax
import numpy as np

from ..families.shifted import ShiftedKernel, at_mean_place
from ..kernels.blocked_gibbs import State
from ..mcmc.chain import Chain
from .removal_trials import NO_WEIGHT, charged_fit
from .seeding import redraw_labels, slot_sizes

_VACANT = 0.1  # a component has room in a sample if it holds less than this share of what it would take over
_TRIAL_SWEEPS = 10


def _dissolved(family: ShiftedKernel, state: State, slot: int) -> State | None:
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
    log_weights[:, slot] = NO_WEIGHT
    weights = state.weights._replace(log_weights=log_weights)
    return state._replace(components=components._replace(shifts=shifts), weights=weights)


def dissolve_mismatched(chain: Chain) -> int:
    """Try dissolving each component, and keep the trials that raise the penalised log likelihood.

    Neither sweeps nor merges repair a component that matches different populations in different samples.

    Args:
        chain: The chain, whose state is changed in place. Without shifts, nothing is tried.

    Returns:
        How many components were dissolved.
    """
    family, changes = chain.mixture.family, 0
    if not isinstance(family, ShiftedKernel):
        return 0

    for slot in np.argsort(slot_sizes(chain), kind="stable"):
        trial = _dissolved(family, chain.state, slot) if slot_sizes(chain)[slot] else None
        if trial is None:
            continue
        to_beat, before = charged_fit(chain), chain.state
        chain.state = trial
        redraw_labels(chain)
        chain.sweep(_TRIAL_SWEEPS)
        if charged_fit(chain) > to_beat:
            changes += 1
        else:
            chain.state = before
    return changes
