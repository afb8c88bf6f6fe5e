"""A copy of an FCS data set, or of a table, with parameters added after the original ones."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..compensation import read_spillover
from ..errors import InputError
from ..names import fold, make_unique
from ..raw_events import Recording
from .data import Layout, decode, has_range, locate_events, read_layout
from .reader import detector_names, linearise
from .text import DataSet
from .writer import range_of, write_data_set

_STEPS = 10_000  # A file of integers stores a fraction as a multiple of 1 / _STEPS.


class Parameter(NamedTuple):
    """A value for each event: whole numbers from 0 to `top`, or fractions of 1 if there is no `top`."""

    name: str
    values: np.ndarray
    top: int | None = None


class Original(NamedTuple):
    """What is copied.

    Attributes:
        events: The stored values, of shape (events, channels).
        keywords: The keywords that give them their meaning, in upper case.
        dtype: A type that holds the values exactly.
        spellings: Each keyword as the original spells it.
    """

    events: np.ndarray
    keywords: dict[str, str]
    dtype: np.dtype
    spellings: dict[str, str]


def from_data_set(data_set: DataSet, offsets: str | None) -> Original:
    """Prepare an FCS data set for copying. One type serves all channels, since few programs read mixed widths.

    Args:
        data_set: The data set.
        offsets: "header" or "text", if its two sets of DATA offsets disagree.

    Returns:
        Its stored values and keywords.
    """
    layout = read_layout(data_set)
    (start, total), _ = locate_events(data_set, layout, offsets)
    events = decode(data_set, layout, start, total)
    keywords = {key: value for key, value in data_set.keywords.items() if not re.fullmatch(r"(?:\$P\d+DATATYPE)?", key)}
    detectors, dtype = detector_names(data_set, layout), _common_type(layout, events)
    for number, field in enumerate(layout.fields, 1):
        keywords[f"$P{number}N"] = detectors[number - 1] or f"V{number}"
        amplifier = keywords.get(f"$P{number}E") or "0,0"
        decades, _, offset = (part.strip() for part in amplifier.partition(","))
        is_log = field.is_integer and bool(decades.strip("0."))
        if dtype.kind == "f" and is_log:
            # Floats cannot be log-amplified, so this channel of a file of mixed types is stored linear.
            keywords[f"$P{number}R"] = str(math.ceil(linearise(events[:, number - 1], data_set, number, True)))
            keywords.pop(f"$P{number}G", None)
            keywords["$ORIGINALITY"] = "DataModified"
        elif field.is_integer and not has_range(data_set, number):
            keywords[f"$P{number}R"] = str(2**field.bits)
        elif not data_set.optional_number(f"$P{number}R"):
            keywords[f"$P{number}R"] = str(range_of(events[:, number - 1]))
        # FCS 3.1 forbids the offset of 0, which has always meant 1.
        is_kept = is_log and dtype.kind != "f"
        keywords[f"$P{number}E"] = f"{decades},{offset if offset.strip('0.') else 1}" if is_kept else "0,0"
    return Original(events, keywords | _named_spillover(data_set, detectors), dtype, data_set.spellings)


def from_table(recording: Recording) -> Original:
    """Prepare a table for copying.

    Args:
        recording: The table.

    Returns:
        Its columns of numbers, as 32-bit floats unless that would change a value.
    """
    events, keywords = recording.events, {}
    for number, (channel, marker) in enumerate(zip(recording.channels, recording.markers, strict=True), 1):
        described = {"N": channel, "S": marker, "E": "0,0", "R": str(range_of(events[:, number - 1]))}
        keywords |= {f"$P{number}{letter}": value for letter, value in described.items()}
    return Original(events, keywords, _float_type(events), {})


def _common_type(layout: Layout, events: np.ndarray) -> np.dtype:
    if not all(field.is_integer for field in layout.fields):
        return _float_type(events)
    bits = max(max(field.bits, 8 * min(field.size, 4)) for field in layout.fields)
    return np.dtype("<u2" if bits <= 16 else "<u4" if bits <= 32 else "<f8")


def _float_type(events: np.ndarray) -> np.dtype:
    with np.errstate(over="ignore"):
        is_exact = events.dtype == np.float32 or np.array_equal(events.astype(np.float32), events, equal_nan=True)
    return np.dtype("<f4" if is_exact else "<f8")


def _named_spillover(data_set: DataSet, detectors: Sequence[str]) -> dict[str, str]:
    """A $COMP without names is matched to the channels by their count, which the copy changes."""
    try:
        spillover, _ = read_spillover(data_set.keywords, detectors, data_set.origin)
    except InputError:
        return {}
    if spillover is None or spillover.source != "$COMP":
        return {}
    names = [str(at + 1) if "," in detectors[at] or not detectors[at] else detectors[at] for at in spillover.columns]
    return {"$SPILLOVER": ",".join([str(len(names)), *names, *map(repr, spillover.matrix.ravel().tolist())])}


def write_copy(path: Path, original: Original, parameters: Sequence[Parameter]) -> None:
    """Write the copy as an FCS 3.1 file.

    Args:
        path: The new file. It appears whole or not at all, and replaces none.
        original: What to copy.
        parameters: The columns to add.
    """
    events, keywords, dtype = original.events, dict(original.keywords), original.dtype
    width = events.shape[1]
    # Some files keep the keywords of parameters that were removed.
    stale = re.compile(rf"(?:FLOWCORE_)?\$?P(?:{'|'.join(str(width + at + 1) for at in range(len(parameters)))})[A-Z]+")
    keywords = {key: value for key, value in keywords.items() if not stale.fullmatch(key)}
    taken = {fold(keywords.get(f"$P{number}{letter}", "")) for number in range(1, width + 1) for letter in "NS"}
    names = make_unique([*taken, *(parameter.name for parameter in parameters)])[len(taken) :]
    added = []
    for number, (name, parameter) in enumerate(zip(names, parameters, strict=True), width + 1):
        values, scale = _encode(parameter, dtype)
        added.append(values)
        keywords |= {f"$P{number}{letter}": value for letter, value in (scale | {"N": name, "S": name}).items()}
        keywords[f"P{number}DISPLAY"] = "LIN"
        if "FLOWCORE_$P1RMAX" in keywords:  # In a file that R has transformed, flowCore takes every range from these.
            keywords |= {f"flowCore_$P{number}Rmin": "0", f"flowCore_$P{number}Rmax": scale["R"]}
    # FlowJo and FlowKit know a sample by $FIL.
    is_modified = keywords.get("$ORIGINALITY", "").casefold() == "datamodified"
    keywords |= {"$FIL": path.name, "$ORIGINALITY": "DataModified" if is_modified else "Appended"}
    keywords["$LAST_MODIFIER"] = "cytobayes"
    spelled = {
        key if key.startswith("$") else original.spellings.get(key, key): value for key, value in keywords.items()
    }
    write_data_set(path, spelled, [events, *added], dtype)


def _encode(parameter: Parameter, dtype: np.dtype) -> tuple[np.ndarray, dict[str, str]]:
    """The stored values and their keywords. FlowJo draws an axis up to $PnR, so that is kept just above the values."""
    values, top, gain = parameter.values, parameter.top, 1
    if top is None and dtype.kind == "u":
        values, top, gain = np.rint(values * _STEPS), _STEPS, _STEPS
    end = 1 if top is None else top + 1
    return values, {"E": "0,0", "G": str(gain), "R": str(end), "D": f"Linear,0,{end / gain:g}"}
