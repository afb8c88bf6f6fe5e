"""Reading one source."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from .errors import InputError
from .names import describe_miss, find, sample_name
from .preprocessing import Preprocessing
from .recording import Recording
from .sample import Sample
from .scaling import apply_transforms, choose_transforms, note_if_untransformed, require_numbers
from .sources import load
from .transforms import Linear, check_options


def read(
    source: Any,
    *,
    raw: bool = False,
    dataset: int = 0,
    name: str | None = None,
    transform: str | None = None,
    cofactor: float | None = None,
    compensate: bool = True,
    offsets: str | None = None,
) -> Sample:
    """Read the events of an FCS file, a CSV or TSV file, a DataFrame or an array.

    FCS events are linearised, compensated and transformed. Other sources are taken as given unless
    `transform` is passed. A `Sample` is returned as it is.

    Args:
        source: A path, or events with a column for each channel. It is never changed.
        raw: Give the stored values.
        dataset: Which data set of an FCS file to read, from 0.
        name: The sample's name; by default the file's, less its extensions.
        transform: "logicle", "arcsinh" or "none". Scatter, time and bookkeeping channels stay linear.
        cofactor: For arcsinh; by default 150, or 5 for mass cytometry.
        compensate: Apply the spillover matrix of an FCS file.
        offsets: "header" or "text", for an FCS file whose two sets of DATA offsets disagree.

    Raises:
        InputError: If the source cannot be read with certainty.
    """
    transform = check_options(transform, cofactor)
    if raw and transform not in (None, "none"):
        raise InputError("raw=True gives the stored values, which no transform may change; drop one of the two")
    if isinstance(source, Sample):
        return source if name is None else replace(source, name=name)

    recording = load(source, name or "sample", dataset=dataset, raw=raw, compensate=compensate, offsets=offsets)
    for fault in recording.faults.values():
        raise InputError(fault)
    require_numbers(recording)
    transforms = [Linear()] * len(recording.channels)
    if not raw and (recording.is_fcs or transform):
        transforms = choose_transforms([recording], transform, cofactor)
        apply_transforms(recording, transforms)
    elif not raw:
        note_if_untransformed(recording)
    preprocessing = Preprocessing(
        recording.channels,
        recording.markers,
        tuple(transforms),
        compensated=recording.is_compensated,
        compensate=bool(compensate) and not recording.is_raw,
        raw=recording.is_raw,
        transforms_tables=transform is not None,
    )
    return to_sample(recording, name or (sample_name(recording.path) if recording.path else "sample"), preprocessing)


def to_sample(recording: Recording, name: str, preprocessing: Preprocessing) -> Sample:
    return Sample(
        name=name,
        events=recording.events,
        channels=preprocessing.channels,
        markers=preprocessing.markers,
        path=recording.path,
        checksum=recording.checksum,
        notices=tuple(dict.fromkeys(recording.notices)),
        preprocessing=preprocessing,
        dataset=recording.dataset,
    )


def read_column(path: str | os.PathLike[str], column: str, *, dataset: int = 0) -> np.ndarray:
    """One column as it is stored, with a value for each event that `read` gives.

    Numbers come as floats, with NaN for an empty cell; text comes as strings, with "" for an empty cell.
    """
    recording = load(path, "table", dataset=dataset, raw=True)
    text = tuple(recording.text)
    position = find(column, recording.channels + text, recording.markers + text)
    if position is None:
        known = recording.markers + recording.channels + text
        raise InputError(f"{recording.origin}: {describe_miss(column, known)}")
    if position < len(recording.channels):
        return recording.events[:, position].copy()
    return recording.text[text[position - len(recording.channels)]].astype(str)
