"""Choosing a study's channels, and finding the same ones in each of its files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..channel_types import amplifier, is_bookkeeping, is_label, is_signal, is_time, pulse
from ..errors import InputError
from ..names import describe_miss, find, fold, listing
from ..raw_events import Recording

_HEAD_EVENTS = 100


@dataclass(frozen=True)
class Channel:
    """One channel of a study.

    Attributes:
        detector: Its detector's name.
        marker: Its marker's name, or the detector's if it has none.
        by_detector: Whether the user named the detector, which accepts whatever stain is on it.
    """

    detector: str
    marker: str
    by_detector: bool = False

    @property
    def is_stained(self) -> bool:
        """Whether the channel has a marker name."""
        return fold(self.marker) != fold(self.detector)


def named_columns(recording: Recording, names: Sequence[str]) -> list[int]:
    """Find the channels that the user named.

    Args:
        recording: The source.
        names: Detector or marker names.

    Returns:
        The column of each name.
    """
    columns = []
    for name in names:
        column = find(name, recording.channels, recording.markers)
        if column is None:
            raise _missing(recording, name)
        if column in columns:
            raise InputError(f"{recording.origin}: {recording.markers[column]} is named twice; name it once")
        columns.append(column)
    return columns


def default_columns(recording: Recording, exclude: Sequence[str]) -> tuple[list[int], list[str]]:
    """Choose the channels to cluster on when none are named.

    Args:
        recording: The source.
        exclude: Names to drop from the choice.

    Returns:
        The columns, and notices of what was left out.
    """
    for name, fault in recording.faults.items():
        if fold(name) not in map(fold, exclude):
            raise InputError(fault)
    excluded = {find(name, recording.channels, recording.markers) for name in exclude}
    redundant = _redundant_pulses(recording.channels) | _redundant_amplifiers(recording.channels)
    columns: list[int] = []
    left_out: dict[str, list[str]] = {}
    for at, (channel, marker) in enumerate(zip(recording.channels, recording.markers, strict=True)):
        if at in excluded:
            continue
        if is_bookkeeping(channel) or is_time(marker):
            left_out.setdefault("time and bookkeeping channels", []).append(channel)
        elif is_label(channel):
            left_out.setdefault("columns that look like labels", []).append(channel)
        elif channel in redundant:
            left_out.setdefault("further measures of the same pulse", []).append(channel)
        else:
            columns.append(at)
    notices = [f"Left out {kind}: {listing(names)}" for kind, names in left_out.items()]
    return columns, [f"{notice}; name them in --channels to use them" for notice in notices]


def _redundant_pulses(channels: Sequence[str]) -> set[str]:
    """All but the main measure of each detector that has an area."""
    detectors: dict[str, dict[str, str]] = {}
    for channel in channels:
        detector, part = pulse(channel)
        if part:
            detectors.setdefault(detector, {})[part] = channel
    stains = [parts for detector, parts in detectors.items() if is_signal(detector)]
    # Analogue instruments record each stain as a height, and the area of one only to find doublets.
    is_analogue = sum(set(parts) == {"h"} for parts in stains) > sum("a" in parts for parts in stains) > 0
    redundant = set()
    for parts in detectors.values():
        if "a" in parts:
            main = "h" if is_analogue and "h" in parts else "a"
            redundant |= {channel for part, channel in parts.items() if part != main}
    return redundant


def _redundant_amplifiers(channels: Sequence[str]) -> set[str]:
    """Of a detector that is recorded both ways, the linear stain, which loses dim cells, or the log scatter."""
    recorded = {amplifier(channel): channel for channel in channels}
    return {
        channel
        for (detector, scale), channel in recorded.items()
        if scale == ("lin" if is_signal(channel) else "log") and {(detector, "lin"), (detector, "log")} <= set(recorded)
    }


def match_columns(recording: Recording, panel: Sequence[Channel]) -> list[int]:
    """Find a study's channels in one source. The marker decides, since panels move stains between detectors.

    Args:
        recording: The source, to which notices are added.
        panel: The study's channels.

    Returns:
        The column of each channel.
    """
    columns = []
    for channel in panel:
        names = (channel.detector, channel.marker) if channel.by_detector else (channel.marker, channel.detector)
        found = [find(name, recording.channels, recording.markers) for name in names]
        column = next((at for at in found if at is not None), None)
        if column is None:
            raise _missing(recording, names[0])
        here = Channel(recording.channels[column], recording.markers[column])
        if channel.is_stained and here.is_stained and _letters(here.marker) != _letters(channel.marker):
            clash = f"{recording.origin}: {here.detector} holds {here.marker}, not {channel.marker} as elsewhere"
            if not channel.by_detector:
                raise InputError(f"{clash}; --exclude it, or name the detector in --channels if they are the same")
            recording.notices.append(clash)
        elif here.is_stained and channel.is_stained and fold(here.detector) != fold(channel.detector):
            recording.notices.append(
                f"{recording.origin}: {channel.marker} is on {here.detector}, but elsewhere on {channel.detector}"
            )
        if column in columns:
            raise InputError(
                f"{recording.origin}: {here.detector} ({here.marker}) matches two channels of the study; "
                "name the channels that all files share in --channels"
            )
        columns.append(column)
    return columns


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, fold(name)))


def _missing(recording: Recording, name: str) -> InputError:
    for column in recording.text:
        if fold(column) == fold(name):
            plain = f"{recording.origin}: the column {column!r} holds text; choose columns of numbers"
            return InputError(recording.faults.get(column, plain))
    return InputError(f"{recording.origin}: {describe_miss(name, recording.markers + recording.channels)}")


def restrict(recording: Recording, columns: Sequence[int]) -> Recording:
    """Keep some columns.

    Args:
        recording: The source.
        columns: The positions to keep, in the new order.

    Returns:
        A recording with a copy of those columns, and none of text.
    """
    return replace(
        recording,
        events=np.take(recording.events, columns, axis=1),
        channels=tuple(recording.channels[at] for at in columns),
        markers=tuple(recording.markers[at] for at in columns),
        text={},
        annotations={},
    )


@np.errstate(invalid="ignore")  # Damaged files hold signalling NaNs.
def informative_columns(recordings: Sequence[Recording]) -> tuple[list[int], list[str]]:
    """Find the columns that are neither constant nor a copy of another over the whole study.

    Args:
        recordings: The samples, all with the same columns.

    Returns:
        The columns to keep, and notices of the others.
    """
    markers = recordings[0].markers
    columns: list[int] = []
    notices = []
    # The first few events settle nearly every column, and nearly every pair.
    heads = np.concatenate([recording.events[:_HEAD_EVENTS] for recording in recordings]).T + 0.0
    alike: dict[bytes, list[int]] = {}
    for at, (marker, head) in enumerate(zip(markers, heads, strict=True)):
        low, high = _ends([head])
        if low >= high:
            low, high = _ends([recording.events[:, at] for recording in recordings])
        lookalikes = alike.setdefault(np.nan_to_num(head).tobytes(), [])
        if low >= high:
            notices.append(f"Left out {marker}, which {'is constant' if low == high else 'holds no numbers'}")
        elif (twin := next((other for other in lookalikes if _are_equal(recordings, at, other)), None)) is not None:
            notices.append(f"Left out {marker}, which duplicates {markers[twin]}")
        else:
            columns.append(at)
            lookalikes.append(at)
    return columns, notices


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
