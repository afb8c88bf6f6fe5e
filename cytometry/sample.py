"""The events of one tube."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .channel_types import ChannelType
from .errors import InputError
from .flags import Selection
from .names import describe_miss, find, listing
from .preprocessing import Preprocessing

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """The events of one tube, as `read` gives them: a row for each event and a column for each channel."""

    name: str
    events: np.ndarray
    channels: tuple[str, ...]
    """Detector or column names."""
    markers: tuple[str, ...]
    """Readable names; the channel's name where there is none."""
    path: Path | None
    checksum: str
    """SHA-256 of the file, or of the values if there is no file."""
    notices: tuple[str, ...]
    """What the user should be told about the reading."""
    preprocessing: Preprocessing
    dataset: int = 0
    """Which data set of the file this is."""
    part: tuple[str, str] | None = None
    """For a sample cut from a table of several: the sample column, and this sample's value in it."""
    rows: np.ndarray | None = None
    """For such a sample, its rows in the table, from 0 and rising."""
    total: int | None = None
    """If `events` is one host's share: how many events the whole sample has."""
    channel_types: tuple[ChannelType, ...] = ()
    """What each channel was taken to be, and why."""
    selection: Selection = field(default_factory=Selection)
    """In a study, the flags of the whole sample's events, and those in the user's gate."""

    def index(self, name: str) -> int:
        """Find the column of a channel.

        Args:
            name: Its detector or marker name, in any letter case.

        Returns:
            The column's position in `events`.

        Raises:
            InputError: If there is no such channel.
        """
        position = find(name, self.channels, self.markers)
        if position is None:
            raise InputError(f"{self.path or self.name}: {describe_miss(name, self.markers + self.channels)}")
        return position

    def to_frame(self) -> "pd.DataFrame":
        """Copy the events into a DataFrame.

        Returns:
            A row for each event, with the markers as column names.
        """
        import pandas as pd

        return pd.DataFrame(self.events, columns=pd.Index(self.markers), copy=True)

    def __repr__(self) -> str:
        events, channels = self.events.shape
        return f"Sample({self.name!r}: {events:,} events, {channels} channels: {listing(self.markers, 6)})"
