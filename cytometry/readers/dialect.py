"""Working out a text table's delimiter, decimal mark and header from its first lines."""

import csv
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError, NoEventsError
from ..limits import require_few_columns

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "-nan", "null", "NULL", "<NA>")
# Wider than what is read, so that "1,234.5" is reported as a bad number and not dropped as text.
NUMBER_LIKE = re.compile(
    r"[-+−]?(?:(?:\d{1,3}(?:[.,'’\s]\d{3})+|\d+)(?:[.,]\d*)?|[.,]\d+|inf|infinity)(?:e[-+]?\d+)?",
    re.IGNORECASE,
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMA_NUMBER = re.compile(r"[-+−]?\d*,\d+(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_UNPAIRED_QUOTE = re.compile(rb'^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"', re.MULTILINE)
_QUOTED_CELL = re.compile(rb'(?<![^,;\t|\n ])"((?:[^"]|"")*+)("?)')
_MARKDOWN = re.compile(rb"^ *+(?:```++[\w-]*+|\|?(?: *+:?-{3,}+:? *+\|)++(?: *+:?-{3,}+:?)?) *+$", re.MULTILINE)
_BODY_ROWS = 200
_LONGEST_LINE = 1_000_000

Row = tuple[int, list[str]]  # The line on which a row ends, from 1, and its cells.


@dataclass(frozen=True)
class TableLayout:
    """How a text table is written.

    Attributes:
        delimiter: What separates cells.
        decimal: The decimal mark.
        width: The number of cells in a row.
        names: The header, or None if there is none.
        skipped_lines: The number of lines up to and including the header.
        has_preamble: Whether a title or keywords stand above the header.
    """

    delimiter: str
    decimal: str
    width: int
    names: list[str] | None
    skipped_lines: int
    has_preamble: bool


def find_layout(lines: list[str], origin: str) -> TableLayout:
    """Work out how a text table is written.

    Args:
        lines: Its first lines.
        origin: What to call it in an error.

    Returns:
        The layout.
    """
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"{origin}: a line is longer than {_LONGEST_LINE:,} characters; give each event its own row")
    splits = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(_DELIMITERS, key=lambda candidate: _plausibility(splits[candidate]))
    if not _plausibility(splits[delimiter])[0]:
        delimiter = ";"  # One column, whose commas can only be decimal marks.
    rows = splits[delimiter]
    if not rows:
        raise InputError(f"{origin}: the file is empty; export it again")
    width, body = _body(rows)
    require_few_columns(width, origin)
    numeric = [column for column in range(width) if _is_numeric([cells[column] for _, cells in body])]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_event(cells, numeric)), None)
    if first is None and len(body) == 1:
        raise NoEventsError(f"{origin}: the table has a header but no events; leave it out or export it again")

    # A table of text alone, such as labels, starts with its header.
    header = 0 if first is None else _find_header(rows, first, width, numeric, origin)
    decimal = _find_decimal(rows[first or 0 :], delimiter, origin)
    refuse_thousands(rows[first or 0 :], numeric, decimal, origin)
    if header is None:
        return TableLayout(delimiter, decimal, width, None, 0, False)
    line, names = rows[header]
    if header + 1 < len(rows):
        names = _align(names, rows[header + 1 :], width, origin)
    names[0] = names[0].removeprefix("# ")  # As NumPy writes a header.
    return TableLayout(delimiter, decimal, len(names), names, line, header > 0)


def without_markdown(content: bytes) -> bytes:
    """Empty the lines that only Markdown needs: code fences, and the rule under the header of a table.

    Args:
        content: A table as UTF-8 with Unix line ends.

    Returns:
        The table, in which every other line keeps its number.
    """
    return _MARKDOWN.sub(b"", content) if b"```" in content or b"---" in content else content


def refuse_stray_quotes(content: bytes, origin: str) -> None:
    """Refuse a quotation mark, such as a ditto, that would join rows into one cell. A cell may still span lines.

    Args:
        content: A table as UTF-8 with Unix line ends.
        origin: What to call it in the error.
    """
    if b'"' not in content or not _UNPAIRED_QUOTE.search(content):
        return
    lines = [line for line in content[-_LONGEST_LINE:].split(b"\n") if line.strip()][-_BODY_ROWS:]
    usual = {mark: statistics.median_high(line.count(mark) for line in lines) for mark in (b"\t", b";", b",", b"|")}
    delimiter = max(usual, key=lambda mark: usual[mark])
    for match in _QUOTED_CELL.finditer(content):
        # A cell that has swallowed a row holds as many delimiters as a row does.
        has_row = match[1].count(delimiter) >= usual[delimiter] if match[2] else bool(match[1].strip())
        if b"\n" in match[1] and has_row:
            line = content.count(b"\n", 0, match.start()) + 1
            raise InputError(
                f"{origin}: the quotation mark on line {line} is not closed there, and would join the next rows "
                "into one cell; remove it, or write the value out if it is a ditto"
            )


def refuse_thousands(rows: list[Row], numeric: Sequence[int], mark: str, origin: str) -> None:
    """Refuse `1.054` beside `811`, if the decimal mark never has anything but three digits after it.

    Args:
        rows: Some rows of events.
        numeric: The columns to look at.
        mark: The decimal mark.
        origin: What to call the table in the error.
    """
    columns = [[(line, cells[at]) for line, cells in rows if at < len(cells)] for at in numeric]
    for column in columns:
        grouped = [(line, cell) for line, cell in column if mark in cell]
        if grouped and all(_GROUPED[mark].fullmatch(cell) for _, cell in grouped):
            # Whole numbers among true decimals would be as small as they are.
            wholes = [int(cell) for _, cell in column if cell.isascii() and cell.isdecimal() and len(cell) < 9]
            smallest = min(float(cell.replace("−", "-").partition(mark)[0]) for _, cell in grouped)
            if wholes and max(wholes) < 1000 and (max(wholes) > 10 * abs(smallest) or len(grouped) > 50):
                raise InputError(
                    f"{origin}: {grouped[0][1]!r} on line {grouped[0][0]} stands among whole numbers, so its {mark!r} "
                    "seems to separate thousands; save the table with no thousands separators"
                )


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [(line, cells) for line, cells in rows if any(cells)]


def _body(rows: list[Row]) -> tuple[int, list[Row]]:
    """The usual number of cells, and rows that have it, from the end, where no title can be."""
    last = rows[-min(_BODY_ROWS, len(rows) // 2 + 1) :]
    width = Counter(len(cells) for _, cells in reversed(last)).most_common(1)[0][0]
    return width, [row for row in last if len(row[1]) == width]


def _plausibility(rows: list[Row]) -> tuple[bool, bool, float]:
    """Whether a delimiter gives several columns, whether it splits a header too, and the share of numbers."""
    if not rows:
        return False, False, 0
    width, body = _body(rows)
    filled = [cell for _, cells in body for cell in cells if cell]
    has_header = any(len(cells) >= max(width - 1, 2) and not _count_numbers(cells) for _, cells in rows)
    numbers = _count_numbers(filled)
    is_table = width > 1 and (numbers > 0 or all(len(cells) == width for _, cells in rows))
    return is_table, has_header and numbers > 0, numbers / len(filled)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER_LIKE.fullmatch(cell)) for cell in cells)


def _is_numeric(cells: list[str]) -> bool:
    numbers = _count_numbers(cells)
    return numbers > 0 and 2 * numbers >= sum(cell not in MISSING for cell in cells)


def _is_event(cells: list[str], numeric: list[int]) -> bool:
    values = [cells[column] for column in numeric if column < len(cells) and cells[column] not in MISSING]
    return 2 * len(values) >= len(numeric) > 0 and _count_numbers(values) == len(values)


def _find_header(rows: list[Row], first: int, width: int, numeric: list[int], origin: str) -> int | None:
    """The row that names the columns, among those before the first clean event."""
    candidates = {}
    for at, (_, cells) in enumerate(rows[:first]):
        filled = [cell for cell in cells if cell not in MISSING]
        if len(cells) >= width - 1 and filled and len(filled) >= len(numeric) - 1:
            # An event with a stray word has numbers, a title has another width, and units repeat.
            words = len(set(filled)) - _count_numbers(filled)
            candidates[at] = (not any(cells[width:]), words, at)
    if candidates:
        return max(candidates, key=lambda at: candidates[at])
    line, cells = rows[first]
    counted = [cell for cell in cells if cell]
    if len(counted) > 1 and counted == [str(number) for number in range(len(counted))]:
        return first  # As pandas names the columns of an array.
    if first:
        raise InputError(f"{origin}: no line above line {line} names its {width} columns; add a header row")
    return None


def _align(names: list[str], rows: list[Row], width: int, origin: str) -> list[str]:
    """One name for each cell of a row."""
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) != width - 1:
        return names
    if not any(cells[-1] for _, cells in rows if len(cells) == width):
        return [*names, ""]
    # R gives row names no header cell. Anything else that is one name short must not be shifted.
    labels = [cells[0] for _, cells in rows]
    is_counter = all(label.isdecimal() for label in labels) and labels == sorted(labels, key=int)
    if len(set(labels)) == len(labels) and len(names) > 1 and (is_counter or not _count_numbers(labels)):
        return ["", *names]
    raise InputError(
        f"{origin}: line {rows[0][0]} has {width} cells but the header has {len(names)}; name every column, "
        "and separate cells with semicolons if the numbers have decimal commas"
    )


def _find_decimal(rows: list[Row], delimiter: str, origin: str) -> str:
    numbers = [(line, cell) for line, cells in rows for cell in cells if NUMBER_LIKE.fullmatch(cell)]
    with_comma = [(line, cell) for line, cell in numbers if _COMMA_NUMBER.fullmatch(cell)]
    if len(with_comma) <= sum("." in cell and "," not in cell for _, cell in numbers):
        return "."
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        line, cell = with_comma[0]
        raise InputError(
            f"{origin}: the comma of {cell!r} on line {line} may mark decimals or thousands; "
            "save the table with decimal points and no thousands separators"
        )
    return ","
