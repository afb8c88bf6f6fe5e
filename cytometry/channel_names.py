"""What the name of a channel spells out: its detector, its measure of the pulse, its isotope."""

import functools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

# FlowJo and R put it first, Sony last, and old FlowJo writes <FITC-A>.
_COMPENSATED = re.compile(r"^(?:fj)?comp[ ._-]|[ ._-]comp(?:ensated)?$|^<(?=.+>$)")
_PULSES = {
    **dict.fromkeys(("a", "area", "int"), "area"),
    **dict.fromkeys(("h", "height", "peak", "pk"), "height"),
    **dict.fromkeys(("w", "width", "tof", "t"), "width"),
}
_PARTS = re.compile(
    r"(?P<detector>.*?)(?:[ ._-](?P<before>lin|log))?"
    r"(?:(?(before)[ ._-]?|[ ._-])(?P<pulse>a|area|int|h|height|peak|pk|w|width|tof|(?<=-)t))?"
    r"(?:[ ._-](?P<after>lin|log))?",
    re.DOTALL,
)
_SCATTER = re.compile(
    r"(?:\d{3}|[vbry]|uv|violet|blue)?[ ._-]?"
    r"(?:[fsb]sc|[fsml]als|(?:forward|side|back)[ ._-]?scatter|light[ ._-]?loss)\d*(?:[^a-z].*|[ahw])?"
    r"|[fs]s\d{0,2}(?:[ ._-].*)?"
)
# Yttrium, iodine and cadmium have their masses spelled out, since Y182 is a tyrosine and Cd115 a mouse gene.
_ELEMENTS = {
    "Y": "89",
    "I": "127",
    "Cd": "106|108|11[0-46]",
    "Rh|Pd|Ag|In|Sn|Sb|Te|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Ta|Os|Ir|Pt|Au|Pb|Bi|BCKG": r"1\d\d|20\d",
}
_TAGS = "|".join(f"(?:{element})(?:{mass})|(?:{mass})(?:{element})" for element, mass in _ELEMENTS.items())
_ISOTOPE = re.compile(rf"\(?[A-Z][a-z]?\d{{2,3}}\)?D[id]|(?<![A-Za-z\d])\(?(?:{_TAGS})\)?(?:D[id])?(?![a-z\d])")


class ChannelName(NamedTuple):
    """The parts of a name such as `Comp-FL1-Log_Area`, in lower case.

    Attributes:
        detector: What is left without the other parts.
        pulse: "area", "height", "width" (any measure of duration), or "".
        amplifier: "lin", "log" or "".
        is_compensated: Whether the name says that the values are compensated.
    """

    detector: str
    pulse: str
    amplifier: str
    is_compensated: bool


@functools.lru_cache(maxsize=2**13)
def parse_name(name: str) -> ChannelName:
    """Take a channel's name apart.

    Args:
        name: The name, such as $PnN.

    Returns:
        Its parts.
    """
    rest, marks = _COMPENSATED.subn("", name.casefold())
    parts = _PARTS.fullmatch(rest.removesuffix(">") if marks else rest)
    assert parts  # Every part is optional.
    pulse = _PULSES.get(parts["pulse"], "")
    return ChannelName(parts["detector"], pulse, parts["before"] or parts["after"] or "", marks > 0)


def is_scatter(name: str) -> bool:
    """Whether `name` is that of scattered or lost light."""
    return bool(_SCATTER.fullmatch(parse_name(name).detector))


def isotope_of(name: str) -> str:
    """The isotope in a name such as `Nd142Di` or `142Nd_CD3`, as `Nd142`; or "" if it has none."""
    if match := _ISOTOPE.search(name):
        tag = re.sub(r"D[id]$|[()]", "", match[0])
        return re.sub(r"\d", "", tag) + re.sub(r"\D", "", tag)
    return ""


def without_isotope(name: str) -> str:
    """What a name such as `142Nd_CD3` says besides the isotope."""
    return _ISOTOPE.sub("", name).strip(" _.-()")


def is_mass_panel(names: Sequence[str]) -> bool:
    """Whether `names`, of channels or markers, mention at least two isotopes."""
    return len(set(map(isotope_of, names)) - {""}) >= 2


def group_copies(channels: Sequence[str], compensated: Collection[str] = ()) -> dict[str, list[str]]:
    """Group the channels that record one detector in different ways, and put the best of each group first.

    The best is compensated; then logarithmic for a stain, which keeps dim cells, and linear for scatter; then an area.

    Args:
        channels: The names of the channels.
        compensated: Those to which a spillover matrix was applied.

    Returns:
        For each channel, the channels of its detector, the best first.
    """
    names = {channel: parse_name(channel) for channel in channels}
    pulses = defaultdict(set)
    for name in names.values():
        pulses[name.detector].add(name.pulse)
    # Analogue instruments record each stain as a height, and the area of one only to find doublets.
    stains = [measures for detector, measures in pulses.items() if not is_scatter(detector)]
    is_analogue = stains.count({"height"}) > sum("area" in measures for measures in stains) > 0
    pulse_order = ("height", "", "area", "width") if is_analogue else ("area", "", "height", "width")

    def rank(channel: str) -> tuple[bool, bool, bool, int, int]:
        name = names[channel]
        amplifiers = ("lin", "", "log") if is_scatter(channel) else ("log", "", "lin")
        is_raw = channel not in compensated, not name.is_compensated
        return name.pulse == "width", *is_raw, amplifiers.index(name.amplifier), pulse_order.index(name.pulse)

    groups: dict[tuple[str, bool], list[str]] = defaultdict(list)
    by_channel = {}
    for channel in sorted(channels, key=rank):
        detector = names[channel].detector
        # Granzyme is no copy of Granzyme A.
        stands_apart = channel.casefold() == detector and "area" in pulses[detector]
        by_channel[channel] = groups[detector, stands_apart]
        by_channel[channel].append(channel)
    return by_channel
