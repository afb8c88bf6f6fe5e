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
    """The name on one line, without control characters or spaces around it."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def fold(name: object) -> str:
    """The form in which names are compared."""
    return _fold(str(name))


@functools.lru_cache(maxsize=2**14)
def _fold(name: str) -> str:
    return tidy(name).casefold()


def make_unique(names: Iterable[str]) -> tuple[str, ...]:
    """Number the repeats, in any letter case. A name that occurs once is never changed."""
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
    """Unique channel and marker names, such that no name stands for two columns."""
    channels = make_unique(tidy(name) or f"V{number}" for number, name in enumerate(detectors, 1))
    stains = [tidy(stain) for stain in stains]
    bearers = defaultdict(set)
    for channel, stain in zip(channels, stains, strict=True):
        bearers[fold(channel)].add(channel)
        bearers[fold(stain)].add(channel)
    markers = []
    for channel, stain in zip(channels, stains, strict=True):
        if not stain or fold(stain) == fold(channel):
            markers.append(channel)
            continue
        rivals = bearers[fold(stain)] - {channel}
        # Height and width often repeat the stain of the area, which is the one that people mean.
        detector, part = pulse(channel)
        keeps_name = all(part == "a" and pulse(rival)[0] == detector for rival in rivals)
        markers.append(stain if keeps_name else f"{stain} ({channel})")
    return channels, make_unique(markers)


def find(name: object, channels: Sequence[str], markers: Sequence[str]) -> int | None:
    wanted = fold(name)
    for names in (channels, markers, [f"{c} :: {m}" for c, m in zip(channels, markers, strict=True)]):
        for position, candidate in enumerate(names):
            if fold(candidate) == wanted:
                return position
    return None


def describe_miss(name: object, known: Iterable[str]) -> str:
    """Say that there is no such channel, and which names come close."""
    spelling = {fold(candidate): candidate for candidate in known}
    wanted = fold(name)
    near = [key for key in spelling if wanted and wanted in key]
    near += difflib.get_close_matches(wanted, spelling, n=4)
    if near:
        return f"no channel {name!r}; the nearest names are {listing([spelling[key] for key in near], 6)}"
    return f"no channel {name!r}; choose from {listing(spelling.values(), 40)}"


def listing(names: Iterable[str], limit: int = 12) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def sample_name(path: Path) -> str:
    return _EXTENSIONS.sub("", path.name) or path.name


def safe_file_name(name: str) -> str:
    """A name that stays inside its folder on every system."""
    name = re.sub(r'[<>:"/\\|?*]|\.{2,}', "_", tidy(name))
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip(". ") or "sample"
    return f"_{name}" if _WINDOWS_DEVICE.fullmatch(name) else name
