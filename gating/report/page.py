"""A run's `report.html`, and the plots beside it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...diagnostics.convergence import ESS_LIMIT, RHAT_LIMIT, STABILITY_LIMIT
from ..run.levels import most_variable
from ..run.run_data import Contents
from ..run.study_events import Tubes
from . import differences, document, groups, methods, plots, selection
from .differences import by_tube
from .document import Image, mark, packed
from .explorer.events import shown_events
from .html import has_intervals

_SCRIPTS = (document.PLOTLY, "figures.js", "events.js", "event_plots.js", "tube_plots.js", "run.js")
_AS_TABLES = ("tree", "subsets", "markers", "heatmap", "frequencies")  # the page has these as tables, not as images
_PLACED = ("cleaning", "scatter", "samples", "traces", "weights", "co-clustering", "predictive")
_MOST_CELLS = 20_000  # Of one table; the CSV files have the rest.
_MOST_IN_FULL = 12  # markers, or tubes, whose numbers a table shows from the start
_FOLD_SHADES = 4  # on each side of no change, a half of a doubling apart


def write(contents: Contents, events: Callable[[], Tubes], folder: Path) -> None:
    """Write `plots/` and `report.html`. If the events can no longer be read, the page says why their plots are missing.

    Args:
        contents: The run.
        events: Reads the run's events.
        folder: An existing folder, without `plots/`.
    """
    (folder / "plots").mkdir()
    images, missing, shown = {}, {}, None
    for kind in plots.default_kinds(contents):
        try:
            image = document.save_plot(folder, kind, functools.partial(plots.draw, contents, events, kind))
        except InputError as error:
            missing.setdefault(str(error), []).append(kind)
            continue
        if kind not in _AS_TABLES:
            images[kind] = Image(plots.CAPTIONS[kind], image)
    images = document.small_enough(images)
    with contextlib.suppress(InputError):  # `missing` has the cause
        shown = shown_events(contents, events())

    tubes, heat_tables = _tube_variables(contents), groups.heat_tables(contents, events)
    document.write_page(
        folder,
        "report.html",
        _SCRIPTS,
        _script_data(contents, tubes) | {"events": shown},
        images=images,
        further=[image for kind, image in images.items() if kind not in _PLACED],
        missing=missing,
        has_events=shown is not None,
        populations=heat_tables[0],
        subsets=heat_tables[1] if len(heat_tables) > 1 else None,
        **tubes,
        **_run_variables(contents),
    )


def _rows(table: pd.DataFrame | None) -> list[dict[str, Any]] | None:
    return None if table is None else table.to_dict("records")


def _shares_populations(contents: Contents) -> bool:
    return len(contents.fits) == 1 or contents.is_sequence


def _variable_subsets(contents: Contents, events: np.ndarray, sheet: dict[str, list[str]]) -> list[dict[str, Any]]:
    """The rows of `most_variable`, each with the sheet's `column` for it. `events` is (tubes, populations)."""
    subsets, counts = (contents.more_tables.get(name) for name in ("subsets", "subset_counts"))
    if subsets is None or counts is None or len(subsets) <= len(contents.populations):
        return []
    variable = most_variable(subsets.iloc[:, : list(subsets).index("variation") + 1], counts)
    rows = variable.assign(added=groups.what_subsets_add(variable, list(contents.populations["name"]))).to_dict(
        "records"
    )
    inside = np.nan_to_num(
        by_tube(counts, "subset", "events", list(contents.events), counts["subset"].to_numpy().max())
    )
    return [
        row
        | {
            "column": differences.column_that_goes_with(
                inside[:, row["subset"] - 1], events[:, row["population"] - 1], sheet
            )
        }
        for row in rows
        if row["population"]
    ]


def _tube_variables(contents: Contents) -> dict[str, Any]:
    """The page's `samples`, with their shares of each population, and what differs between them."""
    tubes, names, sheet = list(contents.events), list(contents.populations["name"]), differences.sheet_columns(contents)
    # Events outside a parent population, or with a missing value, were not gated and are in no percentage.
    gated = contents.totals
    totals = np.array([gated[tube] for tube in tubes])
    events, frequency, low, high = (
        by_tube(contents.counts, "population", column, tubes, len(names))
        for column in ("events", "frequency", "low", "high")
    )
    events, is_comparable = np.nan_to_num(events).astype(int), len(tubes) > 1 and _shares_populations(contents)
    smoothed = (events + 0.5) / totals[:, None]
    shades = (
        (2 * np.log2(smoothed / np.median(smoothed, 0)) * is_comparable).astype(int).clip(-_FOLD_SHADES, _FOLD_SHADES)
    )
    reasons = differences.unlike_the_others(events if is_comparable else None, totals, names, contents.more_tables)
    samples = [
        {
            "index": at,
            "name": tube,
            "events": gated[tube],
            "unassigned": gated[tube] - int(events[at].sum()),
            "sheet": [cells[at] for cells in sheet.values()],
            "unlike": reasons[at],
            "shares": list(zip(*(table[at].tolist() for table in (shades, frequency, low, high)), strict=True)),
        }
        for at, tube in enumerate(tubes)
    ]
    return {
        "samples": samples,
        "sheet_columns": list(sheet),
        "is_comparable": is_comparable,
        "different": differences.most_different(events, totals, tubes, sheet) if is_comparable else [],
        "variable": _variable_subsets(contents, events, sheet) if is_comparable else [],
    }


def _level(table: pd.DataFrame, level: str, counts: pd.DataFrame, tubes: list[str]) -> dict[str, Any]:
    """One kind of group for the scripts: the `groups`, and their (tubes, groups) `frequency`, `low` and `high`."""
    count = int(max(held[level].to_numpy().max(initial=0) for held in (table, counts)))
    described = [
        {
            "number": row[level],
            "name": row["name"],
            "population": row.get("population", 0),
            "stability": document.stability(row.get("stability", np.nan)),
            "isUnstable": bool(row.get("stability", np.nan) < STABILITY_LIMIT),
        }
        for row in table.to_dict("records")
    ]
    shares = {
        column: packed(by_tube(counts, level, column, tubes, count).astype(np.float32))
        for column in ("events", "frequency", "low", "high")
    }
    return {"groups": described, "count": count, "shares": shares}


def _script_data(contents: Contents, of_tubes: Mapping[str, Any]) -> dict[str, Any]:
    """What `run.js` reads, apart from the events. `of_tubes` is from `_tube_variables`."""
    tubes, more = list(contents.events), contents.more_tables
    levels = {"population": _level(contents.populations, "population", contents.counts, tubes)}
    if "subsets" in more:
        levels["subset"] = _level(more["subsets"], "subset", more["subset_counts"], tubes)
    if decoding := contents.record.get("decoding"):
        numbers = {name: number for number, name in enumerate(decoding["codes"], 1)}
        calls = more["specificities"].assign(specificity=[numbers[name] for name in more["specificities"]["name"]])
        codes = pd.DataFrame({"specificity": numbers.values(), "name": numbers.keys()})
        levels["specificity"] = _level(codes, "specificity", calls, tubes)
    columns = [row.column for row in of_tubes["different"]] + [row["column"] for row in of_tubes["variable"]]
    colours = max(len(tubes), *(level["count"] for level in levels.values()))
    return {
        "levels": levels,
        "lineages": groups.lineages(contents),
        "tubes": [{key: sample[key] for key in ("name", "events", "unlike")} for sample in of_tubes["samples"]],
        "sheet": list(differences.sheet_columns(contents).items()),
        "firstGroup": next(filter(None, columns), None),
        "colours": [mark(number)["colour"] for number in range(colours + 1)],
        "parent": decoding and decoding["parent"],
    }


def _run_variables(contents: Contents) -> dict[str, Any]:
    """What `report.html` says of the run as a whole."""
    record = contents.record
    return {
        "record": record,
        "preprocessing": contents.preprocessing,
        "has_stability": bool(contents.populations["stability"].notna().to_numpy().any()),
        "most_cells": _MOST_CELLS,
        "most_in_full": _MOST_IN_FULL,
        "has_intervals": has_intervals(contents),
        "selection": selection.sentences(record),
        "parent": methods.parent_sentence(record),
        "mark": mark,
        "code_numbers": {name: at for at, name in enumerate(record.get("decoding", {}).get("codes", ()), 1)},
        "convergence": record.get("convergence") if contents.kind.has_draws else None,
        "model": contents.kind,
        "limits": {"rhat": RHAT_LIMIT, "ess": ESS_LIMIT, "stability": STABILITY_LIMIT},
        "specificities": _rows(contents.more_tables.get("specificities")),
        "uncoded": _rows(contents.more_tables.get("uncoded")),
        "methods": methods.describe(record, contents.preprocessing),
        "settings": list(_flatten(record["settings"])),
    }


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The settings that are not None, with nested names joined by dots."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value
