"""The spillover matrix of an FCS file, and compensation by it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .names import fold

KEYWORDS = ("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER")
_MAX_CONDITION = 1e10
_CHUNK = 65_536
_REMEDY = "correct the matrix, or pass --no-compensate (compensate=False)"


@dataclass(frozen=True)
class Spillover:
    """`matrix[i, j]` is the share of the dye of `columns[i]` that `columns[j]` sees."""

    columns: list[int]
    matrix: np.ndarray

    def compensate(self, events: np.ndarray) -> None:
        """Compensate in place, a chunk at a time to keep memory flat."""
        inverse = np.linalg.inv(self.matrix)
        for start in range(0, len(events), _CHUNK):
            chunk = events[start : start + _CHUNK]
            observed = chunk[:, self.columns].astype(np.float64)
            unknown = ~np.isfinite(observed)
            compensated = np.where(unknown, 0, observed) @ inverse
            # A bad value spoils only the channels that depend on it.
            if unknown.any():
                compensated[unknown @ (inverse != 0)] = np.nan
            chunk[:, self.columns] = compensated


def read_spillover(
    keywords: Mapping[str, str], detectors: Sequence[str], origin: str
) -> tuple[Spillover | None, list[str]]:
    """The file's matrix, unless there is nothing to compensate, and notices."""
    keyword = next((keyword for keyword in KEYWORDS if keywords.get(keyword, "0") not in ("", "0")), None)
    if keyword is None:
        ignored = f"{origin}: not compensated, because $COMP does not say which channels it is for"
        return None, [ignored] if keywords.get("$COMP") else []

    count, *cells = (cell.strip() for cell in keywords[keyword].rstrip(", ").split(","))
    size = int(count) if count.isdecimal() else 0
    names, values = cells[:size], cells[size:]
    if size and len(names) == size and not values:  # As Miltenyi writes it.
        return None, [f"{origin}: not compensated, because {keyword} names channels but holds no matrix"]
    try:
        matrix = np.array(values, dtype=np.float64).reshape(size, size)
    except ValueError:
        matrix = np.empty(0)
    if not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{origin}: {keyword} is not a count, names and a square matrix of numbers; {_REMEDY}")

    unused: list[str | None] = [fold(detector) for detector in detectors]
    if all(fold(name) not in unused and fold(f"Comp-{name}") in unused for name in names):
        return None, [f"{origin}: the Comp- channels are compensated already, so {keyword} was not applied"]
    columns = []
    for name in names:
        if fold(name) in unused:
            column = unused.index(fold(name))
        elif name.isdecimal() and 1 <= int(name) <= len(unused) and unused[int(name) - 1] is not None:
            column = int(name) - 1  # Some instruments give channel numbers.
        else:
            raise InputError(f"{origin}: {keyword} names {name!r}, which is not a channel of the file; {_REMEDY}")
        unused[column] = None
        columns.append(column)

    singular_values = np.linalg.svd(matrix, compute_uv=False)
    if singular_values[-1] * _MAX_CONDITION <= singular_values[0]:
        raise InputError(f"{origin}: the {keyword} matrix is singular; {_REMEDY}")
    return (None if np.array_equal(matrix, np.eye(size)) else Spillover(columns, matrix)), []
