"""Making the names of channels and samples unique, and finding a channel by name."""

import difflib
import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from .channel_names import group_copies, without_isotope

_EXTENSIONS = re.compile(r"(?:\.(?:fcs|lmd|csv|tsv|tab|txt|dat|parquet|pq|h5ad|gz))+$", re.IGNORECASE)
_WINDOWS_DEVICE = re.compile(r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\..*)?", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average")
# A spreadsheet runs a cell that starts with one of these; an apostrophe in front keeps it text.
FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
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


def letters(name: object) -> str:
    """The letters and digits of `name` in lower case, by which `HLA-DR` and `HLA.DR` are the same."""
    return "".join(character for character in fold(name) if character.isalnum())


def is_summary(name: str) -> bool:
    """Whether `name` heads a row that a spreadsheet computed from the others, such as `Total`."""
    return bool(_SUMMARY.fullmatch(fold(name)))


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


def name_channels(
    detectors: Sequence[str], stains: Sequence[str], compensated: Collection[str] = ()
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name a source's columns so that no name stands for two of them.

    Args:
        detectors: The name of each column, such as $PnN; may be blank or repeated.
        stains: The marker of each column, such as $PnS; may be blank or repeated.
        compensated: The channels to which a spillover matrix was applied.

    Returns:
        The channel names and the marker names. A column without a stain has its channel's name as its marker.
    """
    channels = make_unique(tidy(name) or f"V{number}" for number, name in enumerate(detectors, 1))
    stains = [tidy(stain) for stain in stains]
    channels_by_name = defaultdict(set)
    for channel, stain in zip(channels, stains, strict=True):
        channels_by_name[fold(channel)].add(channel)
        channels_by_name[fold(stain)].add(channel)
    markers, copies = [], group_copies(channels, compensated)
    for channel, stain in zip(channels, stains, strict=True):
        if not stain or fold(stain) == fold(channel):
            markers.append(channel)
            continue
        namesakes = channels_by_name[fold(stain)] - {channel}
        # The copies of a detector often repeat its stain, and the best of them is the one that people mean.
        keeps_name = namesakes <= set(copies[channel][copies[channel].index(channel) :])
        markers.append(stain if keeps_name else f"{stain} ({channel})")
    return channels, make_unique(markers)


def stain_of(channel: str, marker: str) -> str:
    """Recover what the source calls a channel's stain.

    Args:
        channel: The channel's name.
        marker: Its marker name, from `name_channels`.

    Returns:
        The marker without what was added to make it unique; empty if the channel has none.
    """
    return "" if fold(marker) == fold(channel) else marker.removesuffix(f" ({channel})")


def find(name: object, channels: Sequence[str], markers: Sequence[str]) -> int | None:
    """Look up a column by name, in any letter case.

    Args:
        name: A channel, a marker, or both as `channel :: marker`. `CD3` also finds `142Nd_CD3`.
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
    bare = [position for position, marker in enumerate(markers) if wanted and fold(without_isotope(marker)) == wanted]
    return bare[0] if len(bare) == 1 else None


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
