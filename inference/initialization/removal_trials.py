"""A step of the start: replace three or more components that tile one cloud by a single one.

No two such tiles have the shape of a component, so merging pairs never removes them.
"""

from collections.abc import Iterator

import jax
import numpy as np

from ..mcmc.chain import Chain
from .seeding import redraw_labels

_LEAST_OVERLAP = 0.01  # the share of the smaller component's events that a new draw of the labels gives to the other
_FEWEST_EVENTS = 20
_TRIAL_SWEEPS = 20
NO_WEIGHT = -30.0  # a log weight that attracts no event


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


def charged_fit(chain: Chain) -> float:
    """The chain's log likelihood, less the prior's penalty for its components. This redraws the chain's labels."""
    fitted = jax.device_get((chain.state.components, chain.state.counts))
    charge = chain.mixture.family.prior_charge(chain.prior.base, *fitted)
    return float(chain.placement.hosts.summed(redraw_labels(chain).sum(dtype=float))) - charge


def pool_tiles(chain: Chain) -> bool:
    """Try replacing groups of overlapping components by their largest, until one trial fits better.

    Args:
        chain: The chain, whose state is changed in place if a trial succeeds.

    Returns:
        Whether a group was replaced.
    """
    before, counters = chain.state, chain.counters
    to_beat, swaps = charged_fit(chain), np.zeros(before.counts.shape[1:] * 2)
    np.add.at(swaps, tuple(chain.placement.unpack(state.labels, chain.events) for state in (before, chain.state)), 1)
    for largest, *others in _groups(chain.placement.hosts.summed(swaps)):
        log_weights = np.array(before.weights.log_weights)
        log_weights[:, largest] = np.logaddexp.reduce(log_weights[:, [largest, *others]], 1)
        # Spare components would catch the other tiles' events before the largest could grow over them.
        log_weights[:, [*others, *np.flatnonzero(swaps.sum(1) < 2)]] = NO_WEIGHT
        chain.state = before._replace(weights=before.weights._replace(log_weights=log_weights))
        redraw_labels(chain)
        chain.sweep(_TRIAL_SWEEPS)
        if charged_fit(chain) > to_beat:
            return True
    chain.state, chain.counters = before, counters
    return False
