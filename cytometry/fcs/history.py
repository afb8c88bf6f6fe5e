"""What other programs did to an FCS file before it came here: transforms, compensation, a range that no longer fits."""

import math
from dataclasses import replace

import numpy as np

from ..channel_types import FEWEST_EVENTS, MANY_DETECTORS, Kind, count_spectral_detectors
from ..compensation import Spillover, read_spillover
from ..errors import InputError
from ..names import listing, stain_of
from ..raw_events import Recording
from ..transforms import TRANSFORMED_LIMIT
from .text import DataSet

_WIDE_RANGE = 4096  # Linear values can all be tiny under a narrower $PnR, as Miltenyi's are.
_SHRUNK_RANGE = 16  # FlowJo's biexponential takes 262,144 to 4,096.
_RANGE_EXCESS = 4  # An area may be a few times the range of its detector.
_LEAST_SPILL = 0.03
_MARKS_OF_R = ("TRANSFORMATION", "ORIGINALGUID", "FCSVERSION", "FLOWCORE_$P1RMAX")  # flowCore writes some of these.


def mark_transformed(recording: Recording, data_set: DataSet, stored: np.ndarray, by_values: bool) -> None:
    """Record in the channels' types which of them were transformed before the file was written, with a notice.

    Args:
        recording: The file's events, not yet linearised.
        data_set: Its data set.
        stored: Evenly spaced events as they are stored, of shape (events, channels).
        by_values: Judge by the values too, where the keywords do not say.
    """
    # flowCore writes `custom` once it has transformed any channel; `applied` only means that it linearised them.
    is_custom = data_set.keywords.get("TRANSFORMATION", "").casefold() == "custom"
    declared, small = [], []
    for at, channel in enumerate(recording.channels):
        values = stored[np.isfinite(stored[:, at]), at]
        if not recording.types[channel].is_signal or np.array_equal(values, np.rint(values)):
            continue
        largest, top = float(np.abs(values).max()), data_set.optional_number(f"$P{at + 1}R")
        new_top = data_set.optional_number(f"FLOWCORE_$P{at + 1}RMAX")
        has_shrunk = 0 < new_top < max(TRANSFORMED_LIMIT, top / _SHRUNK_RANGE)
        if is_custom and has_shrunk and largest < max(TRANSFORMED_LIMIT, 2 * new_top):
            declared.append(channel)
        elif largest < TRANSFORMED_LIMIT and (recording.is_mass or not TRANSFORMED_LIMIT < top < _WIDE_RANGE):
            small.append(channel)

    # One dim channel proves nothing, and many masses are dim.
    stains = [channel for channel, known in recording.types.items() if known.kind == Kind.STAIN]
    share = np.mean([channel in small or channel in declared for channel in stains] or [0])
    is_convincing = share == 1 if recording.is_mass else is_custom or share > 0.5
    if not (by_values and is_convincing and (is_custom or len(stored) >= FEWEST_EVENTS)):
        small = []
    for channels, evidence, option in (
        (declared, "flowCore's keywords say", "--channel-transform"),
        (small, f"all values are below {TRANSFORMED_LIMIT}", "--transform"),
    ):
        for channel in channels:
            recording.types[channel] = replace(
                recording.types[channel], transformation=f"transformed already, as {evidence}"
            )
        if channels:
            recording.notices.append(
                f"{recording.origin}: taken as transformed already, as {evidence}, and left as stored: "
                f"{listing(channels, 6)}; pass {option} if they are linear"
            )


@np.errstate(invalid="ignore")  # Damaged files hold signalling NaNs.
def widen_ranges(recording: Recording, linear: np.ndarray) -> None:
    """Take the top of a stain's range from its values where they lie far above $PnR, with a notice.

    Args:
        recording: The file's events, whose `tops` are changed.
        linear: Evenly spaced events after linearising, of shape (events, channels).
    """
    widened = []
    for channel, values in zip(recording.channels, linear.T, strict=True):
        top, known = recording.tops.get(channel), recording.types[channel]
        if top and known.is_signal and not known.transformation:
            beyond = values[np.isfinite(values) & (values > np.float64(_RANGE_EXCESS * top))]
            if len(beyond) > max(len(values) / 100, 5):
                recording.tops[channel] = 2.0 ** math.ceil(math.log2(beyond.max()))
                widened.append(channel)
    if widened:
        recording.notices.append(
            f"{recording.origin}: the values of {listing(widened, 6)} lie far above the range that $PnR states, "
            "so the top of the scale is taken from the data"
        )


def compensate_once(recording: Recording, linear: np.ndarray) -> None:
    """Apply the file's spillover matrix, unless the values have been through it already.

    Args:
        recording: The file's linearised events, which are changed in place.
        linear: A view of evenly spaced events among them, of shape (events, channels).
    """
    origin, types = recording.origin, recording.types
    transformed = {at for at, channel in enumerate(recording.channels) if types[channel].transformation}
    try:
        spillover, notices = read_spillover(recording.keywords, recording.detectors, origin)
    except InputError:
        if transformed:  # R leaves the matrix in when it drops or renames channels.
            return
        raise
    recording.notices += notices
    if spillover is None or spillover.is_negligible:
        _note_if_not_unmixed(recording, has_token_matrix=spillover is not None)
        return

    is_from_r = any(mark in recording.keywords for mark in _MARKS_OF_R)
    lacks_spill = _lacks_spill(spillover, linear)
    if transformed & set(spillover.columns):
        cause = "its channels are transformed already, and compensation comes first"
    elif is_from_r and lacks_spill:
        cause = "R saved the file, and its values show no such spill"
    else:
        recording.compensate(spillover)  # `linear` is a view, so it follows.
        if lacks_spill:
            doubt = "the values show no such spill"
        elif recording.keywords.get("TRANSFORMATION", "").casefold() == "custom":
            doubt = "R has changed the file"
        elif is_from_r and not _lacks_spill(spillover, linear):
            # The values would have passed for raw even if they had been compensated.
            doubt = "R saved the file, and its values cannot show whether R compensated them"
        else:
            return
        recording.notices.append(
            f"{origin}: {spillover.source} was applied, but {doubt}; pass --no-compensate if it is compensated already"
        )
        return
    for channel in (recording.channels[at] for at in spillover.columns):
        types[channel] = replace(types[channel], compensation="taken as compensated already")
    recording.notices.append(f"{origin}: taken as compensated already, so {spillover.source} was not applied: {cause}")


def _lacks_spill(spillover: Spillover, linear: np.ndarray) -> bool:
    """Whether the brightest events of the dyes often lack the signal that the matrix says they cast elsewhere."""
    values = linear[:, spillover.columns]
    values = values[np.isfinite(values).all(axis=1)].astype(np.float64)
    if len(values) < 4 * FEWEST_EVENTS:
        return False
    noise = np.abs(np.quantile(values, 0.05, axis=0))
    is_missing = []
    for dye, shares in enumerate(spillover.matrix):
        bright = values[values[:, dye] >= np.quantile(values[:, dye], 0.95)]
        # A low quantile, since many of these cells may truly carry the other dye.
        seen = np.quantile(bright, 0.1, axis=0)
        expected = shares * np.quantile(bright[:, dye], 0.25)
        is_telling = (shares >= _LEAST_SPILL) & (expected > noise) & (np.arange(len(shares)) != dye)
        is_missing += (seen < expected / 4)[is_telling].tolist()
    # Raw data lack hardly any, even under another day's matrix.
    return 3 * sum(is_missing) > len(is_missing)


def _note_if_not_unmixed(recording: Recording, has_token_matrix: bool) -> None:
    """Warn of a spectral cytometer's raw detectors. Cytek writes the identity to 1e-6, unmixed or not."""
    stains = [channel for channel, known in recording.types.items() if known.kind == Kind.STAIN]
    if any(known.compensation or known.kind == Kind.RAW_DETECTOR for known in recording.types.values()):
        return
    detectors = count_spectral_detectors(stains)
    has_markers = any(
        stain_of(*names) for names in zip(recording.channels, recording.markers, strict=True) if names[0] in stains
    )
    if (detectors >= MANY_DETECTORS and not has_markers) or (
        has_token_matrix and (2 * detectors > len(stains) or not has_markers)
    ):
        recording.notices.append(
            f"{recording.origin}: these look like the raw detectors of a spectral cytometer, with no spillover to "
            "apply: the file is not unmixed, so each channel mixes the dyes; export the unmixed file"
        )
