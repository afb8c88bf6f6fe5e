"""A run's two levels, populations and the subsets inside them: their counts, intervals, names and tree."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...populations.base import Frequencies, TreeFit, count_by_sample, counted_subsets, dropped_leaves
from ...populations.hierarchy import nodes_of
from ...populations.naming import name_nodes
from ...populations.signs import Cuts, Summary
from . import intervals, tables

# The tables that a run of `gate` has besides those of every run, each with its columns of numbers as in `saved_run`.
LEVEL_TABLES = {
    "subsets": None,
    "subset_counts": ("subset", "population", "events", "frequency", "low", "high", "of_population", "stretched"),
    "tree": ("node", "parent", "subset", "population"),
}
OPTIONAL_NUMBERS = dict.fromkeys(("parent", "subset", "population"), "Int64")  # the tree's columns that have blanks
_NOTABLE_VARIATION, _MOST_VARIABLE = 3, 5  # with two samples, counting noise alone gives 3 once in twenty times
WHY_SUBSETS_VARY = "This may be a response, but drift in staining between tubes can be the cause too"


class Labelled(NamedTuple):
    """One fit, and the labels of its n events by the fit's own numbers.

    Attributes:
        fit: The fit.
        frequencies: Its draws for each sample, with no chains or draws if there are to be no intervals.
        names: The name of each sample.
        sample: (n,), each event's sample, from 0.
        population: (n,), from 1, or 0 for none.
        leaf: (n,), from 1.
        first_population: The run's number for the fit's first population.
        first_subset: Likewise.
    """

    fit: TreeFit
    frequencies: Frequencies
    names: list[str]
    sample: np.ndarray
    population: np.ndarray
    leaf: np.ndarray
    first_population: int
    first_subset: int

    @property
    def subset(self) -> Int[np.ndarray, "n"]:
        """Each event's subset, or 0 if it has no population."""
        return np.where(self.population > 0, counted_subsets(self.fit)[self.leaf - 1], 0)

    @property
    def sizes(self) -> Int[np.ndarray, "samples"]:
        """The events that each sample's frequencies are shares of: all but those of dropped populations."""
        is_counted = ~np.append(False, dropped_leaves(self.fit))[self.leaf]
        return np.maximum(np.bincount(self.sample[is_counted], minlength=len(self.names)), 1)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the populations' intervals and of the subsets', each as (2, samples, groups)."""
        samples, sizes = len(self.names), self.sizes
        subset_counts = count_by_sample(self.subset, self.frequencies.subset.shape[-1], self.sample, samples)
        differences = intervals.disagreement(self.fit, subset_counts / sizes[:, None])
        population_ends, subset_ends = (
            np.broadcast_to(intervals.interval(draws, difference), (2, samples, draws.shape[-1]))
            for draws, difference in zip(self.frequencies, differences, strict=True)
        )
        return population_ends, subset_ends


def in_run(labels: np.ndarray, first: int) -> np.ndarray:
    """A fit's labels by the run's numbers, given that of its first group. 0 stays 0."""
    return np.where(labels > 0, labels + first - 1, 0).astype(np.int32)


def subset_columns(parts: Sequence[Labelled], is_thresholded: bool) -> dict[str, np.ndarray]:
    """The event tables' columns on subsets, for the events of all fits.

    An event under the least probability, or of a dropped population, has no subset. `likeliest_subset` keeps it.
    """
    columns = {"subset": np.concatenate([in_run(part.subset, part.first_subset) for part in parts])}
    if is_thresholded or any(dropped_leaves(part.fit).any() for part in parts):
        columns["likeliest_subset"] = np.concatenate(
            [in_run(counted_subsets(part.fit)[part.leaf - 1], part.first_subset) for part in parts]
        )
    return columns


def count_tables(parts: Sequence[Labelled]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plain counts of populations and of subsets, as `tables.count_table` gives them, for all fits.

    Fits that share their numbers each get a row for every group that the last one knows.
    """
    found: dict[str, list[pd.DataFrame]] = {"population": [], "subset": []}
    last = parts[-1]
    for part in parts:
        labels, firsts = (part.population, part.subset), (part.first_population, part.first_subset)
        is_shared = np.equal(firsts, (last.first_population, last.first_subset))
        for at, (level, ends) in enumerate(zip(found, part.ends(), strict=True)):
            if is_shared[at]:
                unknown = last.frequencies[at].shape[-1] - ends.shape[-1]
                fill = 0.0 if part.frequencies[at].size else np.nan
                ends = np.pad(ends, ((0, 0), (0, 0), (0, unknown)), constant_values=fill)
            numbers = in_run(labels[at], firsts[at])
            found[level].append(tables.count_table(part, numbers, ends, firsts[at], level, part.sizes))
    return pd.concat(found["population"], ignore_index=True), pd.concat(found["subset"], ignore_index=True)


def stabilities(parts: Sequence[Labelled]) -> tuple[np.ndarray, np.ndarray]:
    """The stability of each population and of each subset, by the run's numbers. The last fit that has one gives it."""
    last, measured = parts[-1], [intervals.stability(part.fit) for part in parts]
    populations = np.full(last.first_population - 1 + len(measured[-1][0]), np.nan)
    subsets = np.full(last.first_subset - 1 + len(measured[-1][1]), np.nan)
    for part, (of_populations, of_subsets) in zip(parts, measured, strict=True):
        for known, values, first in (
            (populations, of_populations, part.first_population),
            (subsets, of_subsets, part.first_subset),
        ):
            at = np.flatnonzero(np.isfinite(values))
            known[first - 1 + at] = values[at]
    return populations, subsets


def variation(subset_events: Int[np.ndarray, "samples"], population_events: Int[np.ndarray, "samples"]) -> float:
    """How much a subset's share of its population differs between samples, beyond counting noise.

    Returns:
        Pearson's χ² for each degree of freedom, less 1 and at least 0, over the samples that have the population.
    """
    inside, totals = subset_events[population_events > 0], population_events[population_events > 0]
    if len(totals) < 2 or not 0 < (share := inside.sum() / totals.sum()) < 1:
        return 0.0
    chi_squared = ((inside - share * totals) ** 2 / (totals * share * (1 - share))).sum()
    return max(float(chi_squared / (len(totals) - 1) - 1), 0.0)


def most_variable(subsets: pd.DataFrame, subset_counts: pd.DataFrame) -> pd.DataFrame:
    """Find the few subsets whose share of their population varies most between samples, if any clearly does.

    Args:
        subsets: As `Result.subsets`.
        subset_counts: As `Result.subset_counts`.

    Returns:
        Up to five rows of `subsets`, the most variable first, with the `least` and the `most` share that each has, in
        `least_sample` and `most_sample`. Of a population's only two subsets, which vary alike, it has the smaller.
    """
    ordered = subsets.sort_values("events", kind="stable")
    is_twin = ordered.duplicated("population") & (ordered.groupby("population")["subset"].transform("size") == 2)
    chosen = ordered.loc[~is_twin & (ordered["variation"] >= _NOTABLE_VARIATION)].nlargest(_MOST_VARIABLE, "variation")
    ends = []
    for number in chosen["subset"]:
        rows = subset_counts.loc[subset_counts["subset"] == number, ["of_population", "sample"]].dropna()
        rows = rows.sort_values("of_population", kind="stable")
        ends.append([*rows.iloc[0], *rows.iloc[-1]])
    names = ["least", "least_sample", "most", "most_sample"]
    return chosen.assign(**{name: [row[at] for row in ends] for at, name in enumerate(names)})


def population_of_subsets(parts: Sequence[Labelled], count: int) -> np.ndarray:
    """(count,), the population of each of the run's subsets, by the run's numbers."""
    population = np.zeros(count, int)
    for part in parts:
        subset = in_run(part.fit.leaf_subset, part.first_subset)
        population[subset[subset > 0] - 1] = in_run(part.fit.leaf_population, part.first_population)[subset > 0]
    return population


def _tree(
    parts: Sequence[Labelled], summary: Summary, cuts: Cuts, population_names: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of the tree, and each subset's population by the run's numbers."""
    population, trees, first_node = population_of_subsets(parts, len(summary.sizes)), [], 1
    # Of fits that share their subsets, the last stands for all.
    for first, part in {part.first_subset: part for part in parts}.items():
        held = slice(first - 1, first - 1 + part.frequencies.subset.shape[-1])
        nodes = nodes_of(part.fit.tree, part.fit.leaf_subset, population[held])
        nodes = nodes._replace(subset=in_run(nodes.subset, first))
        columns = {
            "node": first_node + np.arange(len(nodes.parent)),
            "parent": in_run(nodes.parent + 1, first_node),
            "name": name_nodes(nodes, population_names, cuts, summary.take(held)),
            "subset": nodes.subset,
            "population": nodes.population,
        }
        trees.append(pd.DataFrame(columns))
        first_node += len(nodes.parent)
    tree = pd.concat(trees, ignore_index=True).astype(OPTIONAL_NUMBERS)
    return tree.assign(**{name: tree[name].mask(tree[name] == 0) for name in OPTIONAL_NUMBERS}), population


def subset_tables(
    parts: Sequence[Labelled],
    counts: pd.DataFrame,
    summary: Summary,
    cuts: Cuts,
    population_names: Sequence[str],
    record: Mapping[str, Any],
    earlier_tree: pd.DataFrame | None = None,
) -> dict[str, pd.DataFrame]:
    """The tables that `LEVEL_TABLES` names.

    Args:
        parts: Each fit with its labels.
        counts: The subsets' table from `count_tables`.
        summary: Of the events of each subset, by the run's numbers.
        cuts: Where each channel of `summary` turns positive.
        population_names: The name of each population.
        record: `run.json` so far.
        earlier_tree: The tree of a run with the same subsets, or the first of them. Nodes that it has keep their names.
    """
    tree, population = _tree(parts, summary, cuts, population_names)
    if earlier_tree is not None:
        earlier_names = dict(zip(subsets_under(earlier_tree), earlier_tree["name"], strict=True))
        kept = pd.Series([earlier_names.get(subsets) for subsets in subsets_under(tree)], dtype=object)
        tree["name"] = tree["name"].mask(kept.notna() & tree["population"].isna(), kept).astype(tree["name"].dtype)
    leaves = tree.dropna(subset="subset").sort_values("subset")
    numbers, names = leaves["subset"].to_numpy(int), np.empty(len(population), object)
    names[numbers - 1] = leaves["name"]

    at = counts["subset"].to_numpy() - 1
    counts = counts.copy()
    counts.insert(2, "subset_name", names[at].tolist())
    counts.insert(3, "population", population[at])
    counts.insert(4, "population_name", np.array(["", *population_names], object)[population[at]].tolist())
    events = counts["events"].to_numpy()
    totals = counts.groupby(["sample", "population"])["events"].transform("sum").to_numpy()
    counts.insert(counts.shape[1] - 1, "of_population", events / np.where(totals > 0, totals, np.nan))
    rows_of = counts.groupby("subset").indices

    columns = {
        "subset": numbers,
        "name": names[numbers - 1].tolist(),
        "population": population[numbers - 1],
        "events": summary.sizes[numbers - 1],
        "frequency": summary.sizes[numbers - 1] / sum(part.sizes.sum() for part in parts),
        "stability": stabilities(parts)[1][numbers - 1],
        "variation": [variation(events[rows_of[number]], totals[rows_of[number]]) for number in numbers],
    }
    subsets = tables.with_medians(columns, cuts.markers, summary.medians[numbers - 1])
    return {"subsets": subsets, "subset_counts": tables.annotated(counts, record), "tree": tree}


def subsets_under(tree: pd.DataFrame) -> list[frozenset[int]]:
    """The subsets under each node of a table in which parents come before their children."""
    under: dict[int, frozenset[int]] = dict.fromkeys(tree["node"], frozenset())
    for node, parent, subset in tree[["node", "parent", "subset"]].fillna(0).to_numpy(int)[::-1].tolist():
        if subset:
            under[node] = frozenset([subset])
        if parent:
            under[parent] |= under[node]
    return list(under.values())
