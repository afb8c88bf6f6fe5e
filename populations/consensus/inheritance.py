"""Hand the populations and subsets of a consensus on to a later sample, which learned its prior from it.

The later components know only the earlier *clusters*. Where the later sample's valleys part or join clusters, each of
their populations goes to the group that holds most of its events, by the earlier searches' vote, and keeps its number.
Only a group that gets none is a new population.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from ...inference.tiling.votes import Voters, vote
from ..base import Assignment, count_by_sample
from ..interpretation import StandardEvents
from ..merge_tree import Tree
from ..mixture import MixtureFit
from .agreement import Agreement
from .fit import ConsensusFit

Renumberings = list[tuple[int, int]]
_NEARLY_ALL = 0.9


def _unrecognized(
    earlier: ConsensusFit, group: Int[np.ndarray, "n"], groups: int, events: StandardEvents
) -> Renumberings:
    """Pairs of a cluster and a group that holds one of its populations, though the components did not say so.

    By the earlier fit's labels, the group has nearly all of that population, and consists mostly of that cluster.
    """
    labels = earlier.label(events.values, np.zeros_like(events.sample))
    subset = np.where(labels.log_density >= earlier.least_log_density, labels.leaf, 0)
    cluster, population = earlier.first_population[earlier.subset_cluster], earlier.subset_population
    counts = np.bincount(subset * groups + group, minlength=(len(cluster) + 1) * groups).reshape(-1, groups)
    counts = events.hosts.summed(counts)
    of_cluster, of_population = ((numbers[:, None] == numbers) @ counts[1:] for numbers in (cluster, population))
    is_held = (of_population > _NEARLY_ALL * of_population.sum(1, keepdims=True)) & (2 * of_cluster > counts.sum(0))
    pairs = [(int(cluster[subset]), int(later)) for subset, later in np.argwhere(is_held)]
    return [(old, later) for old, later in pairs if later not in (0, old)]


def _shared_events(
    voters: Voters, may_hold: Bool[np.ndarray, "G groups"], group: Int[np.ndarray, "n"], events: StandardEvents
) -> Int[np.ndarray, "G groups"]:
    """Count each group's events by the subset that the earlier searches give them, of those that it `may_hold`."""
    counts, first = np.zeros(may_hold.shape, int), 0
    for votes in vote(voters, events.values) if may_hold.any() else ():
        batch = group[first : first + votes.shape[1]]
        np.add.at(counts, (np.where(may_hold[:, batch], votes, -1).argmax(0), batch), 1)
        first += len(batch)
    return events.hosts.summed(counts) * may_hold


def _with_new_subsets(
    fit: MixtureFit, earlier: ConsensusFit, cluster: Int[np.ndarray, "G"], new: Int[np.ndarray, "N"]
) -> ConsensusFit:
    """The earlier subsets, in these groups of the fit, and one more subset and population for each `new` group."""
    spare, agreed, further = (0, len(new)), earlier.replicates, np.arange(1, len(new) + 1, dtype=np.int32)
    at_the_root = np.column_stack([np.zeros_like(further), len(cluster) - 1 + further])
    divided = ConsensusFit.of(
        fit,
        reference_cluster=fit.reference_population,
        subset_cluster=np.append(cluster, new).astype(np.int32),
        subset_population=np.append(earlier.subset_population, earlier.population_count + further),
        is_voted=np.pad(earlier.is_voted, spare),
        voters=earlier.voters._replace(
            tile_composition=np.pad(earlier.voters.tile_composition, ((0, 0), (0, 0), spare))
        ),
        replicates=Agreement(
            np.pad(agreed.overlap, ((0, 0), spare, (0, 0))),
            agreed.replicate_population,
            np.append(agreed.found_population, agreed.found_population.max() + earlier.population_count + further),
        ),
        tree=Tree(np.vstack([earlier.tree.merges, at_the_root]), np.pad(earlier.tree.leaf_events, spare)),
    )
    return dataclasses.replace(divided, reference_population=divided.first_population[divided.reference_cluster])


def with_earlier_subsets(
    fit: MixtureFit, assignment: Assignment, renumbered: Renumberings, earlier: ConsensusFit, events: StandardEvents
) -> tuple[ConsensusFit, Assignment, Renumberings]:
    """Give a fit the subsets of the one that it learned its prior from, and label the events again.

    Args:
        fit: Its groups have the numbers of the earlier fit's components, or new ones.
        assignment: The events' labels by those groups.
        renumbered: Its `renumberings`.
        earlier: The fit that it learned from, on the same scale.
        events: Those of `fit`.

    Returns:
        The fit, in which each new population is one subset; the labels; and the renumberings that still hold.
    """
    before, population = earlier.first_population[earlier.subset_cluster], earlier.subset_population
    may_hold = np.zeros((len(before), fit.population_count + 1), bool)
    moves = {*renumbered, *_unrecognized(earlier, assignment.population, may_hold.shape[1], events)}
    for old, later in moves:
        may_hold[before == old, old] = may_hold[np.isin(before, (old, later)), later] = True
    may_hold[population == 0] = False
    shared = _shared_events(earlier.voters, may_hold, assignment.population, events)
    shared = ((before[:, None] == before) & (population[:, None] == population)) @ shared
    cluster = np.where(shared.any(1), shared.argmax(1), before)
    divided = _with_new_subsets(fit, earlier, cluster, np.setdiff1d(fit.reference_population, [0, *cluster]))

    assignment, rows = divided.label(events.values, events.sample), fit.draws.counts.shape[2]
    counts = events.hosts.summed(count_by_sample(assignment.leaf, len(divided.subset_cluster), events.sample, rows))
    divided = dataclasses.replace(divided, tree=Tree(divided.tree.merges, counts.sum(0))).counted(counts)

    lost = set()
    for old, group in moves | {(whole, whole) for whole, _ in moves}:
        if group not in cluster[before == old] and (held := shared[:, group] * (before == old)).any():
            lost.add((int(population[held.argmax()]), int(divided.first_population[group])))
    return divided, assignment, sorted(lost)
