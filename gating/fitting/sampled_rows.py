"""Which events the chains sweep: all, or a seeded sample of each tube."""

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
