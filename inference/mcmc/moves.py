"""When a chain makes its split-merge moves."""

import dataclasses

_SWEEPS_PER_MOVE, _SWEEPS_PER_LARGE_MOVE, _LARGE = 25, 100, 50_000


def sweeps_per_move(event_count: int) -> int:
    """Return the sweeps between moves. On many events a move costs some 25 sweeps, and the start left it little."""
    return _SWEEPS_PER_MOVE if event_count <= _LARGE else _SWEEPS_PER_LARGE_MOVE


@dataclasses.dataclass
class MoveSchedule:
    """The moves that a chain has tried and accepted, and its sweeps since the last one was due."""

    tried: int = 0
    accepted: int = 0
    sweeps_since: int = 0

    def restart(self, event_count: int) -> None:
        """Count anew, with the next move as near as it is on few events, so that a short run has one too."""
        self.tried = self.accepted = 0
        self.sweeps_since = max(self.sweeps_since, sweeps_per_move(event_count) - _SWEEPS_PER_MOVE)

    def due_after(self, sweeps: int, event_count: int) -> int:
        """Count further sweeps over so many events, and return how many moves are due now."""
        due, self.sweeps_since = divmod(self.sweeps_since + sweeps, sweeps_per_move(event_count))
        return due
