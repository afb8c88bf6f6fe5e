"""`cytobayes inspect`: what files hold, and what `gate` would do with them. It needs no JAX."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from rich.console import Console

from ...cytometry.errors import InputError
from ..options.table import MOST_CHANNELS, FileOptions, PanelOptions
from .console import say, show_table
from .flags import with_flags

if TYPE_CHECKING:
    from ...cytometry import Study
    from ...cytometry.compensation import Spillover
    from ...cytometry.raw_events import Recording
    from ...cytometry.study.channel_choice import Decision

_EDGES = ("at lowest", "at highest", "missing")
_WHOLE_MATRIX = 12  # Beyond this many channels, only the largest shares are shown.
_LARGEST_SHARES = 15


class _Reading(NamedTuple):
    """One file before compensation, and as `gate` would read it alone; or else why `gate` would stop."""

    recording: "Recording"
    decisions: Sequence["Decision"]
    study: "Study | None"
    refusal: str


@with_flags(PanelOptions, FileOptions)
def inspect(
    files: Annotated[
        list[Path], typer.Argument(help="FCS, CSV, TSV, Parquet or h5ad files, or a folder of them.", metavar="FILES")
    ],
    **options: Any,
) -> None:
    """Show what each channel of a file is, what gate would do with it, and where several files differ."""
    from ...cytometry.study.samples import StudySources

    panel = options.pop("panel", None)
    paths = list(StudySources.collect(files, None, [panel]).sources.values())
    summaries, first = [], None
    for path in paths:
        try:
            reading = _read(path, panel, options)
        except InputError as error:
            if len(paths) == 1:
                raise
            summaries.append({"file": str(path), "differences": str(error).removeprefix(f"{path}: ")})
            continue
        if first is None:
            _show_file(first := reading)
        differences = "; ".join(_differences(first, reading)) or ("" if reading is first else "none")
        summaries.append(
            {"file": str(path), "events": f"{len(reading.recording.events):,}", "differences": differences}
        )
    if first and len(paths) == 1:
        study, refusal = first.study, first.refusal
    else:
        say(f"{len(paths)} files, and how each differs from the one shown above:" if first else f"{len(paths)} files:")
        _show_filled(("file", "events", "differences"), summaries)
        print()
        study, refusal = _try_study(paths, panel, options)
    if study is None:
        say(f"gate would stop: {refusal}")
    else:
        _show_plan(study)
    for notice in study.notices if study else first.recording.notices if first else ():
        say(f"Notice: {notice}")


def _try_study(paths: Sequence[Path], panel: Any, options: dict[str, Any]) -> tuple["Study | None", str]:
    """The study as `gate` would read it, or else the error."""
    from ...cytometry import read_study

    try:
        return read_study(list(paths), panel=panel, **options), ""
    except InputError as error:
        return None, str(error)


def _read(path: Path, panel: Any, options: dict[str, Any]) -> _Reading:
    from ...cytometry.readers.dispatch import load
    from ...cytometry.study.channel_choice import decide

    recording = load(path, "file", compensate=False, **options)
    study, refusal = _try_study([path], panel, options)
    decisions = study.decisions if study else decide(recording, range(len(recording.channels)))[0]
    return _Reading(recording, decisions, study, refusal)


def _differences(first: _Reading, other: _Reading) -> Iterator[str]:
    """How a file's channels, their settings and its matrix differ from the first file's."""
    from ...cytometry.compensation import KEYWORDS
    from ...cytometry.names import listing

    ours, theirs = ({decision.channel: decision for decision in reading.decisions} for reading in (first, other))
    shared = [channel for channel in ours if channel in theirs]
    if lacking := [channel for channel in ours if channel not in theirs]:
        yield f"lacks {listing(lacking, 6)}"
    if added := [channel for channel in theirs if channel not in ours]:
        yield f"also has {listing(added, 6)}"
    if shared != [channel for channel in theirs if channel in ours]:
        yield "another order of channels"
    changes: dict[str, list[str]] = {}
    for channel in shared:
        for field in ("marker", "kind", "history"):
            here, there = getattr(ours[channel], field), getattr(theirs[channel], field)
            # Where gate would stop, the history is not complete.
            if here != there and (field != "history" or (first.study and other.study)):
                changes.setdefault(f"{there or 'as acquired'}, not {here or 'as acquired'}", []).append(channel)
    for change, channels in changes.items():
        yield f"{listing(channels, 3)}: {change}"
    for letter, setting in (("V", "voltage"), ("R", "range")):
        if changed := [
            name
            for name in shared
            if ours[name].is_used and _setting(first, name, letter) != _setting(other, name, letter)
        ]:
            yield f"another {setting} on {listing(changed, 3)}"
    if any(first.recording.keywords.get(keyword) != other.recording.keywords.get(keyword) for keyword in KEYWORDS):
        yield "another spillover matrix"
    if other.refusal and other is not first:
        yield f"gate would stop: {other.refusal.removeprefix(f'{other.recording.origin}: ')}"


def _setting(reading: _Reading, channel: str, letter: str) -> str | None:
    """A channel's keyword, such as $PnV."""
    return reading.recording.keywords.get(f"$P{reading.recording.channels.index(channel) + 1}{letter}")


def _show_file(reading: _Reading) -> None:
    recording = reading.recording
    events, width = recording.events.shape
    about = filter(None, [recording.format, recording.instrument, f"{events:,} events", f"{width} channels"])
    say(f"{recording.origin}: {', '.join(about)}")
    print()
    _show_channels(reading)
    if recording.text:
        say(f"Columns of text: {', '.join(recording.text)}")
    if recording.annotations:
        say(f"Columns of obs: {', '.join(recording.annotations)}")
    if recording.is_fcs:
        print()
        _show_spillover(recording)
    print()


def _show_channels(reading: _Reading) -> None:
    rows = [_describe_values(reading.recording, at) for at in range(len(reading.decisions))]
    for row, decision in zip(rows, reading.decisions, strict=True):
        row |= {"channel": decision.channel, "marker": "" if decision.marker == decision.channel else decision.marker}
        row |= {"gate": _treatment(decision.channel, reading.study), "kind": decision.kind, "why": decision.evidence}
        row |= {"history": decision.history, "left out": decision.reason}
    _show_filled(("channel", "marker", "range", "lowest", "median", "highest", "gate"), rows)
    if reading.recording.is_fcs:
        say("Values are shown before cytobayes compensates or transforms them.")
    if any(":" in row["gate"] for row in rows):
        say("The number after a transform is the logicle's width or the cofactor; --channel-transform changes it.")
    print()
    _show_filled(("channel", "kind", "why", "history", "left out"), rows)
    if on_edges := [row for row in rows if any(map(row.get, _EDGES))]:
        print()
        say("Events on the edges. Many at a channel's lowest or highest value mean that they are off scale.")
        _show_filled(("channel", "marker", *_EDGES), on_edges)


def _show_filled(headers: Sequence[str], rows: Sequence[dict[str, str]]) -> None:
    """Without empty columns, which would make a narrow terminal fold the others."""
    if headers := [header for header in headers if any(row.get(header) for row in rows)]:
        show_table(headers, [[row.get(header, "") for header in headers] for row in rows])


def _describe_values(recording: "Recording", at: int) -> dict[str, str]:
    import numpy as np

    channel, values = recording.channels[at], recording.events[:, at]
    finite = values[np.isfinite(values)]
    top = recording.tops.get(channel)
    cells = {"range": _number(top) if top else ""}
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

    total, count = sum(len(sample.events) for sample in study.samples), len(study.markers)
    usable = sum(np.count_nonzero(np.isfinite(sample.events).all(1)) for sample in study.samples)
    if count > MOST_CHANNELS:
        say(
            f"gate would stop: {count} channels are more than the limit of {MOST_CHANNELS}; choose some with --channels"
        )
    else:
        say(f"gate would cluster {usable:,} events on {count} channels: {listing(study.markers, MOST_CHANNELS)}")
    if usable < total:
        say(f"{total - usable:,} events have a missing or infinite value, and would be left unassigned")
    say(f"Preprocessing: {study.preprocessing.describe()}")
