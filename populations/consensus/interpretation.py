"""From a consensus and the draws to a `ConsensusFit`, and a label for each event.

A component belongs to the population that holds most of its events. A *cluster* is a population, or several, whose
components match its events in every draw: with a Jaccard index of 0.9; of 0.75 if the chains agree on its size; or of
0.5 if under 0.2% of the events are at stake. A population that fails joins the cluster that it is most confused with.

A population that has no cluster of its own becomes a subset of its neighbour if chance may have dug its valley: if
that is under 2.5 standard errors deep with 60 events or fewer, and a bound that falls to 0 at 1,000 events.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ...inference.kernels.base import Draw
from ...inference.mcmc.driver import Run
from ...inference.mcmc.stopping import Traces
from ...inference.tiling.votes import vote
from ..base import Assignment, count_by_sample
from ..interpretation import FittedModel, StandardEvents, relabeled, with_least_density
from ..merge_tree import Tree, agglomerated
from ..mixture import group_frequency
from ..unfitted import for_all_events
from .clouds import clouds_of
from .clusters import confirmed_populations, find_clusters
from .fit import ConsensusFit
from .search import Consensus

_FEWEST_FITTED = 20  # events of a population in a sample, below which the posterior knows too little of it


def _voted_population(consensus: Consensus, events: StandardEvents, rows: np.ndarray) -> Int[np.ndarray, "tracked"]:
    """The population, from 0, that the searches give to these rows of each host, one host after another."""
    in_population = (consensus.population == np.arange(consensus.population.max() + 1)[:, None]).astype(np.float32)
    votes = vote(consensus.voters, events.hosts.joined(events.values[rows]))
    return np.concatenate([(in_population @ batch).argmax(0) for batch in votes])


def frequency_traces(consensus: Consensus, events: StandardEvents) -> Traces:
    """Return what the chains must make precise before they stop: the clusters' frequencies in the samples."""

    def traces(draws: Draw, tracked: np.ndarray, weight: np.ndarray) -> np.ndarray:
        chains, length, _, slots = draws.counts.shape
        population = _voted_population(consensus, events, tracked)
        clusters = find_clusters(consensus, population, draws.labels, weight, slots)
        of_component = clusters.of_component.reshape(chains, length, slots)
        frequency = group_frequency(draws.log_weights, of_component, len(clusters.of_population))
        return frequency.reshape(chains, length, -1)

    return traces


def _leaves(cluster: Int[np.ndarray, "chain draw K"], reference: Int[np.ndarray, "K"]) -> np.ndarray:
    """Each component stands for its own in the reference draw if they share a cluster, and else for that's largest."""
    largest, slots = np.zeros(reference.max() + 1, np.int16), np.arange(1, len(reference) + 1, dtype=np.int16)
    largest[reference[::-1]] = slots[::-1]
    return np.where(cluster == 0, 0, np.where(cluster == reference, slots, largest[cluster])).astype(np.int16)


def _whitened_means(consensus: Consensus) -> Float[np.ndarray, "G d"]:
    """The subsets' means, on a scale on which the covariance within subsets is 1."""
    summary = consensus.summary
    subsets = clouds_of(summary, consensus.subset)
    within = np.sum([cloud.scatter for cloud in subsets], 0) / summary.weight.sum()
    root = np.linalg.cholesky(within + np.diag(consensus.resolution**2 + 1e-6))
    return np.linalg.solve(root, np.transpose([cloud.mean for cloud in subsets])).T


def _in_order(fit: ConsensusFit, sizes: Int[np.ndarray, "G"]) -> tuple[ConsensusFit, Int[np.ndarray, "kept"]]:
    """Drop the subsets that got no event, and number the others and the populations from the largest.

    Returns:
        The fit, and the earlier position of each of its subsets.
    """
    population = Tree(np.empty((0, 2)), sizes).numbered(fit.subset_population)
    # A cluster keeps a subset even if it got no event, since its components have weight.
    is_first = np.isin(np.arange(len(sizes)), np.unique(fit.subset_cluster, return_index=True)[1])
    is_kept = (sizes > 0) | (is_first & (np.bincount(fit.subset_cluster, sizes)[fit.subset_cluster] == 0))
    for empty in np.flatnonzero(is_kept & (population == 0)):
        population[empty] = population.max() + 1
    order = np.lexsort((-sizes, population))
    order = order[is_kept[order]]
    replicates = fit.replicates._replace(overlap=fit.replicates.overlap[:, order], found_population=population[order])
    return dataclasses.replace(
        fit,
        subset_cluster=fit.subset_cluster[order],
        subset_population=population[order],
        is_voted=fit.is_voted[order],
        voters=fit.voters._replace(tile_composition=fit.voters.tile_composition[..., order]),
        replicates=replicates,
    ), order


def interpret_consensus(
    run: Run, model: FittedModel, events: StandardEvents, consensus: Consensus
) -> tuple[ConsensusFit, Assignment]:
    """Tie the draws' components to the agreed populations, and label the events.

    Args:
        run: The sampler's draws.
        model: What they are draws of.
        events: Those that were fitted. Of several hosts, each gives and labels its own.
        consensus: The searches' populations and subsets.
    """
    posterior, _, classification = relabeled(run, model, events, "modes")
    chains, length, rows, slots = run.draws.counts.shape
    voted = _voted_population(consensus, events, run.tracked)
    clusters = find_clusters(consensus, voted, posterior.draws.labels, run.tracked_weight, slots, classification)
    reference_cluster, cluster = clusters.of_component[-1], clusters.of_component[:-1].reshape(chains, length, slots)
    population = confirmed_populations(consensus, clusters.of_population)[consensus.population]
    has_no_cluster = clusters.of_population != np.arange(1, len(clusters.of_population) + 1)
    is_scarce = np.bincount(voted, run.tracked_weight, len(has_no_cluster)) < _FEWEST_FITTED
    fit = ConsensusFit.of(
        posterior,
        leaf=_leaves(cluster, reference_cluster),
        reference_cluster=reference_cluster,
        subset_cluster=clusters.of_population[consensus.population],
        subset_population=population + 1,
        is_voted=(has_no_cluster & is_scarce & (run.fitted is not None))[consensus.population],
        voters=consensus.voters,
        replicates=consensus.agreement,
    )
    if run.fitted is not None:
        fit = for_all_events(fit, cluster, events.values, events.sample, run.fitted, events.hosts)

    assignment = fit.label(events.values, events.sample)
    counts = events.hosts.summed(count_by_sample(assignment.leaf, len(population), events.sample, rows))
    fit, order = _in_order(fit, counts.sum(0))
    position = np.zeros(len(population), np.int32)
    position[order] = np.arange(len(order))
    subset = position[assignment.leaf - 1]
    assignment = assignment._replace(population=fit.subset_population[subset], leaf=subset + 1)

    tree = agglomerated(counts.sum(0)[order], _whitened_means(consensus)[order], fit.subset_population)
    fit = dataclasses.replace(with_least_density(fit, assignment, events), tree=tree, leaf_counts=counts[:, order])
    return fit.with_populations(fit.subset_population), assignment
