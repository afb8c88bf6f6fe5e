"""A sample sheet: a row for each sample, with its file or its name, and whatever else is known of it."""

import functools
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..names import fold, is_summary, listing, make_unique, safe_file_name, sample_name, tidy
from ..raw_events import Recording
from ..readers.dialect import Row
from ..readers.files import FCS_NAME, TABLE_NAME
from .cells import read_rows

_FILE = re.compile(r"(?:fcs[ ._-]?)?(?:file|path)(?:[ ._-]?(?:name|path))?|fcs")
_SAMPLE = re.compile(r"sample(?:[ ._-]?(?:id|name))?")
_NAME = re.compile(r"name|id")
# The sheet's columns are set beside these in the table of counts.
_TAKEN = ("sample", "population", "name", "events", "frequency", "low", "high")


@dataclass(frozen=True)
class Entry:
    """One row of a sample sheet.

    Attributes:
        line: Its line in the file.
        file: The sample's file, if the row names one.
        sample: The sample's name; empty if the sheet leaves that to the file.
        annotations: The further cells, by heading.
    """

    line: int
    file: Path | None
    sample: str
    annotations: dict[str, str]


@dataclass(frozen=True)
class Sheet:
    """A sample sheet: what to call it in messages, its rows, and notices from reading it."""

    origin: str
    entries: list[Entry]
    notices: list[str]

    def files(self) -> list[Path]:
        """List the files to read when the sheet is the only input.

        Returns:
            Each file once, in the sheet's order.
        """
        for entry in self.entries:
            if entry.file is None:
                raise InputError(
                    f"{self.origin}: line {entry.line} names no file; fill in a column called file, or name the files"
                )
        # The samples of one table share their file.
        return list(dict.fromkeys(entry.file for entry in self.entries if entry.file))

    def entry_for(self, name: str, path: Path | None) -> Entry:
        """Find a sample's row: by its path, else by its name, else by its file's name.

        Args:
            name: The sample's name.
            path: Its file, if it has one to itself.

        Returns:
            The row. It is an error if there is none, or several.
        """
        stems = dict.fromkeys([_key(name), _key(sample_name(path)) if path else ""])
        for found in (
            self._index.get(("path", os.path.realpath(path) if path else "")),
            self._index.get(("sample", _key(name))),
            [entry for stem in stems for entry in self._index.get(("stem", stem), [])],
        ):
            if found and len(found) > 1:
                lines = listing([str(entry.line) for entry in found])
                raise InputError(f"{self.origin}: lines {lines} are all for {name}; keep one row for each sample")
            if found:
                return found[0]
        raise InputError(f"{self.origin}: no row is for {name}; add one, or leave the sample out")

    @functools.cached_property
    def _index(self) -> dict[tuple[str, str], list[Entry]]:
        index = defaultdict(list)
        for entry in self.entries:
            if entry.file:
                index["path", os.path.realpath(entry.file)].append(entry)
                index["stem", _key(sample_name(entry.file))].append(entry)
            if entry.sample:
                index["sample", _key(entry.sample)].append(entry)
        return index


def _key(name: str) -> str:
    return fold(safe_file_name(name))


def read_sheet(source: Any) -> Sheet:
    """Read a sample sheet. Cells stay as they are spelled, but for odd spaces.

    Args:
        source: A CSV or TSV file, whose paths start at its folder, or a DataFrame.

    Returns:
        The sheet.
    """
    origin, readings, notices = read_rows(source, "sheet")
    folder = Path(os.path.expanduser(source)).parent if isinstance(source, str | os.PathLike) else Path()
    tables = [rows[at:] for rows in readings if (at := _find_header(rows)) is not None]
    if not tables:
        raise InputError(f"{origin}: no column is called file or sample; add a header row that has one")
    (_, header), *body = max(tables, key=lambda rows: len(rows[0][1]))
    file, _ = _key_columns(header, body[:2])
    if (
        len(body) > 1
        and is_summary(next(filter(None, body[-1][1])))
        and not any(map(_is_file_name, body[-1][1]))
        and file is not None
    ):
        notices.append(f"{origin}: left out line {body.pop()[0]}, which sums up the others")
    if not body:
        raise InputError(f"{origin}: the sheet lists no samples; add a row for each")
    return Sheet(origin, _entries(header, body, folder, origin), notices)


def _column(header: Sequence[str], pattern: re.Pattern[str]) -> int | None:
    return next((at for at, name in enumerate(header) if pattern.fullmatch(fold(name).lstrip("# "))), None)


def _is_file_name(cell: str) -> bool:
    return bool(FCS_NAME.fullmatch(cell) or TABLE_NAME.fullmatch(cell))


def _key_columns(header: Sequence[str], body: Sequence[Row]) -> tuple[int | None, int | None]:
    """The columns of the files and of the samples' names. Under any heading, one of file names is the first."""
    file, sample = _column(header, _FILE), _column(header, _SAMPLE)
    if file is None and body and not any(map(_is_file_name, header)):
        columns = (at for at in range(len(header)) if at != sample)
        file = next(
            (at for at in columns if all(at < len(cells) and _is_file_name(cells[at]) for _, cells in body)), None
        )
    if file is None and sample is None:
        sample = _column(header, _NAME)
    return file, sample


def _find_header(rows: list[Row]) -> int | None:
    """The widest row that heads a column of files or samples, so that a title such as `Sample` is passed over."""
    known = [
        at for at, (_, cells) in enumerate(rows[:50]) if _key_columns(cells, rows[at + 1 : at + 3]) != (None, None)
    ]
    return max(known, key=lambda at: len(rows[at][1]), default=None)


def _entries(header: list[str], body: list[Row], folder: Path, origin: str) -> list[Entry]:
    file, sample = _key_columns(header, body[:2])
    others = [at for at, name in enumerate(header) if name and at not in (file, sample)]
    names = make_unique([*_TAKEN, *(tidy(header[at]) for at in others)])[len(_TAKEN) :]
    entries: dict[str, Entry] = {}
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{origin}: line {line} has {len(cells)} cells but the header has {len(header)}; name every column"
            )
        by_column = dict(enumerate(cells))
        written, name = ("" if at is None else by_column.get(at, "") for at in (file, sample))
        if not (written or name) or "\0" in written:
            raise InputError(f"{origin}: line {line} names no file or sample; fill it in, or remove the row")
        # Sheets are often typed on Windows.
        path = folder / os.path.expanduser(written.replace("\\", "/")) if written else None
        entry = Entry(
            line,
            path,
            tidy(name),
            {heading: tidy(by_column.get(at, "")) for heading, at in zip(names, others, strict=True)},
        )
        key = _key(name) if name else f"/{path}"
        if key in entries:
            raise InputError(
                f"{origin}: lines {entries[key].line} and {line} are both for {name or written}; "
                "give each sample one row and a name of its own"
            )
        entries[key] = entry
    return list(entries.values())


def refuse_as_events(recording: Recording) -> None:
    """Refuse a sample sheet given as a table of events, which it resembles if it has a column of numbers.

    Args:
        recording: A source that has been read as events.
    """
    for cells in recording.text.values():
        is_list = all(map(_is_file_name, cells[:9]))
        if is_list and len(set(cells)) == len(cells) > 1:
            raise InputError(f"{recording.origin}: this lists files and holds no events; pass it with --sheet")
