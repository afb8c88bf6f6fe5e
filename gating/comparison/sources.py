"""What `compare` is given, in one form: a table of counts, or a run."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.metadata.count_table import read_counts
from ...cytometry.metadata.sample_sheet import Sheet, read_sheet
from ...cytometry.names import fold, listing
from ..result import Result, load
from .abundance import Groups
from .design import Question

_WHOLE_TUBE = ("all", "total", "events")


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The tubes of a study.

    Attributes:
        origin: What to call the counts in messages.
        tubes: Their names, in the order of the arrays.
        totals: (tubes,), the events in each.
        populations: Their counts.
        subsets: The same for a run that has subsets.
        sheet: Cells of text, with a row for each tube that has events, in the order of the user's sheet.
        sheet_origin: What to call that in messages.
        left_out: Why a tube is not in `sheet`, by its name.
        notices: What the user should be told.
        run: The run, unless the counts are from a table.
    """

    origin: str
    tubes: list[str]
    totals: np.ndarray
    populations: Groups
    subsets: Groups | None
    sheet: pd.DataFrame
    sheet_origin: str
    left_out: dict[str, str]
    notices: list[str]
    run: Result | None = None

    def members(self, of: Any) -> np.ndarray | None:
        """Find the populations that the option `of` names.

        Args:
            of: A population's name or number, several of them, a `parent_type`, a node of the tree above them,
                or "all".

        Returns:
            (populations,), which are named; or None for the whole tube.
        """
        labels = self.populations.labels
        keys = [labels["population_name"], labels["population"]]
        if self.run is not None and "parent_type" in self.run.populations:
            keys.append(self.run.populations["parent_type"])

        def find(name: Any) -> np.ndarray:
            matches = [np.array([fold(cell) == fold(name) != "" for cell in key]) for key in keys]
            if self.run is not None:
                matches.append(np.isin(labels["population"], _populations_under(self.run.tree, name)))
            return next((match for match in matches if match.any()), matches[0])

        if not pd.api.types.is_list_like(of) and not find(of).any():
            if fold(of) in _WHOLE_TUBE:
                return None
            of = str(of).split(",")
        names = list(of) if pd.api.types.is_list_like(of) else [of]
        for name in names or [""]:
            if not find(name).any():
                raise InputError(
                    f"{self.origin}: --of names no population {name!r}; give all, a number from 1 to {len(labels)}, "
                    f"or one of {listing(labels['population_name'])}"
                )
        return np.any([find(name) for name in names], axis=0)


def read_source(data: Any, sheet: Any, question: Question) -> Source:
    """Read the counts and the sheet.

    Args:
        data: As `compare` takes it, like `sheet`.
        sheet: None to use the run's own, or the table's further columns.
        question: Its columns are never taken for populations.

    Returns:
        The study.
    """
    given = None if sheet is None else read_sheet(sheet)
    if isinstance(data, Result):
        return _from_run(data, "the run", given)
    if isinstance(data, str | os.PathLike) and os.path.isdir(os.path.expanduser(data)):
        return _from_run(load(os.path.expanduser(data)), os.fsdecode(data), given)
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(f"compare was given a {type(data).__name__}; give a run, its folder, or a table of counts")
    table = read_counts(data, [*question.columns, *(given.entries[0].annotations if given else ())])
    if len(table.populations) < 2 and (table.totals == table.counts[:, 0]).all():
        raise InputError(
            f"{table.origin}: one column of counts has no frequency; add the others, or a column of totals"
        )
    labels = pd.DataFrame({"population": np.arange(len(table.populations)) + 1, "population_name": table.populations})
    populations = Groups(labels, table.counts.T, table.counts.T[None, None])
    annotations = {
        tube: {name: cells[row] for name, cells in table.annotations.items()} for row, tube in enumerate(table.samples)
    }
    rows, left_out = _sheet_rows(annotations, {tube: Path(tube) for tube in table.samples}, given)
    left_out |= {tube: "it has no events" for tube, total in zip(table.samples, table.totals, strict=True) if not total}
    rows, notices = rows.drop(index=list(left_out), errors="ignore"), table.notices + (given.notices if given else [])
    sheet_origin = given.origin if given else table.origin
    return Source(table.origin, table.samples, table.totals, populations, None, rows, sheet_origin, left_out, notices)


def _sheet_rows(
    annotations: Mapping[str, Mapping[str, str]], paths: Mapping[str, Path | None], sheet: Sheet | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for each tube of `paths`, from the sheet if there is one; and the rows that are for no tube."""
    if sheet is not None:
        entries = {tube: sheet.entry_for(tube, path) for tube, path in paths.items()}
        lines = {entry.line for entry in entries.values()}
        unused = [
            entry.sample or str(entry.file and entry.file.name) for entry in sheet.entries if entry.line not in lines
        ]
        ordered = sorted(entries.items(), key=lambda item: item[1].line)
        annotations = {tube: {**annotations.get(tube, {}), **entry.annotations} for tube, entry in ordered}
    else:
        unused = [tube for tube in annotations if tube not in paths]
    tubes = [tube for tube in dict.fromkeys([*annotations, *paths]) if tube in paths]
    rows = pd.DataFrame([annotations.get(tube, {}) for tube in tubes], pd.Index(tubes), dtype=object).fillna("")
    return rows, dict.fromkeys(unused, "it is in the sheet, but has no counts")


def _from_run(run: Result, origin: str, sheet: Sheet | None) -> Source:
    contents = run._contents
    contents.require_one_fit("compare")
    inputs = contents.record["inputs"]
    paths = {
        entry["sample"]: Path(entry["path"]) if entry["path"] and "part" not in entry else None for entry in inputs
    }
    rows, left_out = _sheet_rows(contents.record.get("annotations", {}), paths, sheet)
    tubes, totals = list(paths), np.array(list(contents.totals.values()), float)
    notices = list(sheet.notices) if sheet else []

    drawn = [fit.tube_frequencies() for fit in contents.fits]
    labels = run.populations.loc[:, ["population", "name"]].set_axis(["population", "population_name"], axis=1)
    counts = run.counts.pivot(index="population", columns="sample", values="events")[tubes].to_numpy(float)
    draws = _events([frequencies.population for frequencies in drawn], totals)
    if draws is None:
        notices.append(f"{origin}: the fit has no draws of each tube's frequencies, so its counts are taken as exact")
    populations, subsets = Groups(labels, counts, counts[None, None] if draws is None else draws), None

    if len(firsts := set(contents.first_subsets)) > 1:
        notices.append(f"{origin}: each sample of the sequence has subsets of its own, so they are not compared")
    else:
        names = run.subsets.loc[:, ["population", "subset", "name"]].rename(columns={"name": "subset_name"})
        labels = names.merge(labels).loc[:, ["population", "population_name", "subset", "subset_name"]]
        counts = run.subset_counts.pivot(index="subset", columns="sample", values="events")
        counts = counts.loc[labels["subset"], tubes].to_numpy(float)
        draws = _events([frequencies.subset for frequencies in drawn], totals)
        rows_drawn = labels["subset"].to_numpy() - firsts.pop()
        subsets = Groups(labels, counts, counts[None, None] if draws is None else draws[:, :, rows_drawn])
    sheet_origin = sheet.origin if sheet else origin
    return Source(origin, tubes, totals, populations, subsets, rows, sheet_origin, left_out, notices, run)


def _events(frequencies: list[np.ndarray], totals: np.ndarray) -> np.ndarray | None:
    """From each fit's (chain, draw, tubes, groups) frequencies to `Groups.draws`, or None if some tube has none."""
    length, groups = min(part.shape[1] for part in frequencies), frequencies[-1].shape[-1]
    if length < 2 or sum(part.shape[2] for part in frequencies) < len(totals):
        return None
    # The early fits of a sequence do not know the later groups.
    padded = [np.pad(part[:, :length], [(0, 0)] * 3 + [(0, groups - part.shape[-1])]) for part in frequencies]
    draws = np.concatenate(padded, 2).swapaxes(2, 3) * totals
    for group in range(groups):
        # A draw without the group in any tube doubts that it is a group, and says nothing of its events.
        is_there = draws[:, :, group].any(-1)
        if is_there.any():
            draws[:, :, group][~is_there] = np.resize(
                draws[:, :, group][is_there], (np.count_nonzero(~is_there), len(totals))
            )
    return draws


def _populations_under(tree: pd.DataFrame, name: Any) -> list[int]:
    """The populations at or below the nodes of this name."""
    nodes, populations = set(), []
    for row in tree.to_dict("records"):  # Parents come before their children.
        if fold(row["name"]) == fold(name) or row["parent"] in nodes:
            nodes.add(row["node"])
            if pd.notna(row["population"]):
                populations.append(row["population"])
    return populations
