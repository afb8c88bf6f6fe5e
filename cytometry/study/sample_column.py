"""The samples of a source that holds several, told apart by one of its columns."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..limits import MOST_SAMPLES
from ..names import describe_miss, find, fold, is_summary, listing, tidy
from ..raw_events import Recording

_FEW_SAMPLES = 20
_SMALLEST_BAND = 5  # events


def column_values(recording: Recording, name: str) -> tuple[str, np.ndarray]:
    """Look up any column: of numbers, of text, or of an AnnData's `obs`.

    Args:
        recording: The source.
        name: The column's name, in any letter case.

    Returns:
        The name as the source spells it, and the values: floats with NaN, or strings with "", for an empty cell.
    """
    others = (*recording.text, *recording.annotations)
    position = find(name, recording.channels + others, recording.markers + others)
    if position is None:
        raise InputError(f"{recording.origin}: {describe_miss(name, recording.markers + recording.channels + others)}")
    if position < len(recording.channels):
        return recording.channels[position], recording.events[:, position]
    heading = others[position - len(recording.channels)]
    if heading in recording.text:
        return heading, recording.text[heading]
    column = recording.annotations[heading]
    if column.dtype.kind in "iuf":
        return heading, column.to_numpy(np.float64, na_value=np.nan)
    return heading, column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)


def group_rows(recording: Recording, name: str, *, as_spelled: bool = False) -> tuple[str, dict[str, np.ndarray]]:
    """Group the rows of a table that holds several samples.

    Args:
        recording: The table, to which notices are added.
        name: The column that tells the samples apart.
        as_spelled: Make a sample of every distinct value, without mending spaces or noise.

    Returns:
        The column's name as the table spells it, and the rows of each sample, all in the order of the table.
    """
    import pandas as pd

    column, values = column_values(recording, name)
    origin = f"{recording.origin}: the column {column!r}"
    if not as_spelled and values.dtype != object and (numbers := _without_noise(values)) is not None:
        values = numbers
        recording.notices.append(
            f"{origin} has noise added, as concatenation writes it; took its {numbers[-1]:g} bands as samples"
        )
    codes, levels = pd.factorize(values)
    spelled = [level if isinstance(level, str) else np.format_float_positional(level, trim="-") for level in levels]
    if not as_spelled:
        merged, tidied = pd.factorize(np.array(list(map(tidy, spelled)), object))
        codes, spelled = np.append(merged, [-1])[codes], list(tidied)
    blank = (codes < 0) | (codes == (spelled.index("") if "" in spelled else -1))
    if blank.any():
        raise InputError(
            f"{origin} is empty for {np.count_nonzero(blank):,} events, first for "
            f"event {blank.argmax() + 1:,}; give every event a sample"
        )
    if len(spelled) > MOST_SAMPLES:
        raise InputError(
            f"{origin} has {len(spelled):,} values, more than the limit of "
            f"{MOST_SAMPLES:,} samples; choose the column that names the samples"
        )
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    groups = dict(zip(spelled, rows, strict=True))
    return column, groups if as_spelled else _checked(groups, origin, recording.notices)


def _without_noise(values: np.ndarray) -> np.ndarray | None:
    """The samples, numbered from 1, if the values jitter from row to row within bands that follow one another."""
    levels = np.unique(values)
    if (
        len(levels) <= _FEW_SAMPLES
        or not np.isfinite(levels).all()
        or np.count_nonzero(np.diff(values)) < len(values) / 2
    ):
        return None
    gaps = np.diff(levels)
    # The widest gaps are between bands. Try ever more of them, for as long as each band is one run of rows.
    best, order = None, np.argsort(gaps)[::-1]
    for count in range(1, min(len(gaps) // 5, MOST_SAMPLES)):
        if gaps[order[count - 1]] < 2 * gaps[order[count]]:
            continue
        changes = np.diff(np.searchsorted(np.sort(levels[order[:count]]), values)) != 0
        if np.count_nonzero(changes) > count:
            break
        numbers = np.append([1], 1 + np.cumsum(changes))
        if np.bincount(numbers)[1:].min() >= _SMALLEST_BAND:
            best = numbers.astype(np.float64)
    return best


def _checked(groups: dict[str, np.ndarray], origin: str, notices: list[str]) -> dict[str, np.ndarray]:
    """The groups that are samples. Doubts are added to the notices."""
    single = [name for name, rows in groups.items() if len(rows) == 1]
    if len(groups) > _FEW_SAMPLES and len(single) > max(len(groups) / 20, 5):
        raise InputError(
            f"{origin} has {len(groups):,} values, {len(single):,} of them for a single event, as an id with "
            "noise added has; choose the column that names the samples"
        )
    if len(groups) > 1 and (summaries := list(filter(is_summary, single))):
        notices.append(f"{origin} calls a row {listing(summaries)}, which sums up the others and was left out")
        groups = {name: rows for name, rows in groups.items() if name not in summaries}
    spellings: dict[str, list[str]] = {}
    for name in groups:
        spellings.setdefault(fold(name), []).append(name)
    for names in spellings.values():
        if len(names) > 1:
            notices.append(
                f"{origin} has {' and '.join(map(repr, names))}, which differ only in letter case and are taken as "
                "different samples; spell them alike if they are one"
            )
    return groups


def take_rows(recording: Recording, column: str, value: str, rows: np.ndarray) -> Recording:
    """Cut one sample from the table.

    Args:
        recording: The table.
        column: The sample column, as the table spells it.
        value: The sample's value in it.
        rows: The sample's rows.

    Returns:
        A copy of those rows, without that column.
    """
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
        types=dict(recording.types),
        part=(column, value),
        rows=rows,
    )
