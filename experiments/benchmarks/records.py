"""A benchmark's figures as records for JSON, and as lines of text."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .measuring import Figure, compilations


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measured(part: str, measure: Callable[[], Iterator[Figure]]) -> Iterator[dict[str, Any]]:
    """Each figure, with the time that this process has spent compiling since the one before."""
    with compilations() as compiled:
        for figure in measure():
            ratio = figure.value / figure.baseline_value if figure.baseline_value else None
            record = {"part": part, **figure._asdict(), "ratio": ratio, "compilation_seconds": compiled.seconds}
            record["facts"] = {name: _plain(value) for name, value in figure.facts.items()}
            compiled.seconds = 0.0
            yield {name: _plain(value) for name, value in record.items()}


def _shown(value: Any) -> str:
    return "undefined" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def as_line(record: dict[str, Any]) -> str:
    """One of the records of `measured`."""
    line = f"{record['work']}: {_shown(record['value'])} {record['unit']}"
    if record["ratio"] is not None:
        line += (
            f"; {record['baseline']}: {_shown(record['baseline_value'])} {record['unit']}; ratio {record['ratio']:.2f}"
        )
    notes = [f"{name.replace('_', ' ')} {_shown(value)}" for name, value in record["facts"].items()]
    notes += [record["note"]] * bool(record["note"])
    notes += [f"{record['compilation_seconds']:.0f} s of compilation apart"] * (record["compilation_seconds"] >= 0.5)
    return line + f" ({', '.join(notes)})" * bool(notes)
