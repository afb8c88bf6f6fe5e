"""What the checks of a part found."""

import dataclasses
from typing import NamedTuple

import numpy as np


class Finding(NamedTuple):
    """One quantity of one test. It passes if its value is smaller in size than the limit."""

    test: str
    quantity: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(abs(self.value) < self.limit)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What the checks found. Print it.

    Attributes:
        part: The part's name.
        findings: Each `test` and `quantity`, with its `value` and `limit`.
        notes: What was not tested, and why.
        ranks: After `calibrate`, each quantity's ranks, from 0 to 19.
    """

    part: str
    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()
    ranks: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def failures(self) -> list[Finding]:
        """The findings beyond their limit."""
        return [own for own in self.findings if not own.passed]

    @property
    def passed(self) -> bool:
        """Whether something was tested, and nothing failed."""
        return bool(self.findings) and not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"{self.part}: {'passed' if self.passed else 'FAILED' if self.findings else 'nothing was tested'}"]
        for test in dict.fromkeys(own.test for own in self.findings):
            found = [own for own in self.findings if own.test == test]
            found.sort(key=lambda own: -np.nan_to_num(abs(own.value), nan=np.inf))
            failed = [own for own in found if not own.passed]
            listed = ", ".join(f"{own.quantity} ({own.value:.2g})" for own in failed[:5] or found[:1])
            verdict = (
                f"FAILED in {len(failed)} of {len(found)}:" if failed else f"passed all {len(found)}; the worst is"
            )
            lines.append(f"  {test}: {verdict} {listed}; the limit is {found[0].limit:g}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])
