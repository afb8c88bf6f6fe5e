"""The parent population of `decode`, written as a phenotype such as `CD8+ Dump-`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cytometry import InputError
from ...inference.initialization.thresholds import positive_from

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# A hyphen is also part of names such as FSC-A, so it ends a term only before a gap.
_TERM = re.compile(rf"[\s,]*([^<>+]+?)\s*(?:(\+|[-−](?=[\s,]|$))|([<>])\s*({_NUMBER}))[\s,]*", re.IGNORECASE)


class Term(NamedTuple):
    """A marker, whether the parent lies above its cut, and the cut if the user gave one."""

    marker: str
    is_positive: bool
    cut: float | None


def parse(text: str | None) -> list[Term]:
    """The terms of `CD8+ Dump-`, or of `CD8>0.5 Dump<0.3`."""
    terms, position, text = [], 0, "" if text is None else text
    while isinstance(text, str) and (match := _TERM.match(text, position)):
        marker, sign, side, cut = match.groups()
        terms.append(Term(marker, (sign or side) in "+>", float(cut) if cut else None))
        position = match.end()
    if not isinstance(text, str) or text[position:].strip():
        raise InputError(
            f'--parent is {text!r}; write each marker with a sign or a cut, as in "CD8+ Dump-" or "CD8>0.5"'
        )
    return terms


def with_cuts(
    terms: Sequence[Term], values: np.ndarray, smooth: np.ndarray, is_debris: np.ndarray, origin: str
) -> list[Term]:
    """Find the cuts that the user did not give, and refuse a parent that holds no event.

    Args:
        terms: From `parse`.
        values: (n, terms), in the user's units.
        smooth: The same with ties broken, on which the cuts are found.
        is_debris: (n,), events to leave out of that, since they would be taken for a marker's negative cells.
        origin: What an error calls the events.

    Returns:
        The terms, each with its cut.
    """
    found = []
    for column, term in enumerate(terms):
        cut = positive_from(smooth[~is_debris, column]) if term.cut is None else term.cut
        if cut is None:
            low, high = np.percentile(values[:, column], [0.1, 99.9])
            raise InputError(
                f"{origin}: {term.marker} has a single peak, from {low:.3g} to {high:.3g}, so positive and negative "
                "cannot be told apart; if these cells are all positive, drop it from --parent, and if they are "
                f"negative, give a cut above them, as in {term.marker}{'>' if term.is_positive else '<'}{high:.4g}"
            )
        found.append(term._replace(cut=cut))
    if not holds(found, values).any():
        raise InputError(f"{origin}: no event is {describe(found)}; change --parent")
    return found


def holds(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    """(n,), which events are in the parent. Each term has its cut, and a column of the (n, terms) `values`."""
    inside = np.ones(len(values), bool)
    for column, term in zip(values.T, terms, strict=True):
        inside &= (column > term.cut) == term.is_positive
    return inside


def describe(terms: Sequence[Term]) -> str:
    """The terms with their cuts, in the form that `parse` reads."""
    return " ".join(f"{term.marker}{'>' if term.is_positive else '<'}{term.cut:.4g}" for term in terms)
