"""How much of one dye each detector sees, by Tukey's resistant line through a control's dark and bright events.

Autofluorescent cells, far above the line, are left out. The matrix is then corrected until no slope is left after
compensation. A control is refused if it is:

- dim: its bright events are under 30, or under 7 standard deviations above the dark ones;
- saturated: over 20% of them are off scale;
- doubly stained: another detector has a signal that its dye does not explain. Two dyes in a fixed ratio on every
  particle look like one, and pass.
"""

from typing import NamedTuple

import numpy as np

FEWEST_BRIGHT = 30
_BRIGHTEST_SHARE = 0.01
_CLIP_DEVIATIONS = 4
_ROUNDS = 8


class Groups(NamedTuple):
    """The events of a control that its line is drawn through, each of shape (events, detectors)."""

    dark: np.ndarray
    bright: np.ndarray


def bright_level(values: np.ndarray) -> np.ndarray:
    """The level that the brightest hundredth of (events, ...) `values` pass, or the `FEWEST_BRIGHT` brightest."""
    return np.quantile(values, 1 - min(max(_BRIGHTEST_SHARE, FEWEST_BRIGHT / len(values)), 0.5), axis=0)


def lower_spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation of (events, ...) `values` from their lower half, which autofluorescence does not reach."""
    low, middle = np.quantile(values, [0.16, 0.5], axis=0)
    return middle - low


def split(events: np.ndarray, detector: int, unstained: np.ndarray | None) -> Groups:
    """Part a control's events by their brightness in the dye's own detector.

    Args:
        events: (events, detectors), linear and not compensated.
        detector: The column of the dye's own.
        unstained: The events of an unstained tube, which stand in if the control has too few dark ones.

    Returns:
        The two groups. The dark one may be empty.
    """
    signal = events[:, detector]
    top = bright_level(signal)
    if np.count_nonzero(signal < top / 5) < FEWEST_BRIGHT:
        return Groups(events[:0] if unstained is None else unstained, events)
    base = max(np.quantile(signal[signal < top / 5], 0.25), 0)
    return Groups(events[signal <= base + (top - base) / 10], events[signal > base + (top - base) / 4])


def resistant_line(groups: Groups, detector: int) -> tuple[np.ndarray, Groups]:
    """Find the slopes that give the dark and the bright events the same median residual in every detector.

    Autofluorescent cells are bright in all detectors, and in a dim control they may outnumber the stained ones. So the
    line starts at the lower edge of the bright events, and those that lie far above it are dropped in each round.

    Args:
        groups: From `split`.
        detector: The column of the dye's own.

    Returns:
        The (detectors,) slopes, with 1 at `detector`; and the groups without the events that were dropped.
    """
    net = groups.bright - np.median(groups.dark, 0)
    slopes = np.quantile(net / np.maximum(net[:, [detector]], np.finfo(float).tiny), 0.25, axis=0)
    kept = groups
    for _ in range(_ROUNDS):
        kept = Groups(*(_near_line(events, held, slopes, detector) for events, held in zip(groups, kept, strict=True)))
        dark, bright = (np.median(residuals(events, slopes, detector), 0) for events in kept)
        slopes = slopes + (bright - dark) / (np.median(kept.bright[:, detector]) - np.median(kept.dark[:, detector]))
    return slopes, kept


def residuals(events: np.ndarray, slopes: np.ndarray, detector: int) -> np.ndarray:
    """What is left of (events, detectors) `events` without the dye of `detector`, whose spillover is `slopes`."""
    return events - events[:, [detector]] * slopes


def _near_line(events: np.ndarray, held: np.ndarray, slopes: np.ndarray, detector: int) -> np.ndarray:
    """The events that are in no detector far above the line, by the spread of those that were held so far."""
    before = residuals(held, slopes, detector)
    limit = np.median(before, 0) + _CLIP_DEVIATIONS * lower_spread(before)
    is_near = (residuals(events, slopes, detector) <= limit + 1e-9 * np.abs(events).max()).all(1)
    return events[is_near] if np.count_nonzero(is_near) >= FEWEST_BRIGHT else held


def residues(groups: Groups, matrix: np.ndarray, detector: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure what a matrix leaves of one dye in each detector.

    Args:
        groups: The control's events.
        matrix: (detectors, detectors), a row for each dye.
        detector: The column of the dye's own.

    Returns:
        After compensation, the (detectors,) medians of the dark events and of the bright ones; and their difference as
        a share of that at `detector`.
    """
    inverse = np.linalg.inv(matrix)
    dark, bright = (np.median(events @ inverse, 0) for events in groups)
    return dark, bright, (bright - dark) / (bright - dark)[detector]


def refine(matrix: np.ndarray, controls: dict[int, Groups]) -> np.ndarray:
    """Correct a matrix until no control keeps a slope after compensation, as AutoSpill does (Roca et al. 2021).

    Args:
        matrix: (detectors, detectors), a row for each dye.
        controls: The groups of each row that has a control.

    Returns:
        The new matrix, with 1 on its diagonal.
    """
    for _ in range(_ROUNDS):
        left = np.eye(len(matrix))
        for detector, groups in controls.items():
            left[detector] = residues(groups, matrix, detector)[2]
        matrix = left @ matrix
        matrix /= matrix.diagonal()[:, None]
    return matrix
