"""Reading one source."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..metadata.panel_table import as_panel
from ..metadata.spillover_table import as_matrix
from ..names import sample_name
from ..preprocessing import Preprocessing
from ..raw_events import Recording
from ..readers.dispatch import load
from ..sample import Sample
from ..transforms import Linear, check_options
from .sample_column import column_values
from .transform_choice import (
    apply_transforms,
    by_column,
    choose_transforms,
    history_of,
    note_if_untransformed,
    parse_overrides,
    require_numbers,
)
from .value_checks import note_small_cofactors


def read(
    source: Any,
    *,
    raw: bool = False,
    dataset: int = 0,
    name: str | None = None,
    transform: str | None = None,
    cofactor: float | None = None,
    transforms: Mapping[str, str | float] | Sequence[str] | None = None,
    compensate: bool = True,
    spillover: Any = None,
    offsets: str | None = None,
    panel: Any = None,
) -> Sample:
    """Read the events of an FCS, CSV, TSV, Parquet or h5ad file, a DataFrame, an AnnData or an array.

    FCS events are linearised, compensated and transformed, unless they have been already. Other sources are taken
    as given unless `transform` is passed. A `Sample` is returned as it is.

    Args:
        source: A path, or events with a column for each channel. It is never changed.
        raw: Give the stored values.
        dataset: Which data set of an FCS file to read, from 0.
        name: The sample's name; by default the file's, less its extensions.
        transform: "logicle", "arcsinh" or "none". Scatter, time and bookkeeping channels stay linear.
        cofactor: For arcsinh; by default 150, or 5 for mass cytometry.
        transforms: Those of single channels, such as `{"CD4": "arcsinh:500", "SSC-A": "logicle", "CD8": "none"}`.
            The number after a colon is the cofactor, or the logicle's width.
        compensate: Apply the spillover matrix of an FCS file.
        spillover: A matrix to apply instead, to any source: a CSV file or a DataFrame with channel names.
        offsets: "header" or "text", for an FCS file whose two sets of DATA offsets disagree.
        panel: A CSV file or a DataFrame of channels and their markers, which name the columns.

    Returns:
        The sample, with every column of numbers.

    Raises:
        InputError: If the source cannot be read with certainty.
    """
    transform = check_options(transform, cofactor)
    overrides, matrix = parse_overrides(transforms), as_matrix(spillover, compensate)
    if raw and (transform not in (None, "none") or overrides or matrix):
        raise InputError("raw=True gives the stored values, which no transform or matrix may change; drop one of them")
    if isinstance(source, Sample):
        return source if name is None else replace(source, name=name)

    assumes_linear = transform in ("logicle", "arcsinh")
    lab_panel, panel_notices = as_panel(panel)
    recording = load(
        source,
        name or "sample",
        dataset=dataset,
        raw=raw,
        compensate=compensate,
        offsets=offsets,
        spillover=matrix,
        assumes_linear=assumes_linear,
    )
    if lab_panel:
        lab_panel.apply(recording)
        recording.notices += panel_notices
    for fault in recording.faults.values():
        raise InputError(fault)
    require_numbers(recording)
    scales = [Linear()] * len(recording.channels)
    if not raw and (recording.is_fcs or transform or overrides):
        usual = transform or (None if recording.is_fcs else "none")
        scales = choose_transforms([recording], usual, cofactor, by_column(overrides, recording))
        apply_transforms(recording, scales)
        recording.notices += note_small_cofactors([recording], scales)
    elif not raw:
        note_if_untransformed(recording)
    preprocessing = Preprocessing(
        recording.channels,
        recording.markers,
        tuple(scales),
        compensated=recording.is_compensated,
        compensate=bool(compensate) and not recording.is_raw,
        raw=recording.is_raw,
        transforms_tables=transform is not None or (bool(overrides) and not recording.is_fcs),
        spillover=matrix,
        compensates_tables=matrix is not None and not recording.is_fcs,
        assumes_linear=assumes_linear,
        panel=lab_panel,
        array_width=None if recording.has_names else len(recording.channels),
        **history_of([recording]),
    )
    return to_sample(recording, name or (sample_name(recording.path) if recording.path else "sample"), preprocessing)


def to_sample(recording: Recording, name: str, preprocessing: Preprocessing) -> Sample:
    """Wrap a finished recording as a `Sample`.

    Args:
        recording: Its events, on the scales of `preprocessing`.
        name: The sample's name.
        preprocessing: What was done to the events.

    Returns:
        The sample, which shares the recording's events.
    """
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
        part=recording.part,
        rows=recording.rows,
        total=recording.total,
        channel_types=tuple(recording.types[channel] for channel in recording.channels),
    )


def read_column(path: str | os.PathLike[str], column: str, *, dataset: int = 0) -> np.ndarray:
    """Read one column as it is stored.

    Args:
        path: An FCS file or a table.
        column: Its name, in any letter case.
        dataset: Which data set of an FCS file, from 0.

    Returns:
        A value for each event that `read` gives: floats with NaN, or strings with "", for an empty cell.
    """
    _, values = column_values(load(path, "table", dataset=dataset, raw=True), column)
    return values.astype(str) if values.dtype == object else values.copy()
