"""Events in a DataFrame, or in a dense or sparse array."""

import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..channel_types import Kind, kind_by_name
from ..errors import InputError, NoEventsError
from ..limits import require_few_columns, require_memory
from ..names import is_summary, listing, make_unique, name_channels, tidy
from ..raw_events import Recording
from .dialect import MISSING, NUMBER_LIKE

_UNNAMED = re.compile(r"|Unnamed: \d+(?:\.\d+)?|\.\.\.\d+")


def read_frame(
    frame: pd.DataFrame,
    origin: str,
    *,
    names: Sequence[object] | None,
    decimal: str = ".",
    locate: Callable[[int], str] = lambda row: f"row {row} (counting from 0)",
    text_columns: Sequence[int] = (),
) -> Recording:
    """Read the columns of a DataFrame, telling numbers from text.

    Args:
        frame: A row for each event.
        origin: What to call it in messages.
        names: The header of each column, or None if there is no header.
        decimal: The decimal mark of numbers that are held as text.
        locate: Words a row's position for an error.
        text_columns: The positions of columns that stay text.

    Returns:
        The columns of numbers as events, with those of text beside them.
    """
    require_few_columns(frame.shape[1], origin)
    require_memory(8 * frame.size, origin)
    if not len(frame):
        raise NoEventsError(f"{origin}: the table holds no events; leave it out or export it again")
    headers = [f"V{at + 1}" for at in range(frame.shape[1])] if names is None else list(map(_header, names))
    notices, columns = [], []
    for at, header in enumerate(headers):
        column = frame.iloc[:, at]
        if _UNNAMED.fullmatch(header) and column.isna().all():
            continue
        if at == len(notices) and at not in text_columns and _is_row_index(header, column):
            notices.append(f"{origin}: left out column {at + 1}, which only numbers or names the rows")
            continue
        # FlowJo writes "detector :: stain".
        detector, _, stain = (f"V{at + 1}" if _UNNAMED.fullmatch(header) else header).partition("::")
        columns.append((detector.strip(), stain, column, at in text_columns))

    numbers, detectors, stains, text, faults = [], [], [], {}, {}
    for name, (_, stain, column, is_text) in zip(make_unique(entry[0] for entry in columns), columns, strict=True):
        values, stray = (None, None) if is_text else _to_numbers(column, decimal)
        if values is not None:
            numbers.append(values)
            detectors.append(name)
            stains.append(stain)
            continue
        text[name] = column.astype(object).where(column.notna(), "").astype(str).str.strip().to_numpy(object)
        if stray is not None and kind_by_name(name) not in (Kind.LABEL, Kind.BOOKKEEPING, Kind.TIME):
            faults[name] = (
                f"{origin}: {locate(stray)}, column {name!r}: {text[name][stray][:40]!r} is not a plain "
                f"number such as 1234{decimal}5; correct it or empty the cell"
            )
    if plain_text := [name for name, *_, is_text in columns if name in text and name not in faults and not is_text]:
        notices.append(f"{origin}: left out text columns: {listing(plain_text)}")

    for name, cells in text.items():
        if name not in faults and len(cells) > 2 and is_summary(cells[-1]) and cells[-1] not in cells[:-1]:
            notices.append(f"{origin}: the last row is called {cells[-1]!r}; remove it if it is no event")

    events = np.empty((len(frame), len(numbers)), np.result_type(np.float32, *{v.dtype for v in numbers}))
    for at, values in enumerate(numbers):
        events[:, at] = values
    channels, markers = name_channels(detectors, stains)
    return Recording(origin, events, channels, markers, notices, has_names=names is not None, text=text, faults=faults)


def _header(name: object) -> str:
    return tidy(" ".join(map(str, name)) if isinstance(name, tuple) else name)


def _is_row_index(header: str, column: pd.Series) -> bool:
    if _UNNAMED.fullmatch(header):
        return column.dtype.kind != "f"
    # R calls the unnamed column X when it reads such a file and writes it again.
    return header == "X" and len(column) > 2 and column.tolist() == list(range(1, len(column) + 1))


def _to_numbers(column: pd.Series, decimal: str) -> tuple[np.ndarray | None, int | None]:
    """The column's numbers. Failing that, the row of the first stray word if most cells are numbers."""
    dtype = column.dtype
    if dtype.kind in "iuf":
        plain = isinstance(dtype, np.dtype)
        return (column.to_numpy() if plain else column.to_numpy(np.float64, na_value=np.nan)), None
    if dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype):
        return None, None

    codes, cells = pd.factorize(column.map(lambda cell: _spell(cell, decimal), na_action="ignore"))
    # The last entry serves the code -1, which pandas gives to missing cells.
    values = np.full(len(cells) + 1, np.nan)
    is_bad, is_number_like = np.zeros((2, len(cells) + 1), bool)
    for code, cell in enumerate(cells):
        if cell in MISSING:
            continue
        is_number_like[code] = bool(NUMBER_LIKE.fullmatch(cell))
        try:
            if not is_number_like[code] or (decimal == "," and "." in cell):
                raise ValueError
            values[code] = float(cell.replace(decimal, ".").replace("−", "-"))
        except ValueError:
            is_bad[code] = True
    bad_rows = is_bad[codes]
    if not bad_rows.any():
        return values[codes], None
    words = np.count_nonzero(bad_rows & ~is_number_like[codes])
    return None, int(bad_rows.argmax()) if np.count_nonzero(is_number_like[codes]) >= words else None


def _spell(cell: object, decimal: str) -> str:
    return cell.strip() if isinstance(cell, str) else str(cell).replace(".", decimal)


def read_array(source: Any, origin: str) -> Recording:
    """Copy a dense or sparse array.

    Args:
        source: Numbers, of shape (events, channels) or (events,).
        origin: What to call it in messages.

    Returns:
        The events, with columns named V1, V2 and so on.
    """
    sparse = sys.modules.get("scipy.sparse")
    if sparse and sparse.issparse(source):
        require_few_columns(source.shape[-1], origin)
        require_memory(16 * np.prod(source.shape, dtype=float), origin)
        source = source.toarray()
    try:
        values = np.asarray(source)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        shape = f" of shape {values.shape} and type {values.dtype}" if values.ndim else ""
        raise InputError(
            f"{origin}: cannot read events from {type(source).__name__}{shape}; "
            "pass a path, a DataFrame, AnnData, or an array of numbers with a row for each event"
        )
    if not len(values):
        raise NoEventsError(f"{origin}: the array holds no events; leave it out")
    dtype = np.dtype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
    require_few_columns(values[0].size, origin)
    require_memory(values.size * dtype.itemsize, origin)
    events = np.array(values, dtype, order="C")
    if isinstance(source, np.ma.MaskedArray):
        events[np.ma.getmaskarray(source)] = np.nan
    events = events[:, None] if events.ndim == 1 else events
    names = tuple(f"V{number}" for number in range(1, events.shape[1] + 1))
    return Recording(origin, events, names, names, has_names=False)
