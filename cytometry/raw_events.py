"""What every reader gives: named columns of events that are not yet transformed.

One host's share of a study's events, for runs on several hosts.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .compensation import Spillover


@dataclass
class Recording:
    origin: str  # How messages refer to the source.
    events: np.ndarray  # Never the caller's memory, so it may be changed in place.
    channels: tuple[str, ...]
    markers: tuple[str, ...]
    notices: list[str] = field(default_factory=list)
    path: Path | None = None
    checksum: str = ""
    dataset: int = 0
    part: tuple[str, str] | None = None  # As in `Sample`, like `rows` and `total`.
    rows: np.ndarray | None = None
    total: int | None = None
    format: str = ""
    instrument: str = ""
    is_fcs: bool = False
    is_mass: bool = False
    is_raw: bool = False
    is_compensated: bool = False
    has_names: bool = True
    tops: dict[str, float] = field(default_factory=dict)  # The linear range of a channel, where it is known.
    text: dict[str, np.ndarray] = field(default_factory=dict)
    # Number columns with a stray word. They are in `text` too, and an error only for those who use them.
    faults: dict[str, str] = field(default_factory=dict)
    annotations: dict[str, Any] = field(default_factory=dict)  # The columns of an AnnData's `obs`.
    spillover: Spillover | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    detectors: list[str] = field(default_factory=list)  # As an FCS file spells them.

    def compensate(self, spillover: Spillover) -> None:
        spillover.compensate(self.events)
        self.spillover, self.is_compensated = spillover, True


_LEAST_COMMON = 500


@dataclass(frozen=True)
class Share:
    """Of each sample, every `count`th row from row `index` on. So every host has an even part of every sample.

    While a study is read, some evenly spaced rows come first, up to `common` of them. They are the same
    on every host, and so are the channels and the transforms that are chosen from them.
    """

    index: int
    count: int
    common: int = 500_000

    def among(self, sources: int) -> "Share":
        """For one of so many sources."""
        return replace(self, common=max(self.common // sources, _LEAST_COMMON))

    def rows(self, total: int) -> np.ndarray:
        """The common rows and then the own, of so many."""
        return np.concatenate([np.arange(0, total, -(-total // self.common)), np.arange(self.index, total, self.count)])

    def cut(self, recording: Recording) -> Recording:
        """The recording with only those rows, unless its reader has seen to that."""
        if recording.total is not None:
            return recording
        total = len(recording.events)
        return replace(recording, events=recording.events[self.rows(total)], total=total)

    def divide(self, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        """The common events and the own of a recording that has been cut."""
        common = len(recording.events) - len(range(self.index, recording.total or 0, self.count))
        return recording.events[:common], recording.events[common:]
