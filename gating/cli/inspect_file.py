"""`cytobayes inspect`: what a file holds, and what `gate` would do with it. It needs no JAX."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from ...cytometry.errors import InputError
from ..options.table import MOST_CHANNELS, FileOptions
from .console import say, show_table
from .flags import with_flags

if TYPE_CHECKING:
    from ...cytometry import Study
    from ...cytometry.compensation import Spillover
    from ...cytometry.raw_events import Recording

_EDGES = ("at lowest", "at highest", "missing")
_WHOLE_MATRIX = 12  # Beyond this many channels, only the largest shares are shown.
_LARGEST_SHARES = 15


@with_flags(FileOptions)
def inspect(
    file: Annotated[Path, typer.Argument(help="An FCS, CSV, TSV, Parquet or h5ad file.", metavar="FILE")],
    **options: Any,
) -> None:
    """Show a file's channels, ranges and spillover, and what gate would do with it."""
    from ...cytometry import read_study
    from ...cytometry.readers.dispatch import load

    recording = load(file, "file", compensate=False, **options)
    study, refusal = None, None
    try:
        study = read_study(file, **options)
    except InputError as error:
        refusal = str(error)

    events, width = recording.events.shape
    about = filter(None, [recording.format, recording.instrument, f"{events:,} events", f"{width} channels"])
    say(f"{file}: {', '.join(about)}")
    print()
    _show_channels(recording, study)
    if recording.text:
        say(f"Columns of text: {', '.join(recording.text)}")
    if recording.annotations:
        say(f"Columns of obs: {', '.join(recording.annotations)}")
    if recording.is_fcs:
        print()
        _show_spillover(recording)
    print()
    if study is None:
        say(f"gate would stop: {refusal}")
    else:
        _show_plan(study)
    for notice in study.notices if study else recording.notices:
        say(f"Notice: {notice}")


def _show_channels(recording: "Recording", study: "Study | None") -> None:
    rows = [_describe_channel(recording, at) for at in range(len(recording.channels))]
    for row, channel in zip(rows, recording.channels, strict=True):
        row["gate"] = _treatment(channel, study)
    _show_filled(("channel", "marker", "range", "lowest", "median", "highest", "gate"), rows)
    if recording.is_fcs:
        say("Values are shown linear and before compensation.")
    if any(":" in row["gate"] for row in rows):
        say("The number after a transform is the logicle's width or the cofactor; --channel-transform changes it.")
    if on_edges := [row for row in rows if any(map(row.get, _EDGES))]:
        print()
        say("Events on the edges. Many at a channel's lowest or highest value mean that they are off scale.")
        _show_filled(("channel", "marker", *_EDGES), on_edges)


def _show_filled(headers: Sequence[str], rows: Sequence[dict[str, str]]) -> None:
    """Without empty columns, which would make a narrow terminal fold the others."""
    if headers := [header for header in headers if any(row.get(header) for row in rows)]:
        show_table(headers, [[row.get(header, "") for header in headers] for row in rows])


def _describe_channel(recording: "Recording", at: int) -> dict[str, str]:
    import numpy as np

    channel, marker, values = recording.channels[at], recording.markers[at], recording.events[:, at]
    finite = values[np.isfinite(values)]
    top = recording.tops.get(channel)
    cells = {"channel": channel, "marker": marker if marker != channel else "", "range": _number(top) if top else ""}
    if len(finite) < len(values):
        cells["missing"] = _share(len(values) - len(finite), len(values))
    if len(finite):
        cells["median"] = _number(float(np.median(finite)))
        for name, end in (("lowest", finite.min()), ("highest", finite.max())):
            count = int(np.count_nonzero(finite == end))
            cells |= {name: _number(float(end)), f"at {name}": _share(count, len(values)) if count > 1 else ""}
    return cells


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _share(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})" if 1000 * count >= total else f"{count:,}"


def _treatment(channel: str, study: "Study | None") -> str:
    from ...cytometry.transforms import Arcsinh, Logicle

    if study is None:
        return ""
    if channel not in study.channels:
        return "left out"
    scale = study.preprocessing.transforms[study.channels.index(channel)]
    if isinstance(scale, Logicle):
        return f"logicle:{scale.width:.2f}"
    return f"arcsinh:{scale.cofactor:g}" if isinstance(scale, Arcsinh) else "linear"


def _show_spillover(recording: "Recording") -> None:
    from ...cytometry.compensation import read_spillover

    try:
        spillover, _ = read_spillover(recording.keywords, recording.detectors, recording.origin)
    except InputError:
        say("Spillover: the file's matrix cannot be used.")
        return
    if spillover is None:
        say("Spillover: none to apply.")
    else:
        _show_matrix(spillover, [recording.channels[at] for at in spillover.columns])


def _show_matrix(spillover: "Spillover", names: Sequence[str]) -> None:
    import numpy as np

    percent = (100 * spillover.matrix).round(2)
    if np.array_equal(percent, 100 * np.eye(len(names))):
        say(f"Spillover ({spillover.source}): next to none, as no share reaches 0.01%.")
        return
    # A table that is too wide would have its numbers broken across lines.
    console, width = Console(), max(map(len, names)) + sum(max(len(name), 6) + 3 for name in names)
    if len(names) <= _WHOLE_MATRIX and (width <= console.width or not console.is_terminal):
        say(f"Spillover ({spillover.source}), as the percentage of each row's dye that each column's detector sees:")
        show_table(("", *names), [(name, *row) for name, row in zip(names, percent.tolist(), strict=True)])
        return
    np.fill_diagonal(percent, 0)
    largest = np.argsort(-np.abs(percent), axis=None, kind="stable")[:_LARGEST_SHARES]
    say(f"Spillover ({spillover.source}) among {len(names)} channels; the largest shares:")
    pairs = (divmod(int(at), len(names)) for at in largest)
    show_table(("from", "into", "%"), [(names[i], names[j], float(percent[i, j])) for i, j in pairs if percent[i, j]])


def _show_plan(study: "Study") -> None:
    import numpy as np

    from ...cytometry.names import listing

    events, count = study.samples[0].events, len(study.markers)
    usable = np.count_nonzero(np.isfinite(events).all(1))
    if count > MOST_CHANNELS:
        say(
            f"gate would stop: {count} channels are more than the limit of {MOST_CHANNELS}; choose some with --channels"
        )
    else:
        say(f"gate would cluster {usable:,} events on {count} channels: {listing(study.markers, MOST_CHANNELS)}")
    if usable < len(events):
        say(f"{len(events) - usable:,} events have a missing or infinite value, and would be left unassigned")
    say(f"Preprocessing: {study.preprocessing.describe()}")
