"""The samples of a table that holds several, told apart by one of its columns."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..limits import MOST_SAMPLES
from ..names import describe_miss, find
from ..raw_events import Recording


def column_values(recording: Recording, name: str) -> tuple[str, np.ndarray]:
    """A column's own name and its values: floats with NaN, or strings with "", for an empty cell."""
    others = (*recording.text, *recording.annotations)
    position = find(name, recording.channels + others, recording.markers + others)
    if position is None:
        raise InputError(f"{recording.origin}: {describe_miss(name, recording.markers + recording.channels + others)}")
    if position < len(recording.channels):
        return recording.channels[position], recording.events[:, position]
    own = others[position - len(recording.channels)]
    if own in recording.text:
        return own, recording.text[own]
    column = recording.annotations[own]
    if column.dtype.kind in "iuf":
        return own, column.to_numpy(np.float64, na_value=np.nan)
    return own, column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)


def group_rows(recording: Recording, name: str) -> tuple[str, dict[str, np.ndarray]]:
    """The column's own name, and the rows of each of its values, all in the order of the table."""
    import pandas as pd

    column, values = column_values(recording, name)
    codes, levels = pd.factorize(values)
    spelled = [own if isinstance(own, str) else np.format_float_positional(own, trim="-") for own in levels]
    blank = (codes < 0) | (codes == (spelled.index("") if "" in spelled else -1))
    if blank.any():
        raise InputError(
            f"{recording.origin}: the column {column!r} is empty for {np.count_nonzero(blank):,} events, first for "
            f"event {blank.argmax() + 1:,}; give every event a sample"
        )
    if len(levels) > MOST_SAMPLES:
        raise InputError(
            f"{recording.origin}: the column {column!r} has {len(levels):,} values, more than the limit of "
            f"{MOST_SAMPLES:,} samples; choose the column that names the samples"
        )
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return column, dict(zip(spelled, groups, strict=True))


def cut(recording: Recording, column: str, value: str, rows: np.ndarray) -> Recording:
    """These rows, without the column that names their sample."""
    kept = [at for at, channel in enumerate(recording.channels) if channel != column]
    return replace(
        recording,
        events=recording.events[np.ix_(rows, np.array(kept, int))],
        channels=tuple(recording.channels[at] for at in kept),
        markers=tuple(recording.markers[at] for at in kept),
        notices=list(recording.notices),
        faults={name: fault for name, fault in recording.faults.items() if name != column},
        text={name: cells[:0] for name, cells in recording.text.items()},  # Only their names are asked for.
        annotations={},
        part=(column, value),
        rows=rows,
    )
