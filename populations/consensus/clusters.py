"""Which of the agreed populations the posterior tells apart.

A cluster is one population, or several, for which every draw has components of its own. The posterior decides between
clusters. Inside one, the searches' vote decides.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .clouds import clouds_of
from .merging import valley_strength
from .search import Consensus

# A draw keeps a cluster apart if the Jaccard index of its events and its components' events is high. Chains settle on
# borders of their own, so a lower bound would make the labels depend on the seed. It is lower where the chains agree,
# and only overlap blurs the border; and where few events are at stake, which heavy tails judge far better than tiles.
_LEAST_JACCARD, _LEAST_JACCARD_IF_AGREED, _LEAST_JACCARD_OF_FEW = 0.9, 0.75, 0.5
_FEW_SHARE, _FEW_EVENTS = 0.002, 10
# Chance digs many valleys among the small groups on the tails, and few beside a large one. So the standard errors that
# put a valley beyond doubt fall with the logarithm of the smaller population's events.
_DOUBTFUL_EVENTS, _SURE_STRENGTH = (60, 1000), (2.5, 0.0)


class Clusters(NamedTuple):
    """C clusters, each numbered from 1 as its largest population is.

    Attributes:
        of_population: (P,), the cluster of each agreed population.
        of_component: (draws, K), the cluster that holds most of each component's events, or 0 if it has none.
    """

    of_population: np.ndarray
    of_component: np.ndarray


def find_clusters(
    consensus: Consensus,
    population: Int[np.ndarray, "n"],
    drawn: Int[np.ndarray, "chain draw n"],
    weight: Float[np.ndarray, "n"],
    slots: int,
    reference: Int[np.ndarray, "n"] | None = None,
) -> Clusters:
    """Join each population that some draw does not keep apart with the one that it is most confused with.

    Args:
        consensus: The agreed populations.
        population: That of each of some events, by the searches' vote, from 0.
        drawn: The components of those events in each draw.
        weight: How many events each stands for.
        slots: K.
        reference: Their components in a further partition, which counts as one more draw, the last.
    """
    count, (chains, length) = int(consensus.population.max()) + 1, drawn.shape[:2]
    labels = np.vstack([*drawn] if reference is None else [*drawn, reference])
    table = np.array([np.bincount(row.astype(int) * count + population, weight, slots * count) for row in labels])
    table, cluster = table.reshape(len(labels), slots, count), np.arange(count)
    component_sizes, draw = table.sum(2), np.arange(len(labels))[:, None]
    means = np.array([cloud.mean for cloud in clouds_of(consensus.summary, consensus.population[consensus.subset])])
    while True:
        owner, sizes, live = table.argmax(2), table[0].sum(0), np.unique(cluster)
        shared, claimed = (
            np.bincount((draw * count + owner).ravel(), events.ravel(), len(labels) * count).reshape(-1, count)
            for events in (table.max(2), component_sizes)
        )
        union = np.maximum(claimed + sizes - shared, 1e-30)
        is_few = union - shared <= max(_FEW_EVENTS, _FEW_SHARE * sizes.sum())
        by_chain = claimed[: chains * length].reshape(chains, length, count)
        is_agreed = (np.ptp(by_chain.mean(1), axis=0) < by_chain.std(1).mean(0)) & (chains > 1)
        least = np.where(is_few, _LEAST_JACCARD_OF_FEW, np.where(is_agreed, _LEAST_JACCARD_IF_AGREED, _LEAST_JACCARD))
        is_apart = (shared / union >= least).all(0)
        if len(live) == 1 or not len(failing := live[~is_apart[live]]):
            return Clusters(cluster + 1, np.where(component_sizes > 0, owner + 1, 0))
        weakest = failing[sizes[failing].argmin()]
        others = live[live != weakest]
        confusion = np.bincount(owner.ravel(), table[..., weakest].ravel(), count) + table[owner == weakest].sum(0)
        nearness = -((means[others] - means[weakest]) ** 2).sum(1)  # decides if none of its events is among these
        kept, gone = sorted((weakest, others[np.lexsort((nearness, confusion[others]))[-1]]))
        table[..., kept] += table[..., gone]
        table[..., gone], cluster[cluster == gone] = 0, kept


def confirmed_populations(consensus: Consensus, cluster: Int[np.ndarray, "P"]) -> Int[np.ndarray, "P"]:
    """Let the posterior referee the valleys that chance could have dug.

    A small population without components of its own stays only if its valley is beyond doubt. Otherwise its subsets
    go to the nearest larger population of its cluster.

    Args:
        consensus: The agreed populations.
        cluster: The cluster of each.

    Returns:
        For each population, from 0, itself or the one that it joins.
    """
    summary, joins = consensus.summary, np.arange(len(cluster))
    subsets = clouds_of(summary, consensus.subset)
    populations = clouds_of(summary, consensus.population[consensus.subset])
    pooled = np.sum([cloud.scatter for cloud in subsets], 0) / summary.weight.sum()
    means = np.array([cloud.mean for cloud in subsets])
    for number, cloud in reversed(list(enumerate(populations))):
        is_larger = (cluster[consensus.population] == cluster[number]) & (consensus.population < number)
        if is_larger.any() and len(cloud.weight) < _DOUBTFUL_EVENTS[1]:
            host = consensus.population[np.where(is_larger, ((means - cloud.mean) ** 2).sum(1), np.inf).argmin()]
            sure = np.interp(np.log(len(cloud.weight)), np.log(_DOUBTFUL_EVENTS), _SURE_STRENGTH)
            if valley_strength(populations[host], cloud, pooled, consensus.resolution) < sure:
                joins[joins == number] = host
    return joins
