"""What a table of types adds to a run's tables: names, parents, shares of the parent, and the parents' totals.

`run.json` has the table under `types`, and each subset's type, or "", in its fit's `subset_types`. Subsets keep their
numbers through `regroup` and `predict`, so all else follows from that.
"""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...cytometry.metadata.type_table import TypeTable
from ...populations.base import count_by_sample
from ...populations.cell_types.borders import Definitions
from . import intervals, levels, tables
from .levels import Labelled
from .run_data import Contents
from .study_events import Tubes

SHARE_COLUMNS = ("of_parent_type", "of_parent_type_low", "of_parent_type_high")
# The table that a run with parents gains, with its columns of numbers as in `saved_run`.
TABLES = {"parent_counts": ("events", "frequency", "low", "high", *SHARE_COLUMNS)}


def definitions_of(table: TypeTable, tubes: Tubes, units: Float[np.ndarray, "d"]) -> Definitions:
    """Return what borders are found from, for a table that is `on_panel` and channels with these common units."""
    return Definitions(table.signs, table.family_matrix, units, tables.zeros_of(tubes) / units)


def subset_types(table: TypeTable, facts: Mapping[str, Any]) -> Int[np.ndarray, "subsets"]:
    """Return the type, from 1, or 0 for none, of each subset of the fit with this entry of `run.json`."""
    return np.array([("", *table.names).index(name) for name in facts["subset_types"]])


def _subset_population(part: Labelled) -> Int[np.ndarray, "subsets"]:
    fit = part.fit
    return fit.leaf_population[np.argsort(fit.leaf_subset, kind="stable")[np.count_nonzero(fit.leaf_subset == 0) :]]


def _describe(table: TypeTable, kinds: set[int]) -> tuple[str | None, str]:
    """The name of a group of subsets of these types, from 1, if it has one; and the name of its parent, or ""."""
    if not kinds or 0 in kinds:
        return None, ""
    members = {name: set((np.flatnonzero(family) + 1).tolist()) for name, family in table.families().items()}
    parents = [name for name, family in members.items() if kinds <= family]
    if len(kinds) == 1:
        name = table.names[min(kinds) - 1]
        return f"{name} (other)" if name in members else name, ["", *parents][-1]
    if parents and members[parents[-1]] == kinds:
        return parents[-1], table.parents.get(parents[-1], "")
    return None, ["", *parents][-1]


def _populations(table: TypeTable, part: Labelled, facts: Mapping[str, Any]) -> list[tuple[str | None, str]]:
    """The name and the parent of each of a fit's populations."""
    kind, population = subset_types(table, facts), _subset_population(part)
    numbers = range(1, part.frequencies.population.shape[-1] + 1)
    return [_describe(table, set(kind[population == number].tolist())) for number in numbers]


def _by_population(record: Mapping[str, Any], parts: Sequence[Labelled]) -> dict[int, tuple[str | None, str]]:
    """The same for a run, by the position of each population. The parts of a type that was cut get their numbers."""
    table, found = TypeTable.from_dict(record["types"]), {}
    for part, facts in zip(parts, record["fits"], strict=True):
        described = _populations(table, part, facts)
        uses = collections.Counter(name for name, _ in described)
        for at, (name, parent) in enumerate(described, part.first_population - 1):
            found[at] = (name and (name if uses[name] == 1 else f"{name} ({at + 1})"), parent)
    return found


def with_type_names(
    record: Mapping[str, Any], parts: Sequence[Labelled], names: Sequence[str | None]
) -> list[str | None]:
    """Return the names that a run's first populations keep, with those of the types wherever they had None."""
    if "types" not in record:
        return list(names)
    given = dict(enumerate(names))
    return [given.get(at) or name for at, (name, _) in sorted(_by_population(record, parts).items())]


class _Amount(NamedTuple):
    """A group's (samples,) `events`, the (chain, draw, samples) `draws` of its frequency, and its `disagreement`."""

    events: np.ndarray
    draws: np.ndarray
    disagreement: np.ndarray


def _ends(draws: np.ndarray, disagreement: np.ndarray, events: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """A group's share of so many events of each sample, and its interval."""
    ends = np.broadcast_to(intervals.interval(draws[..., None], disagreement[..., None])[..., 0], (2, len(sizes)))
    share = events / np.where(sizes > 0, sizes, np.nan)
    low, high = tables.honest_ends(ends, np.maximum(sizes, 1))
    return [share, np.minimum(low, share), np.maximum(high, share)]


def _of_parent(part: _Amount, whole: _Amount | None, sizes: np.ndarray) -> dict[str, np.ndarray]:
    """The `SHARE_COLUMNS` of a group in each sample. They are NaN without a parent, or without events in it."""
    if whole is None:
        return dict.fromkeys(SHARE_COLUMNS, np.full(len(sizes), np.nan))
    moved, moved_whole = (amount.events / sizes + amount.disagreement for amount in (part, whole))
    change = np.clip(moved / np.maximum(moved_whole, 1e-12), 0, 1) - part.events / np.maximum(whole.events, 1)
    ends = _ends(part.draws / np.maximum(whole.draws, 1e-300), change, part.events, whole.events)
    return dict(zip(SHARE_COLUMNS, ends, strict=True))


def _shares(
    table: TypeTable, part: Labelled, facts: Mapping[str, Any]
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """For one fit, the rows of each population's share of its parent, and those of each parent's totals."""
    kind, population, sizes = subset_types(table, facts), _subset_population(part), part.sizes
    counts = count_by_sample(part.subset, len(kind), part.sample, len(sizes))
    disagreement = intervals.disagreement(part.fit, counts / sizes[:, None])[0]

    def amount(is_member: Bool[np.ndarray, "subsets"]) -> _Amount:
        is_whole = np.bincount(population, ~is_member, disagreement.shape[-1] + 1)[1:] == 0
        return _Amount(counts @ is_member, part.frequencies.subset @ is_member, disagreement @ is_whole)

    parents = {
        name: amount(np.append(False, family)[kind] & (population > 0)) for name, family in table.families().items()
    }
    of_populations = [
        {"population": number + part.first_population - 1}
        | _of_parent(amount(population == number), parents.get(parent), sizes)
        for number, (_, parent) in enumerate(_populations(table, part, facts), 1)
    ]
    of_parents = [
        {"parent_type": name, "events": total.events}
        | dict(zip(("frequency", "low", "high"), _ends(*total[1:], total.events, sizes), strict=True))
        | _of_parent(total, parents.get(table.parents.get(name, "")), sizes)
        for name, total in parents.items()
    ]
    return tuple(
        [pd.DataFrame({"sample": part.names} | rows) for rows in each] for each in (of_populations, of_parents)
    )  # pyright: ignore[reportReturnType]


def _lineages(tree: pd.DataFrame, table: TypeTable, kind: Int[np.ndarray, "subsets"]) -> Iterator[str]:
    """The names of the tree's nodes. A lineage that holds just the types of a parent gets that one's."""
    taken = set(tree["name"])
    for subsets, name, population in zip(levels.subsets_under(tree), tree["name"], tree["population"], strict=True):
        is_under = np.isin(np.arange(1, len(kind) + 1), list(subsets))
        for parent, family in table.families().items() if pd.isna(population) and len(subsets) > 1 else ():
            if parent not in taken and np.array_equal(is_under, np.append(False, family)[kind]):
                name = parent
        yield name


def with_types(contents: Contents, parts: Sequence[Labelled], tubes: Tubes) -> Contents:
    """Return a run with the columns and the table on types, if its record has any."""
    record = contents.record
    if "types" not in record:
        return contents
    table, fits = TypeTable.from_dict(record["types"]), list(zip(parts, record["fits"], strict=True))
    shares, totals = (
        [rows for each in level for rows in each] for level in zip(*(_shares(table, *fit) for fit in fits), strict=True)
    )
    counts = contents.counts
    matched = counts[["sample", "population"]].merge(pd.concat(shares), how="left")
    for column in SHARE_COLUMNS:
        counts = tables.with_column(counts, column, matched[column].to_numpy())
    parents = pd.array([parent for _, (_, parent) in sorted(_by_population(record, parts).items())], "str")

    kind = np.concatenate([np.append([0], subset_types(table, facts))[part.subset] for part, facts in fits])
    names = pd.array(["", *table.names], "str")
    events = {
        sample: contents.events[sample].assign(type=names[columns["type"]])
        for sample, columns in tables.rows_by_sample(tubes.names, tubes.usable, {"type": kind}).items()
    }
    more = dict(contents.more_tables)
    if len(fits) == 1 and parts[0].first_subset == 1:
        lineages = list(_lineages(more["tree"], table, subset_types(table, record["fits"][0])))
        more["tree"] = more["tree"].assign(name=pd.array(lineages, more["tree"]["name"].dtype))
    if totals:
        by_sample = pd.concat(totals).sort_values(
            "sample", key=lambda column: column.map(tubes.names.index), kind="stable"
        )
        more["parent_counts"] = tables.annotated(by_sample.reset_index(drop=True), record)
    populations = tables.with_column(contents.populations, "parent_type", parents)
    return dataclasses.replace(contents, populations=populations, counts=counts, events=events, more_tables=more)


def inherited_types(earlier: Contents, fit: Any) -> list[str]:
    """Return the `subset_types` of a fit that keeps the population numbers of an earlier run with types."""
    last, before = earlier.fits[-1], earlier.record["fits"][-1]["subset_types"]
    kinds = collections.defaultdict(set)
    for subset, population in zip(last.leaf_subset, last.leaf_population, strict=True):
        kinds[population] |= {before[subset - 1]} if subset else set()
    found = [""] * int(fit.leaf_subset.max())
    for subset, population in zip(fit.leaf_subset, fit.leaf_population, strict=True):
        if subset and len(kinds[population]) == 1:
            found[subset - 1] = min(kinds[population])
    return found
