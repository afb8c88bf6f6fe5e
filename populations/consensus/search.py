"""From events to agreed populations and subsets: independent searches, and their vote."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...inference.mcmc.parallel import ChainPool, Progress
from ...inference.runtime import chains_at_once, one_blas_thread
from ...inference.tiling.summary import EventSummary
from ...inference.tiling.tiles import MOST_TILES, Tiling, in_batches, tile_events
from ...inference.tiling.votes import Voters
from .agreement import Agreement
from .clouds import Cloud, clouds_of
from .merging import FEWEST_EVENTS, Partition, agglomerate, merge_tiles, numbering
from .voting import Ballots

SEARCHES, _MOST_SEARCHES = 8, 24  # in a round, and in all
_SETTLED = 0.96  # the stability of a typical event's population, below which there is another round
MOST_SUBSETS = 150
_POPULATION_AGREEMENT, _SUBSET_AGREEMENT = 0.5, 0.6
_REPLICATES = 16
# Two seeds differ by the noise of both. With this shape, a replicate's weights vary as those of half the searches.
_SAY_SHAPE = 0.4
_LEAST_GAIN = 0.02  # in log likelihood for each event, for which a chain starts with two components and not one


class Consensus(NamedTuple):
    """G subsets, in order of their populations and then of their sizes.

    Attributes:
        summary: The m events that were searched.
        resolution: (d,), the standard deviations at which that was done, in common units.
        subset: (m,), the subset of each, from 0.
        population: (G,), the population of each subset, from 0 for the largest.
        voters: They give any event its subset.
        agreement: With replicates of the consensus.
        searched: (`SEARCHES`, m), each event's subset in each search of the first round.
        searches: How many there were in all rounds.
    """

    summary: EventSummary
    resolution: np.ndarray
    subset: np.ndarray
    population: np.ndarray
    voters: Voters
    agreement: Agreement
    searched: np.ndarray
    searches: int


def _nested(population: Int[np.ndarray, "m"], subset: Int[np.ndarray, "m"]) -> tuple[np.ndarray, np.ndarray]:
    """Cut the subsets so that each lies in one population; return the events' new subsets, and their populations."""
    pairs, nested = np.unique(population * (subset.max() + 1) + subset, return_inverse=True)
    return nested, pairs // (subset.max() + 1)


def _worth_keeping(subset: Int[np.ndarray, "m"], population: Int[np.ndarray, "G"]) -> np.ndarray:
    """(G,), whether each subset is among the largest, or is the largest of its population."""
    sizes = np.bincount(subset, minlength=len(population))
    order = np.argsort(-sizes, kind="stable")
    is_lead = np.zeros(len(sizes), bool)
    is_lead[order[np.unique(population[order], return_index=True)[1]]] = True
    is_lead &= np.bincount(population, sizes)[population] >= min(FEWEST_EVENTS, sizes.max())
    is_kept = np.zeros(len(sizes), bool)
    is_kept[np.lexsort((-sizes, ~is_lead))[:MOST_SUBSETS]] = True
    return is_kept & (is_lead | (sizes >= 2 * FEWEST_EVENTS))


def _composition(tiles: Int[np.ndarray, "searches m"], subset: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(searches, tiles, G), the share of each tile that each subset holds."""
    count = subset.max() + 1
    table = np.array([np.bincount(labels * count + subset, weight, MOST_TILES * count) for labels in tiles])
    table = table.reshape(len(tiles), MOST_TILES, count)
    return (table / np.maximum(table.sum(2, keepdims=True), 1e-30)).astype(np.float32)


def _settle(
    tiles: Int[np.ndarray, "searches m"], subset: np.ndarray, population: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop the subsets that are too small, or that the tiles' vote would leave so, and put the others in order.

    Returns:
        The events' subsets by that vote, the subsets' populations, and the tiles' `_composition`.
    """
    agreed = subset
    votes = sum(table[labels] for table, labels in zip(_composition(tiles, agreed, weight), tiles, strict=True))
    kept = np.arange(len(population))[_worth_keeping(agreed, population)]
    while True:
        in_population = population[kept] == np.arange(population.max() + 1)[:, None]
        kept_votes = np.take(votes, kept, 1) + np.float32(1e-9)
        best = (kept_votes @ in_population.T.astype(np.float32)).argmax(1)
        subset = (kept_votes * in_population[best]).argmax(1)
        if (is_kept := _worth_keeping(subset, population[kept])).all():
            break
        kept = kept[is_kept]
    sizes = np.bincount(subset, weight, len(kept))
    rank = np.argsort(np.argsort(-np.bincount(population[kept], sizes), kind="stable"))[population[kept]]
    order = np.lexsort((-sizes, rank))
    position = np.full(len(population), -1)
    position[kept[order]] = np.arange(len(kept))
    subset = position[kept[subset]]
    return subset, rank[order], _composition(tiles, np.where(position[agreed] < 0, subset, position[agreed]), weight)


@one_blas_thread()
def find_consensus(
    summary: EventSummary, resolution: Float[np.ndarray, "d"], seed: np.random.SeedSequence, progress: Progress
) -> Consensus:
    """Run rounds of searches until they agree on the populations, or there are enough, and hold their vote.

    Args:
        summary: The events.
        resolution: Standard deviations, in common units.
        seed: Of the searches' starts, and of the replicates.
        progress: Is told how many of the searches are done.
    """
    batches = in_batches(summary)
    replicate_seed, *seeds = seed.spawn(_MOST_SEARCHES + 1)
    pool = ChainPool(SEARCHES, chains_at_once(SEARCHES, False), progress, seconds={})
    found: list[tuple[Tiling, Partition]] = []

    def search(number: int) -> tuple[Tiling, Partition]:
        tiling = tile_events(summary, batches, resolution, np.random.default_rng(seeds[len(found) + number]))
        partition = merge_tiles(summary, tiling, resolution)
        pool.report(1)
        return tiling, partition

    while True:
        found += pool.run("further searches" if found else "searches", 1, search)
        consensus = _agree(summary, resolution, found, np.random.default_rng(replicate_seed))
        if len(found) >= _MOST_SEARCHES or _typical_stability(consensus) >= _SETTLED:
            return consensus


def _agree(
    summary: EventSummary, resolution: np.ndarray, found: Sequence[tuple[Tiling, Partition]], rng: np.random.Generator
) -> Consensus:
    """All searches vote on the populations, and the first round on the subsets, whose patterns more would shatter."""
    first_round = found[:SEARCHES]
    tiles = np.array([tiling.labels for tiling, _ in first_round])
    searched = np.array([partition.subset[tiling.labels] for tiling, partition in first_round])
    on_subsets = Ballots(searched)
    on_populations = Ballots(np.array([partition.population[tiling.labels] for tiling, partition in found]))

    def vote(say: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _nested(
            on_populations.consensus(say, _POPULATION_AGREEMENT),
            on_subsets.consensus(say[:SEARCHES] / say[:SEARCHES].sum(), _SUBSET_AGREEMENT),
        )

    subset, population, composition = _settle(tiles, *vote(np.full(len(found), 1 / len(found))), summary.weight)
    says = rng.dirichlet(np.full(len(found), _SAY_SHAPE), _REPLICATES)
    agreement = Agreement.between(subset, population, [vote(say) for say in says], summary.weight)
    voters = Voters.of([tiling.coefficients for tiling, _ in first_round], composition, summary.to_common)
    return Consensus(summary, resolution, subset, population, voters, agreement, searched, len(found))


def _typical_stability(consensus: Consensus) -> float:
    """The mean over the events of their population's stability."""
    sizes = np.bincount(consensus.population[consensus.subset], consensus.summary.weight)
    matches = consensus.agreement.of_populations(consensus.population + 1, len(sizes))
    return float(np.average(matches.stability, weights=sizes))


def starting_groups(consensus: Consensus, chain: int, most: int) -> Int[np.ndarray, "m"]:
    """Group the summary's events for a chain to start from, with a component on each group.

    Each chain takes the subsets of another search, so that the chains start apart. Within each agreed population, they
    are merged as long as one normal describes two about as well.

    Args:
        consensus: The searches and their vote.
        chain: The chain's number.
        most: The most groups, unless there are more populations.

    Returns:
        Each event's group, from 0.
    """
    summary = consensus.summary
    cell, population = _nested(consensus.population[consensus.subset], consensus.searched[chain % SEARCHES])
    clouds, dimension = clouds_of(summary, cell), len(consensus.resolution)
    pooled = np.sum([cloud.scatter for cloud in clouds], 0) / summary.weight.sum()
    blur = np.diag(consensus.resolution**2 + 1e-6)

    def log_likelihood(size: float, scatter: np.ndarray) -> float:
        covariance = (scatter + dimension * pooled) / (size + dimension) + blur
        return size * (math.log(size) - np.linalg.slogdet(covariance)[1] / 2)

    def loss(first: Cloud, second: Cloud) -> float:
        size, offset = first.size + second.size, first.mean - second.mean
        scatter = first.scatter + second.scatter + np.outer(offset, offset) * first.size * second.size / size
        apart = log_likelihood(first.size, first.scatter) + log_likelihood(second.size, second.scatter)
        return apart - log_likelihood(size, scatter) - _LEAST_GAIN * size - 2 * dimension * math.log(size)

    sizes, groups = np.bincount(population, [cloud.size for cloud in clouds]), []
    spare = max(0, most - len(sizes)) * np.sqrt(sizes) / np.sqrt(sizes).sum()
    for number, extra in enumerate(spare):
        groups += agglomerate([cloud for cloud in clouds if population[cloud.tiles[0]] == number], loss, 1 + int(extra))
    return numbering(groups, len(population))[cell]
