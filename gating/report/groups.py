"""A run's populations and subsets as heat maps beside their tree: as tables for the report, and as figures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...diagnostics.convergence import STABILITY_LIMIT
from ...inference.tiling.units import common_units
from ...plotting import heat_maps
from ...plotting.heat_maps import Branches, Column, name_column
from ...plotting.style import PngFigure, shorten, statement
from ..run.levels import subsets_under
from ..run.run_data import Contents
from ..run.study_events import Tubes
from .document import mark, percent, stability

KINDS = ("tree", "subsets", "markers")
SHADES = 16  # page.css has a colour for each, and one for 0
_MOST_ROWS = 200  # of the saved plot of the subsets
_RANGE_EVENTS = 5000
_LEAST_RANGE = 2.5  # in the panel's common unit, so that a marker with no positive cells stays dark


def _subset_medians(contents: Contents) -> np.ndarray:
    """(subsets, d); NaN for a run of format 1."""
    subsets = contents.more_tables["subsets"]
    first = list(subsets).index("variation") + 1
    return subsets.iloc[:, first : first + len(contents.preprocessing.markers)].to_numpy(float)


def unsaved_plots(contents: Contents) -> list[str]:
    """Those of `KINDS` that would add nothing to this run's report, or would be too long."""
    if "tree" not in contents.more_tables:
        return ["tree", "subsets"]
    is_useful = len(contents.populations) < len(contents.more_tables["subsets"]) <= _MOST_ROWS
    return [] if is_useful and np.isfinite(_subset_medians(contents)).any() else ["subsets"]


def _ranges(events: Callable[[], Tubes]) -> np.ndarray | None:
    """(2, d), the bulk of the events, or None if they cannot be read."""
    try:
        values = events().values
    except InputError:
        return None
    values = values[:: max(len(values) // _RANGE_EVENTS, 1)]
    low, high = np.percentile(values, [1, 99], axis=0)
    return np.array([low, np.maximum(high, low + _LEAST_RANGE * common_units(values))])


def _in_tree(tree: pd.DataFrame, level: str, numbers: Sequence[int]) -> tuple[np.ndarray, Branches]:
    """The positions of these populations or subsets in the tree's order, and the branches above them."""
    position = pd.Index(numbers).get_indexer(pd.Index(tree[level].fillna(0).to_numpy(int)))
    order = np.array(list(dict.fromkeys([*position[position >= 0], *range(len(numbers))])))
    parent = pd.Index(tree["node"].to_numpy(int)).get_indexer(pd.Index(tree["parent"].fillna(0).to_numpy(int)))
    return order, Branches(parent, np.where(position >= 0, np.argsort(order)[position], -1))


def _figures(groups: pd.DataFrame) -> list[Column]:
    """The columns of these groups' shares, and of their stability if it was measured."""
    columns = [Column("%", [percent(share) for share in groups["frequency"]], True)]
    if np.isfinite(values := groups["stability"].to_numpy(float)).any():
        unstable = np.flatnonzero(values < STABILITY_LIMIT).tolist()
        texts = [("! " if row in unstable else "") + stability(value) for row, value in enumerate(values)]
        columns.append(Column("Stability", texts, True, unstable))
    return columns


def what_subsets_add(subsets: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Each subset's name without its number, and without that of its population, which has one of these `names`."""
    parents = [names[int(number) - 1] if number else "" for number in subsets["population"]]
    return [
        name.removesuffix(f"(subset {number})").removeprefix(parent).strip("; ")
        for number, name, parent in zip(subsets["subset"], subsets["name"], parents, strict=True)
    ]


def _subset_table(subsets: pd.DataFrame, names: Sequence[str], is_study: bool) -> list[Column]:
    """The columns beside the subsets. A population is named on its first row, and a subset by what it adds to that."""
    population = subsets["population"].tolist()
    parents, added = (
        [names[int(number) - 1] if number else "" for number in population],
        what_subsets_add(subsets, names),
    )
    firsts = [
        f"{number}  {shorten(parent, 32)}" if number != before else ""
        for number, before, parent in zip(population, [0, *population], parents, strict=False)
    ]
    columns = [Column("Population", firsts), name_column(subsets["subset"].tolist(), added, "Subset", 36)]
    variation = [Column("Variation", [f"{value:.1f}" for value in subsets["variation"]], True)] if is_study else []
    return [*columns, *_figures(subsets), *variation]


def draw(contents: Contents, events: Callable[[], Tubes], kind: str) -> PngFigure:
    """Draw a heat map of groups by markers.

    Args:
        contents: The run.
        events: Reads the run's events, for the range of each marker. If they are gone, the medians give it.
        kind: "tree" for the populations in the tree's order, "subsets" for those, or "markers" for the populations
            by number.

    Returns:
        The figure.
    """
    if kind != "markers" and "tree" not in contents.more_tables:
        raise InputError(f"a run of decode has no plot called {kind}; try markers")
    populations, markers, ranges = contents.populations, contents.preprocessing.markers, _ranges(events)
    names, levels = list(populations["name"]), heat_maps.brightness(contents.medians, ranges)
    order, branches = np.arange(len(populations)), None
    if kind != "markers":
        order, branches = _in_tree(contents.more_tables["tree"], "population", list(populations["population"]))
    columns = heat_maps.marker_order(levels[order]) if kind != "markers" else np.arange(len(markers))

    if kind == "subsets":
        subsets, medians = contents.more_tables["subsets"], _subset_medians(contents)
        if not np.isfinite(medians).any():
            return statement("This run was saved without the medians of its subsets; regroup it to get them.")
        order, branches = _in_tree(contents.more_tables["tree"], "subset", list(subsets["subset"]))
        rows, levels = subsets.iloc[order], heat_maps.brightness(medians, ranges)
        table = _subset_table(rows, names, len(contents.events) > 1)
    else:
        rows = populations.iloc[order]
        table = [name_column(rows["population"].tolist(), rows["name"].tolist())]
        table += _figures(rows) if kind == "tree" else []
    shown = [markers[column] for column in columns]
    return heat_maps.plot_groups(levels[np.ix_(order, columns)], shown, rows["population"].tolist(), table, branches)


class HeatTable(NamedTuple):
    """Groups by markers, in the order of their tree.

    Attributes:
        level: "population" or "subset".
        markers: The names of the columns.
        rows: Each group's row of its table, with its `number`, its population's `mark`, and `cells`. These are
            each marker's shade, from 0 to `SHADES`, and its median in the instrument's units.
        branches: Each line of the tree: its `points` as (place from 0 at the root to 1, row), and the `node` that it
            leads to if that is a lineage.
    """

    level: str
    markers: list[str]
    rows: list[dict[str, Any]]
    branches: list[dict[str, Any]]


def _drawn_branches(tree: pd.DataFrame, branches: Branches) -> list[dict[str, Any]]:
    lines, nodes = heat_maps.branch_lines(branches), tree["node"].tolist()
    top = max((line[1][0] for line in lines.values()), default=1)
    return [
        {
            "points": [(round(1 - height / top, 3), round(row + 0.5, 2)) for height, row in line],
            "node": nodes[at] if branches.row[at] < 0 else None,
            "row": int(branches.row[at]),
        }
        for at, line in lines.items()
    ]


def heat_tables(contents: Contents, events: Callable[[], Tubes]) -> list[HeatTable]:
    """The table of the populations; and that of the subsets, if there are more of those."""
    preprocessing, tree, ranges = contents.preprocessing, contents.more_tables.get("tree"), _ranges(events)
    levels = {"population": (contents.populations, contents.medians)}
    if len(subsets := contents.more_tables.get("subsets", contents.populations)) > len(contents.populations):
        of_population = subsets["events"] / subsets.groupby("population")["events"].transform("sum")
        added = what_subsets_add(subsets, list(contents.populations["name"]))
        levels["subset"] = (
            subsets.assign(**{"of population": of_population, "what it adds": added}),
            _subset_medians(contents),
        )

    found, columns = [], None
    for level, (table, medians) in levels.items():
        order, branches = np.arange(len(table)), []
        if tree is not None:
            order, in_tree = _in_tree(tree, level, list(table[level]))
            branches = _drawn_branches(tree, in_tree)
        is_known = np.isfinite(medians).all(1).any()
        shades = heat_maps.brightness(medians, ranges) if is_known else medians
        if columns is None:
            columns = heat_maps.marker_order(shades[order])
        shown = columns if is_known else columns[:0]
        units = np.column_stack(
            [scale.inverse(column) for scale, column in zip(preprocessing.transforms, medians.T, strict=True)]
        )
        shades, units = np.nan_to_num(SHADES * shades[:, shown] + 0.5, nan=-1).astype(int), units[:, shown]
        records = table.to_dict("records")
        rows = [
            records[at]
            | {"number": records[at][level], "mark": mark(records[at]["population"])}
            | {"cells": list(zip(shades[at].tolist(), units[at].tolist(), strict=True))}
            for at in order
        ]
        found.append(HeatTable(level, [preprocessing.markers[column] for column in shown], rows, branches))
    return found


def lineages(contents: Contents) -> list[dict[str, Any]]:
    """Each inner node of the tree: its `node`, `name` and `subsets`, and the `population` that it is, or 0."""
    if (tree := contents.more_tables.get("tree")) is None:
        return []
    is_lineage = tree["subset"].isna() & tree["parent"].notna()
    return [
        {"node": int(row["node"]), "name": row["name"], "population": int(row["population"]), "subsets": sorted(under)}
        for row, under, is_kept in zip(
            tree.fillna({"population": 0}).to_dict("records"), subsets_under(tree), is_lineage, strict=True
        )
        if is_kept
    ]
