"""The table that says which colours mark each specificity."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .errors import InputError
from .names import fold, tidy
from .small_tables import read_cells

_ON, _OFF = ("1", "1.0", "1,0", "true"), ("0", "0.0", "0,0", "false")


class Codes(NamedTuple):
    """Names, colours, and which colours each name is bright in. `origin` is what to call the table in an error."""

    names: list[str]
    colours: list[str]
    bright: np.ndarray
    origin: str


def read_codes(source: Any) -> Codes:
    """From a CSV file or DataFrame with a name and a 0 or 1 for each colour; or a dict of each name's colours."""
    if isinstance(source, str | os.PathLike):
        return _from_rows(_read_rows(source), os.fsdecode(source))
    if isinstance(source, pd.DataFrame):
        is_named = source.shape[1] and not pd.api.types.is_numeric_dtype(source.iloc[:, 0])
        table = source if is_named or isinstance(source.index, pd.RangeIndex) else source.reset_index()
        return _from_rows([list(map(str, row)) for row in (table.columns, *table.to_numpy(object))], "the codes")
    if isinstance(source, Mapping):
        lists = {name: [own] if isinstance(own, str) else own for name, own in source.items()}
        if all(pd.api.types.is_list_like(own) and all(isinstance(one, str) for one in own) for own in lists.values()):
            colours = list({fold(colour): colour for own in lists.values() for colour in own}.values())
            rows = [[str(name), *(str(fold(one) in map(fold, own)) for one in colours)] for name, own in lists.items()]
            return _from_rows([["name", *colours], *rows], "the codes")
    raise InputError("codes must be a CSV file, a DataFrame, or a dict from each name to the names of its colours")


def _read_rows(path: str | os.PathLike[str]) -> list[list[str]]:
    readings, _ = read_cells(path)
    best = max(readings, key=lambda rows: sum(fold(cell) in _ON + _OFF for _, row in rows for cell in row[1:]))
    rows = [row for _, row in best]
    # Titles stand above the header, which is the last row before the codes.
    first = next((at for at, row in enumerate(rows) if any(fold(cell) in _ON + _OFF for cell in row[1:])), 0)
    header = max(range(first), key=lambda at: (len(rows[at]) == len(rows[first]), _is_header(rows[at])), default=0)
    return rows[header:]


def _is_header(row: list[str]) -> bool:
    return any(cell.strip() and fold(cell) not in _ON + _OFF for cell in row[1:])


def _from_rows(rows: list[list[str]], origin: str) -> Codes:
    rows = [[tidy(cell) for cell in row] for row in rows]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    if len(rows) < 2 or not _is_header(rows[0]):
        raise InputError(f"{origin}: give a header, and then a row for each code: a name, and a 0 or 1 for each colour")
    if not rows[0][0] and all(row[0].isdecimal() and _is_header(["", *row[1:2]]) for row in rows[1:]):
        rows = [row[1:] for row in rows]  # the index that pandas and R write
    (_, *colours), names = rows[0], [row[0] for row in rows[1:]]
    for kind, own in (("colour", colours), ("name", names)):
        folded = list(map(fold, own))
        if "" in folded:
            raise InputError(f"{origin}: {kind} {folded.index('') + 1} is blank; fill it in")
        if repeated := [name for at, name in enumerate(own) if folded[at] in folded[:at]]:
            raise InputError(f"{origin}: the {kind} {repeated[0]!r} is there twice; give each once")
    seen: dict[tuple[bool, ...], str] = {}
    for name, *cells in rows[1:]:
        if len(cells) != len(colours):
            raise InputError(
                f"{origin}: {name!r} has {len(cells)} values for {len(colours)} colours; give 0 or 1 for each"
            )
        for colour, cell in zip(colours, cells, strict=True):
            if fold(cell) not in _ON + _OFF:
                raise InputError(f"{origin}: {name!r} has {cell!r} for {colour}; write 0 or 1")
        code = tuple(fold(cell) in _ON for cell in cells)
        if not any(code):
            raise InputError(f"{origin}: {name!r} has no colour, as every negative cell; give it at least one 1")
        if code in seen:
            raise InputError(f"{origin}: {seen[code]!r} and {name!r} have the same code; give each its own")
        seen[code] = name
    return Codes(names, colours, np.array(list(seen)), origin)
