"""What each channel is: by its declared type, then by its name, then by its values.

Examples of the kinds that are not clustered by default:

- time, bookkeeping: `Time`, `HDR-T`, `Event_length`, `FileNum`, `Sorted`; whole numbers that count up.
- label: `label`, `population`, `FlowSOM_metacluster`; 0 and 1 alone; in an FCS file, up to 30 whole numbers without a
  marker.
- derived: `UMAP1`, `tSNE2`, `PC1`, `File_scattered`; in an FCS file, tiny values under a name unlike the detectors'.
- image feature: `Size (FSC)`, `Eccentricity (FSC)`.
- raw detector: `UV1 (375)-A`, in a file that also has unmixed dyes.
- mass control: Barcodes, beads, DNA and background: `BC1`, `191Ir_DNA1`, `140Ce`.
- unstained: A marker of `-`, `NA` or `empty`; a mass without a marker, where others have one.
"""

import enum
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .channel_names import is_scatter, isotope_of, parse_name, without_isotope
from .names import stain_of

FEWEST_EVENTS = 50  # to judge a channel by its values
MANY_DETECTORS = 12  # Only a spectral cytometer has so many that are named by laser and number.
_MOST_CODES = 30
_TINY_SHARE = 0.02


class Kind(enum.StrEnum):
    """What a channel holds."""

    STAIN = "stain"
    SCATTER = "scatter"
    PULSE_WIDTH = "pulse width"
    TIME = "time"
    BOOKKEEPING = "bookkeeping"
    LABEL = "label"
    DERIVED = "derived"
    IMAGE = "image feature"
    RAW_DETECTOR = "raw detector"
    MASS_CONTROL = "mass control"
    UNSTAINED = "unstained"


@dataclass(frozen=True)
class ChannelType:
    """What a channel is, and what was done to it before any transform of ours.

    Attributes:
        kind: What it holds.
        reason: The evidence for `kind`, as a phrase.
        compensation: How it came to be compensated, as a phrase; empty if it is not known to be.
        transformation: The evidence that it is transformed already, as a phrase; empty if it is taken as linear.
    """

    kind: Kind
    reason: str
    compensation: str = ""
    transformation: str = ""

    @property
    def is_signal(self) -> bool:
        """Whether it measures a dye or a metal, and so spans decades."""
        return self.kind in (Kind.STAIN, Kind.RAW_DETECTOR, Kind.MASS_CONTROL, Kind.UNSTAINED)


def _words(pattern: str) -> re.Pattern[str]:
    """Matches a name in snake case that has one of these words."""
    return re.compile(rf"(?:.*_)?(?:{pattern})(?:_.*)?")


# The values of $PnTYPE in FCS 3.2, by their letters.
_DECLARED = {
    "forwardscatter": Kind.SCATTER,
    "sidescatter": Kind.SCATTER,
    "electronicvolume": Kind.SCATTER,
    "rawfluorescence": Kind.STAIN,
    "unmixedfluorescence": Kind.STAIN,
    "mass": Kind.STAIN,
    "time": Kind.TIME,
    "index": Kind.BOOKKEEPING,
    "classification": Kind.LABEL,
}
_TIME = re.compile(r"(?:computed[ ._-]?)?time\d*(?:[ ._(-].*)?|hdr[ ._-]t")
# These are matched against names in snake case. A number may follow a word, unless that makes a protein, as in Id2.
_WHOLE_NAMES = {
    Kind.BOOKKEEPING: re.compile(
        r"hdr_.*|cell_?(?:length|count|number|no|id|index)?|(?:pulse_?)?width|center|offset|residual|amplitude"
        r"|(?:event|file|sample|original)(?:length|count|number|num|no|id|index|name)|row|column|doublet|t[lm]sw"
    ),
    Kind.LABEL: re.compile(
        r"(?:(?:manual|true|predicted)_?)?(?:label|population|cluster|class|gate|truth|component|subset)"
        r"s?(?:_?(?:id|name|\d+))?|probability(?:_\d+)?"
        r"|(?:batch|donor|patient|individual|subject|barcode|condition|group|treatment|replicate|visit)(?:_?id)?"
    ),
}
_WORDS = {
    Kind.DERIVED: _words(
        r"(?:umap|(?:t|vi|opt|fit|bh|h)?_?sne|pca|phate|tri_?map|pa_?c_?map|embed_?som|isomap|diffmap|mds)[xyz\d]*"
        r"|pseudotime\d*|(?:bead)?dist(?:ance)?|bc_?separation|scattered|jitter(?:ed)?"
    ),
    Kind.LABEL: _words(
        r"(?:(?:meta)?cluster(?:s|ing)?|flow_?som|r?pheno_?graph|spade|leiden|louvain|k_?means|cell_?type)\d*"
        r"|(?:meta|som)\d+"
    ),
    Kind.TIME: _words(r"time(?:stamp)?\d*"),
    Kind.BOOKKEEPING: _words(
        r"(?:events?|index|file|sample|plate|well|tray|drop|region|waveform|saturated|sorted)\d*"
        r"|id|sort|row|number"
    ),
}
# Imaging cytometers write `Feature (Channel)`.
_IMAGE_FEATURE = re.compile(
    r"(?:.* )?(?:size|intensity|moment|eccentricity|diffusivity|correlation|mass|com) ?\(.+\)"
    r"|.+\((?:fsc|ssc|lightloss|imag|img).*\)"
)
_SPECTRAL_DETECTOR = re.compile(r"(?:uv|v|b|yg|r|ir|imgb)\d{1,2}(?P<wavelength> ?\(\d{3}\))?")
_NO_MARKER = re.compile(r"[-–—_.?/ ]+|n/?a|nan|none|null|(?:empty|blank|unused|unstained)[ _-]?\d*")
_MASS_CONTROL = _words(r"(?:dna|intercalator|(?:eq)?beads?|eq|bc|mcb|barcodes?|bckg|background)\d*")
# Barcodes, the beads' cerium, and contaminants of the argon and the buffers.
_CONTROL_ELEMENTS = re.compile(r"(?:Pd|Ce|Xe|Ba|Cs|I|Pb|BCKG)\d+")
_COMPONENT = re.compile(r"(pc|dc|dim)_?\d+")


def is_time(name: str) -> bool:
    """Whether `name` is one of the usual names of the time of acquisition."""
    return bool(_TIME.fullmatch(name.casefold()))


def means_no_marker(marker: str) -> bool:
    """Whether `marker` is empty, or a filler such as `-`, `NA` or `empty`."""
    return not marker or bool(_NO_MARKER.fullmatch(marker.casefold()))


def is_mass_control(marker: str) -> bool:
    """Whether `marker`, on a mass channel, names a barcode, beads, DNA or the background."""
    return bool(_MASS_CONTROL.fullmatch(_snake_case(without_isotope(marker))))


def count_spectral_detectors(channels: Sequence[str]) -> int:
    """How many detectors among `channels` are named by laser and number, as `V7` is."""
    return sum(bool(_SPECTRAL_DETECTOR.fullmatch(name)) for name in {parse_name(name).detector for name in channels})


def kind_by_name(name: str) -> Kind:
    """Say what a channel is from one name alone.

    Args:
        name: A channel's name.

    Returns:
        Its kind, which is `STAIN` if the name says nothing else.
    """
    pulse, words = parse_name(name).pulse, _snake_case(name)
    if is_time(name):
        return Kind.TIME
    if is_scatter(name):
        return Kind.PULSE_WIDTH if pulse == "width" else Kind.SCATTER
    if _IMAGE_FEATURE.fullmatch(name.casefold()):
        return Kind.IMAGE
    if pulse in ("area", "height"):
        return Kind.STAIN
    for kind, pattern in (*_WHOLE_NAMES.items(), *_WORDS.items()):
        if pattern.fullmatch(words):
            return kind
    return Kind.PULSE_WIDTH if pulse == "width" else Kind.STAIN


def identify(
    channels: Sequence[str], markers: Sequence[str], values: np.ndarray, keywords: Mapping[str, str]
) -> dict[str, ChannelType]:
    """Decide what each channel of a source is.

    Args:
        channels: The channel names.
        markers: The marker names.
        values: Evenly spaced events as they are stored, of shape (events, channels).
        keywords: Those of an FCS file; empty for any other source.

    Returns:
        The type of each channel, by name.
    """
    stains = dict(zip(channels, map(stain_of, channels, markers), strict=True))
    declared = {channel: keywords.get(f"$P{number}TYPE", "") for number, channel in enumerate(channels, 1)}
    types = {}
    for number, channel in enumerate(channels, 1):
        feature = keywords.get(f"$P{number}FEATURE", "")
        types[channel] = _by_declaration(channel, declared[channel], feature) or _by_name(channel, stains[channel])

    def undecided() -> dict[str, str]:
        return {channel: stains[channel] for channel in channels if types[channel].kind == Kind.STAIN}

    # Some kinds show only beside the other channels.
    types |= _raw_detectors(undecided(), declared)
    types |= _mass_controls(undecided())
    types |= _without_marker(undecided())
    types |= _principal_components(undecided())
    unexplained = [channel for channel, stain in undecided().items() if not stain and not declared[channel]]
    columns = dict(zip(channels, values.T, strict=True))
    of_stains = {channel: columns[channel] for channel in undecided()}
    if keywords:
        types |= _added_by_programs(unexplained, of_stains)
    return types | _by_values(unexplained, of_stains, bool(keywords))


def _snake_case(name: str) -> str:
    """`EventNumber0` and `Event Number0` as `event_number0`."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _letters(text: str) -> str:
    return re.sub(r"[^a-z]", "", text.casefold())


def _by_declaration(channel: str, declared: str, feature: str) -> ChannelType | None:
    """The type that $PnTYPE and $PnFEATURE give, if they are there and known."""
    kind = _DECLARED.get(_letters(declared))
    if kind in (Kind.STAIN, Kind.SCATTER, None):
        if feature and _letters(feature) not in ("area", "height"):
            is_duration = _letters(feature) == "width" or _letters(feature).startswith("time")
            if kind or kind_by_name(channel) in (Kind.STAIN, Kind.SCATTER, Kind.PULSE_WIDTH):
                return ChannelType(Kind.PULSE_WIDTH if is_duration else Kind.IMAGE, f"declared {feature}")
        # The type describes the detector, so a width or an image feature has it too.
        if kind and not feature and kind_by_name(channel) in (Kind.PULSE_WIDTH, Kind.IMAGE):
            return None
    if kind is None:
        return None
    is_unmixed = _letters(declared) == "unmixedfluorescence"
    return ChannelType(kind, f"declared {declared}", "unmixed already" if is_unmixed else _named_compensation(channel))


def _named_compensation(channel: str) -> str:
    return "compensated already, by its name" if parse_name(channel).is_compensated else ""


def _by_name(channel: str, stain: str) -> ChannelType:
    """The type that the channel's name gives, or else its marker's."""
    if (kind := kind_by_name(channel)) != Kind.STAIN:
        return ChannelType(kind, "by its name")
    # A marker is free text, so on a channel that is plainly a detector only time and scatter are believed.
    kind = kind_by_name(stain)
    if kind == Kind.SCATTER or is_time(stain) or (kind in (Kind.DERIVED, Kind.LABEL) and not _names_detector(channel)):
        return ChannelType(kind, "by its marker")
    return ChannelType(Kind.STAIN, "has a marker" if stain else "by default", _named_compensation(channel))


def _raw_detectors(stains: Mapping[str, str], declared: Mapping[str, str]) -> dict[str, ChannelType]:
    """The detectors of a spectral cytometer, in a file that also has the dyes that were unmixed from them."""
    if any(_letters(declared[channel]) == "unmixedfluorescence" for channel in stains):
        raw = [channel for channel in stains if _letters(declared[channel]) == "rawfluorescence"]
        return {channel: ChannelType(Kind.RAW_DETECTOR, f"declared {declared[channel]}") for channel in raw}
    matches = {channel: _SPECTRAL_DETECTOR.fullmatch(parse_name(channel).detector) for channel in stains}
    are_many = count_spectral_detectors(list(stains)) >= MANY_DETECTORS
    raw = [
        channel
        for channel, match in matches.items()
        if match and not stains[channel] and (match["wavelength"] or (are_many and parse_name(channel).pulse))
    ]
    has_dyes = any(not match and parse_name(channel).pulse for channel, match in matches.items())
    return dict.fromkeys(raw if has_dyes else [], ChannelType(Kind.RAW_DETECTOR, "by its name, beside unmixed dyes"))


def _mass_controls(stains: Mapping[str, str]) -> dict[str, ChannelType]:
    """The masses that carry no antibody."""
    isotopes = {channel: isotope_of(channel) or isotope_of(stain) for channel, stain in stains.items()}
    labels = {channel: without_isotope(stains[channel] or channel) for channel in stains if isotopes[channel]}
    controls = {}
    for channel, label in labels.items():
        if is_mass_control(label):
            controls[channel] = ChannelType(Kind.MASS_CONTROL, "by its marker")
        elif isotopes[channel] in ("Ir191", "Ir193") or (not label and _CONTROL_ELEMENTS.fullmatch(isotopes[channel])):
            controls[channel] = ChannelType(Kind.MASS_CONTROL, "by its isotope")
    others = {channel: label for channel, label in labels.items() if channel not in controls}
    if not all(map(means_no_marker, others.values())):
        unlabelled = [channel for channel, label in others.items() if means_no_marker(label)]
        controls |= dict.fromkeys(unlabelled, ChannelType(Kind.UNSTAINED, "no marker, unlike other masses"))
    # A file of barcodes alone is there to be debarcoded.
    return controls if len(controls) < len(stains) else {}


def _without_marker(stains: Mapping[str, str]) -> dict[str, ChannelType]:
    """The detectors whose marker says that there is none, unless every marker does."""
    if all(map(means_no_marker, stains.values())):
        return {}
    fillers = {channel: stain for channel, stain in stains.items() if stain and means_no_marker(stain)}
    return {channel: ChannelType(Kind.UNSTAINED, f"its marker is {stain!r}") for channel, stain in fillers.items()}


def _principal_components(stains: Mapping[str, str]) -> dict[str, ChannelType]:
    """PC1, PC2 and so on beside measured channels. Without a first, PC5 and PC7 are dyes."""
    numbered = {channel: match for channel in stains if (match := _COMPONENT.fullmatch(_snake_case(channel)))}
    series = {match[1] for match in numbered.values() if match[0].removeprefix(match[1]).strip("_") == "1"}
    derived = [channel for channel, match in numbered.items() if match[1] in series]
    return dict.fromkeys(derived if len(derived) < len(stains) else [], ChannelType(Kind.DERIVED, "by its name"))


def _names_detector(channel: str) -> bool:
    """Whether the name has a part that only an instrument writes."""
    return bool(parse_name(channel).pulse or parse_name(channel).amplifier or isotope_of(channel))


def _added_by_programs(candidates: Sequence[str], stains: Mapping[str, np.ndarray]) -> dict[str, ChannelType]:
    """Channels of an FCS file that are named unlike its detectors, and whose values are tiny beside theirs."""
    detectors = list(filter(_names_detector, stains))
    others = [channel for channel in candidates if channel not in detectors]
    if not others or len(detectors) < 2 or len(stains[others[0]]) < FEWEST_EVENTS:
        return {}
    largest = {name: np.abs(values).max(initial=0, where=np.isfinite(values)) for name, values in stains.items()}
    limit = _TINY_SHARE * np.median([largest[channel] for channel in detectors])
    added = ChannelType(Kind.DERIVED, "neither its name nor its values are like a detector's")
    return {channel: added for channel in others if largest[channel] < limit}


def _by_values(candidates: Sequence[str], stains: Mapping[str, np.ndarray], is_fcs: bool) -> dict[str, ChannelType]:
    """Counters and codes: whole numbers, where most of the stains are not."""
    with np.errstate(invalid="ignore"):
        whole = {channel for channel, values in stains.items() if np.array_equal(values, np.rint(values))}
    types = {}
    for channel in candidates if 2 * len(whole) <= len(stains) else []:
        values = stains[channel]
        if channel not in whole or len(values) < FEWEST_EVENTS or _names_detector(channel):
            continue
        levels = np.unique(values)
        if len(levels) == len(values) and (np.diff(values) > 0).all():
            types[channel] = ChannelType(Kind.BOOKKEEPING, "its values count up")
        # A table names its columns after markers, and a marker may well have been rounded to a few values.
        elif levels.tolist() == [0, 1] or (is_fcs and 1 < len(levels) <= _MOST_CODES):
            types[channel] = ChannelType(Kind.LABEL, f"its values are {len(levels)} whole numbers")
    return types
