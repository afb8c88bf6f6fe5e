"""A benchmark's figures as records for JSON, and as lines of text."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .measuring import Figure, compilations


def _plain(value: Any) -> Any:
    """A value that JSON can hold: a Python scalar, with None for what is not finite."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measured(part: str, measure: Callable[[], Iterator[Figure]]) -> Iterator[dict[str, Any]]:
    """Run a benchmark.

    Args:
        part: Its name.
        measure: The benchmark.

    Yields:
        Each figure's fields, with `part`, its `ratio` to the baseline, and the `compilation_seconds` since the figure
        before.
    """
    with compilations() as compiled:
        for figure in measure():
            ratio = figure.value / figure.baseline_value if figure.baseline_value else None
            record = {"part": part, **figure._asdict(), "ratio": ratio, "compilation_seconds": compiled.seconds}
            record["facts"] = {name: _plain(value) for name, value in figure.facts.items()}
            compiled.seconds = 0.0
            yield {name: _plain(value) for name, value in record.items()}


def measured_on(
    devices: Mapping[str, Any], part: str, measure: Callable[[], Iterator[Figure]]
) -> Iterator[dict[str, Any]]:
    """Run a benchmark on each of some devices, by name, in turn.

    Yields:
        The records of `measured`, with the `device`. Those of later devices have the first one's value for the same
        work among their facts.
    """
    (first, *_), on_first = devices, {}
    for name, device in devices.items():
        with jax.default_device(device):
            for record in measured(part, measure):
                if name == first:
                    on_first[record["work"]] = record["value"]
                elif record["work"] in on_first:
                    record["facts"][f"on_{first}"] = on_first[record["work"]]
                yield record | {"device": name}


def _shown(value: Any) -> str:
    return "undefined" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def as_line(record: dict[str, Any]) -> str:
    """Format a record of `measured_on` as one line of text."""
    line = f"[{record['device']}] {record['work']}: {_shown(record['value'])} {record['unit']}"
    if record["ratio"] is not None:
        line += (
            f"; {record['baseline']}: {_shown(record['baseline_value'])} {record['unit']}; ratio {record['ratio']:.2f}"
        )
    notes = [f"{name.replace('_', ' ')} {_shown(value)}" for name, value in record["facts"].items()]
    if record["note"]:
        notes.append(record["note"])
    if record["compilation_seconds"] >= 0.5:
        notes.append(f"{record['compilation_seconds']:.0f} s of compilation apart")
    return f"{line} ({', '.join(notes)})" if notes else line
