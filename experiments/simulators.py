"""Simulated samples with known labels. They use NumPy and SciPy alone, and share no code with the models.

Every simulator takes a `seed`, and most a `count` of the events in each sample. Unless it says otherwise, it returns a
`Simulated`, or a list with one for each sample.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaln

SPIKE_PERCENT = (0, 0.013125, 0.02625, 0.0525, 0.105, 0.21)
SPIKE_COUNTS = tuple(round(percent * 500) for percent in SPIKE_PERCENT)  # of 50,000 events
_NORMAL_DOF = 1e6
_TAIL_DISTANCE = 7.0  # in the neighbour's standard deviations
_SPIKE_SPREAD = 0.5  # likewise
_SPECIFIC_DISTANCE = 8.0  # likewise


class Cluster(NamedTuple):
    """A skew-t cluster with independent noise: y = ξ + (ψ|u| + ε) / √γ.

    Attributes:
        location: ξ, (d,).
        noise: The standard deviations of ε, (d,) or one for all channels.
        skew: ψ, (d,) or one for all channels.
        dof: ν, the degrees of freedom. By default the tails are normal.
    """

    location: Any
    noise: Any
    skew: Any = 0.0
    dof: float = _NORMAL_DOF

    def _arrays(self) -> Sequence[np.ndarray]:
        return np.broadcast_arrays(*(np.asarray(value, float) for value in self[:3]))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` events, as (count, d)."""
        location, noise, skew = self._arrays()
        centred = skew * np.abs(rng.normal(size=(count, 1))) + noise * rng.normal(size=(count, len(location)))
        return location + centred / np.sqrt(rng.gamma(self.dof / 2, 2 / self.dof, (count, 1)))

    def log_density(self, events: np.ndarray) -> np.ndarray:
        """The log density of (n, d) events, as (n,)."""
        location, noise, skew = self._arrays()
        white, white_skew, total = (events - location) / noise, skew / noise, self.dof + len(location)
        gain = 1 + white_skew @ white_skew
        slant = white @ white_skew / np.sqrt(gain)
        distance = (white**2).sum(1) - slant**2
        constant = gammaln(total / 2) - gammaln(self.dof / 2) - len(location) / 2 * np.log(self.dof * np.pi)
        log_t = constant - np.log(noise).sum() - np.log(gain) / 2 - total / 2 * np.log1p(distance / self.dof)
        return np.log(2) + log_t + stats.t.logcdf(slant * np.sqrt(total / (self.dof + distance)), total)


class Simulated(NamedTuple):
    """A simulated sample.

    Attributes:
        events: (n, d), in random order.
        labels: (n,), each event's true cluster, from 1.
        clusters: The K clusters that made them.
        weights: (K,), the clusters' weights.
    """

    events: np.ndarray
    labels: np.ndarray
    clusters: Sequence[Cluster]
    weights: np.ndarray

    def best_labels(self) -> np.ndarray:
        """(n,), each event's most probable cluster under the true parameters, from 1."""
        with np.errstate(divide="ignore"):
            scores = [
                np.log(weight) + cluster.log_density(self.events)
                for weight, cluster in zip(self.weights, self.clusters, strict=True)
            ]
        return np.argmax(scores, 0) + 1


def with_counts(rng: np.random.Generator, clusters: Sequence[Cluster], counts: Any) -> Simulated:
    """Simulate a sample with a given number of events in each cluster.

    Args:
        rng: The source of randomness.
        clusters: The K clusters.
        counts: (K,), the events of each.

    Returns:
        The sample, whose weights are the shares of those counts.
    """
    events = np.concatenate([cluster.draw(rng, count) for cluster, count in zip(clusters, counts, strict=True)])
    labels, order = np.repeat(np.arange(len(clusters)) + 1, counts), rng.permutation(len(events))
    return Simulated(events[order], labels[order], clusters, np.divide(counts, len(events)))


def with_weights(rng: np.random.Generator, clusters: Sequence[Cluster], weights: Any, count: int) -> Simulated:
    """Simulate a sample from a mixture, so that its counts are multinomial.

    Args:
        rng: The source of randomness.
        clusters: The K clusters.
        weights: (K,), which sum to 1.
        count: The number of events.

    Returns:
        The sample.
    """
    return with_counts(rng, clusters, rng.multinomial(count, weights))._replace(weights=np.asarray(weights))


def paper_clusters(stretch: float = 2.0) -> list[Cluster]:
    """The clusters of NPflow's example. With the locations doubled they are as separate as the paper's."""
    locations = stretch * np.array([(-0.2, 0.5), (2.4, 0.4), (0.6, -1.3), (-0.9, -2.7)])
    skews = [(0.3, -0.7), (-0.8, 0), (0.3, -0.7), (0.2, 0.9)]
    return [
        Cluster(location, 0.3, skew, dof) for location, skew, dof in zip(locations, skews, (100, 25, 8, 5), strict=True)
    ]


def paper_sample(seed: int, count: int = 2000) -> Simulated:
    """The simulation of Hejblum et al."""
    return with_weights(np.random.default_rng(seed), paper_clusters(), (0.15, 0.05, 0.5, 0.3), count)


def three_visits(seed: int) -> list[Simulated]:
    """10,000 events and then 300, in which the second cluster is 2%; and then 2,000, with 60 of a fifth cluster."""
    rng, clusters = np.random.default_rng(seed), [*paper_clusters(), Cluster((4.5, -4), 0.3, (0.4, 0), 10)]
    counts = (1800, 200, 5000, 3000, 0), (54, 6, 150, 90, 0), (300, 40, 1000, 600, 60)
    return [with_counts(rng, clusters, visit_counts) for visit_counts in counts]


def five_clusters(seed: int, count: int = 100_000, dimension: int = 6) -> Simulated:
    """Well separated skew-t clusters of 50%, 30%, 15%, 4.9% and 0.1%, in five or more dimensions."""
    axes = np.eye(dimension)
    clusters = [
        Cluster(10 * axes[index], 1.0, 1.5 * (axes[index] - axes[index - 1]), dof)
        for index, dof in enumerate((8, 12, 6, 20, 10))
    ]
    counts = np.round(count * np.array([0.5, 0.3, 0.15, 0.049, 0.001])).astype(int)
    return with_counts(np.random.default_rng(seed), clusters, counts)


def four_samples(seed: int) -> list[Simulated]:
    """After Cron et al.: a normal cluster in each quadrant, which may move, widen or be absent.

    The fourth has five events in the third sample, seven standard deviations below a large one.
    """
    rng = np.random.default_rng(seed)
    corners = _TAIL_DISTANCE / 2 * np.array([(-1, 1), (-1, -1), (1, 1), (1, -1)])
    counts = [(400, 300, 200, 100), (500, 200, 300, 0), (200, 195, 600, 5), (0, 450, 500, 50)]
    shifts, spreads = [(0, -0.8), (0, 0), (0, 0), (0, 0)], [(1, 1), (1, 1.4), (1, 1), (1, 1)]
    samples = []
    for sample_counts, shift, spread in zip(counts, shifts, spreads, strict=True):
        clusters = [
            Cluster(corners[0] + shift, 1),
            Cluster(corners[1], spread),
            Cluster(corners[2], 1),
            Cluster(corners[3], 0.7),
        ]
        samples.append(with_counts(rng, clusters, sample_counts))
    return samples


def spike_beside(neighbour: np.ndarray, channel: int) -> Cluster:
    """Place a small normal cluster on the upper tail of some events.

    Args:
        neighbour: (n, d), those events.
        channel: The column in which the cluster lies seven of their standard deviations higher.

    Returns:
        The cluster, with half of their spread.
    """
    center, spread = neighbour.mean(0), neighbour.std(0)
    center[channel] += _TAIL_DISTANCE * spread[channel]
    return Cluster(center, _SPIKE_SPREAD * spread)


def spike_in(seed: int, count: int = 50_000, spikes: Sequence[int] = SPIKE_COUNTS) -> list[Simulated]:
    """The design of Cron et al., on FSC, SSC, CD45, CD3 and a multimer. The spike has the last label.

    It lies on the multimer tail of the T cells, which are skewed towards it and have ν = 5.

    Args:
        seed: The seed of the simulation.
        count: The events in each sample.
        spikes: How many of them are spiked, for each sample.

    Returns:
        A sample for each of `spikes`.
    """
    t_cells = Cluster((0, 0, 0, 8, 0), 1.0, (0.5, 0.5, 0, 0, 1.5), 5)
    background = [
        t_cells,
        Cluster((0, 0, 0, 0, 0), 1.0, (0.5, 0.5, 0, 1, 1), 6),
        Cluster((7, 7, 1, 0, 1), 1.3, (1.5, 2, 0, 0, 1), 8),
        Cluster((-6, -1, -8, 0, 0), 1.2, (0, 2, 1, 0.5, 1), 4),
    ]
    clusters = [*background, spike_beside(t_cells.draw(np.random.default_rng(0), 200_000), 4)]
    rng = np.random.default_rng(seed)
    return [
        with_counts(rng, clusters, [*rng.multinomial(count - spike, (0.45, 0.25, 0.2, 0.1)), spike]) for spike in spikes
    ]


def touching_study(seed: int, samples: int = 6, count: int = 1500) -> list[Simulated]:
    """Samples with weights of their own, whose clusters touch, so that membership is uncertain too."""
    rng = np.random.default_rng(seed)
    return [
        with_weights(rng, paper_clusters(1.4), rng.dirichlet(20 * np.array([0.2, 0.1, 0.4, 0.3])), count)
        for _ in range(samples)
    ]


def masked_subtype(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """After Lin et al.: 10,000 events in 5 + 3 channels, of which 140 are the target.

    The target is the cells of the last two of seven phenotypes that are in the last two of ten
    multimer clusters. The paper gives only those phenotypes; the rest is ours, on its scale.

    Args:
        seed: The seed of the simulation.

    Returns:
        The (n, 8) events; an (n,) mask of the target; and a mask of those that the true parameters assign to it.
    """
    phenotypes = np.array(
        [(-4, -4, 0, -3, 2), (3, -3, -4, 0, -4), (-5, 3, -5, 3, 0), (4, -5, 3, 4, 3), (0, 0, 0, -5, -4)]
    )
    first = [Cluster(mean, 2.0) for mean in phenotypes] + [
        Cluster((0, level, level, 0, 0), 2**0.5) for level in (5.5, 6)
    ]
    means = [(0, 0, 0), (1, -1, 0), (-1, 1, 1), (-4, -4, -4), (0, -3, -3), (4, 0, 0), (0, 4, -1), (2, 2, 3)]
    second = [Cluster(mean, 1.4) for mean in means] + [Cluster((6, 6, 6), 1.0), Cluster((5.5, 6.5, 6), 1.0)]
    usual = np.array([0.35, 0.2, 0.15, 0.08, 0.06, 0.06, 0.06, 0.04])
    rng, counts = np.random.default_rng(seed), np.zeros((7, 10), int)
    # Half a percent of the other phenotypes is as bright as the target, so that the colours alone do not find it.
    counts[:, 8:] = [(8, 7), (6, 6), (5, 5), (4, 3), (2, 3), (50, 40), (25, 25)]
    for row, total in zip(counts, (3000, 2500, 2000, 1300, 900, 200, 100), strict=True):
        row[:8] = rng.multinomial(total - row.sum(), rng.dirichlet(30 * usual))
    pairs = [
        Cluster(np.append(one._arrays()[0], other._arrays()[0]), np.append(one._arrays()[1], other._arrays()[1]))
        for one in first
        for other in second
    ]
    data, target = with_counts(rng, pairs, counts.ravel()), [59, 60, 69, 70]
    return data.events, np.isin(data.labels, target), np.isin(data.best_labels(), target)


PHENOTYPE_MARKERS = ("FSC-A", "FSC-H", "SSC-A", "Dump", "CD8", "Viability")
MULTIMER_COLOURS = ("Qdot655", "Qdot605", "APC", "PE")
# The paper's three codes, and the fourth choice of three colours, which no simulated cell has.
VIRUS_CODES = {"CMV": (1, 1, 0, 1), "EBV": (1, 0, 1, 1), "FLU": (0, 1, 1, 1), "absent": (1, 1, 1, 0)}


def virus_assay(seed: int, count: int = 500_000, shares: Sequence[float] = (2e-5, 2e-4, 2e-3)) -> Simulated:
    """Six markers and four colours. Labels 1 to 3 are CD8 T cells with the three codes, eight deviations bright.

    Then come CD8 and CD4 T cells, cells that the dump channel marks, autofluorescent monocytes,
    debris, and dead cells that bind every colour. The background is skewed and has heavy tails.
    """

    def cluster(phenotype: Any, colours: Any, noise: Any = 1.0, skew: float = 0.6, dof: float = 12) -> Cluster:
        slant = np.append([0.8, 0.8, 0.5, 0, 0, 0], np.full(4, skew))
        return Cluster(np.append(phenotype, np.broadcast_to(colours, 4)), noise, slant, dof)

    cd8 = (0, 0, 0, 0, 8, 0)
    background = [
        cluster(cd8, 0),
        cluster((0, 0, 0, 0, 0, 0), 0),
        cluster((0, 0, 0, 7, 0, 0), 0),
        cluster((6, 6, 7, 8, 1, 1), 1.0),
        cluster((-7, -7, -3, -2, -2, -1), -5.0, 1.3),
        cluster((-2, -2, 2, 4, 4, 8), 6.0, 1.5, skew=3.0),
    ]
    bright = _SPECIFIC_DISTANCE * background[0].draw(np.random.default_rng(0), 200_000)[:, 6:].std(0)
    specific = [cluster(cd8, bright * code) for code in list(VIRUS_CODES.values())[:3]]
    rng, rare = np.random.default_rng(seed), np.round(count * np.array(shares)).astype(int)
    rest = rng.multinomial(count - rare.sum(), (0.25, 0.35, 0.2, 0.1, 0.08, 0.02))
    return with_counts(rng, [*specific, *background], [*rare, *rest])


def drifting_study(seed: int, samples: int = 4, count: int = 3000, drift: float = 2.0) -> list[Simulated]:
    """Five skew-t clusters in four channels, the last of 2%. Each sample moves each cluster, in every channel, by a
    normal step whose deviation is `drift` of the cluster's own."""
    rng, axes = np.random.default_rng(seed), np.eye(5, 4)
    shapes = [(16 * axes[index], axes[index] - axes[index - 1], dof) for index, dof in enumerate((8, 12, 6, 20, 10))]
    spreads = [Cluster(center, 1.0, skew, dof).draw(rng, 20_000).std(0) for center, skew, dof in shapes]
    return [
        with_weights(
            rng,
            [
                Cluster(center + drift * spread * rng.normal(size=4), 1.0, skew, dof)
                for (center, skew, dof), spread in zip(shapes, spreads, strict=True)
            ],
            rng.dirichlet(200 * np.array([0.4, 0.3, 0.18, 0.1, 0.02])),
            count,
        )
        for _ in range(samples)
    ]


INTERRUPTION = 9  # the last visit under treatment


def vaccine_trial(seed: int, count: int = 1000, visits: int = 18) -> list[Simulated]:
    """One patient of a trial like DALIA-1: CD4 T cells in CD45RA and CD27, at each visit.

    The labels are naive, central memory, effector memory and effector. The last are 1% to 3%, six deviations from
    their neighbours, and 1.5 to 2.5 times as common once treatment stops. Places differ a little between visits.
    """
    rng = np.random.default_rng(seed)
    places = np.array([(8, 8), (0, 8), (0, 0), (8, 0)]) + 0.5 * rng.normal(size=(4, 2))
    shapes = [((-0.8, -0.5), 10), ((1, 0), 8), ((0.8, 0.8), 6), ((-0.5, 0.5), 10)]
    usual, effector = rng.dirichlet(60 * np.array([0.4, 0.35, 0.25])), rng.uniform(0.01, 0.03)
    shares = np.where(np.arange(visits) < INTERRUPTION, 1, rng.uniform(1.5, 2.5)) * effector
    samples = []
    for rare in np.maximum(np.round(count * shares), 1).astype(int):
        moved = places + 0.2 * rng.normal(size=(4, 2))
        clusters = [Cluster(place, 1.0, *shape) for place, shape in zip(moved, shapes, strict=True)]
        samples.append(with_counts(rng, clusters, [*rng.multinomial(count - rare, usual), rare]))
    return samples


def single_colour_assay(seed: int, count: int = 752_940) -> Simulated:
    """After Lin et al.: FSC, SSC, CD4, CD8 and two multimers. Labels 1 and 2 are CD8 T cells that are eight
    deviations bright in one each, in the paper's shares, and at least 15.

    Then come CD8 and CD4 T cells, other lymphocytes, autofluorescent monocytes and debris, all skewed and heavy-tailed.
    """

    def cluster(phenotype: Any, colours: Any, noise: float = 1.0) -> Cluster:
        return Cluster(np.append(phenotype, np.broadcast_to(colours, 2)), noise, (0.8, 0.5, 0, 0, 0.6, 0.6), 12)

    cd8 = (0, 0, 0, 8)
    background = [
        cluster(cd8, 0),
        cluster((0, 0, 8, 0), 0),
        cluster((0, 0, 0, 0), 0),
        cluster((6, 7, 4, 1), 1.0),
        cluster((-7, -3, -2, -2), -5.0, 1.3),
    ]
    bright = _SPECIFIC_DISTANCE * background[0].draw(np.random.default_rng(0), 200_000)[:, 4:].std(0)
    rng = np.random.default_rng(seed)
    rare = np.maximum(np.round(count / 752_940 * np.array([68, 1282])), 15).astype(int)
    rest = rng.multinomial(count - rare.sum(), (0.22, 0.38, 0.22, 0.1, 0.08))
    return with_counts(rng, [*(cluster(cd8, bright * code) for code in np.eye(2)), *background], [*rare, *rest])
