"""Events in a CSV or TSV file, whatever its encoding and line ends."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import InputError, NoEventsError
from ..limits import require_memory
from ..names import fold
from ..raw_events import Recording
from .dialect import MISSING, TableLayout, find_layout, refuse_stray_quotes, refuse_thousands, without_markdown
from .in_memory import read_frame
from .text_encoding import to_utf8

_HEAD_LINES = 3000  # FlowJo's keyword block for a large panel runs to over a thousand.
_HEAD_BYTES = 400_000
_BYTES_PER_CELL = 24  # A double in the parser, in the frame and in the events.
_EMPTY_ROW = re.compile(rb'\n[ \t,;|"]+(?=\n|\Z)')
# Older parsers are off in the last digit unless told otherwise; pandas 3.1 deprecates the option.
_PANDAS_VERSION = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def read_table(content: bytes, origin: str, text_column: str | None = None) -> Recording:
    """Read a text table.

    Args:
        content: The file's bytes.
        origin: What to call it in messages.
        text_column: A column that keeps its spelling, so that a sample called 007 does not become 7.

    Returns:
        Its columns.
    """
    content, notices = to_utf8(content, origin)
    content = without_markdown(content)
    refuse_stray_quotes(content, origin)
    head = io.BytesIO(content).readlines(_HEAD_BYTES)[:_HEAD_LINES]
    layout = find_layout([line.decode() for line in head], origin)
    require_memory(2 * len(content) + _BYTES_PER_CELL * layout.width * content.count(b"\n"), origin)
    text_columns = [at for at, name in enumerate(layout.names or []) if text_column and fold(name) == fold(text_column)]
    if layout.names is None:
        notices.append(f"{origin}: the table has no header, so its columns are named V1, V2 and so on")
    if layout.has_preamble:
        notices.append(f"{origin}: took line {layout.skipped_lines} as the header and skipped the lines above")

    # The body keeps the line end before it, so that its first row can be found empty like any other.
    start = sum(map(len, head[: layout.skipped_lines]))
    body = content[start - 1 :] if start else b"\n" + content
    del content
    emptied = sum(not row.isspace() for row in _EMPTY_ROW.findall(body))
    body = _EMPTY_ROW.sub(b"\n", body)
    if emptied:
        notices.append(f"{origin}: skipped {emptied} rows in which every cell is empty")
    frame = _parse(body, layout, origin, text_columns)
    # The first value of a thousand or more may come after the lines that gave the layout.
    if b"." not in body[: sum(map(len, head)) - start] and b"." in body:
        telling = (row for at, row in enumerate(_rows(body, layout)) if at < _HEAD_LINES or "." in "".join(row[1]))
        refuse_thousands(list(islice(telling, 2 * _HEAD_LINES)), range(layout.width), ".", origin)

    def locate(row: int) -> str:
        return f"line {next(islice(_rows(body, layout), row, None))[0]}"

    recording = read_frame(
        frame, origin, names=layout.names, decimal=layout.decimal, locate=locate, text_columns=text_columns
    )
    recording.format = "text table"
    recording.notices[:0] = notices
    return recording


def _parse(body: bytes, layout: TableLayout, origin: str, text_columns: list[int]) -> pd.DataFrame:
    if not body or body.isspace():
        raise NoEventsError(f"{origin}: the table has a header but no events; leave it out or export it again")
    try:
        with warnings.catch_warnings():
            # Columns of mixed types are examined cell by cell afterwards.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=layout.delimiter,
                decimal=layout.decimal,
                header=None,
                names=list(range(layout.width)),
                index_col=False,
                dtype=dict.fromkeys(text_columns, str),
                usecols=range(layout.width),
                skipinitialspace=True,
                keep_default_na=False,
                na_values={column: list(MISSING) for column in range(layout.width) if column not in text_columns},
                **EXACT_FLOATS,
            )
    except ValueError as error:
        _check_widths(body, layout, origin)
        raise InputError(f"{origin}: the table cannot be read ({error}); check its quotation marks") from None
    # pandas pads short rows and trims long ones without a word. Counting delimiters is the quick check.
    delimiters = body.count(layout.delimiter.encode())
    if delimiters != len(frame) * (layout.width - 1) or frame.iloc[:, -1].isna().any():
        _check_widths(body, layout, origin)
    return frame


def _rows(body: bytes, layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
    """Each event's line in the file, and its cells."""
    lines = (line.decode() for line in io.BytesIO(body))
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
    for cells in reader:
        if cells:
            yield layout.skipped_lines + reader.line_num - 1, cells


def _check_widths(body: bytes, layout: TableLayout, origin: str) -> None:
    try:
        for line, cells in _rows(body, layout):
            if len(cells) < layout.width or any(cell.strip() for cell in cells[layout.width :]):
                raise InputError(
                    f"{origin}: line {line} has {len(cells)} cells, not {layout.width}; correct or remove it"
                )
    except csv.Error as error:
        raise InputError(f"{origin}: the table cannot be read ({error}); check its quotation marks") from None
