"""A step of the start under shifts: dissolve a component that stands for different cells in different samples."""

import jax
import numpy as np

from ..families.shifted import ShiftedKernel, at_mean_place
from ..kernels.blocked_gibbs import State
from ..mcmc.chain import Chain
from .removal_trials import charged_fit
from .seeding import redraw_labels, slot_sizes

_VACANT = 0.1  # a component has room in a sample if it holds less than this share of what it would take over
_TRIAL_SWEEPS = 10
_NO_WEIGHT = -30.0


def _dissolved(family: ShiftedKernel, state: State, slot: int) -> State | None:
    """Each sample's events of this slot handed to the nearest component that the sample lacks, if there is one."""
    components, counts = jax.device_get((state.components, state.counts))
    shifts, log_weights = np.array(components.shifts), np.array(state.weights.log_weights)
    centers = np.asarray(family.centers(components._replace(shifts=0 * shifts)))
    usual = centers + at_mean_place(components, counts).location - components.location
    for sample in np.flatnonzero(counts[:, slot]):
        has_room = (counts[sample] < _VACANT * counts[sample, slot]) & counts.any(0)
        if has_room.any():
            place = centers[slot] + shifts[slot, sample]
            heir = np.where(has_room, ((usual - place) ** 2).sum(1), np.inf).argmin()
            shifts[heir, sample], log_weights[sample, heir] = place - centers[heir], log_weights[sample, slot]
        elif counts[sample, slot] > _VACANT * counts[:, slot].max():
            return None
    log_weights[:, slot] = _NO_WEIGHT
    weights = state.weights._replace(log_weights=log_weights)
    return state._replace(components=components._replace(shifts=shifts), weights=weights)


def realign(chain: Chain) -> int:
    """Try each component dissolved; return how many were. Neither sweeps nor merges undo such a crossing."""
    family, changes = chain.mixture.family, 0
    if not isinstance(family, ShiftedKernel):
        return 0

    for slot in np.argsort(slot_sizes(chain), kind="stable"):
        if not slot_sizes(chain)[slot] or not (trial := _dissolved(family, chain.state, slot)):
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
