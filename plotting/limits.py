"""Ranges for axes that wild outliers cannot stretch."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from .style import bulk_range

MARGIN = 0.04  # of an axis
_FEWEST_TO_STRETCH, _FARTHEST = 15, 4  # a group of this many events may stretch an axis, by this many ranges


def axis_limits(events: Float[np.ndarray, "n d"], groups: Iterable[Float[np.ndarray, "_ d"]]) -> np.ndarray:
    """Find each channel's range. It holds the bulk of the events, and of every group that is not wildly far off.

    Args:
        events: A fair sample of all events. Values that are not finite count as a typical one.
        groups: Some events of each group.

    Returns:
        (2, d), the lower and the upper limits, with a margin.
    """
    if not (is_finite := np.isfinite(events)).all():
        events = np.where(is_finite, events, np.ma.median(np.ma.masked_invalid(events), 0).filled(0))
    low, high = bulk_range(events).astype(float)
    nearest, farthest = low - _FARTHEST * (high - low), high + _FARTHEST * (high - low)
    for members in groups:
        if len(members) >= _FEWEST_TO_STRETCH:
            tenth = len(members) // 10
            least, first, last, most = np.sort(members, 0)[[0, tenth, -1 - tenth, -1]]
            is_near, tail = (nearest <= first) & (last <= farthest), 0.7 * (last - first)
            low = np.where(is_near, np.minimum(low, np.fmax(least, first - tail)), low)
            high = np.where(is_near, np.maximum(high, np.fmin(most, last + tail)), high)
    margin = np.where(high > low, MARGIN * (high - low), 1)
    return np.array([low - margin, high + margin])
