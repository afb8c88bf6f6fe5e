"""Choosing a study's channels, and finding the same ones in each of its files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..channel_names import group_copies
from ..channel_types import Kind
from ..errors import InputError
from ..marker_panel import Panel
from ..names import describe_miss, find, fold, letters, listing, stain_of
from ..raw_events import Recording

# The kinds that are not clustered on unless they are named, and what a notice calls them.
_LEFT_OUT = {
    Kind.TIME: "time and bookkeeping channels",
    Kind.BOOKKEEPING: "time and bookkeeping channels",
    Kind.LABEL: "columns that look like labels",
    Kind.DERIVED: "coordinates and scores that were computed from the events",
    Kind.IMAGE: "features of images",
    Kind.RAW_DETECTOR: "raw detectors, whose dyes are there unmixed",
    Kind.MASS_CONTROL: "barcodes, beads, DNA and background",
    Kind.UNSTAINED: "channels without a marker",
}


class Decision(NamedTuple):
    """What one channel was taken to be, and whether it is clustered on.

    Attributes:
        channel: Its name.
        marker: Its marker name.
        kind: What it holds, such as "stain".
        evidence: Why it is taken for that.
        history: Its compensation, and any transform that it had been through; may be empty.
        is_used: Whether it is clustered on.
        reason: Why it is left out, where its kind alone does not say; else empty.
    """

    channel: str
    marker: str
    kind: str
    evidence: str
    history: str
    is_used: bool
    reason: str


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
    def stain(self) -> str:
        """The letters and digits of its marker, by which stains are compared; empty if it has none."""
        return letters(stain_of(self.detector, self.marker))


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


def decide(
    recording: Recording, wanted: Sequence[int] | None, exclude: Sequence[str] = (), panel: Panel | None = None
) -> tuple[list[Decision], list[str]]:
    """Decide which channels of a source are clustered on.

    Args:
        recording: The source.
        wanted: The columns that the user named, or None for the default choice.
        exclude: Names to drop from the default choice.
        panel: The lab's panel, which narrows the default choice.

    Returns:
        A decision for each channel, and notices of what the default choice leaves out.
    """
    if wanted is None:
        causes = _left_out_by_default(recording, exclude, panel)
    else:
        causes = {channel: ("", "not asked for") for at, channel in enumerate(recording.channels) if at not in wanted}
    decisions, groups = [], {}
    for channel, marker in zip(recording.channels, recording.markers, strict=True):
        known = recording.types[channel]
        group, reason = causes.get(channel, ("", ""))
        history = "; ".join(filter(None, [known.compensation, known.transformation]))
        decisions.append(
            Decision(channel, marker, known.kind.value, known.reason, history, channel not in causes, reason)
        )
        is_control = known.kind == Kind.MASS_CONTROL and marker != channel
        groups.setdefault(group, []).append(f"{channel} ({marker})" if is_control else channel)
    return decisions, [
        f"Left out {group}: {listing(names, 20)}; name them in --channels to use them"
        for group, names in groups.items()
        if group
    ]


def _left_out_by_default(
    recording: Recording, exclude: Sequence[str], panel: Panel | None
) -> dict[str, tuple[str, str]]:
    """For each channel that is left out: its group in a notice, if it gets one, and the reason for its decision."""
    rows, has_classes = panel.match(recording) if panel else {}, panel is not None and panel.has_classes
    for name, fault in recording.faults.items():
        if fold(name) not in map(fold, exclude) and panel is None:
            raise InputError(fault)
    if panel:
        for row in filter(panel.wants, panel.rows):
            if (name := row.channel or row.marker) in recording.faults and fold(name) not in map(fold, exclude):
                raise InputError(recording.faults[name])
        panel.require_channels(recording, exclude)

    causes = {}
    for channel in recording.channels:
        kind, row = recording.types[channel].kind, rows.get(channel)
        is_wanted = panel is not None and row is not None and panel.wants(row)
        if has_classes:
            if not is_wanted:
                causes[channel] = "channels that are not of the panel's class type", "not of the class type"
        elif kind in _LEFT_OUT:
            causes[channel] = _LEFT_OUT[kind], ""
        elif panel and kind == Kind.STAIN and not is_wanted:
            causes[channel] = "stains without a marker in the panel", "no marker in the panel"

    copies = group_copies(recording.channels, recording.compensated_channels())
    for channel in [channel for channel in recording.channels if channel not in causes]:
        best = next(other for other in copies[channel] if other not in causes)
        if best == channel and recording.types[channel].kind == Kind.PULSE_WIDTH and not has_classes:
            best = copies[channel][0]
        if best != channel and recording.types[best].compensation and not recording.types[channel].compensation:
            causes[channel] = "uncompensated copies of compensated channels", f"an uncompensated copy of {best}"
        elif best != channel:
            causes[channel] = "further measures of the same pulse", f"a further measure of {best}"
    excluded = (find(name, recording.channels, recording.markers) for name in exclude)
    return causes | {recording.channels[at]: ("", "excluded") for at in excluded if at is not None}


def match_columns(recording: Recording, channels: Sequence[Channel], *, is_saved: bool = False) -> list[int]:
    """Find a study's channels in one source. The marker decides, since panels move stains between detectors.

    Args:
        recording: The source, to which notices are added.
        channels: The study's channels.
        is_saved: Whether they are those of a saved run, which keeps to its copy of a detector and cannot drop any.

    Returns:
        The column of each channel.
    """
    columns, origin = [], recording.origin
    anew = "use files with the run's channels, or gate these anew"
    for channel in channels:
        by_detector, by_marker = (
            find(name, recording.channels, recording.markers) for name in (channel.detector, channel.marker)
        )
        is_same = by_detector is not None and _channel_at(recording, by_detector).stain == channel.stain
        found = (by_detector, by_marker) if channel.by_detector or (is_saved and is_same) else (by_marker, by_detector)
        column = next((at for at in found if at is not None), None)
        if column is None:
            missing = _missing(recording, channel.detector if channel.by_detector else channel.marker)
            if is_saved and not recording.faults:
                has = listing(recording.markers)
                raise InputError(f"{origin}: has no channel {channel.marker!r} as the run does, only {has}; {anew}")
            raise missing
        here = _channel_at(recording, column)
        if channel.stain and here.stain and here.stain != channel.stain:
            clash = f"{origin}: {here.detector} holds {here.marker}, not {channel.marker} as elsewhere"
            if not channel.by_detector:
                remedy = "--exclude it, or name the detector in --channels if they are the same"
                raise InputError(f"{clash}; {anew if is_saved else remedy}")
            recording.notices.append(clash)
        elif here.stain and channel.stain and fold(here.detector) != fold(channel.detector):
            recording.notices.append(
                f"{origin}: {channel.marker} is on {here.detector}, but elsewhere on {channel.detector}"
            )
        if column in columns:
            remedy = anew if is_saved else "name the channels that all files share in --channels"
            raise InputError(f"{origin}: {here.detector} ({here.marker}) matches two channels of the study; {remedy}")
        columns.append(column)
    return columns


def _channel_at(recording: Recording, column: int) -> Channel:
    return Channel(recording.channels[column], recording.markers[column])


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
