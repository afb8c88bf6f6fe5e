"""Reading the control tubes, and finding each one's detector."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..channel_types import Kind, count_spectral_detectors
from ..cleaning.cells import off_scale
from ..cleaning.channels import is_linear, of_kind
from ..cleaning.steps import clean
from ..errors import InputError
from ..metadata.sample_sheet import Entry, read_sheet
from ..names import describe_miss, find, fold, letters, listing
from ..raw_events import Recording
from ..study.samples import StudySources
from .regression import bright_level, lower_spread

_FEWEST_EVENTS = 200
_MOST_EVENTS = 100_000
_STAINED_FOLD = 1.5
_SPECTRAL_DETECTORS = 12
_DETECTOR_HEADING = re.compile(r"(?:channel|detector|parameter)s?(?:name)?")
_NO_STAIN = ("unstained", "none", "negative", "blank")


@dataclass
class Control:
    """One control tube.

    Attributes:
        name: The sample's name.
        origin: What to call it in messages.
        events: (events, detectors), the single cells or beads, linear and not compensated.
        is_off_scale: (events, detectors).
        file_matrix: (detectors, detectors), the spillover that its file holds, if any.
        detector: The column of its dye's own detector; None if it is unstained.
    """

    name: str
    origin: str
    events: np.ndarray
    is_off_scale: np.ndarray
    file_matrix: np.ndarray | None
    detector: int | None = None

    @property
    def on_scale(self) -> np.ndarray:
        """The events that are on the scale of every detector."""
        return self.events[~self.is_off_scale.any(1)]


def read_controls(sources: Any, sheet: Any) -> tuple[list[Control], tuple[str, ...], list[str]]:
    """Read the controls, and give each its detector.

    Args:
        sources: Files, a folder or tables, as for `read_study`.
        sheet: A table of each file and its detector, or None to find the detectors from the events.

    Returns:
        The controls, the names of the detectors, and notices.
    """
    inputs = StudySources.collect(sources, None if sheet is None else read_sheet(sheet), [sheet])
    controls, detectors = [], ()
    # The file's own matrix is undone, not left unread, so that it can be compared with ours.
    for name, recording in inputs.load(None):
        if name in inputs.samples:
            raise InputError(f"{name}: a Sample is compensated or transformed already; pass the control's file")
        detectors = detectors or _detectors(recording)
        controls.append(_as_control(name, recording, detectors))
        if inputs.sheet:
            controls[-1].detector = _named_detector(inputs.sheet.origin, inputs.entries[name], recording, detectors)
    if not inputs.sheet:
        _find_detectors(controls)
    owners: dict[int, Control] = {}
    for control in controls:
        if control.detector is not None and owners.setdefault(control.detector, control) is not control:
            raise InputError(
                f"{owners[control.detector].origin} and {control.origin} are both controls for "
                f"{detectors[control.detector]}; keep one, or give each its detector in --sheet"
            )
    if not owners:
        raise InputError(f"{listing([c.origin for c in controls], 3)}: no tube is stained; add the single stains")
    return controls, detectors, inputs.notices


def _detectors(recording: Recording) -> tuple[str, ...]:
    detectors = tuple(recording.channels[at] for at in of_kind(recording, Kind.STAIN, Kind.UNSTAINED))
    if count_spectral_detectors(recording.channels) >= _SPECTRAL_DETECTORS and not recording.spillover:
        raise InputError(
            f"{recording.origin}: these are the detectors of a spectral cytometer, and spectral unmixing is not "
            "supported; unmix in the instrument's software"
        )
    if len(detectors) < 2:
        raise InputError(f"{recording.origin}: spillover needs at least two detectors of fluorescence; check the file")
    return detectors


def _as_control(name: str, recording: Recording, detectors: tuple[str, ...]) -> Control:
    if missing := [detector for detector in detectors if detector not in recording.channels]:
        raise InputError(f"{recording.origin}: lacks {listing(missing)}; give controls with the same detectors")
    columns = [recording.channels.index(detector) for detector in detectors]
    if recording.was_compensated() or not any(is_linear(recording, at) for at in columns):
        raise InputError(f"{recording.origin}: it is compensated or transformed already; give the instrument's file")
    events, file_matrix = recording.events[:, columns].astype(float), None
    if spillover := recording.spillover:
        whole = np.eye(len(recording.channels))
        whole[np.ix_(spillover.columns, spillover.columns)] = spillover.matrix
        events, file_matrix = recording.events @ whole[:, columns], whole[np.ix_(columns, columns)]
    tops = [recording.tops.get(detector, 0) for detector in detectors]
    is_off_scale = np.column_stack([off_scale(values, top) for values, top in zip(events.T, tops, strict=True)])
    rows = np.flatnonzero((clean(recording, ("debris", "doublet")).flags == 0) & np.isfinite(events).all(1))
    if len(rows) < _FEWEST_EVENTS:
        raise InputError(f"{recording.origin}: {len(rows)} single events are too few; record {_FEWEST_EVENTS} or more")
    rows = rows[:: len(rows) // _MOST_EVENTS + 1]
    return Control(name, recording.origin, events[rows], is_off_scale[rows], file_matrix)


def _named_detector(sheet: str, entry: Entry, recording: Recording, detectors: tuple[str, ...]) -> int | None:
    cells = [cell for heading, cell in entry.annotations.items() if _DETECTOR_HEADING.fullmatch(letters(heading))]
    if not cells:
        raise InputError(f"{sheet}: no column is called channel; add one, with each control's detector or Unstained")
    if fold(cells[0]) in _NO_STAIN:
        return None
    markers = [recording.markers[recording.channels.index(detector)] for detector in detectors]
    if (column := find(cells[0], detectors, markers)) is None:
        raise InputError(f"{sheet}: line {entry.line}: there is {describe_miss(cells[0], [*detectors, 'Unstained'])}")
    return column


def _find_detectors(controls: list[Control]) -> None:
    """Give each control the detector in which its brightest events most exceed those of the other tubes."""
    levels = np.array([bright_level(control.events) for control in controls])
    for at, control in enumerate(controls):
        if len(controls) > 1:
            background = np.quantile(np.delete(levels, at, 0), 0.25, axis=0, method="lower")
        else:
            background = np.quantile(control.events, 0.25, axis=0) + 3 * lower_spread(control.events).min()
        # Autofluorescence raises every detector alike.
        fold_up = np.maximum(levels[at] / np.maximum(background, 1), 1)
        if fold_up.max() > _STAINED_FOLD * fold_up.min():
            control.detector = int(np.argmax(levels[at] - background))
    if len(dark := [control.origin for control in controls if control.detector is None]) > 1:
        raise InputError(
            f"{listing(dark)}: each is unstained or too dim to use; stain brighter controls, or say in --sheet "
            "which tubes are unstained"
        )
