"""Why events are left out of a fit: the flags of cleaning, and the user's own gate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

# In the order in which they run. An event keeps the flag of the first that takes it.
STEPS = ("time", "margin", "bead", "debris", "doublet", "dead")


class View(NamedTuple):
    """A few thousand points that show what one step did in one tube.

    Attributes:
        axes: What the two coordinates are.
        points: (points, 2).
        is_flagged: (points,).
    """

    axes: tuple[str, str]
    points: np.ndarray
    is_flagged: np.ndarray


@dataclass(frozen=True, eq=False)
class Cleaning:
    """What cleaning found in one tube. A saved run keeps only the flags.

    Attributes:
        flags: (events,), 0 for an event that is kept, or else 1 plus the position of its step in `STEPS`.
        views: The evidence of each step that ran.
        skipped: Why each of the other steps that were asked for did not.
        notices: What else the user should be told, without the tube's name.
    """

    flags: np.ndarray
    views: dict[str, View] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def counts(self) -> dict[str, int]:
        """How many events each step that ran took."""
        taken = np.bincount(self.flags, minlength=len(STEPS) + 1)[1:]
        return {step: int(count) for step, count in zip(STEPS, taken, strict=True) if step in self.views}


@dataclass(frozen=True, eq=False)
class Selection:
    """The events of a whole tube that are to be fitted.

    Attributes:
        cleaning: Its flags, if it was cleaned.
        within: (events,), those in the user's gate, if one was named.
    """

    cleaning: Cleaning | None = None
    within: np.ndarray | None = None

    def keeps(self, events: int) -> np.ndarray:
        """The (events,) mask of those that have no flag and are in the gate."""
        is_kept = np.ones(events, bool) if self.within is None else self.within.copy()
        if self.cleaning:
            is_kept &= self.cleaning.flags == 0
        return is_kept
