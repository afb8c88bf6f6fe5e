"""Spillover matrices, in the keywords of an FCS file or given by the user, and compensation by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .channel_names import ChannelName, parse_name
from .channel_types import Kind, kind_by_name
from .errors import InputError
from .names import describe_miss, find, fold, listing

KEYWORDS = ("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER")
_MAX_CONDITION = 1e10
_NEGLIGIBLE = 1e-5
_MOST_SPILL = 10  # Even a badly set detector sees no more than a few times what the dye's sees.
_CHUNK_VALUES = 2**15  # A chunk and its product stay in the processor's cache.
_REMEDY = "give a correct one with --spillover, or pass --no-compensate (compensate=False)"


@dataclass(frozen=True)
class Spillover:
    """A spillover matrix, matched to the columns of one source.

    Attributes:
        columns: The positions of the channels that it covers.
        matrix: `matrix[i, j]` is the share of the dye of `columns[i]` that the detector `columns[j]` sees.
        source: Where it came from, such as the keyword.
    """

    columns: list[int]
    matrix: np.ndarray
    source: str

    @property
    def is_negligible(self) -> bool:
        """Whether the matrix is the identity but for rounding."""
        return bool(np.abs(self.matrix - np.eye(len(self.matrix))).max() < _NEGLIGIBLE)

    def compensate(self, events: np.ndarray) -> None:
        """Compensate in place, a chunk at a time to keep memory flat.

        Args:
            events: Linear values, of shape (events, channels).
        """
        # One product over the whole span of columns is quicker than picking some out.
        first, last = min(self.columns), max(self.columns)
        covered = np.subtract(self.columns, first)
        inverse = np.eye(last + 1 - first)
        inverse[np.ix_(covered, covered)] = np.linalg.inv(self.matrix)
        step = max(_CHUNK_VALUES // len(inverse), 64)
        with np.errstate(all="ignore"):
            for start in range(0, len(events), step):
                chunk = events[start : start + step, first : last + 1]
                observed = chunk.astype(np.float64)
                if np.isfinite(observed).all():
                    chunk[:] = observed @ inverse
                    continue
                # A bad value spoils only the channels that depend on it.
                unknown = ~np.isfinite(observed)
                compensated = np.where(unknown, 0, observed) @ inverse
                compensated[unknown @ (inverse != 0)] = np.nan
                chunk[:, covered] = compensated[:, covered]


@dataclass(frozen=True)
class Matrix:
    """A user's spillover matrix: `rows[i][j]` is the share of the dye of `names[i]` that `names[j]` sees."""

    names: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]

    def locate(self, channels: Sequence[str], markers: Sequence[str], origin: str) -> Spillover:
        """Match the matrix to the columns of one source.

        Args:
            channels: The source's channel names.
            markers: Its marker names.
            origin: What to call it in an error.

        Returns:
            The matrix, with the column of each of its names.
        """
        columns = []
        for name in self.names:
            detector = name.partition("::")[0].strip()
            found = (find(spelling, channels, markers) for spelling in (detector, detector.removeprefix("Comp-")))
            column = next((at for at in found if at is not None), None)
            candidates = channels if column is None else [channels[column]]
            if _compensated_twin(detector if column is None else channels[column]) in map(parse_name, candidates):
                raise InputError(
                    f"{origin}: its channels are compensated already, as their names say; drop --spillover"
                )
            if column is None:
                miss = describe_miss(detector, [*channels, *markers])
                raise InputError(f"{origin}: the spillover matrix does not fit, as there is {miss}")
            if column in columns:
                raise InputError(f"{origin}: the spillover matrix names {channels[column]} twice; name it once")
            columns.append(column)
        return Spillover(columns, np.array(self.rows), "the given matrix")


def _compensated_twin(name: str) -> ChannelName:
    """The parts of the name that this channel has once a program has compensated it."""
    return parse_name(name)._replace(is_compensated=True)


def has_mixed_units(matrix: np.ndarray) -> bool:
    """Judge whether a matrix with a diagonal of 1 has percentages elsewhere.

    Args:
        matrix: A square matrix.

    Returns:
        Whether a share is far above 1, or two dyes are each brighter in the other's detector.
    """
    between = np.where(np.eye(len(matrix), dtype=bool), 0, matrix).clip(0)
    return bool(between.max() > _MOST_SPILL or (between * between.T).max() > 1)


def is_singular(matrix: np.ndarray) -> bool:
    """Judge whether a matrix can be inverted with any accuracy.

    Args:
        matrix: A square matrix.

    Returns:
        True if it cannot.
    """
    largest = np.abs(matrix).max()
    if not 1e-30 < largest < 1e30:
        return True
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    return bool(singular_values[-1] * _MAX_CONDITION <= singular_values[0])


def read_spillover(
    keywords: Mapping[str, str], detectors: Sequence[str], origin: str, *, as_given: bool = False
) -> tuple[Spillover | None, list[str]]:
    """Read the spillover matrix in the keywords of an FCS file.

    Args:
        keywords: The file's keywords, in upper case.
        detectors: The $PnN of each channel.
        origin: What to call the file in messages.
        as_given: Return any matrix that fits the channels, whatever their names or its units suggest.

    Returns:
        The matrix, or None if there is nothing to compensate; and notices.
    """
    keyword = next((name for name in (*KEYWORDS, "$COMP") if keywords.get(name, "0") not in ("", "0")), None)
    if keyword is None:
        return None, []
    count, *cells = (cell.strip() for cell in keywords[keyword].rstrip(", ").split(","))
    size = int(count) if count.isdecimal() and len(count) < 6 else 0
    if keyword == "$COMP" and (not size or len(cells) != size + size**2):
        return _read_unnamed(_square(cells, size), detectors, origin)

    names, values = cells[:size], cells[size:]
    if size and len(names) == size and not values:  # As Miltenyi writes it.
        return None, [f"{origin}: not compensated, because {keyword} names channels but holds no matrix"]

    unused: list[str | None] = [fold(detector) for detector in detectors]
    parsed = set(map(parse_name, detectors))
    twins = [_compensated_twin(name) in parsed for name in names]
    is_complete = all(fold(name) in unused for name in names)
    is_done = all(twins) or any(parse_name(name).is_compensated for name in names)
    matrix = _square(values, size)
    if any(twins) and (not is_complete or (is_done and not as_given)):
        if matrix is not None and Spillover([], matrix, keyword).is_negligible:
            return None, []
        return None, [
            f"{origin}: {keyword} was not applied, as the channels' names say that they are compensated already"
        ]
    if matrix is None:
        if size and len(values) > size**2 and all(cell.lstrip("-").isdecimal() for cell in values):
            raise InputError(f"{origin}: {keyword} has decimal commas, like the commas between its numbers; {_REMEDY}")
        raise InputError(f"{origin}: {keyword} is not a count, names and a square matrix of numbers; {_REMEDY}")
    if not as_given and float(values[0]) == 1 and has_mixed_units(matrix):
        raise InputError(
            f"{origin}: {keyword} has 1 on the diagonal, but what look like percentages elsewhere; {_REMEDY}"
        )
    numbers = {str(number): number - 1 for number in range(1, len(unused) + 1)}  # Some instruments give these.
    columns = []
    for name in names:
        column = unused.index(fold(name)) if fold(name) in unused else numbers.get(name.lstrip("0"))
        if column is None or unused[column] is None:
            raise InputError(f"{origin}: {keyword} names {name!r}, which is not a channel of the file; {_REMEDY}")
        unused[column] = None
        columns.append(column)
    return _checked(Spillover(columns, matrix, keyword), origin), []


def _square(cells: Sequence[str], size: int) -> np.ndarray | None:
    try:
        matrix = np.array(cells, dtype=np.float64).reshape(size, size)
    except ValueError:
        return None
    if not matrix.size or not np.isfinite(matrix).all():
        return None
    return matrix / 100 if (matrix.diagonal() == 100).all() else matrix


def _checked(spillover: Spillover, origin: str) -> Spillover | None:
    if is_singular(spillover.matrix):
        raise InputError(f"{origin}: the {spillover.source} matrix is singular; {_REMEDY}")
    return None if np.array_equal(spillover.matrix, np.eye(len(spillover.columns))) else spillover


def _read_unnamed(
    matrix: np.ndarray | None, detectors: Sequence[str], origin: str
) -> tuple[Spillover | None, list[str]]:
    """$COMP without names, which some instruments use for spillover and others for what they have subtracted."""

    def skipped(cause: str) -> tuple[None, list[str]]:
        return None, [f"{origin}: $COMP was not applied, because it {cause}; pass --spillover to compensate"]

    if matrix is None:
        return skipped("is not a square matrix")
    between = matrix[~np.eye(len(matrix), dtype=bool)]
    if not between.any():
        return None, []
    if (matrix.diagonal() != 1).any() or np.sign(between).sum() <= 0:
        return skipped("records subtractions, not spillover")
    stains = [at for at, detector in enumerate(detectors) if kind_by_name(detector) == Kind.STAIN]
    columns = list(range(len(detectors))) if len(matrix) == len(detectors) else stains
    if len(columns) != len(matrix):
        return skipped("does not say which channels it is for")
    names = listing([detectors[at] for at in columns], 6)
    notice = f"{origin}: took $COMP as the spillover of {names}; pass --no-compensate if it is applied already"
    return _checked(Spillover(columns, matrix, "$COMP"), origin), [notice]
