"""Short and true names for populations, subsets and lineages, such as `CD3+ CD4+` and `CD3+ CD4+; CD69+`.

- A sign is left out if a subset of 15 events or more has the opposite one, and holds 1% of a negative population or 5%
  of a positive one. That subset's name then has it. A smaller subset has its own sign in the place of its
  population's.
- A lineage has the signs that its members share, or else lists its populations. Names that would still be alike get a
  number.
"""

import collections
from collections.abc import Container, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .hierarchy import Nodes
from .signs import Cuts, Summary

_MOST_SIGNS = 4
_MOST_QUALIFIERS = 3
_MOST_LISTED = 4  # populations, in the name of a lineage that shares no sign
# A subset of this many events and this share overrules its population's sign. The share is higher for a negative
# subset, since a marker that is counted in few ions often reads zero by chance.
_SIZEABLE_EVENTS, _SIZEABLE_POSITIVE, _SIZEABLE_NEGATIVE = 15, 0.01, 0.05
_LEAST_RIVAL = 0.05  # of a group's size, for a rival to be worth a further word
_ENOUGH_TOLD = 0.65  # of the rivals; a marker gains nothing by telling a group from more
_LEAST_BRIGHTNESS = 0.55  # of a positive marker's contrast, against the group's strongest
_LEAST_SPREAD = 0.3  # in the channel's unit. Events that are piled on zero have none, which would inflate every gap.
_LEAST_GAP = 0.8  # in standard deviations, for a group to be called high or low beside others
_CLEAR_GAP = 1.5  # likewise, for a second word
_MOST_ALIKE = 0.75  # of the siblings' events; a sign that more of them have tells a group from none
_DEGREES = {"+": " high", "-": " low"}
_SIGN_BONUS = 1.5  # a sign says more than "high" or "low"


class Subsets(NamedTuple):
    """The `summary` of each of S subsets, and its (S,) `population`, from 1, or 0 for none."""

    summary: Summary
    population: np.ndarray


def _sign_word(marker: str, sign: int) -> str:
    return marker + ("+" if sign > 0 else "-")


def _opposing_subsets(cuts: Cuts, populations: Summary, subsets: Subsets) -> Int[np.ndarray, "P d"]:
    """For each population and channel, its largest sizeable subset that has the opposite sign, from 1, or else 0."""
    signs, subset_signs, sizes = cuts.signs(populations), cuts.signs(subsets.summary), subsets.summary.sizes[:, None]
    opposing = np.zeros(signs.shape, int)
    for at, size in enumerate(populations.sizes):
        least = np.maximum(np.where(signs[at] > 0, _SIZEABLE_NEGATIVE, _SIZEABLE_POSITIVE) * size, _SIZEABLE_EVENTS)
        opposes = (subsets.population[:, None] == at + 1) & (subset_signs * signs[at] < 0) & (sizes >= least)
        opposing[at] = np.where(opposes.any(0), (opposes * sizes).argmax(0) + 1, 0)
    return opposing


def _telling_signs(cuts: Cuts, signs: np.ndarray, medians: np.ndarray, size: int, rivals: Summary) -> list[str]:
    """The few of a group's (d,) signs that best tell it from its rivals, given its (d,) medians and its size."""
    rival_signs, weights = cuts.signs(rivals), np.sqrt(rivals.sizes)
    apart = signs * (medians - rivals.medians) / cuts.units
    # A rival that has no sign is told apart only if it is far off.
    tells = (signs * rival_signs < 0) | ((rival_signs == 0) & (apart > 1))
    chosen = np.flatnonzero(tells.any(0)).tolist()
    if len(cuts.markers) > _MOST_SIGNS:
        # A lineage's marker may be dim, and is shared with large rivals, so neither counts in full.
        told = weights @ tells
        distance = np.sqrt(np.maximum(weights @ (apart * tells), 0) / np.maximum(told, 1))
        brightness = np.where(signs > 0, distance * np.minimum(told, _ENOUGH_TOLD * weights.sum()), 0)
        bright = np.argsort(-brightness, kind="stable")[:_MOST_SIGNS]
        chosen = bright[brightness[bright] > _LEAST_BRIGHTNESS * brightness.max()].tolist()
        while len(chosen) < _MOST_SIGNS:
            is_left = ~tells[:, chosen].any(1) & (rivals.sizes >= _LEAST_RIVAL * size)
            merit = weights * is_left @ (apart * tells) * np.where(signs > 0, _SIGN_BONUS, 1)
            if merit.max() <= 0:
                break
            chosen.append(int(merit.argmax()))
        # As people write them: the positives first, from the broadest, such as CD3, to the narrowest.
        breadth = rivals.sizes @ (rival_signs > 0)
        chosen.sort(key=lambda channel: (-signs[channel], -breadth[channel], channel))
    return [_sign_word(cuts.markers[channel], signs[channel]) for channel in chosen]


def marker_words(cuts: Cuts, populations: Summary) -> list[str]:
    """Each population's signs, such as `CD3+ CD4-`, or "" if none tells it from the others. See `name_populations`."""
    signs, present = cuts.signs(populations), np.flatnonzero(populations.sizes)
    words = [""] * len(signs)
    for at in present:
        rivals = populations.take(present[present != at])
        words[at] = " ".join(_telling_signs(cuts, signs[at], populations.medians[at], populations.sizes[at], rivals))
    return words


def omitted_signs(cuts: Cuts, populations: Summary, subsets: Subsets) -> list[dict[str, int | str]]:
    """Find the signs that the populations' names would have, if a subset did not have the opposite one.

    Returns:
        For each, the `population`, that `subset`, and the subset's `sign`, such as `Va2+`.
    """
    signs, words = cuts.signs(populations), marker_words(cuts, populations)
    opposing = _opposing_subsets(cuts, populations, subsets)
    return [
        {"population": at + 1, "subset": int(opposing[at, channel]), "sign": _sign_word(marker, -signs[at, channel])}
        for at in range(len(words))
        for channel, marker in enumerate(cuts.markers)
        if opposing[at, channel] and _says(words[at], _sign_word(marker, signs[at, channel]))
    ]


def _contrasts(cuts: Cuts, group: Summary, others: Summary) -> list[tuple[float, int, str]]:
    """The (gap, channel, word) of each way in which the parts of a group differ from other groups, the widest first."""
    if not group.sizes.any() or not others.sizes.any():
        return []
    group, others = group.take(group.sizes > 0), others.take(others.sizes > 0)
    medians, spreads = (
        [np.average(getattr(side, figure), 0, side.sizes) for side in (group, others)]
        for figure in ("medians", "spreads")
    )
    gaps = (medians[0] - medians[1]) / np.maximum(np.mean(spreads, 0), _LEAST_SPREAD * cuts.units)
    part_signs, other_signs, found = cuts.signs(group), cuts.signs(others), []
    for channel in np.flatnonzero(np.abs(gaps) > _LEAST_GAP).tolist():
        gap, side, marker = abs(gaps[channel]), int(np.sign(gaps[channel])), cuts.markers[channel]
        ours, theirs = part_signs[:, channel], other_signs[:, channel]
        alike = np.average(theirs == side, weights=others.sizes)
        is_noise = (ours < 0).all() and (side > 0 or alike > _MOST_ALIKE)  # a difference among negative events
        if (ours == side).all() and alike <= _MOST_ALIKE:
            found.append((gap * (_SIGN_BONUS if (theirs == -side).any() else 1), channel, _sign_word(marker, side)))
        elif not is_noise:
            found.append((gap, channel, f"{marker} {'high' if side > 0 else 'low'}"))
    return sorted(found, reverse=True)


def _leading(contrasts: Sequence[tuple[float, int, str]]) -> dict[int, str]:
    """By channel, the word of the widest contrast, and that of the next if it is clear and half as wide."""
    second = [entry for entry in contrasts[1:2] if entry[0] > max(_CLEAR_GAP, contrasts[0][0] / 2)]
    return {channel: word for _, channel, word in [*contrasts[:1], *second]}


def _alike(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The positions of each key that occurs more than once."""
    positions = collections.defaultdict(list)
    for at, key in enumerate(keys):
        positions[key].append(at)
    return [np.array(same) for same in positions.values() if len(same) > 1]


def _qualifiers(cuts: Cuts, siblings: Summary, is_brief: bool = False) -> list[list[str]]:
    """For each of some groups, words such as `CD69+` or `CD38 high` that tell it from the others.

    Groups whose words are the same are compared again among themselves. With `is_brief`, each round adds one word.
    """
    words: list[dict[int, str]] = [{} for _ in siblings.sizes]
    for turn in range(_MOST_QUALIFIERS):
        for same in _alike(frozenset(found.values()) for found in words):
            for at in same:
                contrasts = _contrasts(cuts, siblings.take(np.array([at])), siblings.take(same[same != at]))
                unused = [entry for entry in contrasts if entry[1] not in words[at]]
                words[at] |= _leading(unused[:1] if turn or is_brief else unused)
    return [list(found.values())[:_MOST_QUALIFIERS] for found in words]


def _says(name: str, word: str) -> bool:
    return f" {word} " in f" {name} ".replace(",", " ").replace(";", " ")


def _qualified(name: str, words: Sequence[str]) -> str:
    """A name and further words, such as `CD3+ CD4+; CD69+, CD44 high`."""
    return "; ".join(filter(None, [name, ", ".join(word for word in words if not _says(name, word))]))


def _corrected(name: str, markers: Sequence[str], signs: Int[np.ndarray, "d"]) -> str:
    """A population's name for a small subset of it, with the subset's sign wherever that is the opposite."""
    for channel in np.flatnonzero(signs):
        opposite, word = (_sign_word(markers[int(channel)], sign) for sign in (-signs[channel], signs[channel]))
        name = f" {name} ".replace(f" {opposite} ", f" {word} ").replace(f" {opposite};", f" {word};")[1:-1]
    return name


def make_distinct(names: Sequence[str], fixed: Container[int] = ()) -> list[str]:
    """Names that several populations share get each one's number as well, except at the positions that are `fixed`."""
    uses = collections.Counter(names)
    return [
        name if uses[name] == 1 or number - 1 in fixed else f"{name} ({number})" for number, name in enumerate(names, 1)
    ]


def name_populations(
    cuts: Cuts, populations: Summary, subsets: Subsets | None = None, given: Sequence[str | None] = ()
) -> list[str]:
    """A unique name for each population, from the few markers that tell it from the others.

    Args:
        cuts: Where each marker turns positive.
        populations: Of each population's events.
        subsets: Those inside them. A sign is left out if a sizeable subset has the opposite one.
        given: Names that the first populations keep, where not None.
    """
    if subsets is not None:
        populations = populations._replace(is_mixed=_opposing_subsets(cuts, populations, subsets) > 0)
    found = marker_words(cuts, populations)
    for at in range(len(found)) if len(cuts.markers) > _MOST_SIGNS else ():
        # Negatives alone say little on a wide panel, so the markers in which the population is brightest follow.
        if "+ " not in found[at] + " ":
            is_it = np.arange(len(found)) == at
            contrasts = _contrasts(cuts, populations.take(is_it), populations.take(~is_it))
            found[at] = _qualified(found[at], [word for _, _, word in contrasts if word.endswith(" high")][:2])
    for same in _alike(frozenset(name.split()) for name in found):
        for at, words in zip(same, _qualifiers(cuts, populations.take(same), is_brief=True), strict=True):
            found[at] = _qualified(found[at], words)
    unnamed = "all events" if len(found) == 1 else "population"
    fixed = {at: name for at, name in enumerate(given) if name is not None}
    return make_distinct([fixed.get(at, name or unnamed) for at, name in enumerate(found)], fixed)


def _lineage_name(cuts: Cuts, subsets: Summary, inside: np.ndarray, numbers: Sequence[int]) -> str:
    """The signs that nearly all the subsets `inside` a lineage share, or else the `numbers` of its populations."""
    parts, rivals = subsets.take(inside & (subsets.sizes > 0)), subsets.take(~inside & (subsets.sizes > 0))
    if parts.sizes.size:
        part_signs = cuts.signs(parts)
        mean_sign = np.average(part_signs, 0, parts.sizes)
        signs = np.where(np.abs(mean_sign) > 0.9, np.sign(mean_sign), 0).astype(int)
        signs *= (part_signs * signs >= 0).all(0)
        if words := _telling_signs(cuts, signs, np.average(parts.medians, 0, parts.sizes), parts.sizes.sum(), rivals):
            return " ".join(words)
    more = f" and {len(numbers) - _MOST_LISTED} more" if len(numbers) > _MOST_LISTED else ""
    return f"populations {', '.join(map(str, numbers[:_MOST_LISTED]))}{more}"


def name_nodes(nodes: Nodes, population_names: Sequence[str], cuts: Cuts, subsets: Summary) -> list[str]:
    """A name for each node of a tree, unique in it. A subset's name is that of its leaf.

    A population's node has its name. A node inside a population adds the markers that tell it from the rest of that
    population, and one above the populations has the signs that they share.

    Args:
        nodes: The tree of S subsets, with the run's numbers.
        population_names: The name of each of the run's populations.
        cuts: Where each marker turns positive. There are no markers for a run whose events are not at hand.
        subsets: Of each subset's events, in the order of the columns of `nodes.members`.
    """
    population_nodes, signs, names = np.flatnonzero(nodes.population), cuts.signs(subsets), {}
    is_under = nodes.members.astype(int) @ ~nodes.members.T == 0  # (node, ancestor or itself)
    for top in population_nodes:
        name, inside = population_names[int(nodes.population[top]) - 1], nodes.members[top]
        of_subset = dict(zip(np.flatnonzero(inside), _qualifiers(cuts, subsets.take(inside)), strict=True))
        for node in np.flatnonzero(is_under[:, top]):
            held = nodes.members[node]
            if nodes.subset[node]:
                words = of_subset[held.argmax()]
            else:
                words = list(_leading(_contrasts(cuts, subsets.take(held), subsets.take(inside & ~held))).values())
            # Within a population that has a sign, the part that has it most clearly is high or low.
            words = [
                word[:-1] + _DEGREES[word[-1]] if word[-1] in _DEGREES and _says(name, word) else word for word in words
            ]
            if not words and nodes.subset[node] and subsets.sizes[held].sum() > subsets.sizes[inside].sum() / 2:
                words = ["main subset"]
            shared = np.where((signs[held] == signs[held][0]).all(0), signs[held][0], 0)
            names[node] = name if node == top else _qualified(_corrected(name, cuts.markers, shared), words)
    for node, parent in enumerate(nodes.parent):
        if node not in names:
            numbers = sorted(nodes.population[population_nodes[is_under[population_nodes, node]]])
            names[node] = "all events" if parent < 0 else _lineage_name(cuts, subsets, nodes.members[node], numbers)

    # Of nodes with one name, a population keeps it, or else the only subset, or else the highest node.
    found = [names[node] for node in range(len(nodes.parent))]
    for same in _alike(found):
        claims = 2 * (nodes.population[same] > 0) + (nodes.subset[same] > 0)
        keeper = None if (claims == 1).sum() > 1 and claims.max() == 1 else same[claims.argmax()]
        for node in same[same != keeper]:
            numbers = sorted(nodes.subset[is_under[:, node] & (nodes.subset > 0)])
            found[node] += f" (subset {numbers[0]}{f' and {len(numbers) - 1} more' if len(numbers) > 1 else ''})"
    return found
