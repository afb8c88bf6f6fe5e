"""Readable names for populations, such as `CD3+ CD4+ CD8-`."""

import collections
from collections.abc import Container, Sequence

import numpy as np
from jaxtyping import Float

_LEAST_GAP = 2.5  # between the high and the low populations of a marker, in their own standard deviations
_LEAST_QUALIFYING_GAP = 1.5  # likewise, between populations that have the same signs


def _high_side(medians: np.ndarray, spreads: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Which populations are high, by Otsu's split of their medians, or None if the marker separates nothing."""
    best, chosen = 0.0, None
    for threshold in np.unique(medians)[:-1]:
        high = medians > threshold
        gap = np.average(medians[high], weights=weights[high]) - np.average(medians[~high], weights=weights[~high])
        between = gap**2 * weights[high].sum() * weights[~high].sum()
        if between > best and gap > _LEAST_GAP * np.average(spreads, weights=weights):
            best, chosen = between, high
    return chosen


def marker_words(
    markers: Sequence[str], medians: Float[np.ndarray, "P d"], spreads: Float[np.ndarray, "P d"], sizes: np.ndarray
) -> list[str]:
    """Each population's signs, such as `CD3+ CD4-`, on the markers that separate any. See `name_populations`."""
    present = np.flatnonzero(sizes)
    words: list[list[str]] = [[] for _ in sizes]
    for channel, marker in enumerate(markers):
        high = _high_side(medians[present, channel], spreads[present, channel], np.sqrt(sizes[present]))
        for population, is_high in zip(present, () if high is None else high, strict=False):
            words[population].append(marker + ("+" if is_high else "-"))
    return [" ".join(signs) for signs in words]


def _qualifiers(markers: Sequence[str], medians: np.ndarray, spreads: np.ndarray) -> list[list[str]]:
    """For populations of one name, words such as `CD38 high`, from the widest gaps between their medians."""
    ordered = np.sort(medians, 0)
    gaps = np.diff(ordered, axis=0) / np.maximum(np.median(spreads, 0), 1e-30)
    if not gaps.size or not gaps.max() > _LEAST_QUALIFYING_GAP:
        return [[] for _ in medians]
    rank, channel = divmod(int(gaps.argmax()), len(markers))
    is_high, words = medians[:, channel] > ordered[rank, channel], [[] for _ in medians]
    others = np.arange(len(markers)) != channel
    rest = [marker for marker, is_other in zip(markers, others, strict=True) if is_other]
    for side, word in ((is_high, "high"), (~is_high, "low")):
        further = _qualifiers(rest, medians[side][:, others], spreads[side][:, others])
        for at, later_words in zip(np.flatnonzero(side), further, strict=True):
            words[at] = [f"{markers[channel]} {word}", *later_words]
    return words


def make_distinct(names: Sequence[str], fixed: Container[int] = ()) -> list[str]:
    """Names that several populations share get each one's number as well, except at the positions that are `fixed`."""
    uses = collections.Counter(names)
    return [
        name if uses[name] == 1 or number - 1 in fixed else f"{name} ({number})" for number, name in enumerate(names, 1)
    ]


def name_populations(
    markers: Sequence[str],
    medians: Float[np.ndarray, "P d"],
    spreads: Float[np.ndarray, "P d"],
    sizes: np.ndarray,
    given: Sequence[str | None] = (),
) -> list[str]:
    """A unique name for each of P populations.

    Args:
        markers: The name of each channel.
        medians: Each population's, in each channel.
        spreads: Their robust standard deviations.
        sizes: (P,), their events.
        given: Names that the first populations keep, where not None.
    """
    unnamed = "all events" if len(sizes) == 1 else "population"
    signs = np.array(marker_words(markers, medians, spreads, sizes), object)
    found = [text or unnamed for text in signs]
    for name in set(signs):
        same = np.flatnonzero((signs == name) & (sizes > 0))
        for at, words in zip(
            same, _qualifiers(markers, medians[same], spreads[same]) if len(same) else (), strict=True
        ):
            found[at] = "; ".join(filter(None, [name, *words])) or unnamed
    fixed = {at: name for at, name in enumerate(given) if name is not None}
    return make_distinct([fixed.get(at, name) for at, name in enumerate(found)], fixed)
