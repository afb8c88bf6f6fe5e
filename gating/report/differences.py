"""What differs between a run's tubes, and which tubes are unlike the others. It describes; `compare` tests."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import fdtrc

from ..run.levels import variation
from ..run.run_data import Contents
from .document import percent

_MOST_LISTED = 5
_NOTABLE_VARIATION, _NOTABLE_FOLD = 3, 1.5
_CHANCE = 0.01  # that any column of the sheet is said to go with a population by luck
_FEWEST_TUBES = 4  # among which one can be unlike the others
_FEW_EVENTS = 0.1  # of the median tube's
_FAR = 2.5  # times as far from its neighbours as the median tube is from its own
_LEAST_DISTANCE = 0.15  # Hellinger's, beyond counting noise
_LEAST_SHIFT = 1.0  # in standard deviations of a population's events
_EVENTS_FOR_MEDIAN = 20


class Difference(NamedTuple):
    """A population's `least` and `most` share of a tube, those tubes, and the sheet's `column` that goes with it."""

    number: int
    least: float
    least_sample: str
    most: float
    most_sample: str
    column: str | None


def by_tube(counts: pd.DataFrame, level: str, column: str, tubes: Sequence[str], groups: int) -> np.ndarray:
    """(tubes, groups), a column of a table of counts whose groups are numbered in `level`. NaN where it has no row."""
    found = np.full((len(tubes), groups), np.nan)
    found[pd.Index(tubes).get_indexer(pd.Index(counts["sample"])), counts[level].to_numpy(int) - 1] = counts[column]
    return found


def sheet_columns(contents: Contents) -> dict[str, list[str]]:
    """Each further column of the sample sheet, with its text for each tube."""
    rows = [contents.record.get("annotations", {}).get(tube, {}) for tube in contents.events]
    return {
        name: [str(row.get(name, "")) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)
    }


def column_that_goes_with(
    events: Int[np.ndarray, "tubes"], totals: Int[np.ndarray, "tubes"], sheet: Mapping[str, Sequence[str]]
) -> str | None:
    """The column whose groups differ most clearly in a share, by an analysis of variance of its log odds; if any."""
    values, chances = np.log((events + 0.5) / (totals - events + 0.5)), {}
    for name, cells in sheet.items():
        _, group, sizes = np.unique(cells, return_inverse=True, return_counts=True)
        if 1 < len(sizes) <= len(values) - 2:
            within = np.square(values - (np.bincount(group, values) / sizes)[group]).sum() + 1e-12
            between, freedom = max(len(values) * values.var() - within, 0), (len(sizes) - 1, len(values) - len(sizes))
            chances[name] = fdtrc(*freedom, between / freedom[0] / (within / freedom[1]))
    best = min(chances, key=chances.__getitem__, default=None)
    return best if best is not None and chances[best] * len(chances) < _CHANCE else None


def most_different(
    events: Int[np.ndarray, "tubes populations"],
    totals: Int[np.ndarray, "tubes"],
    tubes: Sequence[str],
    sheet: Mapping[str, Sequence[str]],
) -> list[Difference]:
    """Find up to five populations whose share differs between tubes by half again or more, and beyond counting noise.

    Args:
        events: Of each population in each tube.
        totals: Of each tube.
        tubes: Their names.
        sheet: From `sheet_columns`.

    Returns:
        The populations, the most variable first.
    """
    scores, shares = np.array([variation(column, totals) for column in events.T]), events / totals[:, None]
    is_notable = (scores >= _NOTABLE_VARIATION) & (shares.max(0) >= _NOTABLE_FOLD * shares.min(0))
    found = []
    for at in sorted(np.flatnonzero(is_notable).tolist(), key=lambda at: -scores[at])[:_MOST_LISTED]:
        least, most = int(shares[:, at].argmin()), int(shares[:, at].argmax())
        column = column_that_goes_with(events[:, at], totals, sheet)
        found.append(Difference(at + 1, shares[least, at], tubes[least], shares[most, at], tubes[most], column))
    return found


def _isolated(distances: Float[np.ndarray, "tubes tubes"], least: float) -> np.ndarray:
    """The tubes that are far even from their nearest others. Groups of a design are near their own, so they are not."""
    gaps = np.sort(distances, 1)[:, 1 if len(distances) < 10 else 2]
    return np.flatnonzero(gaps > max(least, _FAR * np.median(gaps)))


def _odd_composition(events: np.ndarray, totals: np.ndarray, names: Sequence[str]) -> dict[int, str]:
    shares = np.column_stack([events, totals - events.sum(1)]) / totals[:, None]
    roots, noise = np.sqrt(shares), np.count_nonzero(shares.any(0)) / (8 * totals)
    distances = np.sqrt(np.maximum(1 - roots @ roots.T - noise - noise[:, None], 0))
    usual, reasons = np.median(shares, 0), {}
    for tube in _isolated(distances, _LEAST_DISTANCE):
        at = int(np.abs(roots[tube] - np.sqrt(usual)).argmax())
        what = f"population {at + 1} ({names[at]})" if at < len(names) else "no population"
        reasons[tube] = f"{percent(shares[tube, at])}% is in {what}, against {percent(usual[at])}% in the median tube"
    return reasons


def _odd_staining(medians: pd.DataFrame, spreads: pd.DataFrame, tubes: int) -> dict[int, str]:
    """By how far a tube's populations lie from their usual places, in their own standard deviations."""
    markers = list(medians)[4:]
    values, widths = (table[markers].to_numpy(float).reshape(tubes, -1, len(markers)) for table in (medians, spreads))
    events = medians["events"].to_numpy().reshape(tubes, -1, 1)
    is_unsure = (events < _EVENTS_FOR_MEDIAN) | ~np.isfinite(values + widths)
    values, widths = np.ma.array(values, mask=is_unsure), np.ma.array(widths, mask=is_unsure)
    # Where most events share one value, as zeros do in mass cytometry, a population's own spread is no unit.
    width = np.ma.median(widths, 0)
    offsets = (values - np.ma.median(values, 0)) / np.ma.masked_equal(np.ma.maximum(width, width.max(0) / 2), 0)
    shifts = np.ma.filled(np.ma.average(offsets, 1, np.broadcast_to(events, offsets.shape)), 0)
    reasons = {}
    for tube in _isolated(np.array([np.abs(shifts - row).max(1) for row in shifts]), _LEAST_SHIFT):
        at = np.abs(shifts[tube]).argmax()
        side = "higher" if shifts[tube, at] > 0 else "lower"
        reasons[tube] = f"{markers[at]} is {side} than usual, by {abs(shifts[tube, at]):.1f} standard deviations"
    return reasons


def unlike_the_others(
    events: Int[np.ndarray, "tubes populations"] | None,
    totals: Int[np.ndarray, "tubes"],
    names: Sequence[str],
    tables: Mapping[str, Any],
) -> list[list[str]]:
    """Find the tubes that stand apart in their number of events, their composition or their staining.

    Args:
        events: Of each population in each tube; None if the tubes share no populations.
        totals: Of each tube.
        names: Of the populations.
        tables: The run's further tables. Staining is judged if they have `medians` and `spreads`.

    Returns:
        For each tube, the reasons in words. Most have none.
    """
    usual = np.median(totals)
    few: list[int] = np.flatnonzero(totals < _FEW_EVENTS * usual).tolist()
    found = [{tube: f"it has {totals[tube]:,} events, against {usual:,.0f} in the median tube" for tube in few}]
    if events is not None and len(totals) >= _FEWEST_TUBES:
        found.append(_odd_composition(events, totals, names))
        if "medians" in tables and "spreads" in tables:
            found.append(_odd_staining(tables["medians"], tables["spreads"], len(totals)))
    return [[reasons[tube] for reasons in found if tube in reasons] for tube in range(len(totals))]
