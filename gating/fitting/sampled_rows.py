"""Which events the chains sweep: all, or a seeded sample of each tube.

Where they sweep a sample, the results come from:

- The populations and subsets: The searches, which see a weighted summary of all events, in which rare ones are
  favoured.
- The components, and the hyperparameters: The posterior given the sampled events alone, by the same proved kernels. It
  is as wide as that many events make it.
- Labels and counts: Every event.
- Each tube's weights and intervals: Its expected counts over all its events, from three passes under one draw of each
  chain. In each draw they are scaled as the sampled events' counts of that draw are, and the weights are drawn given
  them.

The last step is an approximation, and not a Gibbs step: the events that were left out never inform the components. A
population with under 20 events in the sample, and no component of its own, gets its events by the searches' vote
alone.

Labels are averaged over 20 draws, and over fewer above 100,000 events, down to 4 at half a million.
"""

import bisect

import numpy as np

from ..options.settings import Settings
from ..run.study_events import Tubes

_MOST_FEATURES = 20_000_000  # the events of a sweep, times the quadratic features of each
_FEWEST_EVENTS = 50_000
_STREAM = 3  # keeps the sample's random numbers apart from the searches' and the chains'


def summary_size(dimension: int) -> int:
    """Return the most events of this many channels that the chains sweep, if they may take a summary."""
    return max(_FEWEST_EVENTS, _MOST_FEATURES // ((dimension + 1) * (dimension + 2) // 2))


def sampled_rows(tubes: Tubes, settings: Settings, has_searches: bool) -> np.ndarray | None:
    """Draw equally many events of each tube, or all of a smaller one. Every host must call it.

    Args:
        tubes: The events of a fit.
        settings: Give `max_events`, `summary` and the seed.
        has_searches: Whether the groups come from searches of all events. Without them `summary` takes no sample,
            since a rare population could be lost.

    Returns:
        This host's rows, in order; or None if all events are to be fitted.
    """
    hosts, held = tubes.hosts, np.bincount(tubes.sample)
    sizes = hosts.summed(held)
    most = min(settings.max_events or sizes.max(), sizes.max())
    if settings.summary and has_searches:
        budget = summary_size(tubes.values.shape[1])
        most = max(1, bisect.bisect(range(1, most + 1), budget, key=lambda each: np.minimum(sizes, each).sum()))
    if most == sizes.max():
        return None
    rng, share = np.random.default_rng([settings.seed, _STREAM, hosts.index]), -(-most // hosts.count)
    each = np.split(np.arange(held.sum()), held.cumsum()[:-1])
    return np.sort(np.concatenate([rng.choice(rows, min(len(rows), share), replace=False) for rows in each]))
