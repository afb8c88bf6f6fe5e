"""From the bytes of an FCS file to linear, compensated events.

What is done about faults:

- DATA ends one byte late or is padded; one set of offsets is missing: Read.
- 24-bit integers; 10 bits stored in 16; mixed widths or types; a `$PnR` of `NA`: Read.
- HEADER and TEXT offsets disagree: The ones that give sound events are used, with a notice. If both do, choose with
  `--offsets`.
- A marker name is missing or repeated: The detector's name, or `CD4 (FL2-A)`. A repeated detector becomes `FL1_2`.
- `$TOT` does not match DATA; the file is cut off; offsets that agree but give unsound events: Error.
- ASCII data, histograms, integers packed across bytes: Error.
"""

import re

import numpy as np

from ..channel_names import is_mass_panel
from ..channel_types import identify, is_time
from ..compensation import read_spillover
from ..errors import InputError
from ..names import name_channels
from ..raw_events import Recording, Share, preview
from .data import Layout, decode, has_range, locate_events, read_layout
from .history import compensate_once, mark_transformed, widen_ranges
from .text import DataSet, find_data_sets

_MASS_CYTOMETER = re.compile(r"cytof(?![a-z])|helios|dvs ?sciences|fluidigm", re.IGNORECASE)
_MAX_DECADES = 20


def read_fcs(
    content: bytes,
    origin: str,
    *,
    dataset: int,
    raw: bool,
    compensate: bool,
    offsets: str | None,
    share: Share | None = None,
    assumes_linear: bool = False,
    trusts_keywords: bool = False,
) -> Recording:
    """Read one data set of an FCS file.

    Args:
        content: The whole file.
        origin: What to call it in messages.
        dataset: Which data set, from 0.
        raw: Give the stored values, neither linearised nor compensated.
        compensate: Apply the file's spillover matrix.
        offsets: "header" or "text", if the two sets of DATA offsets disagree.
        share: Decode only one host's rows.
        assumes_linear: Take small values as linear, unless the keywords say that they are transformed.
        trusts_keywords: Linearise and compensate as the keywords say, whatever the file has been through.

    Returns:
        The events, not yet transformed.
    """
    data_set, notices = choose_data_set(content, origin, dataset)
    layout = read_layout(data_set)
    (start, total), offset_notices = locate_events(data_set, layout, offsets)
    events = decode(data_set, layout, start, total, share.rows(total) if share else None)

    keywords, numbers = data_set.keywords, range(1, len(layout.fields) + 1)
    detectors = detector_names(data_set, layout)
    channels, markers = name_channels(detectors, [keywords.get(f"$P{number}S", "") for number in numbers])
    recording = Recording(origin, events, channels, markers, notices + offset_notices, dataset=dataset)
    recording.is_fcs, recording.is_raw, recording.total = True, raw, total if share else None
    recording.format = f"FCS {bytes(data_set.content[3:6]).decode()}"
    recording.instrument, recording.keywords, recording.detectors = keywords.get("$CYT", ""), keywords, detectors
    recording.is_mass = bool(_MASS_CYTOMETER.search(recording.instrument)) or is_mass_panel(channels + markers)
    # A view, which follows the events as they are changed. Every host has the same.
    judged = preview(share.divide(recording)[0] if share else events)
    recording.types = identify(channels, markers, judged, keywords)
    if raw:
        return recording

    if not trusts_keywords:
        mark_transformed(recording, data_set, judged, by_values=not assumes_linear)
    for number, channel, field in zip(numbers, channels, layout.fields, strict=True):
        # BD repeats $TIMESTEP as the gain of time, which has no amplifier.
        if not is_time(channel) and not recording.types[channel].transformation:
            recording.tops[channel] = linearise(events[:, number - 1], data_set, number, field.is_integer)
    if not trusts_keywords:
        widen_ranges(recording, judged)
    if compensate and trusts_keywords:
        spillover, spillover_notices = read_spillover(keywords, detectors, origin, as_given=True)
        recording.notices += spillover_notices
        if spillover:
            recording.compensate(spillover)
    elif compensate:
        compensate_once(recording, judged)
    return recording


def choose_data_set(content: bytes, origin: str, dataset: int) -> tuple[DataSet, list[str]]:
    """Pick one data set of an FCS file.

    Args:
        content: The whole file.
        origin: What to call it in messages.
        dataset: Which data set, from 0.

    Returns:
        The data set, and notices.
    """
    data_sets, notices = find_data_sets(content, origin)
    last = len(data_sets) - 1
    if dataset > last:
        choice = f"0 to {last}" if last else "0"
        raise InputError(f"{origin}: there is no data set {dataset}; pass --dataset {choice}")
    if last and dataset == 0:
        notices.append(f"{origin}: read the first of {last + 1} data sets; --dataset (0 to {last}) picks another")
    return data_sets[dataset], notices


def detector_names(data_set: DataSet, layout: Layout) -> list[str]:
    """List the channels' names.

    Args:
        data_set: The data set.
        layout: Its layout.

    Returns:
        The $PnN of each channel, or "" where it is missing.
    """
    return [data_set.keywords.get(f"$P{number}N", "") for number in range(1, len(layout.fields) + 1)]


@np.errstate(all="ignore")
def linearise(values: np.ndarray, data_set: DataSet, number: int, is_integer: bool) -> float:
    """Undo a channel's log amplifier or gain, in place.

    Args:
        values: Its stored values, of shape (events,).
        data_set: The data set.
        number: The channel's number, from 1.
        is_integer: Whether it is stored as integers.

    Returns:
        The top of its linear range, or 0 if the file does not say.
    """
    # Floats are linear whatever $PnE says: programs that convert to floats often leave it behind.
    decades, bottom = _amplification(data_set, number) if is_integer else (0, 0)
    if decades:
        if not has_range(data_set, number):
            raise InputError(f"{data_set.origin}: $P{number}R gives a log channel no range; export the file again")
        steps = data_set.number(f"$P{number}R")
        values[:] = bottom * 10 ** (decades * values.astype(np.float64) / steps)
        return bottom * 10**decades
    gain = data_set.number(f"$P{number}G", 1) or 1
    if gain != 1:
        values /= gain
    return data_set.optional_number(f"$P{number}R") / gain


def _amplification(data_set: DataSet, number: int) -> tuple[float, float]:
    text = data_set.keywords.get(f"$P{number}E") or "0,0"
    try:
        decades, bottom = map(float, (text if "," in text else f"{text},0").split(","))
    except ValueError:
        decades = bottom = -1
    if not (0 <= decades <= _MAX_DECADES and 0 <= bottom < np.inf):
        raise InputError(
            f"{data_set.origin}: $P{number}E is {text!r}, not decades and an offset; export the file again"
        )
    return decades, bottom or 1  # The standard reads an offset of 0 as 1.
