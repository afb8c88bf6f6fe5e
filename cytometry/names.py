"""Making the names of channels and samples unique, and finding a channel by name."""

import difflib
import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from .channel_types import pulse

_EXTENSIONS = re.compile(r"(?:\.(?:fcs|lmd|csv|tsv|tab|txt|dat|parquet|pq|h5ad|gz))+$", re.IGNORECASE)
_WINDOWS_DEVICE = re.compile(r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\..*)?", re.IGNORECASE)
_MAX_NAME_BYTES = 200


def tidy(name: object) -> str:
    """Clean a name for display.

    Args:
        name: A header, a keyword's value, or anything else that `str` can show.

    Returns:
        The name on one line, with single spaces and no control characters.
    """
    text = unicodedata.normalize("NFC", str(name))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def fold(name: object) -> str:
    """Give the form in which names are compared.

    Args:
        name: Any name.

    Returns:
        The tidied name in lower case.
    """
    return _fold(str(name))


@functools.lru_cache(maxsize=2**14)
def _fold(name: str) -> str:
    return tidy(name).casefold()


def make_unique(names: Iterable[str]) -> tuple[str, ...]:
    """Number the names that repeat, in any letter case.

    Args:
        names: The names, in order.

    Returns:
        The names, with `_2`, `_3` and so on after repeats. A name that occurs once is never changed.
    """
    names = list(names)
    reserved = {fold(name) for name in names}
    unique: dict[str, str] = {}
    last: dict[str, int] = {}
    for name in names:
        candidate, number = name, last.get(fold(name), 1)
        while fold(candidate) in unique or (number > 1 and fold(candidate) in reserved):
            number += 1
            candidate = f"{name}_{number}"
        unique[fold(candidate)], last[fold(name)] = candidate, number
    return tuple(unique.values())


def name_channels(detectors: Sequence[str], stains: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name a source's columns so that no name stands for two of them.

    Args:
        detectors: The name of each column, such as $PnN; may be blank or repeated.
        stains: The marker of each column, such as $PnS; may be blank or repeated.

    Returns:
        The channel names and the marker names. A column without a stain has its channel's name as its marker.
    """
    channels = make_unique(tidy(name) or f"V{number}" for number, name in enumerate(detectors, 1))
    stains = [tidy(stain) for stain in stains]
    channels_by_name = defaultdict(set)
    for channel, stain in zip(channels, stains, strict=True):
        channels_by_name[fold(channel)].add(channel)
        channels_by_name[fold(stain)].add(channel)
    markers = []
    for channel, stain in zip(channels, stains, strict=True):
        if not stain or fold(stain) == fold(channel):
            markers.append(channel)
            continue
        namesakes = channels_by_name[fold(stain)] - {channel}
        # Height and width often repeat the stain of the area, which is the one that people mean.
        detector, part = pulse(channel)
        keeps_name = all(part == "a" and pulse(other)[0] == detector for other in namesakes)
        markers.append(stain if keeps_name else f"{stain} ({channel})")
    return channels, make_unique(markers)


def find(name: object, channels: Sequence[str], markers: Sequence[str]) -> int | None:
    """Look up a column by name, in any letter case.

    Args:
        name: A channel, a marker, or both as `channel :: marker`.
        channels: The channel name of each column.
        markers: The marker name of each column.

    Returns:
        The column's position, or None.
    """
    wanted = fold(name)
    for names in (channels, markers, [f"{c} :: {m}" for c, m in zip(channels, markers, strict=True)]):
        for position, candidate in enumerate(names):
            if fold(candidate) == wanted:
                return position
    return None


def describe_miss(name: object, known: Iterable[str]) -> str:
    """Word the error for a channel that was not found.

    Args:
        name: The name that was asked for.
        known: The names that exist.

    Returns:
        A clause that starts "no channel" and lists the nearest names.
    """
    spelling = {fold(candidate): candidate for candidate in known}
    wanted = fold(name)
    near = [key for key in spelling if wanted and wanted in key]
    near += difflib.get_close_matches(wanted, spelling, n=4)
    if near:
        return f"no channel {name!r}; the nearest names are {listing([spelling[key] for key in near], 6)}"
    return f"no channel {name!r}; choose from {listing(spelling.values(), 40)}"


def listing(names: Iterable[str], limit: int = 12) -> str:
    """Join names for a message.

    Args:
        names: The names; repeats are dropped.
        limit: The most to spell out.

    Returns:
        The names separated by commas, and how many more there are.
    """
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def sample_name(path: Path) -> str:
    """Name a sample after its file.

    Args:
        path: The file.

    Returns:
        Its name without the extensions of known formats.
    """
    return _EXTENSIONS.sub("", path.name) or path.name


def safe_file_name(name: str) -> str:
    """Turn a sample's name into a file name.

    Args:
        name: Any text.

    Returns:
        A name that is legal, and stays inside its folder, on every system.
    """
    name = re.sub(r'[<>:"/\\|?*]|\.{2,}', "_", tidy(name))
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip(". ") or "sample"
    return f"_{name}" if _WINDOWS_DEVICE.fullmatch(name) else name
