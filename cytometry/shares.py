"""One host's share of a study's events, for runs on several hosts."""

from dataclasses import dataclass, replace

import numpy as np

from .raw_events import Recording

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
