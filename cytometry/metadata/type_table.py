"""A table of cell types: for each, a name, perhaps a parent, and the signs of its markers."""

import contextlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple, Self

import numpy as np

from ..channel_names import without_isotope
from ..errors import InputError
from ..names import describe_miss, find, fold, letters, listing, tidy
from ..readers.dialect import Row
from .cells import read_rows

STARTERS = ("pbmc", "t-cells")
MOST_TYPES = 100
_WORDS = {
    **dict.fromkeys(("+", "++", "pos", "positive", "hi", "high", "bright"), 1.0),
    **dict.fromkeys(("-", "--", "neg", "negative", "lo", "low"), -1.0),
    **dict.fromkeys(("mid", "dim", "int", "intermediate"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "none", "null", "any", "*", "+/-", "-/+", "±"), math.nan),
}
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
_PARENT = re.compile(r"parent(?:type|population|name)?|level\d*")
_REMARK = re.compile(r"(?:note|remark|comment|source|reference|description|colou?r)s?")
# Other names of the starter tables' markers.
_SYNONYMS = {"CD3": ("CD3e",), "CD8": ("CD8a",), "CCR7": ("CD197",), "CD127": ("IL7Ra",), "CD56": ("NCAM",)}


class TypeTable(NamedTuple):
    """T cell types, defined on m markers.

    Attributes:
        origin: What to call the table in a message.
        names: The name of each type.
        parents: By the name of a type or of a parent, the name of its parent, if it has one.
        markers: The name of each marker.
        signs: (T, m): 1 for positive, -1 for negative, a number in between for mid, and NaN for any.
        is_starter: Whether it comes with the package, and so is to be cut down to what a panel can tell.
    """

    origin: str
    names: tuple[str, ...]
    parents: Mapping[str, str]
    markers: tuple[str, ...]
    signs: np.ndarray
    is_starter: bool = False

    def ancestors(self, name: str) -> list[str]:
        """Return the parent of a type, that one's parent, and so on."""
        return [self.parents[name], *self.ancestors(self.parents[name])] if name in self.parents else []

    def families(self) -> dict[str, np.ndarray]:
        """Return for each parent, the broadest first, whether each of the T types is it or descends from it."""
        lines = [[name, *self.ancestors(name)] for name in self.names]
        parents = sorted(dict.fromkeys(p for line in lines for p in line[1:]), key=lambda p: len(self.ancestors(p)))
        return {parent: np.array([parent in line for line in lines]) for parent in parents}

    @property
    def family_matrix(self) -> np.ndarray:
        """(parents, T), the rows of `families`."""
        return np.array(list(self.families().values()), bool).reshape(-1, len(self.names))

    def to_dict(self) -> dict[str, Any]:
        """Return it as JSON."""
        signs = [
            {marker: sign for marker, sign in zip(self.markers, row, strict=True) if not math.isnan(sign)}
            for row in self.signs.tolist()
        ]
        named = dict(zip(self.names, signs, strict=True))
        return {"table": self.origin, "markers": list(self.markers), "signs": named, "parents": dict(self.parents)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        markers = saved["markers"]
        signs = np.array([[row.get(marker, math.nan) for marker in markers] for row in saved["signs"].values()])
        return cls(saved["table"], tuple(saved["signs"]), saved["parents"], tuple(markers), signs)

    def _needs(self, is_lacking: np.ndarray) -> np.ndarray:
        """(T,), whether a lacking marker tells a type from its siblings, or is positive in it and not in all types."""
        signs, parents = self.signs[:, is_lacking], np.array([self.parents.get(name, "") for name in self.names])
        are_siblings = (parents[:, None] == parents) & (parents != "")
        tells = ((signs[:, None] * signs < 0) & are_siblings[..., None]).any(1)
        return (tells | (signs == 1) & ~(signs == 1).all(0)).any(1)

    def on_panel(self, channels: Sequence[str], markers: Sequence[str]) -> tuple["TypeTable", list[str]]:
        """Restate the types on the channels of a run.

        Args:
            channels: The name of each channel that is gated.
            markers: Its marker.

        Returns:
            The table with these markers as its own; and notices on what was ignored.

        Raises:
            InputError: If some types cannot be told apart on these channels.
        """
        signs, notices = np.full((len(self.names), len(markers)), np.nan), []
        is_lacking, taken = np.zeros(len(self.markers), bool), {}
        for column, marker in enumerate(self.markers):
            spellings = (marker, *_SYNONYMS.get(marker, ())) if self.is_starter else (marker,)
            if np.isnan(self.signs[:, column]).all():
                continue
            at = next((at for name in spellings if (at := _channel_of(name, channels, markers)) is not None), None)
            if at is None:
                is_lacking[column] = True
                notices.append(f"{self.origin}: {marker} is ignored, as the run has {describe_miss(marker, markers)}")
            elif taken.setdefault(at, marker) != marker:
                raise InputError(
                    f"{self.origin}: {taken[at]} and {marker} are both the channel {markers[at]}; keep one"
                )
            else:
                signs[:, at] = self.signs[:, column]
        if not taken:
            raise InputError(
                f"{self.origin}: none of its markers ({listing(self.markers)}) is among the gated channels "
                f"({listing(markers, 40)}); spell them alike, or name the channels with --panel"
            )
        is_blank = np.isnan(signs).all(1)
        is_kept = ~(is_blank & np.isin(self.names, list(self.parents.values())))
        if self.is_starter:
            is_kept = ~is_blank & ~self._needs(is_lacking)
            is_kept[[at for same in _alike(signs, is_kept) for at in same]] = False
            if not is_kept.any():
                raise InputError(f"{self.origin}: the gated channels tell none of its types; write a table of your own")
            left_out = listing(np.array(self.names)[~is_kept], MOST_TYPES)
            notices = [f"{self.origin}: the panel lacks markers for {left_out}"] if left_out else []
        lack = f", since the run lacks {listing(np.array(self.markers)[is_lacking])}" if is_lacking.any() else ""
        for at in np.flatnonzero(is_blank & is_kept):
            raise InputError(
                f"{self.origin}: {self.names[at]!r} has no sign on a gated channel{lack}; give it one, or drop its row"
            )
        for first, second, *_ in _alike(signs, is_kept):
            raise InputError(
                f"{self.origin}: {self.names[first]!r} and {self.names[second]!r} have the same signs on every "
                f"measured marker{lack}; add a marker that tells them apart, or drop one of them"
            )
        names = tuple(name for name, keep in zip(self.names, is_kept, strict=True) if keep)
        return TypeTable(self.origin, names, self.parents, tuple(markers), signs[is_kept]), notices


def _alike(signs: np.ndarray, is_kept: np.ndarray) -> list[list[int]]:
    """The groups of kept rows that have the same signs."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for at in np.flatnonzero(is_kept).tolist():
        groups.setdefault(tuple(np.nan_to_num(signs[at], nan=2)), []).append(at)
    return [same for same in groups.values() if len(same) > 1]


def _channel_of(name: str, channels: Sequence[str], markers: Sequence[str]) -> int | None:
    """As `find`, or else the only marker that has the name's letters, alone or before a dye as in `CD3 FITC`."""
    if (at := find(name, channels, markers)) is not None:
        return at
    bare = [without_isotope(marker) for marker in markers]
    for spellings in (bare, [marker.partition(" ")[0] for marker in bare]):
        if len(same := [at for at, spelling in enumerate(spellings) if letters(spelling) == letters(name)]) == 1:
            return same[0]
    return None


def read_types(source: Any) -> tuple[TypeTable, list[str]]:
    """Read the `types` option.

    Args:
        source: A CSV or TSV file, a DataFrame, or one of `STARTERS`. Scyan's and ACDC's tables are read as they are.

    Returns:
        The table, in which a type has the signs of its parents' rows wherever it has none of its own; and notices.
    """
    source = os.fsdecode(source) if isinstance(source, os.PathLike) else source
    if isinstance(source, str) and source in STARTERS and not os.path.isfile(source):
        with resources.as_file(resources.files(__package__ or "") / "starter_types" / f"{source}.csv") as path:
            return read_types(path)[0]._replace(origin=f"the starter table {source}", is_starter=True), []
    if isinstance(source, str) and not os.path.lexists(os.path.expanduser(source)):
        raise InputError(f"{source}: there is no such file; give a table of types, or one of {listing(STARTERS)}")
    origin, readings, notices = read_rows(_with_index(source), "types")
    tables = [table for rows in readings if (table := _from_header_on(rows))]
    if not tables:
        raise InputError(
            f"{origin}: this is not a table of types; give it a header such as type,parent,CD3,CD4 "
            "and a row for each type, with +, -, mid or nothing for each marker"
        )
    (_, header), *body = max(tables, key=lambda rows: len(rows[0][1]))
    table, more = _read_body(header, body, origin)
    return _inheriting(table), notices + more


def _with_index(source: Any) -> Any:
    """Scyan and ACDC keep the names, and the parents, in a DataFrame's index."""
    index = getattr(source, "index", None)
    if index is None or not hasattr(source, "columns") or index.inferred_type == "integer":
        return source
    return source.reset_index(allow_duplicates=True)


def _sign(cell: str) -> float | str | None:
    """A cell's sign; "0" for a zero, whose meaning depends on the table; or None if it is no sign."""
    text = re.sub(r"^'|^=\"|\"$", "", fold(cell).translate(_DASHES))  # how a spreadsheet is made to take a lone +
    if text in _WORDS:
        return _WORDS[text]
    with contextlib.suppress(ValueError):
        if abs(number := float(text.replace(",", "."))) <= 1:
            return number or "0"
    return None


def _from_header_on(rows: list[Row]) -> list[Row]:
    """The rows from the one above the first that has a sign, which skips titles and comments; or none."""
    rows = [row for row in rows if not row[1][0].startswith("#")]
    for at, (_, cells) in enumerate(rows[1:50]):
        has_sign = any(_sign(cell) is not None for cell in cells[1:] if cell)
        if has_sign:
            # A parent's row may be blank, and so stand between the header and that row.
            header = max(range(at + 1), key=lambda above: (len(rows[above][1]), above))
            names = [cell for cell in rows[header][1][1:] or rows[header][1] if cell]
            return rows[header:] if any(_sign(name) is None for name in names) else []
    return []


def _read_body(header: list[str], body: list[Row], origin: str) -> tuple[TypeTable, list[str]]:
    if max(len(cells) for _, cells in body) == len(header) + 1:
        header = ["", *header]  # R gives row names no header cell
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{origin}: line {line} has {len(cells)} cells but the header has {len(header)}; name every column"
            )
    lines = [line for line, _ in body]
    columns = list(zip(*([*map(tidy, cells), *[""] * (len(header) - len(cells))] for _, cells in body), strict=True))
    filled = [(tidy(name), cells) for name, cells in zip(header, columns, strict=True) if any(cells)]
    if not letters(filled[0][0]) and all(cell.isdecimal() for cell in filled[0][1]):
        del filled[0]  # the row numbers of pandas and R
    (_, names), *others = filled
    if len(names) > MOST_TYPES:
        raise InputError(f"{origin}: {len(names)} types are more than the limit of {MOST_TYPES}; keep fewer")
    spelling: dict[str, str] = {}
    for line, name in zip(lines, names, strict=True):
        if not name or fold(name) in spelling:
            fault = f"names {name!r} a second time" if name else "has signs but no name"
            raise InputError(f"{origin}: line {line} {fault}; give each type one row, with its name first")
        spelling[fold(name)] = name

    levels = [cells for name, cells in others if _PARENT.fullmatch(letters(name))]
    parents = _parents(list(zip(names, *levels, strict=True)), spelling, origin)
    signed = [
        (name, cells)
        for name, cells in others
        if not (_PARENT.fullmatch(letters(name)) or _REMARK.fullmatch(fold(name)))
    ]
    markers = [name for name, _ in signed]
    for name, cells in signed:
        if not name or [*map(fold, markers)].count(fold(name)) > 1:
            fault = f"two columns are called {name}" if name else "a column of signs has no heading"
            raise InputError(f"{origin}: {fault}; give each marker one column")
        for line, cell in zip(lines, cells, strict=True):
            if _sign(cell) is None:
                raise InputError(
                    f"{origin}: line {line} has {cell!r} under {name}; write +, -, mid, or nothing for any"
                )
    found = [[_sign(cell) for cell in cells] for _, cells in signed]
    signs = np.array([[math.nan if sign == "0" else sign for sign in column] for column in found], float).T
    if np.isnan(signs).all():
        raise InputError(f"{origin}: it has no signs; add a column for each marker, with +, -, mid or nothing")
    zeros, notices = sum(column.count("0") for column in found), []
    if zeros and not (signs == -1).any():
        raise InputError(f"{origin}: its 0 could mean negative or any; write - for negative, and nothing for any")
    if 0 < zeros < np.isnan(signs).sum():
        notices.append(f"{origin}: 0 is read as any, as in ACDC's tables; write mid for a level in between")
    return TypeTable(origin, names, parents, tuple(markers), signs), notices


def _parents(lines: list[tuple[str, ...]], spelling: dict[str, str], origin: str) -> dict[str, str]:
    """From each type with its ever broader levels, the parent of each name. One that names itself has none."""
    parents: dict[str, str] = {}
    for child, *levels in lines:
        for level in levels:
            if fold(level) in ("", "-", "na", "nan", "none") or fold(level) == fold(child):
                continue
            parent = spelling.setdefault(fold(level), level)
            if parents.setdefault(child, parent) != parent:
                raise InputError(f"{origin}: {child!r} has two parents, {parents[child]!r} and {parent!r}; keep one")
            child = parent
    for name in parents:
        path = [name]
        while path[-1] in parents:
            path.append(parents[path[-1]])
            if path[-1] in path[:-1]:
                circle = " is in ".join(map(repr, path[path.index(path[-1]) :]))
                raise InputError(f"{origin}: the parents form a circle ({circle}); take the parent from one of them")
    return parents


def _inheriting(table: TypeTable) -> TypeTable:
    """The table with each blank filled from the nearest ancestor that has a row, and a sign there."""
    signs = table.signs.copy()
    for at, name in enumerate(table.names):
        for ancestor in table.ancestors(name):
            if ancestor in table.names:
                signs[at] = np.where(np.isnan(signs[at]), table.signs[table.names.index(ancestor)], signs[at])
    return table._replace(signs=signs)
