"""What every reader gives: named columns of events that are not yet transformed."""

from dataclasses import dataclass, field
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
