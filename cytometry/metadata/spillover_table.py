"""A spillover matrix from a CSV file or a DataFrame."""

import os
import sys
from typing import Any

import numpy as np

from ..compensation import Matrix, has_mixed_units, is_singular
from ..errors import InputError
from ..names import fold, tidy
from ..readers.dialect import Row
from .cells import read_cells

_FORM = "give a header of channel names, then one row of numbers for each, in the same order or named in a first column"


def as_matrix(source: Any, compensate: bool = True) -> Matrix | None:
    """Read the `spillover` option.

    Args:
        source: A CSV file, a DataFrame, a `Matrix` or None.
        compensate: The `compensate` option, which must not be False beside a matrix.

    Returns:
        The matrix, or None if none was given.
    """
    if source is None:
        return None
    if not compensate:
        raise InputError("--spillover and --no-compensate cannot be combined; give one of them")
    if isinstance(source, Matrix):
        return source
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        has_names = all(isinstance(name, str) for name in source.index)
        body = source.astype(str).to_records(index=has_names).tolist()
        return _from_rows(list(enumerate([list(map(str, source.columns)), *map(list, body)], 1)), "spillover")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"spillover is a {type(source).__name__}; give a CSV file, or a DataFrame with channel names")
    readings, _ = read_cells(source)
    rows = max(readings, key=lambda rows: sum(np.isfinite(_number(cell)) for _, cells in rows for cell in cells))
    return _from_rows(rows, os.fsdecode(source))


def _number(cell: str) -> float:
    # No share of a signal has thousands to separate, so a comma marks decimals.
    try:
        value = float(cell.removesuffix("%").replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan
    return value / 100 if cell.endswith("%") else value


def _detector(name: str) -> str:
    return fold(name.partition("::")[0]).removeprefix("comp-")


def _from_rows(rows: list[Row], origin: str) -> Matrix:
    first = next((at for at, (_, cells) in enumerate(rows) if sum(np.isfinite(list(map(_number, cells)))) > 1), 0)
    if not first:
        raise InputError(f"{origin}: this is not a spillover matrix with names; {_FORM}")
    header, body = rows[first - 1][1], rows[first:]
    size = len(body)
    if len(header) not in (size, size + 1) or not all(header[-size:]):
        raise InputError(f"{origin}: the matrix has {size} rows but {sum(map(bool, header))} names; {_FORM}")
    names = [tidy(name.removeprefix("#").removeprefix("'")) for name in header[-size:]]
    width = max(len(header), min(len(body[0][1]), size + 1))
    for line, cells in body:
        if len(cells) != width:
            raise InputError(f"{origin}: line {line} has {len(cells)} cells, not {width}; {_FORM}")
        for name, cell in zip(names, cells[-size:], strict=True):
            if not np.isfinite(_number(cell)):
                raise InputError(f"{origin}: line {line}, column {name!r}: {cell[:40]!r} is not a number; correct it")
    matrix = np.array([[_number(cell) for cell in cells[-size:]] for _, cells in body])

    wanted = [_detector(name) for name in names]
    if len(set(wanted)) < size:
        raise InputError(
            f"{origin}: line {rows[first - 1][0]}, above the numbers, names a channel twice; "
            "put the header there, with each channel once"
        )
    labels = [_detector(cells[0]) for _, cells in body]
    # Rows may also be numbered, or named after their dyes; the diagonal then has to vouch for their order.
    if width > size and sorted(labels) == sorted(wanted):
        matrix = matrix[[labels.index(name) for name in wanted]]
    if np.allclose(matrix.diagonal(), 100, rtol=1e-3):
        matrix = matrix / 100
    elif (
        np.allclose(matrix.diagonal(), 1, rtol=1e-3) and has_mixed_units(matrix) and not body[0][1][-size].endswith("%")
    ):
        raise InputError(
            f"{origin}: the diagonal is 1, but the other shares look like percentages; "
            "write them all as fractions, or all in percent with 100 on the diagonal"
        )
    if not np.allclose(matrix.diagonal(), 1, rtol=1e-3):
        raise InputError(
            f"{origin}: the diagonal is not all 1 or all 100; give the spillover, not its inverse, "
            "with the rows in the order of the columns"
        )
    if is_singular(matrix):
        raise InputError(f"{origin}: the spillover matrix is singular; check it for two rows that are alike")
    return Matrix(tuple(names), tuple(map(tuple, matrix.tolist())))
