"""From single-stain controls to a spillover matrix, refusing the controls that would spoil it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compensation import is_singular
from ..errors import InputError
from ..names import listing
from .regression import FEWEST_BRIGHT, Groups, bright_level, lower_spread, refine, residuals, resistant_line, split
from .tubes import Control, read_controls

_MOST_SATURATED = 0.2  # of the bright events
_LEAST_SEPARATION = 7  # in standard deviations of the dark events
_LEAST_OVER_UNSTAINED = 2
_SECOND_STAIN = 0.1  # of the first one's brightness
_SECOND_SPREAD = 0.07
_OVER_BACKGROUND = 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A spillover matrix, and what it was computed from.

    Attributes:
        detectors: The names of its rows and columns.
        matrix: `matrix[i, j]` is the share of the dye of detector i that detector j sees. A detector without a control
            is taken to hold no dye that spills.
        controls: The tubes.
        groups: The events behind each row that has a control.
        notices: What the user should be told.
    """

    detectors: tuple[str, ...]
    matrix: np.ndarray
    controls: list[Control]
    groups: dict[int, Groups]
    notices: list[str]


def estimate_spillover(sources: Any, sheet: Any = None) -> Estimate:
    """Compute the spillover matrix of some controls.

    Args:
        sources: The controls: files, a folder or tables, as for `read_study`.
        sheet: A table of each file and its detector, or None to find the detectors from the events.

    Returns:
        The matrix and its evidence.

    Raises:
        InputError: If a control is dim, saturated or doubly stained.
    """
    controls, detectors, notices = read_controls(sources, sheet)
    stained = {control.detector: control for control in controls if control.detector is not None}
    unstained = [control.on_scale for control in controls if control.detector is None]
    matrix, groups = np.eye(len(detectors)), {}
    for detector, control in stained.items():
        _refuse_saturated(control, detector, detectors)
        parted = split(control.on_scale, detector, unstained[0] if unstained else None)
        others = [other.events for other in controls if other is not control] if unstained else []
        _refuse_dim(control, detectors[detector], parted, others)
        matrix[detector], groups[detector] = resistant_line(parted, detector)
    _refuse_second_stains(stained, groups, matrix, unstained, detectors)
    if is_singular(matrix):
        raise InputError("two of the controls hold dyes that the detectors cannot tell apart; leave one out")
    matrix = refine(matrix, groups)

    for detector, control in stained.items():
        if (brightest := matrix[detector].argmax()) != detector:
            notices.append(
                f"{control.origin}: it is brighter in {detectors[brightest]} than in its own {detectors[detector]}; "
                "check the sheet, the voltages, and that the tube holds one dye"
            )
    if lacking := [name for at, name in enumerate(detectors) if at not in stained]:
        notices.append(f"No control for {listing(lacking)}: spillover into them is corrected, but none out of them")
    return Estimate(detectors, matrix, controls, groups, notices)


def _refuse_saturated(control: Control, detector: int, detectors: Sequence[str]) -> None:
    signal = control.events[:, detector]
    is_off_scale = control.is_off_scale[signal > bright_level(signal) / 4]
    if len(is_off_scale) and (share := is_off_scale.any(1).mean()) > _MOST_SATURATED:
        raise InputError(
            f"{control.origin}: the control is saturated, with {share:.0%} of its bright events off the scale of "
            f"{detectors[is_off_scale.sum(0).argmax()]}; record it again with less stain or a lower voltage"
        )


def _refuse_dim(control: Control, name: str, groups: Groups, others: Sequence[np.ndarray]) -> None:
    """`others` are the events of the other tubes, if an unstained one is among them to show the autofluorescence."""
    if len(groups.dark) < FEWEST_BRIGHT // 3:
        raise InputError(
            f"{control.origin}: the control is too dim in {name}, or has no negative events to compare with; "
            "stain a brighter one, or add an unstained tube"
        )
    dark, bright = (events[:, control.detector] for events in groups)
    background = min((bright_level(events[:, control.detector]) for events in others), default=0)
    if (
        len(bright) < FEWEST_BRIGHT
        or np.median(bright) - np.median(dark) < _LEAST_SEPARATION * lower_spread(dark)
        or bright_level(control.events[:, control.detector]) < _LEAST_OVER_UNSTAINED * background
    ):
        raise InputError(
            f"{control.origin}: the control is too dim in {name}, where too few events stand clear of the negative "
            "ones; stain a brighter one, on beads if need be, and check that this is its detector"
        )


def _refuse_second_stains(
    stained: dict[int, Control],
    groups: dict[int, Groups],
    matrix: np.ndarray,
    unstained: Sequence[np.ndarray],
    detectors: Sequence[str],
) -> None:
    """One dye puts every event near one line. A second lifts some events off it, or spreads the bright ones widely."""
    left = {at: residuals(control.on_scale, matrix[at], at) for at, control in stained.items()}
    tails = {at: bright_level(events) - np.median(events, 0) for at, events in left.items()}
    for at, control in stained.items():
        dark, bright = (residuals(events, matrix[at], at) for events in groups[at])
        brightness = np.median(groups[at].bright[:, at]) - np.median(groups[at].dark[:, at])
        # Autofluorescent cells give every tube a tail, and the counting of photons spreads both ways.
        backgrounds = [bright_level(events) - np.median(events, 0) for events in unstained]
        backgrounds.append(np.median(left[at], 0) + bright_level(-left[at]))
        if others := [tail for other, tail in tails.items() if other != at]:
            backgrounds.append(np.median(others, 0))
        is_lifted = tails[at] > np.maximum(_SECOND_STAIN * brightness, _OVER_BACKGROUND * np.max(backgrounds, 0))
        spread = lower_spread(bright)
        is_spread = spread > np.maximum(_SECOND_SPREAD * brightness, _OVER_BACKGROUND * lower_spread(dark))
        if (is_second := is_lifted | is_spread).any():
            second = int(np.where(is_second, np.maximum(tails[at], spread), -np.inf).argmax())
            raise InputError(
                f"{control.origin}: the control is doubly stained, with a signal in {detectors[second]} that its dye "
                f"in {detectors[at]} does not explain; stain it again with one dye"
            )
