"""What `regroup` changes by hand in a run with one fit: a population split, some left out, or subsets named by type."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..cytometry import InputError
from ..cytometry.metadata.type_table import read_types
from ..cytometry.names import listing
from ..inference.tiling.units import common_units
from ..populations.base import counted_subsets
from ..populations.cell_types.calls import called_types, find_near_misses
from ..populations.cell_types.drift import TubeBorders, seen_events
from .run import levels
from .run.run_data import Contents
from .run.study_events import Tubes
from .run.type_tables import definitions_of

_MOST_EVENTS = 300_000  # by which the subsets are named


class Correction(NamedTuple):
    """Other populations for the leaves of a fit.

    Attributes:
        population: (leaves,), from 1, or 0 for none.
        names: Those of the new populations, or None for one that is to be named.
        record: The entries of `run.json` that change, with what was done at the end of its `corrections`.
        notices: What the user should hear.
    """

    population: np.ndarray
    names: list[str | None]
    record: dict[str, Any]
    notices: tuple[str, ...] = ()


def _noted(contents: Contents, action: str, *subjects: str) -> dict[str, Any]:
    return {"corrections": [*contents.record.get("corrections", []), *({action: subject} for subject in subjects)]}


def _chosen(contents: Contents, chosen: Any, option: str) -> list[int]:
    """The numbers of the populations that an option names. A command line may give several numbers as `1,3`."""
    entries = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
    parts = [
        entry.split(",") if isinstance(entry, str) and re.fullmatch(r"[\d, ]+", entry) else [entry] for entry in entries
    ]
    if not (numbers := contents.population_numbers([part for some in parts for part in some])):
        raise InputError(f"{option} names no population; give a number or a name")
    return list(dict.fromkeys(numbers))


def split(contents: Contents, chosen: Any) -> Correction:
    """Part populations at their next nodes in the tree. The larger part keeps the number; the other is last."""
    fit, tree, names = contents.fits[0], contents.more_tables["tree"], list(contents.populations["name"])
    population, subset = fit.leaf_population.copy(), counted_subsets(fit) + contents.first_subsets[0] - 1
    under, numbers = levels.subsets_under(tree), _chosen(contents, chosen, "--split")
    record = _noted(contents, "split", *(names[number - 1] for number in numbers))
    for number in numbers:
        node = tree["node"][tree["population"].eq(number).fillna(False)]
        children = np.flatnonzero(tree["parent"].isin(list(node)).to_numpy(bool))
        if len(children) != 2:
            raise InputError(
                f"population {number} ({names[number - 1]}) is a single subset, so its tree ends there; "
                f"gate inside it with --parent and --parent-populations {number}"
            )
        names[number - 1], smaller = tree["name"].iloc[children]
        names.append(smaller)
        population[np.isin(subset, list(under[children[1]])) & (population == number)] = len(names)
    return Correction(population, names, record)


def drop(contents: Contents, chosen: Any) -> Correction:
    """Leave populations out. The others keep their order and their names."""
    names, numbers = list(contents.populations["name"]), _chosen(contents, chosen, "--drop")
    is_kept = ~np.isin(np.arange(1, len(names) + 1), numbers)
    if not contents.populations["events"].to_numpy()[is_kept].any():
        raise InputError("--drop would leave no events; keep at least one population that has some")
    population = np.append([0], is_kept.cumsum() * is_kept)[contents.fits[0].leaf_population]
    record = _noted(contents, "drop", *(names[number - 1] for number in numbers))
    return Correction(population, [name for name, keep in zip(names, is_kept, strict=True) if keep], record)


def name_by_types(contents: Contents, tubes: Tubes, source: Any) -> Correction:
    """Give each subset the type that the borders call most of its events. Those of a type become one population.

    The types come first, in the order of the table. Subsets of no type stay in their populations.
    """
    table, notices = read_types(source)
    table, more = table.on_panel(tubes.samples[0].channels, contents.preprocessing.markers)
    fit, first = contents.fits[0], contents.first_subsets[0]
    old = np.zeros(fit.leaf_subset.max() + 1, int)
    old[fit.leaf_subset] = fit.leaf_population
    subset = contents.column(tubes, "subset") - first + 1
    rows, units = np.flatnonzero(subset > 0), common_units(tubes.values)
    if len(np.unique(tubes.sample[rows])) < len(tubes.samples):
        raise InputError("--types needs some assigned events in every sample; regroup the run that has them")
    borders = TubeBorders.found(
        seen_events(tubes.values[rows] / units, tubes.sample[rows]), definitions_of(table, tubes, units)
    )
    rows = rows[:: -(-len(rows) // _MOST_EVENTS)]
    values, sample, subset = tubes.values[rows] / units, tubes.sample[rows], subset[rows]
    is_forgiven = find_near_misses(borders, values, sample, np.ones(len(rows)), subset, old)
    votes = np.zeros((len(old), len(table.names) + 1))
    np.add.at(votes, (subset, called_types(borders, borders.costs(values, sample), is_forgiven, subset)), 1)
    kind = np.where(votes.max(1) > votes.sum(1) / 2, votes.argmax(1), 0)

    # A population keeps its name if it keeps all its subsets, and has not had that name from another table.
    is_renamed = "types" in contents.record
    group = np.where(kind > 0, kind, np.where(old > 0, len(table.names) + old, 0))
    groups, old_names = np.unique(group[1:][group[1:] > 0]), list(contents.populations["name"])
    names = [
        None if is_renamed or number < 1 or kind[old == number].any() else old_names[number - 1]
        for number in (groups - len(table.names)).tolist()
    ]
    leaf_group = np.where(fit.leaf_population > 0, group[counted_subsets(fit)], 0)
    absent = [name for at, name in enumerate(table.names, 1) if at not in kind and name not in table.families()]
    if absent:
        more.append(
            f"No subset is mostly {listing(absent, len(absent))}; "
            "gate with --types, which also cuts through subsets, and gives an absent type an upper limit"
        )
    facts = contents.record["fits"][0] | {"subset_types": [("", *table.names)[at] for at in kind[1:]]}
    record = _noted(contents, "types", table.origin) | {"types": table.to_dict(), "fits": [facts]}
    return Correction(
        np.where(leaf_group > 0, np.searchsorted(groups, leaf_group) + 1, 0), names, record, (*notices, *more)
    )
