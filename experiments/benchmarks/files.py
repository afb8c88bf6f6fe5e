"""The time and memory of reading a large FCS file, and the time and size of a large report."""

import importlib.util
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...cytometry import read, write_fcs
from ...gating.report import page
from .measuring import ROUNDS, Figure, in_new_process, peak_gigabytes, time_of
from .mock_runs import mock_run

_EVENTS, _CHANNELS = 1_000_000, 30
_SCATTER = ("FSC-A", "SSC-A")
_MOST_MEGABYTES = 15


def _write_tube(path: Path, count: int) -> None:
    """A 28-colour tube with negative and bright events in every colour, and spillover between neighbours."""
    rng, colours = np.random.default_rng(0), _CHANNELS - len(_SCATTER)
    names = [f"FL{number}-A" for number in range(1, colours + 1)]
    distance = np.abs(np.subtract.outer(np.arange(colours), np.arange(colours)))
    matrix = (0.2**distance).astype(np.float32)
    events = 150 * rng.standard_normal((count, _CHANNELS), np.float32)
    bright = np.exp(9 + rng.standard_normal(events.shape, np.float32) / 2)
    events += bright * (rng.random(events.shape, np.float32) < 0.3)
    events[:, len(_SCATTER) :] = events[:, len(_SCATTER) :] @ matrix
    write_fcs(path, events, [*_SCATTER, *names], spillover=(names, matrix))


def _flowio(path: Path) -> np.ndarray:
    from flowio import FlowData

    return FlowData(str(path)).as_array()


def _flowio_and_flowutils(path: Path) -> np.ndarray:
    """What `read` does by default, at a fixed width."""
    from flowio import FlowData
    from flowutils.compensate import compensate, get_spill
    from flowutils.transforms import logicle

    flow, colours = FlowData(str(path)), list(range(len(_SCATTER), _CHANNELS))
    matrix, _ = get_spill(flow.text["spillover"])
    return logicle(compensate(flow.as_array(), matrix, colours), colours)


def _in_turns(*works: Callable[[], Any]) -> list[float]:
    """The median seconds of each. They take turns, so that a slow spell of the machine falls on all."""
    return np.median([[time_of(work) for work in works] for _ in range(ROUNDS)], 0).tolist()


def _peak_beyond_imports(small: Path, large: Path) -> float:
    read(small)  # This imports what reading needs.
    before = peak_gigabytes()
    read(large)
    return peak_gigabytes() - before


def reading() -> Iterator[Figure]:
    """`read` on a million events by 30 channels, against its array, a tenth of it, and FlowIO if that is installed."""
    with tempfile.TemporaryDirectory() as folder:
        tiny, tenth, whole = (Path(folder, f"{name}.fcs") for name in ("tiny", "tenth", "whole"))
        for path, count in ((tiny, 100), (tenth, _EVENTS // 10), (whole, _EVENTS)):
            _write_tube(path, count)
        size = f"{_EVENTS:,} × {_CHANNELS}"
        works = [lambda: read(whole, raw=True), lambda: read(whole), lambda: read(tenth)]
        has_flowio = importlib.util.find_spec("flowio") is not None
        stored, default, small, *peer = _in_turns(*works, *([lambda: _flowio(whole)] if has_flowio else []))
        for flowio in peer:
            yield Figure(f"read stored values, {size}", stored, "s", "FlowIO", flowio, "with a checksum")
            yield Figure(f"read, compensate and logicle, {size}", default, "s", "FlowIO, reading only", flowio)
            both = time_of(lambda: _flowio_and_flowutils(whole))
            yield Figure(f"read, compensate and logicle, {size}", default, "s", "FlowIO and FlowUtils", both)
        yield Figure(f"read, compensate and logicle, {size}", default, "s", "a tenth of the events", small)
        peak = in_new_process(_peak_beyond_imports, tiny, whole)
        yield Figure(f"peak memory of reading, {size}", peak, "GB", "the array", 4 * _EVENTS * _CHANNELS / 1e9)


def _report_seconds_and_megabytes(count: int) -> tuple[float, float]:
    contents, tubes = mock_run(events=count, samples=50, populations=30, channels=40)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        page.write(contents, lambda: tubes, Path(folder))
        return time.process_time() - began, Path(folder, "report.html").stat().st_size / 1e6


def large_report() -> Iterator[Figure]:
    """The report of a million simulated events in 50 samples and 30 populations, on 40 channels."""
    _report_seconds_and_megabytes(5000)  # This loads Matplotlib's fonts.
    small, _ = _report_seconds_and_megabytes(_EVENTS // 10)
    seconds, megabytes = _report_seconds_and_megabytes(_EVENTS)
    yield Figure(f"report.html, {_EVENTS:,} events", megabytes, "MB", "the limit", _MOST_MEGABYTES)
    yield Figure(f"writing the report, {_EVENTS:,} events", seconds, "CPU s", "a tenth of the events", small)


BENCHMARKS = {"reading": reading, "report": large_report}
