"""What a channel measures, as far as its name tells."""

import re
from collections.abc import Sequence

_SCATTER = re.compile(
    r"(?:\d{3}|[vbry]|uv|violet|blue)?[ ._-]?"
    r"(?:[fs]sc|[fs]als|(?:forward|side)[ ._-]?scatter)\d*(?:[^a-z].*|[ahw])?"
    r"|[fs]s\d?(?:[ ._-].*)?"
)
_TIME = re.compile(r"(?:computed[ ._-]?)?time\d*(?:[ ._(-].*)?|hdr[ ._-]t")
_BOOKKEEPING = re.compile(
    r"hdr[ ._-].*|(?:event|cell)[ ._-]?(?:length|count|number|no|id|index|#)|events?|index|id|row"
    r"|(?:pulse[ ._-]?)?width|center|offset|residual|amplitude|bead[ ._-]?dist|bc[ ._-]?separation.*|doublet"
    r"|(?:file|sample)[ ._-]?(?:number|no|id|index|name)?|original[ ._-]?id|sort[ ._-].*|tlsw|tmsw"
)
_LABEL = re.compile(
    r"(?:(?:manual|true)[ ._-]?)?"
    r"(?:label|population|cluster|metacluster|class|gate|cell[ ._-]?type|truth|component)"
    r"s?(?:[ ._-]?(?:id|name|\d+))?|probability(?:_\d+)?|batch|donor|patient|individual|leiden|louvain"
)
_PULSE = re.compile(r"(.+?)[ ._-](a|h|w|area|height|width)")
_AMPLIFIER = re.compile(r"(.+?)[ ._-](lin|log)")
_ISOTOPE = re.compile(r"\(?[A-Z][a-z]?\d{2,3}\)?D[id]")


def is_scatter(name: str) -> bool:
    """Whether `name` is that of forward or side scatter."""
    return bool(_SCATTER.fullmatch(name.casefold().removeprefix("comp-")))


def is_time(name: str) -> bool:
    """Whether `name` is that of the time of acquisition."""
    return bool(_TIME.fullmatch(name.casefold()))


def is_bookkeeping(name: str) -> bool:
    """Whether `name` is that of time, an index or another record that the instrument keeps."""
    return is_time(name) or bool(_BOOKKEEPING.fullmatch(name.casefold()))


def is_label(name: str) -> bool:
    """Whether `name` is that of a label, such as a population or a donor."""
    return bool(_LABEL.fullmatch(name.casefold()))


def is_signal(name: str) -> bool:
    """Whether the channel measures a stain, and so spans decades. A pulse's width does not."""
    return not (is_scatter(name) or is_bookkeeping(name) or is_label(name) or pulse(name)[1] == "w")


def is_mass_panel(channels: Sequence[str]) -> bool:
    """Whether at least two of `channels` are named after metal isotopes."""
    return sum(bool(_ISOTOPE.search(name)) for name in channels) >= 2


def pulse(name: str) -> tuple[str, str]:
    """The detector, and "a", "h" or "w" for its pulse's area, height or width ("" if the name has none)."""
    match = _PULSE.fullmatch(name.casefold())
    return (match[1], match[2][0]) if match else (name.casefold(), "")


def amplifier(name: str) -> tuple[str, str]:
    """The detector, and "lin" or "log" as Beckman's names end ("" if the name has neither)."""
    match = _AMPLIFIER.fullmatch(name.casefold())
    return (match[1], match[2]) if match else (name.casefold(), "")
