"""Short tables that people type, read as cells of text: spillover matrices, sample sheets and codes."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..readers.dialect import Row
from ..readers.dispatch import refuse_other_formats
from ..readers.files import read_bytes
from ..readers.text_encoding import to_utf8

_MOST_BYTES = 5_000_000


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
            f"{origin}: over {_MOST_BYTES // 10**6} MB is too much for a matrix, a sheet or codes; check the path"
        )
    content, notices = to_utf8(content, origin)
    return (_split(content.decode(), delimiter) for delimiter in "\t;,|"), notices


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return [(line, cells) for line, cells in rows if cells]
