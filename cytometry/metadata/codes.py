"""The table that says which colours mark each specificity."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..limits import MOST_COLOURS, require_few_columns
from ..names import fold, is_summary, listing, tidy
from ..readers.dialect import NUMBER_LIKE
from .cells import read_cells

_WORDS = {
    **dict.fromkeys(("true", "yes", "+", "pos", "positive"), True),
    **dict.fromkeys(("false", "no", "-", "−", "–", "neg", "negative"), False),
}
_FORM = "give a header, and then a row for each code: a name, and a 0 or 1 for each colour"


class Codes(NamedTuple):
    """The combination of multimer colours that marks each specificity.

    Attributes:
        names: The specificities.
        colours: The channels of the multimers.
        bright: Booleans of shape (names, colours).
        origin: What to call the table in an error.
        notices: What the user should be told about the reading.
    """

    names: list[str]
    colours: list[str]
    bright: np.ndarray
    origin: str
    notices: tuple[str, ...] = ()


def read_codes(source: Any) -> Codes:
    """Read a table of codes.

    Args:
        source: A CSV file or a DataFrame, with a name and then a 0 or 1 for each colour in each row; or a dict from
            each name to its colours.

    Returns:
        The codes.
    """
    if isinstance(source, str | os.PathLike):
        return _from_file(source)
    if isinstance(source, pd.DataFrame):
        is_named = source.shape[1] and not pd.api.types.is_numeric_dtype(source.iloc[:, 0])
        table = source if is_named or isinstance(source.index, pd.RangeIndex) else source.reset_index()
        body = table.astype(object).where(table.notna(), "").to_numpy()
        return _from_rows([list(map(str, row)) for row in (table.columns, *body)], "the codes")
    if isinstance(source, Mapping):
        lists = {name: [code] if isinstance(code, str) else code for name, code in source.items()}
        if all(
            pd.api.types.is_list_like(code) and all(isinstance(one, str) for one in code) for code in lists.values()
        ):
            colours = list({fold(colour): colour for code in lists.values() for colour in code}.values())
            rows = [
                [str(name), *(str(fold(one) in map(fold, code)) for one in colours)] for name, code in lists.items()
            ]
            return _from_rows([["name", *colours], *rows], "the codes")
    raise InputError("codes must be a CSV file, a DataFrame, or a dict from each name to the names of its colours")


def _from_file(path: str | os.PathLike[str]) -> Codes:
    readings, notices = read_cells(path)
    best = max(readings, key=lambda rows: sum(_count_flags(row[1:]) for _, row in rows))
    rows = [row for _, row in best]
    first = next((at for at, row in enumerate(rows) if _count_flags(row[1:])), 0)
    # A title may stand above the header, but it has fewer cells.
    header = max(range(first), key=lambda at: (min(len(rows[at]), len(rows[first])), at), default=0)
    return _from_rows(rows[header:], os.fsdecode(path), notices)


def _flag(cell: str) -> bool | None:
    """Whether the cell says bright; None if it says neither."""
    try:
        return {0.0: False, 1.0: True}.get(float(cell.replace(",", ".")))
    except ValueError:
        return _WORDS.get(fold(cell))


def _count_flags(cells: Iterable[str]) -> int:
    return sum(_flag(cell) is not None for cell in cells)


def _from_rows(rows: list[list[str]], origin: str, notices: Sequence[str] = ()) -> Codes:
    rows = [[tidy(cell) for cell in row] for row in rows if any(map(tidy, row))]
    if summaries := [row for row in rows[1:] if any(map(is_summary, row[:2]))]:
        rows = [row for row in rows if row not in summaries]
        notices = [
            *notices,
            f"{origin}: left out the row {next(filter(is_summary, summaries[0]))!r}, which sums up the others",
        ]
    if len(rows) < 2 or _count_flags(rows[0][1:]) == len(rows[0][1:]):
        raise InputError(f"{origin}: {_FORM}")
    require_few_columns(len(rows[0]), origin)
    if len(rows) > 2**MOST_COLOURS:
        raise InputError(f"{origin}: {len(rows) - 1:,} rows are more than there can be codes; check the path")
    if long := [row for row in rows if len(row) > len(rows[0])]:
        raise InputError(f"{origin}: the row of {long[0][0]!r} has more cells than the header; name every column")
    columns = list(zip_longest(*rows, fillvalue=""))
    if not columns[0][0] and all(map(str.isdecimal, columns[0][1:])) and not _count_flags(columns[1][1:]):
        del columns[0]  # the index that pandas and R write
    (_, *names), *columns = columns
    if _count_flags(names) == len(names):
        raise InputError(f"{origin}: the first column holds only 0 and 1; put the names of the codes there")
    if notes := [column[0] for column in columns if _is_note(column[1:])]:
        notices = [*notices, f"{origin}: left out text columns: {listing(notes)}"]
    columns = [column for column in columns if any(column) and not _is_note(column[1:])]
    colours = [column[0] for column in columns]
    if not colours:
        raise InputError(f"{origin}: {_FORM}")
    if len(colours) > MOST_COLOURS:
        raise InputError(
            f"{origin}: {len(colours)} colours are more than the limit of {MOST_COLOURS} (ten); "
            "keep only the columns of the multimers"
        )
    _require_distinct("colour", colours, origin)
    _require_distinct("name", names, origin)
    return Codes(names, colours, _bright(names, columns, origin), origin, tuple(notices))


def _is_note(cells: Sequence[str]) -> bool:
    """Words, such as the peptide or the allele. A column of crosses is a colour, and must not be lost."""
    return not _count_flags(cells) and any(len(cell) > 1 and not NUMBER_LIKE.fullmatch(cell) for cell in cells)


def _require_distinct(kind: str, names: Sequence[str], origin: str) -> None:
    seen = set()
    for number, name in enumerate(names, 1):
        if not name:
            raise InputError(f"{origin}: {kind} {number} is blank; fill it in")
        if fold(name) in seen:
            raise InputError(f"{origin}: the {kind} {name!r} is there twice; give each once")
        seen.add(fold(name))


def _bright(names: Sequence[str], columns: Sequence[Sequence[str]], origin: str) -> np.ndarray:
    seen: dict[tuple[bool | None, ...], str] = {}
    for at, name in enumerate(names, 1):
        code = tuple(_flag(column[at]) for column in columns)
        if None in code:
            column = columns[code.index(None)]
            cell = repr(column[at][:40]) if column[at] else "nothing"
            raise InputError(f"{origin}: {name!r} has {cell} for {column[0]}; write 1 or 0, or + or -")
        if not any(code):
            raise InputError(f"{origin}: {name!r} has no colour, as every negative cell; give it at least one 1")
        if code in seen:
            raise InputError(f"{origin}: {seen[code]!r} and {name!r} have the same code; give each its own")
        seen[code] = name
    return np.array(list(seen))
