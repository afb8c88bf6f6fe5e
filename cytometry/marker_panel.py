"""A lab's table of channels and markers, and naming a source's channels by it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .channel_names import isotope_of, parse_name, without_isotope
from .channel_types import Kind, is_mass_control, kind_by_name
from .errors import InputError
from .names import describe_miss, fold, letters, stain_of
from .raw_events import Recording


class PanelRow(NamedTuple):
    """One row of a panel. Each cell is empty if the table lacks it.

    Attributes:
        channel: The detector.
        marker: The marker on it; empty for an unstained detector.
        marker_class: CATALYST's class: "type", "state" or "none".
    """

    channel: str
    marker: str
    marker_class: str


@dataclass(frozen=True)
class Panel:
    """The rows of a panel."""

    rows: tuple[PanelRow, ...]

    def wants(self, row: PanelRow) -> bool:
        """Whether `row`, one of `rows`, is to be clustered on."""
        if self.has_classes:
            return row.marker_class == "type"
        return bool(row.marker)

    @property
    def has_classes(self) -> bool:
        """Whether the panel says of its markers which define cell types."""
        return any(row.marker_class for row in self.rows)

    def match(self, recording: Recording) -> dict[str, PanelRow]:
        """Find the row of each channel of a source: by its detector, or by its marker where a row names none.

        Args:
            recording: The source.

        Returns:
            The rows by channel name, for the channels that have one.
        """
        matched: dict[str, PanelRow] = {}
        stains = list(map(stain_of, recording.channels, recording.markers))
        for row in self.rows:
            for channel in _channels_of(row, recording.channels, stains):
                if channel not in matched or fold(row.channel) == fold(channel):
                    matched[channel] = row
        return matched

    def apply(self, recording: Recording) -> None:
        """Give a source's channels the panel's markers, in place.

        Args:
            recording: The source. A channel for which the panel has no marker keeps the one that it has.
        """
        named = {channel: row.marker for channel, row in self.match(recording).items() if row.marker}
        taken = set(map(fold, named.values()))
        stains = []
        for channel, stain in zip(
            recording.channels, map(stain_of, recording.channels, recording.markers), strict=True
        ):
            stains.append(named.get(channel, "" if fold(stain) in taken else stain))
            known = recording.types[channel]
            if channel in named and (known.is_signal or kind_by_name(channel) == Kind.STAIN):
                kind = Kind.MASS_CONTROL if recording.is_mass and is_mass_control(named[channel]) else Kind.STAIN
                recording.types[channel] = replace(known, kind=kind, reason="by the panel")
        recording.name_markers(stains)

    def require_channels(self, recording: Recording, exclude: Sequence[str]) -> None:
        """Refuse a source that lacks a channel that the panel would cluster on.

        Args:
            recording: The source.
            exclude: Names that need not be there.
        """
        found, excluded = set(self.match(recording).values()), set(map(fold, exclude))
        for row in self.rows:
            if self.wants(row) and row not in found and not excluded & {fold(row.channel), fold(row.marker)}:
                miss = describe_miss(row.channel or row.marker, recording.markers + recording.channels)
                raise InputError(f"{recording.origin}: the panel does not fit, as there is {miss}; correct the panel")


def _channels_of(row: PanelRow, channels: Sequence[str], stains: Sequence[str]) -> list[str]:
    """The channels that a row stands for. Punctuation is ignored, since R and spreadsheets change it."""
    if row.channel:
        # A compensated copy holds the same marker.
        found = [channel for channel in channels if _detector_key(channel) == _detector_key(row.channel)]
        # A table that was exported under the markers' names has no detectors.
        return found or [channel for channel in channels if row.marker and fold(channel) == fold(row.marker)]
    names = [stain or channel for channel, stain in zip(channels, stains, strict=True)]
    for spelling in (fold, letters, lambda name: letters(without_isotope(name))):
        if found := [
            channel for channel, name in zip(channels, names, strict=True) if spelling(name) == spelling(row.marker)
        ]:
            return found
    return []


def _detector_key(name: str) -> tuple[str, str, str]:
    parts = parse_name(name)
    return isotope_of(name) or letters(parts.detector), parts.pulse, parts.amplifier
