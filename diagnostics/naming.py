"""Readable names for populations, such as `CD3+ CD4+ CD8-`."""

import collections
from collections.abc import Container, Sequence

import numpy as np
from jaxtyping import Float

_LEAST_GAP = 2.5  # between the high and the low populations of a marker, in their own standard deviations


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
    """Each population's side of each marker that separates any."""
    present = np.flatnonzero(sizes)
    words: list[list[str]] = [[] for _ in sizes]
    for channel, marker in enumerate(markers):
        high = _high_side(medians[present, channel], spreads[present, channel], np.sqrt(sizes[present]))
        for population, is_high in zip(present, () if high is None else high, strict=False):
            words[population].append(marker + ("+" if is_high else "-"))
    return [" ".join(own) for own in words]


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
    """A unique name for each population. The first ones keep those that are `given` and not None."""
    unnamed = "all events" if len(sizes) == 1 else "population"
    found = [own or unnamed for own in marker_words(markers, medians, spreads, sizes)]
    fixed = {at: name for at, name in enumerate(given) if name is not None}
    return make_distinct([fixed.get(at, name) for at, name in enumerate(found)], fixed)
