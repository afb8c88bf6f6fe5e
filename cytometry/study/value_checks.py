"""Checks of a study's values: channels that add nothing, repeated events, impossible scatter, small cofactors."""

import math
from collections.abc import Sequence

import numpy as np

from ..channel_types import Kind
from ..names import listing
from ..raw_events import Recording
from ..transforms import Arcsinh, Transform

_HEAD_EVENTS = 100
_FITTED_EVENTS = 4000  # to look for a linear relation
_MOST_FITTED_CHANNELS = 256
# The largest residual of an exact relation, as a share of the distance between close events.
_TABLE_ROUNDING, _FCS_ROUNDING = 0.02, 0.001
_COMPARED_EVENTS = 50_000
_LEAST_REPEATED = 0.2  # as a share of the distinct events
_LEAST_NEGATIVE = 0.1  # as a share of the events
_MOST_SPREAD = 1.4  # in cofactors. Above 1, the arcsinh of a normal cloud about zero has two peaks.


@np.errstate(invalid="ignore")  # Damaged files hold signalling NaNs.
def find_uninformative(recordings: Sequence[Recording]) -> dict[int, str]:
    """Find the columns that are constant, or follow from earlier columns, over the whole study.

    Args:
        recordings: The samples, all with the same columns.

    Returns:
        For each such column, a phrase such as "duplicates CD4".
    """
    markers = recordings[0].markers
    causes = {}
    # The first few events settle nearly every column, and nearly every pair.
    heads = np.concatenate([recording.events[:_HEAD_EVENTS] for recording in recordings]).T + 0.0
    alike: dict[bytes, list[int]] = {}
    for at, head in enumerate(heads):
        low, high = _ends([head])
        if low >= high:
            low, high = _ends([recording.events[:, at] for recording in recordings])
        lookalikes = alike.setdefault(np.nan_to_num(head).tobytes(), [])
        if low >= high:
            causes[at] = "is constant" if low == high else "holds no numbers"
        elif (twin := next((other for other in lookalikes if _are_equal(recordings, at, other)), None)) is not None:
            causes[at] = f"duplicates {markers[twin]}"
        else:
            lookalikes.append(at)
    return causes | _find_dependent(recordings, [at for at in range(len(markers)) if at not in causes])


def _ends(columns: Sequence[np.ndarray]) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for values in columns:
        finite = np.isfinite(values)
        low = min(low, float(values.min(initial=np.inf, where=finite)))
        high = max(high, float(values.max(initial=-np.inf, where=finite)))
    return low, high


def _are_equal(recordings: Sequence[Recording], first: int, second: int) -> bool:
    tables = (recording.events for recording in recordings)
    return all(np.array_equal(events[:, first], events[:, second], equal_nan=True) for events in tables)


def _spaced(recordings: Sequence[Recording], count: int) -> np.ndarray:
    """About so many finite events, evenly spaced over the study, as doubles."""
    step = max(sum(len(recording.events) for recording in recordings) // count, 1)
    events = np.concatenate([recording.events[::step] for recording in recordings]).astype(np.float64)
    return events[np.isfinite(events).all(axis=1)]


@np.errstate(all="ignore")
def _find_dependent(recordings: Sequence[Recording], columns: list[int]) -> dict[int, str]:
    """Those of the columns that are, to within rounding, a linear function of the ones before them."""
    if not 1 < len(columns) <= _MOST_FITTED_CHANNELS:
        return {}
    events = _spaced(recordings, _FITTED_EVENTS)
    # A few distinct events lie in a plane whatever the channels are.
    if len(np.unique(_row_keys(events))) < 3 * len(columns) + 10:
        return {}
    rounding = _FCS_ROUNDING if all(recording.is_fcs for recording in recordings) else _TABLE_ROUNDING
    center, spread = events.mean(axis=0), events.std(axis=0)
    columns = [at for at in columns if 0 < spread[at] < np.inf]
    standard = (events - center) / spread
    unexplained = np.abs(np.diagonal(np.linalg.qr(standard[:, columns], mode="r"))) / math.sqrt(len(events))
    causes = {}
    for at in (column for column, share in zip(columns, unexplained, strict=True) if share < rounding):
        earlier = [column for column in columns if column < at and column not in causes]
        weights = np.linalg.lstsq(standard[:, earlier], standard[:, at], rcond=None)[0]
        # Far clusters and outliers swell the spread, so the yardstick is the distance between close events.
        gaps = np.abs(standard[:, at] - np.roll(standard[:, at], len(events) // 7 + 1))
        tolerance = rounding * np.quantile(gaps[gaps > 0], 0.2) if gaps.any() else 0
        scaled = ((recording.events - center) / spread for recording in recordings)
        if not any((np.abs(part[:, earlier] @ weights - part[:, at]) > tolerance).any() for part in scaled):
            used = [
                recordings[0].markers[column]
                for column, weight in zip(earlier, weights, strict=True)
                if abs(weight) > 0.01
            ]
            causes[at] = f"is a linear function of {listing(used, 6)}"
    return causes


def note_repeated_events(recording: Recording) -> list[str]:
    """Warn if many events are exact copies of others, more than coarse values would give by chance.

    Args:
        recording: A sample, on the channels that are clustered.

    Returns:
        The warning, or nothing.
    """
    events = recording.events
    if len(events) < 20:
        return []
    head = np.sort(events[:: max(len(events) // 500, 1)], axis=0)
    finest = int(np.count_nonzero(head[1:] > head[:-1], axis=0).argmax())
    if len(events) > _COMPARED_EVENTS:
        # A band of one channel keeps the copies of an event together.
        levels = np.unique(head[:, finest])
        start = len(levels) // 2
        end = min(start + math.ceil(len(levels) * _COMPARED_EVENTS / len(events)), len(levels) - 1)
        events = events[(events[:, finest] >= levels[start]) & (events[:, finest] <= levels[end])]
    events = events[np.isfinite(events).all(axis=1)]
    keys, first, counts = np.unique(_row_keys(events), return_index=True, return_counts=True)
    repeated = events[first[counts > 1]]
    if len(repeated) < max(_LEAST_REPEATED * len(keys), 10):
        return []
    # Where values are coarse, the next level of a channel is about as likely to be taken as the event's.
    levels = np.unique(events[:, finest])
    repeated[:, finest] = levels[(np.searchsorted(levels, repeated[:, finest]) + 1) % len(levels)]
    if np.isin(_row_keys(repeated), keys).mean() > _LEAST_REPEATED:
        return []
    total, distinct = len(recording.events), len(np.unique(_row_keys(recording.events)))
    return [
        f"{recording.origin}: {total - distinct:,} of {total:,} events are exact repeats of the other {distinct:,}, "
        "as after resampling or joining a file to itself; repeats make false populations, so give each event once"
    ]


def _row_keys(events: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row."""
    keys = np.zeros(len(events), np.uint64)
    for column in events.T:
        keys = (keys ^ column.astype(np.float64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


@np.errstate(invalid="ignore")
def note_impossible_scatter(recordings: Sequence[Recording]) -> list[str]:
    """Report scatter that lies further below zero than the cells lie above it.

    Args:
        recordings: The samples, with the same columns and linear values.

    Returns:
        A notice for each such channel.
    """
    first, notices = recordings[0], []
    for at in (at for at, channel in enumerate(first.channels) if first.types[channel].kind == Kind.SCATTER):
        origins, count, lowest = [], 0, 0.0
        for recording in recordings:
            values = recording.events[:, at]
            usual = values[:: max(len(values) // _FITTED_EVENTS, 1)]
            low, high = np.quantile(usual[np.isfinite(usual)].tolist() or [0], [0.1, 0.99])
            # Scatter that was centred or standardised is negative as a matter of course.
            limit = (
                max(high, recording.tops.get(recording.channels[at], 0) / 4)
                if high > 100 and low > -high / 4
                else np.inf
            )
            if len(impossible := values[(values < -limit) & np.isfinite(values)]):
                origins.append(recording.origin)
                count, lowest = count + len(impossible), min(lowest, float(impossible.min()))
        if origins:
            notices.append(
                f"{listing(origins, 3)}: {count:,} events have an impossible {first.markers[at]}, down to "
                f"{lowest:,.0f}; such scatter is a fault of the electronics, so trust no population that it sets apart"
            )
    return notices


def note_small_cofactors(recordings: Sequence[Recording], transforms: Sequence[Transform]) -> list[str]:
    """Warn of each arcsinh that parts the negative cells at zero, as it does when their spread exceeds the cofactor.

    Args:
        recordings: The samples, with the same columns and transformed values.
        transforms: The transform of each column.

    Returns:
        A warning for each such channel, with a better cofactor.
    """
    scales = {at: scale for at, scale in enumerate(transforms) if isinstance(scale, Arcsinh)}
    events = _spaced(recordings, _COMPARED_EVENTS) if scales else np.empty(0)
    notices = []
    for at, scale in scales.items():
        negatives = events[events[:, at] < 0, at]
        if len(negatives) < max(_LEAST_NEGATIVE * len(events), 30):
            continue
        # The standard deviation of a normal cloud about zero, from its lower half.
        spread = -float(np.median(scale.inverse(negatives))) / 0.6745
        if spread > _MOST_SPREAD * scale.cofactor:
            marker, better = recordings[0].markers[at], float(f"{2 * spread:.1g}")
            notices.append(
                f"The cofactor {scale.cofactor:g} is too small for {marker}: its negative cells part at zero, "
                f"and may be cut into two populations; try --channel-transform '{marker}=arcsinh:{better:g}'"
            )
    return notices
