"""What `decode` checks and works out before it samples."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...cytometry import InputError, Study
from ...cytometry.metadata.codes import Codes
from ...cytometry.names import describe_miss, find, fold, listing
from ...inference.events.standardize import Scaling
from ...inference.initialization.thresholds import Levels
from ...models.multimer_priors import MOST_COLOURS, MultimerPriors, NestedPrior
from . import parent_gate


def check_call(min_events: Any, min_frequency: Any) -> None:
    """Refuse thresholds for a positive call that mean nothing."""
    if not isinstance(min_events, numbers.Integral) or int(min_events) < 0:
        raise InputError(f"--min-events is {min_events!r}; give a whole number, 0 or more")
    if not isinstance(min_frequency, numbers.Real) or not 0 <= float(min_frequency) <= 1:
        raise InputError(f"--min-frequency is {min_frequency!r}; give a fraction from 0 to 1, so 0.00002 for 0.002%")


def phenotype_markers(
    phenotype: list[str] | None, terms: Sequence[parent_gate.Term], colours: Sequence[str]
) -> list[str]:
    """Those that were named, or else those of the parent."""
    if not 0 < len(colours) <= MOST_COLOURS:
        raise InputError(f"there are {len(colours)} multimer colours; give from one to {MOST_COLOURS} (ten)")
    markers = list({fold(term.marker): term.marker for term in terms}.values()) if phenotype is None else phenotype
    if both := [name for name in markers if fold(name) in map(fold, colours)]:
        raise InputError(f"{both[0]} is both a phenotype marker and a multimer colour; keep it in one list")
    return markers


def on_panel(codes: Codes, colours: Sequence[str], study: Study, origin: str) -> Codes:
    """The codes with a column for each multimer channel, in the study's order."""
    if lost := [name for name in colours if find(name, study.channels, study.markers) is None]:
        raise InputError(f"{origin}: the colour {lost[0]} is constant, or a copy of another channel; leave it out")
    channels, markers = study.channels[-len(colours) :], study.markers[-len(colours) :]
    bright, seen = np.zeros((len(codes.names), len(colours)), bool), set()
    for name, column in zip(codes.colours, codes.bright.T, strict=True):
        if (position := find(name, channels, markers)) is None:
            raise InputError(f"{codes.origin}: among the multimers there is {describe_miss(name, markers + channels)}")
        if position in seen:
            raise InputError(f"{codes.origin}: two columns stand for the colour {markers[position]}; keep one")
        bright[:, position] = column
        seen.add(position)
    if len(seen) < len(colours) and codes.origin != "the codes":
        missing = listing(marker for position, marker in enumerate(markers) if position not in seen)
        raise InputError(f"{codes.origin}: there is no column for {missing}; add one, of zeros if no code uses it")
    return codes._replace(colours=list(markers), bright=bright)


def parent_column(term: parent_gate.Term, study: Study, markers: int) -> int:
    """The column of a marker that the parent names."""
    if (column := find(term.marker, study.channels[:markers], study.markers[:markers])) is None:
        known = listing(study.markers[:markers]) or "none"
        raise InputError(f"--parent names {term.marker}, but the phenotype markers are {known}; add it to --phenotype")
    return column


def in_user_units(levels: Levels, scaling: Scaling) -> Levels:
    """Levels of standardised events as levels of the transformed ones."""
    colours = slice(-len(levels.cut), None)
    return Levels(*(scaling.center[colours] + scaling.spread[colours] * own for own in levels))


def resolve_priors(
    priors: MultimerPriors, found: Levels, scaling: Scaling, markers: int, event_count: int
) -> tuple[NestedPrior, Levels]:
    """The prior and the levels in the sampler's units. What the user has not set is what was found in the events."""
    center, spread, found = scaling.center[markers:], scaling.spread[markers:], in_user_units(found, scaling)
    is_automatic = priors.preset is None and priors.background is None and priors.high is None
    try:
        if priors.preset is None:
            names = ["background", "high"] + ["low"] * (is_automatic and priors.levels == 3)
            priors = dataclasses.replace(priors, **{n: getattr(found, n) for n in names if getattr(priors, n) is None})
        low, background, high = priors.anchors(center, spread)
        prior = priors.resolve(scaling.center, scaling.spread, markers, event_count)
    except ValueError as error:
        raise InputError(f"priors: {error}") from None
    cut = found.cut if is_automatic else (background + high) / 2
    levels = Levels(*((own - center) / spread for own in (low, background, high, cut)))
    return prior.standardized(scaling.center, scaling.spread), levels
