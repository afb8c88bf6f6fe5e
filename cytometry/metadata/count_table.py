"""A table of counts from any tool: a row for each sample, and a column for each population."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..names import fold, is_summary, listing, make_unique, tidy
from ..readers.dialect import MISSING, NUMBER_LIKE, Row
from .cells import read_rows

_SAMPLE = (
    re.compile(r"sample(?:[ ._-]?(?:id|name))?:?"),
    re.compile(r"(?:fcs[ ._-]?)?file(?:[ ._-]?name)?|tube|name|id"),
)
_TOTAL = re.compile(r"(?:grand |total|all|n)?[ ._-]?(?:total|all|sum|events|cells|count)")
_PERCENT = re.compile(r"%|\bfreq|\bper ?cent")
# Columns of numbers that describe a sample, and count nothing.
_ABOUT_SAMPLE = re.compile(
    r"(?:donor|patient|subject|mouse|animal|group|condition|treatment|batch|plate|run|age|sex|day|week|visit|dose"
    r"|time(?:[ ._-]?point)?|replicate|date|year)(?:[ ._-]?id)?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*")


class CountTable(NamedTuple):
    """Counts of events.

    Attributes:
        origin: What to call the table in messages.
        samples: The name of each row.
        populations: The name of each column of counts.
        counts: (samples, populations).
        totals: (samples,), the events in each: the table's own column of totals, or else the sum of the row.
        annotations: The cells of each column that holds no counts, by its heading.
        notices: What the user should be told.
    """

    origin: str
    samples: list[str]
    populations: list[str]
    counts: np.ndarray
    totals: np.ndarray
    annotations: dict[str, list[str]]
    notices: list[str]


def read_counts(source: Any, annotations: Collection[str] = ()) -> CountTable:
    """Read a table of counts.

    A table with a row for each population of each sample, such as a run's counts.csv, is read too.

    Args:
        source: A CSV or TSV file, or a DataFrame.
        annotations: The headings of columns that describe the samples, even if they hold numbers.

    Returns:
        The table.

    Raises:
        InputError: If it holds percentages, or anything else that is not a count.
    """
    if hasattr(source, "rename_axis") and source.index.name is None and source.index.dtype.kind not in "iu":
        source = source.rename_axis("name")
    origin, readings, notices = read_rows(source, "the table of counts")
    header, body = _find_table(readings, origin)
    sample = _sample_column(header)
    if sample is None:
        raise InputError(
            f"{origin}: no column is called sample; give a row to each sample, a column to each population"
        )
    while body and (is_summary(label := body[-1][1][sample] or body[-1][1][0]) or label == "SD"):
        notices.append(f"{origin}: left out line {body.pop()[0]}, which sums up the others")
    if not body:
        raise InputError(f"{origin}: the table lists no samples; add a row for each")
    if {"population", "events"} <= set(map(fold, header)):
        header, body, described = _one_row_each(header, body, sample, origin)
        annotations, sample = described, 0

    lines: dict[str, int] = {}
    for line, cells in body:
        if not cells[sample]:
            raise InputError(f"{origin}: line {line} names no sample; fill it in, or remove the row")
        if (first := lines.setdefault(fold(cells[sample]), line)) != line:
            raise InputError(f"{origin}: lines {first} and {line} are both for {cells[sample]}; keep one of them")

    columns = {}
    for at, name in enumerate(make_unique(header)):
        column = [cells[at] for _, cells in body]
        if header[at] and at != sample:
            columns[name] = column
        elif at and at != sample and any(column):
            raise InputError(f"{origin}: column {at + 1} has no heading; name its population, or remove it")
    about = {name: column for name, column in columns.items() if not _holds_counts(name, column, annotations)}
    numbers = {name: column for name, column in columns.items() if name not in about}
    percentages = [name for name in numbers if _PERCENT.search(fold(name))]
    if percentages and all(name in percentages or _TOTAL.fullmatch(fold(name)) for name in numbers):
        raise _not_counts(origin, f"the column {percentages[0]!r} holds percentages")
    if percentages:
        notices.append(f"{origin}: left out the percentages in {listing(percentages)}")
    numbers = {name: column for name, column in numbers.items() if name not in percentages}
    if not numbers:
        raise InputError(f"{origin}: no column holds counts; give each population a column of numbers")
    if unasked := [name for name in about if fold(name) not in map(fold, annotations)]:
        notices.append(f"{origin}: {listing(unasked)} taken to describe the samples, and not to count a population")

    names, counts = list(numbers), _as_counts(numbers, list(lines.values()), origin, notices)
    totals = counts.sum(1)
    for at in reversed(range(len(names))):
        is_sum = len(names) > 2 and (2 * counts[:, at] == counts.sum(1)).all()
        if len(names) > 1 and (
            is_sum or (_TOTAL.fullmatch(fold(names[at])) and (counts[:, at] == counts.max(1)).all())
        ):
            notices.append(f"{origin}: the column {names.pop(at)!r} is taken for each sample's total")
            totals, counts = counts[:, at], np.delete(counts, at, 1)
    if totals.any() and (np.abs(counts.sum(1) - 100) <= np.sqrt(len(names))).all():
        raise _not_counts(origin, "every row adds up to about 100, so these are percentages")
    return CountTable(origin, [tidy(cells[sample]) for _, cells in body], names, counts, totals, about, notices)


def _not_counts(origin: str, cause: str) -> InputError:
    return InputError(f"{origin}: {cause}; export the numbers of events, which also say how precise each frequency is")


def _sample_column(header: list[str]) -> int | None:
    """By its heading; else a first column that has none, as FlowJo and R write it."""
    named = (at for pattern in _SAMPLE for at, name in enumerate(header) if pattern.fullmatch(fold(name).lstrip("# ")))
    return next(named, None if header[0] else 0)


def _find_table(readings: Iterable[list[Row]], origin: str) -> tuple[list[str], list[Row]]:
    """The header and the rows under it, all of one width, by the delimiter that gives the widest table."""
    tables = []
    for rows in filter(None, readings):
        width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
        first = next(at for at, (_, cells) in enumerate(rows) if len(cells) >= max(width - 1, min(width, 2)))
        header = [tidy(name) for name in rows[first][1]]
        if len(header) == width - 1 and _sample_column(header) is None:
            header = ["", *header]  # R gives row names no heading.
        tables.append((header, rows[first + 1 :]))
    if not tables:
        raise InputError(f"{origin}: the file is empty; export it again")
    header, body = max(tables, key=lambda table: (_sample_column(table[0]) is not None, len(table[0])))
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{origin}: line {line} has {len(cells)} cells but the header has {len(header)}; name every column"
            )
    return header, [(line, cells + [""] * (len(header) - len(cells))) for line, cells in body]


def _one_row_each(
    header: list[str], body: list[Row], sample: int, origin: str
) -> tuple[list[str], list[Row], list[str]]:
    """From a row for each population of each sample to one for each sample, and the columns that describe it."""
    column = {fold(name): at for at, name in enumerate(header)}
    number, events = column["population"], column["events"]
    name = column.get("population_name", number)
    populations = {cells[number]: cells[name] or cells[number] for _, cells in body}
    by_sample: dict[str, dict[str, Row]] = {}
    for line, cells in body:
        if (first := by_sample.setdefault(cells[sample], {}).setdefault(cells[number], (line, cells))[0]) != line:
            raise InputError(f"{origin}: lines {first} and {line} count the same population of one sample; keep one")
    constant = [
        at
        for at in range(len(header))
        if at not in (sample, number, name, events)
        and all(len({cells[at] for _, cells in rows.values()}) == 1 for rows in by_sample.values())
    ]
    wide = []
    for rows in by_sample.values():
        line, first = next(iter(rows.values()))
        counts = [rows[population][1][events] if population in rows else "0" for population in populations]
        wide.append((line, [first[sample], *(first[at] for at in constant), *counts]))
    described = [header[at] for at in constant]
    return ["sample", *described, *populations.values()], wide, described


def _holds_counts(name: str, cells: list[str], annotations: Collection[str]) -> bool:
    if fold(name) in map(fold, annotations) or _ABOUT_SAMPLE.fullmatch(fold(name)):
        return False
    filled = [cell.rstrip("% ") for cell in cells if cell not in MISSING]
    return 2 * sum(bool(NUMBER_LIKE.fullmatch(cell)) for cell in filled) > len(filled)


def _has_thousands(cells: list[str]) -> bool:
    """Whether 1,234 or 1.234 is a whole number: so if it is how all large numbers are written, and no small one."""
    grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)]
    plain = [cell for cell in cells if cell.isdecimal() and len(cell) <= 3]
    if not grouped or len(grouped) + len(plain) < len(cells):
        return False
    # Percentages with three decimals have neither a number over 100, nor a mark that cannot be a decimal one.
    is_beyond_percent = any(int(re.split(r"\D", cell)[0]) > 100 or len(cell) > 7 for cell in cells)
    is_decimal_zeros = all(re.fullmatch(r"\d+[.,]000", cell) for cell in cells)
    return (is_beyond_percent or not re.search("[.,]", grouped[0])) and not is_decimal_zeros


def _as_counts(columns: dict[str, list[str]], lines: list[int], origin: str, notices: list[str]) -> np.ndarray:
    """(samples, columns) of whole numbers."""
    cells = [cell for column in columns.values() for cell in column]
    has_thousands = _has_thousands(cells)
    if has_thousands:
        example = next(filter(_GROUPED.fullmatch, cells))
        notices.append(f"{origin}: {example} and its like are read as whole numbers, with a mark between thousands")
    counts = np.zeros((len(lines), len(columns)))
    for at, (name, column) in enumerate(columns.items()):
        for row, (line, cell) in enumerate(zip(lines, column, strict=True)):
            where = f"line {line} has {repr(cell) if cell else 'nothing'} for {name}"
            if cell.endswith("%"):
                raise _not_counts(origin, f"{where}, which is a percentage")
            try:
                count = float(re.sub(r"\D", "", cell) if has_thousands else cell.replace(",", "."))
            except ValueError:
                count = np.nan
            if not 0 <= count < np.inf:
                raise InputError(f"{origin}: {where}; write a count of events there, or 0 for none")
            if not has_thousands and cell.count(",") == 1 and _GROUPED.fullmatch(cell) and count % 1:
                raise InputError(
                    f"{origin}: {where}, which may be a percentage or a count; write counts without commas"
                )
            if count % 1:
                raise _not_counts(origin, f"{where}, which is a percentage or a proportion and not a count")
            counts[row, at] = count
    return counts
