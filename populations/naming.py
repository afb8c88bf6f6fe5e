"""Readable names for populations, such as `CD3+ CD4+ CD8-`."""

import collections
from collections.abc import Container, Sequence

import numpy as np
from jaxtyping import Float

from .hierarchy import Nodes

_LEAST_GAP = 2.5  # between the high and the low populations of a marker, in their own standard deviations
_LEAST_QUALIFYING_GAP = 1.5  # likewise, between populations that have the same signs
_MOST_QUALIFIERS = 3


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


def name_nodes(
    nodes: Nodes,
    population_names: Sequence[str],
    markers: Sequence[str],
    medians: Float[np.ndarray, "S d"],
    spreads: Float[np.ndarray, "S d"],
    sizes: np.ndarray,
) -> list[str]:
    """A name for each node of a tree, unique in it. A subset's name is that of its leaf.

    A population's node has its name. A node inside a population adds the markers that best part it from its
    nearest relatives, and one above the populations has the signs that they share.

    Args:
        nodes: The tree of S subsets, with the run's numbers.
        population_names: The name of each of the run's populations.
        markers: The name of each channel. There are none for a run whose events are not at hand.
        medians: Each subset's, in the order of the columns of `nodes.members`; NaN for one with no events.
        spreads: Their robust standard deviations.
        sizes: (S,), their events.
    """
    events = nodes.members * sizes
    shares = events / np.maximum(events.sum(1, keepdims=True), 1)
    centres, widths = shares @ np.nan_to_num(medians), shares @ np.nan_to_num(spreads)
    at = np.flatnonzero(nodes.population)
    signs = dict(zip(at, marker_words(markers, centres[at], widths[at], events[at].sum(1)), strict=True))

    names, enclosing, qualifiers = [], nodes.population.copy(), [{} for _ in nodes.parent]
    for node, parent in enumerate(nodes.parent):
        if nodes.population[node]:
            names.append(population_names[nodes.population[node] - 1])
        elif parent >= 0 and enclosing[parent]:
            enclosing[node], pair = enclosing[parent], np.flatnonzero(nodes.parent == parent)
            gaps = (2 * centres[node] - centres[pair].sum(0)) / np.maximum(widths[pair].sum(0), 1e-30)
            qualifiers[node] = dict(qualifiers[parent])
            if gaps.any() and events[pair].any(1).all():
                channel = np.abs(gaps).argmax()
                qualifiers[node].pop(channel, None)
                qualifiers[node][channel] = f"{markers[channel]} {'high' if gaps[channel] > 0 else 'low'}"
            words = list(qualifiers[node].values())[-_MOST_QUALIFIERS:]
            names.append("; ".join([population_names[enclosing[node] - 1], *words]))
        else:
            below = [other for other in at if nodes.members[node, nodes.members[other]].all()]
            words = [signs[other].split() for other in below]
            shared = [word for word in next(iter(words), ()) if all(word in others for others in words)]
            numbers = ", ".join(map(str, sorted(nodes.population[below])))
            is_signed = shared and shared[-1].endswith(("+", "-"))
            names.append("all events" if parent < 0 else " ".join(shared) if is_signed else f"populations {numbers}")

    uses = collections.Counter(names)
    for node in np.flatnonzero(nodes.population == 0):
        if uses[names[node]] > 1:
            subsets = sorted(nodes.subset[(nodes.subset > 0) & (nodes.members <= nodes.members[node]).all(1)])
            more = f" and {len(subsets) - 1} more" if len(subsets) > 1 else ""
            names[node] += f" (subset {subsets[0]}{more})"
    return names
