"""The channels that cleaning reads, found among all those of a tube."""

import re

import numpy as np

from ..channel_names import group_copies, isotope_of, parse_name, without_isotope
from ..channel_types import Kind
from ..names import fold, stain_of
from ..raw_events import Recording, preview

_FORWARD = re.compile(r"(?<![a-z])(?:fsc?|fals|forward)")
_SIDE = re.compile(r"(?<![a-z])(?:ssc?|bsc|sals|side|back)")
_VIABILITY = re.compile(r"viab|zombie|ghost|cisplatin|livedead|(?<![a-z])(?:live|dead|l[/_ .-]?d|fv[ds])(?![a-z])")
# Detectors are often named after these dyes, whatever stain they record.
_DNA_DYE = re.compile(r"hoechst|propidium|sytox|draq ?7|to-?pro|(?<![a-z\d])(?:dapi|7[ -]?aad|pi)(?![a-z\d])")
_VIABILITY_MASSES = ("Pt195", "Pt194", "Pt198", "Rh103")
_MOST_TRANSFORMED = 15


def of_kind(recording: Recording, *kinds: Kind) -> list[int]:
    """List the columns of some kinds of channel, with only the best copy of each detector.

    Args:
        recording: The tube.
        *kinds: The kinds.

    Returns:
        Positions in `recording.events`.
    """
    channels = [channel for channel in recording.channels if recording.types[channel].kind in kinds]
    copies = group_copies(channels, recording.compensated_channels())
    return [recording.channels.index(channel) for channel in channels if copies[channel][0] == channel]


def scatter(recording: Recording, *, is_forward: bool) -> int | None:
    """The column of the forward scatter of `recording`, or of its side scatter; None if it has none."""
    pattern = _FORWARD if is_forward else _SIDE
    names = {at: fold(f"{recording.channels[at]} {recording.markers[at]}") for at in of_kind(recording, Kind.SCATTER)}
    return next((at for at, name in names.items() if pattern.search(name)), None)


def pulse_length(recording: Recording, area: int) -> tuple[str, np.ndarray] | None:
    """Measure how long each event took to pass the laser.

    Args:
        recording: The tube.
        area: The column of a scatter detector.

    Returns:
        What was used, and its (n,) values: the area over the height, or else the width. None if neither is there.
    """
    main = parse_name(recording.channels[area])
    pulses = {
        name.pulse: at
        for at, name in enumerate(map(parse_name, recording.channels))
        if (name.detector, name.amplifier) == (main.detector, main.amplifier) and at != area
    }
    height, width = pulses.get("height"), pulses.get("width")
    if height is not None and width is not None:
        # Some files have the two under each other's names. A height follows the area more closely than a width does.
        ranks = preview(recording.events)[:, [area, height, width]].argsort(0).argsort(0)
        with_height, with_width = np.asarray(np.corrcoef(ranks.T))[0, 1:]
        if with_width > max(with_height, 0.9):
            height = width
    if height is not None:
        with np.errstate(all="ignore"):
            ratio = recording.events[:, area] / recording.events[:, height]
        return f"{recording.channels[area]} / {recording.channels[height]}", ratio
    return None if width is None else (recording.channels[width], recording.events[:, width])


def viability_stains(recording: Recording) -> list[int]:
    """The columns of `recording` whose marker is a stain for dead cells; or else an unnamed mass of one."""
    named, by_mass = [], {}
    for at in of_kind(recording, Kind.STAIN, Kind.UNSTAINED, Kind.MASS_CONTROL):
        channel = recording.channels[at]
        stain = stain_of(channel, recording.markers[at])
        name = fold(stain or channel)
        if _VIABILITY.search(name) or (_DNA_DYE.search(name) and (stain or not parse_name(channel).pulse)):
            named.append(at)
        elif not without_isotope(stain or channel):
            by_mass[isotope_of(channel)] = at
    masses = [by_mass[mass] for mass in _VIABILITY_MASSES if mass in by_mass]
    # Several platinum masses without names may be barcodes.
    return named or (masses if len(masses) == 1 else [])


def masses(recording: Recording) -> dict[str, int]:
    """The columns of `recording` by their isotopes, such as `Ce140`."""
    names = enumerate(zip(recording.channels, recording.markers, strict=True))
    return {isotope: at for at, (channel, marker) in names if (isotope := isotope_of(channel) or isotope_of(marker))}


def is_linear(recording: Recording, column: int) -> bool:
    """Whether a column of `recording` holds linear values, as far as one can tell."""
    if recording.is_fcs:
        return not recording.types[recording.channels[column]].transformation
    return bool(np.nan_to_num(recording.events[:, column]).max() > _MOST_TRANSFORMED)


def linear_signal(recording: Recording, column: int) -> np.ndarray:
    """A stain's (n,) linear values. Transformed ones are taken back roughly, as if from an arcsinh."""
    values = recording.events[:, column]
    if is_linear(recording, column):
        return values
    highest = np.max(values, initial=1, where=np.isfinite(values))
    # A logicle runs to 1, and some programs stretch theirs to hundreds.
    is_arcsinh = 1.5 < highest <= _MOST_TRANSFORMED
    return (5 if recording.is_mass else 150) * np.sinh(values if is_arcsinh else values * (8 / highest))


def uncompensated(recording: Recording, column: int) -> np.ndarray:
    """The (n,) values of a column of `recording` as its detector saw them."""
    spillover = recording.spillover
    if spillover is None or column not in spillover.columns:
        return recording.events[:, column]
    shares = np.zeros(len(recording.channels), recording.events.dtype)
    shares[spillover.columns] = spillover.matrix[:, spillover.columns.index(column)]
    with np.errstate(invalid="ignore"):
        return recording.events @ shares
