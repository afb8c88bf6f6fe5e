"""Events as the readers give them, before any transform, and the share of them that one host keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .channel_types import ChannelType
from .compensation import Spillover
from .names import name_channels, stain_of

_LEAST_COMMON = 500
_PREVIEW_EVENTS = 4000


@dataclass
class Recording:
    """The named columns of one source.

    Attributes:
        origin: What to call the source in messages.
        events: Shape (events, channels). Never the caller's memory, so it may be changed in place.
        channels: The detector or column names. This and `markers`, `notices`, `path`, `checksum`, `dataset`, `part`,
            `rows` and `total` are as in `Sample`.
        types: What each channel is, and what has been done to it, by name.
        format: The file's format, such as "FCS 3.1".
        instrument: The value of $CYT.
        is_mass: Whether the data are from mass cytometry.
        is_raw: Whether FCS values were left as stored.
        has_names: False if the columns were named V1, V2 and so on for want of a header.
        tops: The top of each channel's linear range, where it is known.
        text: The columns of text, by name.
        faults: The error for each column of numbers with a stray word. It is raised only if the column is used.
        annotations: The columns of an AnnData's `obs`.
        spillover: The matrix that was applied.
        keywords: The keywords of an FCS file.
        detectors: The channel names as an FCS file spells them.
    """

    origin: str
    events: np.ndarray
    channels: tuple[str, ...]
    markers: tuple[str, ...]
    notices: list[str] = field(default_factory=list)
    path: Path | None = None
    checksum: str = ""
    dataset: int = 0
    part: tuple[str, str] | None = None
    rows: np.ndarray | None = None
    total: int | None = None
    types: dict[str, ChannelType] = field(default_factory=dict)
    format: str = ""
    instrument: str = ""
    is_fcs: bool = False
    is_mass: bool = False
    is_raw: bool = False
    is_compensated: bool = False
    has_names: bool = True
    tops: dict[str, float] = field(default_factory=dict)
    text: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    annotations: dict[str, Any] = field(default_factory=dict)
    spillover: Spillover | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    detectors: list[str] = field(default_factory=list)

    def compensate(self, spillover: Spillover) -> None:
        """Compensate the events in place, and record it.

        Args:
            spillover: The matrix, matched to these columns.
        """
        spillover.compensate(self.events)
        self.spillover, self.is_compensated = spillover, True
        for channel in (self.channels[at] for at in spillover.columns):
            self.types[channel] = replace(self.types[channel], compensation=f"compensated by {spillover.source}")
        self.name_markers(list(map(stain_of, self.channels, self.markers)))

    def compensated_channels(self) -> list[str]:
        """The channels to which a matrix was applied on reading."""
        return [channel for channel in self.channels if self.types[channel].compensation.startswith("compensated by")]

    def was_compensated(self) -> bool:
        """Whether any channel had been compensated or unmixed before it was read."""
        return sum(bool(self.types[channel].compensation) for channel in self.channels) > len(
            self.compensated_channels()
        )

    def name_markers(self, stains: Sequence[str]) -> None:
        """Set the marker names, giving a stain's plain name to the best copy of its detector.

        Args:
            stains: The stain of each channel, or "".
        """
        self.markers = name_channels(self.channels, stains, self.compensated_channels())[1]


def preview(events: np.ndarray) -> np.ndarray:
    """Pick enough events to judge a channel by.

    Args:
        events: Shape (events, channels).

    Returns:
        A view of a few thousand rows, evenly spaced.
    """
    return events[:: max(len(events) // _PREVIEW_EVENTS, 1)]


@dataclass(frozen=True)
class Share:
    """The rows of each sample that one of several hosts keeps: every `count`th, from row `index` on.

    Attributes:
        index: The host's number, from 0.
        count: The number of hosts.
        common: The most rows, evenly spaced, that every host also reads. Channels and transforms are chosen from those,
            so that the hosts agree.
    """

    index: int
    count: int
    common: int = 500_000

    def among(self, sources: int) -> "Share":
        """Divide the allowance of common rows among several sources.

        Args:
            sources: How many there are.

        Returns:
            The share to read of each.
        """
        return replace(self, common=max(self.common // sources, _LEAST_COMMON))

    def rows(self, total: int) -> np.ndarray:
        """List the rows that this host reads.

        Args:
            total: The number of events in the sample.

        Returns:
            The common rows, followed by this host's.
        """
        return np.concatenate(
            [np.arange(0, total, math.ceil(total / self.common)), np.arange(self.index, total, self.count)]
        )

    def cut(self, recording: Recording) -> Recording:
        """Keep the rows that this host reads.

        Args:
            recording: A whole sample, or one whose reader has kept only those rows already.

        Returns:
            A recording of the rows that `rows` lists.
        """
        if recording.total is not None:
            return recording
        total = len(recording.events)
        return replace(recording, events=recording.events[self.rows(total)], total=total)

    def divide(self, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        """Separate the common events from this host's.

        Args:
            recording: The result of `cut`.

        Returns:
            The common events and this host's events, each of shape (events, channels).
        """
        common = len(recording.events) - len(range(self.index, recording.total or 0, self.count))
        return recording.events[:common], recording.events[common:]
