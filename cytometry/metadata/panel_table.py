"""A panel from a CSV file or a DataFrame.

The headings are `Channel` and `Marker`. They may also be `fcs_colname`, `detector` or `name`, and `antigen`, `target`
or `desc`. Punctuation in names is ignored.
"""

import re
from collections.abc import Sequence
from typing import Any

from ..channel_types import means_no_marker
from ..errors import InputError
from ..marker_panel import Panel, PanelRow
from ..names import fold, letters, tidy
from ..readers.dialect import Row
from .cells import read_rows

# The usual headings by their letters, the most telling first.
_CHANNEL = (r"(?:fcs)?(?:channel|colname)s?(?:name)?|pnn", r"(?:detector|parameter)s?(?:name)?", r"metal|isotope|name")
_MARKER = (r"(?:marker|antigen)s?(?:name)?|pns", r"target|antibody|stain", r"desc(?:ription)?|label")
_CLASS = (r"markerclass",)
_CLASSES = ("type", "state", "none")


def as_panel(source: Any) -> tuple[Panel | None, list[str]]:
    """Read the `panel` option.

    Args:
        source: A CSV or TSV file or a DataFrame, with a column of channels and one of markers; or a `Panel`, or None.
            With CATALYST's column `marker_class`, the channels may be missing.

    Returns:
        The panel, or None if none was given; and notices.
    """
    if source is None or isinstance(source, Panel):
        return source, []
    origin, readings, notices = read_rows(source, "panel")
    tables = [rows[at:] for rows in readings for at, (_, cells) in enumerate(rows[:50]) if _is_header(cells)]
    if not tables:
        raise InputError(
            f"{origin}: this is not a panel; give it a header with the columns channel and marker, "
            "or marker and marker_class"
        )
    (_, header), *body = max(tables, key=lambda rows: len(rows[0][1]))
    panel = Panel(tuple(_read_body(header, body, origin)))
    if not any(map(panel.wants, panel.rows)):
        lack = "no marker has the class type" if panel.has_classes else "it names no marker"
        raise InputError(f"{origin}: {lack}, so nothing would be clustered; fill the panel in")
    return panel, notices


def _column(header: Sequence[str], patterns: Sequence[str]) -> int | None:
    return next(
        (at for pattern in patterns for at, name in enumerate(header) if re.fullmatch(pattern, letters(name))), None
    )


def _is_header(cells: Sequence[str]) -> bool:
    return _column(cells, _MARKER) is not None and _column(cells, _CHANNEL + _CLASS) is not None


def _read_body(header: list[str], body: list[Row], origin: str) -> list[PanelRow]:
    columns = [_column(header, patterns) for patterns in (_CHANNEL, _MARKER, _CLASS)]
    # R gives row names no header cell.
    if body and all(len(cells) == len(header) + 1 for _, cells in body):
        body = [(line, cells[1:]) for line, cells in body]
    rows: dict[str, tuple[int, PanelRow]] = {}
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{origin}: line {line} has {len(cells)} cells but the header has {len(header)}; name every column"
            )
        texts = ("" if at is None or at >= len(cells) else tidy(cells[at]) for at in columns)
        channel, marker, marker_class = ("" if means_no_marker(text) else text for text in texts)
        if columns[2] is not None:
            marker_class = fold(marker_class) or "none"
            if marker_class not in _CLASSES:
                raise InputError(f"{origin}: line {line} has the class {marker_class!r}; write type, state or none")
        if not (channel or marker):
            continue
        row = PanelRow(channel, marker, marker_class)
        earlier_line, earlier = rows.setdefault(fold(channel or marker), (line, row))
        if earlier != row:
            raise InputError(f"{origin}: lines {earlier_line} and {line} are both for {channel or marker}; keep one")
    return [row for _, row in rows.values()]
