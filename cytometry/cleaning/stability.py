"""Find the stretches of an acquisition in which the flow was unstable.

As in PeacoQC (Emmaneel et al. 2022), the signals are followed through bins of equally many events; as in flowAI (Monaco
et al. 2016), so is the rate. Here the bins are cut into steady stretches by optimal partitioning (Jackson et al. 2005),
and each stretch is compared with the level at which the tube spent most of its events.
"""

from typing import NamedTuple

import numpy as np

FEWEST_EVENTS = 500
_SMALLEST_BIN = 25
_MOST_BINS = 800
_MOST_READ_PER_BIN = 200
_RANK_LEVELS = 8
_RANK_SD = 12**-0.5  # of a uniform rank from 0 to 1
# Shifts are in mean rank, where 0.05 is about a sixth of a standard deviation.
_SHARED_SHIFT = 0.05
_LONE_SHIFT = 0.2
_CLEAR_SHIFT = 0.12
_STANDARD_ERRORS = 2.5
_WORTH_A_COMPROMISE = 0.2  # as a share of the events
_RATE_FOLD = 3.0


class Stability(NamedTuple):
    """What was found in one tube of n events, cut into b bins.

    Attributes:
        is_unstable: (n,), the events of unstable stretches.
        clear_share: The share of the events in stretches that are far off, and not just measurably so.
        drifting: The columns of signals that drift far by themselves, which is not flagged.
        times: (b,), the middle of each bin.
        levels: (b, channels), each bin's mean rank, less the tube's usual one.
        is_unstable_bin: (b,).
    """

    is_unstable: np.ndarray
    clear_share: float
    drifting: list[int]
    times: np.ndarray
    levels: np.ndarray
    is_unstable_bin: np.ndarray


def judge_stability(time: np.ndarray, events: np.ndarray, columns: list[int], *, is_in_order: bool) -> Stability:
    """Follow a tube's signals and its rate through time.

    Args:
        time: (n,), finite and not constant, in any unit. n is at least `FEWEST_EVENTS`.
        events: (n, channels), on any rising scale.
        columns: Those of the signals to follow.
        is_in_order: Whether rows are usually in the order of acquisition, as in an FCS file. A table may be sorted.

    Returns:
        The unstable stretches, and the evidence for them.
    """
    order, clock = _acquisition_order(time, is_in_order)
    bins = min(len(time) // _SMALLEST_BIN, _MOST_BINS)
    edges = np.linspace(0, len(time), bins + 1).astype(int)
    read = min(len(time) // bins, _MOST_READ_PER_BIN)
    rows = order[edges[:-1, None] + np.arange(read) * np.diff(edges)[:, None] // read]
    ranks = _ranks(events[rows.reshape(-1, 1), columns]).reshape(bins, read, len(columns))
    levels = ranks.mean(1, dtype=float)

    cuts = _steady_stretches(_whiten(levels, ranks))
    lengths = np.diff(cuts)
    means = np.add.reduceat(levels, cuts[:-1]) / lengths[:, None]
    usual, trend = _usual_level(means, lengths), _trend(levels)

    # The fluidics move several channels at once. One stain alone counts only where it leaves its own trend.
    noise = _STANDARD_ERRORS * _RANK_SD / np.sqrt(lengths * read)
    shared = np.repeat(_shared(means - usual) - noise, lengths)
    lone = np.repeat(np.abs(np.add.reduceat(levels - trend, cuts[:-1])).max(1) / lengths - noise, lengths)
    is_shifted = (shared > _SHARED_SHIFT) | (lone > _LONE_SHIFT)
    pace = np.diff(clock[np.minimum(edges, len(time) - 1)]) / np.diff(edges)
    usual_pace = np.median(pace if is_shifted.all() else pace[~is_shifted])
    is_off_rate = (pace > usual_pace * _RATE_FOLD) | (pace < usual_pace / _RATE_FOLD)

    is_bad = is_shifted | is_off_rate
    # A fault seldom starts on a bin's edge.
    is_bad = np.convolve(is_bad, np.ones(3), "same") > 0
    is_unstable = np.empty(len(time), bool)
    is_unstable[order] = np.repeat(is_bad, np.diff(edges))
    is_clear = (shared > _CLEAR_SHIFT) | (lone > _LONE_SHIFT) | is_off_rate
    is_drifting = np.abs(trend[-1] - trend[0]) > _LONE_SHIFT
    drifting = [] if is_bad.mean() > 0.1 else [columns[at] for at in np.flatnonzero(is_drifting)]
    middles = clock[(edges[:-1] + edges[1:]) // 2]
    return Stability(is_unstable, float(is_clear.mean()), drifting, middles, levels - usual, is_bad)


def _acquisition_order(time: np.ndarray, is_in_order: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their acquisition, and a time for each of those that always rises."""
    time = time.astype(float)
    is_shuffled = not is_in_order or np.mean(np.diff(time) < 0) > 0.01
    order = np.argsort(time, kind="stable") if is_shuffled else np.arange(len(time))
    # A clock that overflows, or starts again in an appended tube, steps back.
    clock = time[order[0]] + np.append([0], np.maximum(np.diff(time[order]), 0).cumsum())
    # A coarse clock gives many events one time, so they are spread evenly over its tick.
    starts = np.flatnonzero(np.diff(clock, prepend=-np.inf))
    counts = np.diff(starts, append=len(clock))
    tick = np.median(np.diff(clock[starts])) if len(starts) > 1 else 1.0
    tick = np.minimum(np.diff(clock[starts], append=np.inf), tick)
    return order, clock + (np.arange(len(clock)) - np.repeat(starts, counts)) * np.repeat(tick / counts, counts)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each value's rank in its column, from 0 to 1 in a few steps, which is quicker than sorting."""
    some = np.nan_to_num(values[:: len(values) // 4000 + 1])
    steps = np.zeros(values.shape, np.uint8)
    for bound in np.quantile(some, np.arange(1, _RANK_LEVELS) / _RANK_LEVELS, axis=0, method="lower"):
        steps += values > bound
    return steps / np.float32(_RANK_LEVELS)


def _whiten(levels: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The bins' levels in units in which their sampling noise is independent, with variance 1."""
    _, read, channels = ranks.shape
    within = (ranks - levels[:, None].astype(np.float32)).reshape(-1, channels)
    covariance = within.T @ within / len(within) + 0.05 * _RANK_SD**2 * np.eye(channels)
    return np.linalg.solve(np.linalg.cholesky(covariance / read), (levels - levels.mean(0)).T).T


def _steady_stretches(series: np.ndarray) -> np.ndarray:
    """The edges of the stretches of constant mean that fit a (bins, channels) series best, with a price for each."""
    bins, channels = series.shape
    # About the most that noise gains from one cut: a bound on the largest of `bins` chi-squared variables.
    price = channels + 2 * np.sqrt(channels * np.log(bins)) + 2 * np.log(bins)
    sums = np.vstack([np.zeros(channels), series.cumsum(0)])
    products = sums @ sums.T
    squares = products.diagonal()
    best, start = np.zeros(bins + 1), np.zeros(bins + 1, int)
    for end in range(1, bins + 1):
        gains = best[:end] + (squares[end] + squares[:end] - 2 * products[end, :end]) / np.arange(end, 0, -1)
        start[end] = gains.argmax()
        best[end] = gains[start[end]] - price
    cuts = [bins]
    while cuts[-1]:
        cuts.append(start[cuts[-1]])
    return np.array(cuts[::-1])


def _usual_level(means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The level near which most events were acquired, from the (stretches, channels) means."""

    def weights_near(levels: np.ndarray, reach: float) -> np.ndarray:
        return np.stack([_shared(means - level) <= reach for level in levels]) * lengths

    def best_centre(reach: float) -> tuple[np.ndarray, float]:
        centres = means
        for _ in range(3):
            weights = weights_near(centres, reach) + 1e-9
            centres = weights @ means / weights.sum(1, keepdims=True)
        shares = weights_near(centres, _SHARED_SHIFT).sum(1) / lengths.sum()
        return centres[shares.argmax()], shares.max()

    centre, share = best_centre(_SHARED_SHIFT)
    # Half a tube is not given up for a small step: a level between its two sides may suit both.
    between, wider_share = best_centre(2 * _SHARED_SHIFT)
    return between if wider_share > share + _WORTH_A_COMPROMISE else centre


def _shared(departures: np.ndarray) -> np.ndarray:
    """The size of shift that at least two channels have, for each row."""
    return np.sort(np.abs(departures), 1)[:, -2:][:, 0]


def _trend(levels: np.ndarray) -> np.ndarray:
    """A straight line through each column, which a fault in a minority of the bins does not tilt."""
    position = np.arange(len(levels))[:, None]
    lag = len(levels) // 4
    slope = np.median(levels[lag:] - levels[:-lag], 0) / lag
    return slope * position + np.median(levels - slope * position, 0)
