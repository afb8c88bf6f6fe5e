"""Short tables that people type, read as cells of text: matrices, sample sheets, panels and codes."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..readers.dialect import Row, refuse_stray_quotes, without_markdown
from ..readers.dispatch import refuse_other_formats
from ..readers.files import read_bytes
from ..readers.text_encoding import to_utf8

_MOST_BYTES = 5_000_000
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:,\d00)+")


def as_numbers(cells: Iterable[str]) -> np.ndarray:
    """NaN for a cell that is no finite number. A comma is a decimal mark, unless every one stands as in 10,000."""
    import pandas as pd

    cells = list(cells)
    mark = "" if all(_THOUSANDS.fullmatch(cell) for cell in cells if "," in cell) else "."
    values = np.asarray(pd.to_numeric([cell.replace(",", mark) for cell in cells], errors="coerce"), float)
    return np.where(np.isfinite(values), values, np.nan)


def read_cells(source: str | os.PathLike[str]) -> tuple[Iterator[list[Row]], list[str]]:
    """Read a small table as cells of text.

    Args:
        source: The path of a CSV or TSV file.

    Returns:
        The rows that hold anything, once for each delimiter that the table might have; and notices.
    """
    origin = os.fsdecode(source)
    content, _ = read_bytes(Path(os.path.expanduser(source)), origin)
    refuse_other_formats(content, origin)
    if len(content) > _MOST_BYTES:
        raise InputError(
            f"{origin}: over {_MOST_BYTES // 10**6} MB is too much for a table of this kind; check the path"
        )
    content, notices = to_utf8(content, origin)
    content = without_markdown(content)
    refuse_stray_quotes(content, origin)
    return (_split(content.decode(), delimiter) for delimiter in "\t;,|"), notices


def read_rows(source: Any, option: str) -> tuple[str, Iterable[list[Row]], list[str]]:
    """Read a table with a header, from a file or a DataFrame, as cells of text.

    Args:
        source: The path of a CSV or TSV file, or a DataFrame. A named index counts as a column.
        option: The option that gave it, such as "sheet".

    Returns:
        What to call it in messages, and then what `read_cells` returns.
    """
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        frame = source.reset_index() if source.index.name and source.index.name not in source else source
        body = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
        rows = [(line, [str(cell).strip() for cell in cells]) for line, cells in enumerate([frame.columns, *body], 1)]
        return option, [[row for row in rows if any(row[1])]], []
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{option} is a {type(source).__name__}; give a CSV file or a DataFrame")
    return os.fsdecode(source), *read_cells(source)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    is_framed = delimiter == "|" and not any(cells[0] for _, cells in rows if len(cells) > 1)  # as in Markdown
    return [(line, cells[1:] if is_framed and not cells[0] else cells) for line, cells in rows if cells]
