"""`cytobayes inspect`: what a file holds, and what `gate` would do with it. It needs no JAX."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..cytometry.errors import InputError
from .console import say, show_table
from .settings import MOST_CHANNELS

if TYPE_CHECKING:
    from ..cytometry import Study
    from ..cytometry.recording import Recording
    from ..cytometry.spillover import Spillover

_WHOLE_MATRIX = 12  # Beyond this many channels, only the largest shares are shown.
_LARGEST_SHARES = 15


def inspect(
    file: Annotated[Path, typer.Argument(help="An FCS, CSV, TSV, Parquet or h5ad file.", metavar="FILE")],
    dataset: Annotated[int, typer.Option(help="Which data set of an FCS file to read, from 0.")] = 0,
    offsets: Annotated[
        str | None, typer.Option(help="Whose DATA offsets to trust when they differ.", metavar="header|text")
    ] = None,
) -> None:
    """Show a file's channels, ranges and spillover, and what gate would do with it."""
    from ..cytometry import read_study
    from ..cytometry.sources import load

    recording = load(file, "file", dataset=dataset, compensate=False, offsets=offsets)
    study, refusal = None, None
    try:
        study = read_study(file, dataset=dataset, offsets=offsets)
    except InputError as error:
        refusal = str(error)

    events, width = recording.events.shape
    about = filter(None, [recording.format, recording.instrument, f"{events:,} events", f"{width} channels"])
    say(f"{file}: {', '.join(about)}")
    print()
    headers = ("channel", "marker", "range", "lowest", "median", "highest", "on lowest", "on highest", "missing")
    show_table((*headers, "gate"), [_describe_channel(recording, at, study) for at in range(width)])
    if recording.is_fcs:
        say("Values are linear and not compensated. Many events on the lowest or highest are piled on an edge.")
    if recording.text:
        say(f"Columns of text: {', '.join(recording.text)}")
    if recording.annotations:
        say(f"Columns of obs: {', '.join(recording.annotations)}")
    print()
    _show_spillover(recording)
    print()
    if study is None:
        say(f"gate would stop: {refusal}")
    else:
        _show_plan(study)
    for notice in study.notices if study else recording.notices:
        say(f"Notice: {notice}")


def _describe_channel(recording: "Recording", at: int, study: "Study | None") -> Sequence[Any]:
    import numpy as np

    channel, marker, values = recording.channels[at], recording.markers[at], recording.events[:, at]
    finite = values[np.isfinite(values)]
    top = recording.tops.get(channel)
    cells: list[Any] = [channel, marker if marker != channel else "", _number(top) if top else ""]
    if len(finite):
        ends = finite.min(), finite.max()
        cells += [_number(float(value)) for value in (ends[0], np.median(finite), ends[1])]
        cells += [_share(int(np.count_nonzero(finite == end)), len(values)) for end in ends]
    else:
        cells += [""] * 5
    return [*cells, len(values) - len(finite), _treatment(channel, study)]


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _share(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})" if count > 1 else "1"


def _treatment(channel: str, study: "Study | None") -> str:
    from ..cytometry.transforms import Arcsinh, Logicle

    if study is None:
        return ""
    if channel not in study.channels:
        return "left out"
    scale = study.preprocessing.transforms[study.channels.index(channel)]
    if isinstance(scale, Logicle):
        return f"logicle:{scale.width:.2f}"
    return f"arcsinh:{scale.cofactor:g}" if isinstance(scale, Arcsinh) else "linear"


def _show_spillover(recording: "Recording") -> None:
    from ..cytometry.spillover import read_spillover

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
    if len(names) <= _WHOLE_MATRIX:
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

    from ..cytometry.names import listing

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
