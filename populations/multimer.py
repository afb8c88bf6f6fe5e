"""The subtypes of a multimer fit: modes of the joint density, and the component pairs in their basins."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import logsumexp

from ..diagnostics.relabeling import best_permutations, permute, permute_sites
from ..inference.events.standardize import Scaling
from ..inference.initialization.thresholds import Levels, as_numbers
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.kernels.multimer import Nested, draw_at, pair_log_weights
from ..inference.mcmc.driver import Run
from ..inference.numerics.normal_mixture import NormalMixture
from ..models.families import Gaussian
from . import datasets
from .mode_merging import SMOOTHING, join_over_saddles

_CONSENSUS_CHAINS = 4
_SAME_MODE = 0.05  # in standard deviations of the typical pair
_NEIGHBOURS, _PATH_POINTS = 8, 11
_EVENTS_FOR_DENSITY = 512


@dataclasses.dataclass(frozen=True, eq=False)
class NestedFit:
    """A posterior of the multimer model, in the sampler's units. It is a `PosteriorFit`.

    Attributes:
        scaling: From the user's units to the sampler's; the phenotype markers come first.
        levels: Of each colour.
        draws: Relabeled, as arrays that start with (chain, draw).
        subtype: (chain, draw, J, K), each occupied pair's subtype from 1, and 0 for the others.
        modes: (subtypes, d).
        log_density: (chain, draw), the mean over a fixed random subset of the events.
        stats: As in `Run`, like `sites`, which are relabeled, and `site_axes`.
    """

    scaling: Scaling
    levels: Levels
    draws: Nested
    subtype: np.ndarray
    modes: np.ndarray
    log_density: np.ndarray
    stats: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    site_axes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def family(self) -> Gaussian:
        """That of both mixtures."""
        return Gaussian()

    @property
    def markers(self) -> int:
        """How many phenotype markers there are."""
        return self.modes.shape[1] - len(self.levels.cut)

    @property
    def patterns(self) -> Bool[np.ndarray, "subtypes p"]:
        """The colours in which each subtype's mode is bright."""
        return self.modes[:, self.markers :] > self.levels.cut

    @property
    def frequency(self) -> Float[np.ndarray, "chain draw 1 subtypes"]:
        """Each subtype's share of the weight, over all samples."""
        subtype, count = self.subtype.reshape(*self.subtype.shape[:2], -1), len(self.modes)
        weights = np.exp(pair_log_weights(self.draws).astype(float)).reshape(subtype.shape)
        shares = np.array(
            [np.bincount(subtype[at], weights[at], count + 1)[1:] for at in np.ndindex(subtype.shape[:2])]
        )
        return (shares / shares.sum(1, keepdims=True)).reshape(*subtype.shape[:2], 1, count)

    @property
    def traces(self) -> dict[str, np.ndarray]:
        """Quantities that do not depend on how the components are numbered."""
        found = {"log_density": self.log_density, "occupied": (self.subtype > 0).sum((2, 3))}
        for part in Nested._fields if self.markers else ("multimer",):
            draws = getattr(self.draws, part)
            found |= {f"{part}_{name}": value for name, value in draws.hyperparameters.items() if value.ndim == 2}
        return found

    def renumbered(self, order: Int[np.ndarray, "subtypes"]) -> "NestedFit":
        """The fit with its subtypes, counted from 0, put in this order."""
        number = np.append([0], np.argsort(order) + 1).astype(self.subtype.dtype)
        return dataclasses.replace(self, subtype=number[self.subtype], modes=self.modes[order])

    @property
    def weight_draws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        phenotype = self.draws.phenotype
        mixtures = [(np.asarray(logsumexp(pair_log_weights(self.draws), 2, keepdims=True)), phenotype.counts)]
        if self.markers:
            mixtures.append((phenotype.log_weights, phenotype.counts))
        return mixtures

    def components_in_use(self) -> dict[str, np.ndarray]:
        mixtures = self.draws._asdict()
        return {f"{part}_component": datasets.occupied_in_most_draws(draws) for part, draws in mixtures.items()}

    def constant_data(self, first_population: int) -> dict[str, Any]:
        return {}

    def gathered(self, positions: Callable[[np.ndarray], np.ndarray]) -> "NestedFit":
        return self

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> datasets.Groups:
        """In `posterior`, each mixture's variables start with its name, as the sites of `multimer_mixture` do."""
        coordinates = datasets.coordinates_of(self.draws.multimer, samples, markers)
        coordinates["population"] = first_population + np.arange(len(self.modes))
        sites = datasets.site_arrays(self, [f"{part}_component" for part in Nested._fields])
        posterior = {"frequency": self.frequency} | sites
        stats = {name: self.traces[name] for name in ("log_density", "occupied")} | datasets.with_dimensions(self.stats)
        groups = {
            "posterior": datasets.make_dataset(posterior, coordinates),
            "sample_stats": datasets.make_dataset(stats, coordinates),
            "sampler": datasets.make_dataset(datasets.fields_to_arrays(self) | self.levels._asdict(), {}),
        }
        for part, columns in (("phenotype", slice(self.markers)), ("multimer", slice(self.markers, None))):
            draws = getattr(self.draws, part)
            groups[f"{part}_sampler"] = datasets.make_dataset(datasets.draws_to_arrays(draws), {})
            if not markers[columns]:
                continue
            scaling = self.scaling._replace(center=self.scaling.center[columns], spread=self.scaling.spread[columns])
            coordinates = datasets.coordinates_of(draws, range(1, draws.counts.shape[2] + 1), markers[columns])
            dataset = datasets.make_dataset(datasets.in_user_units(draws, scaling), coordinates)
            names = {name: f"{part}_{name}" for name in (*dataset.data_vars, "component", "channel", "channel_2")}
            if part == "phenotype":
                dataset = dataset.squeeze("sample", drop=True).rename(names)
            else:
                dataset = dataset.rename(names | {"sample": "phenotype_component"})
            groups["posterior"] = groups["posterior"].assign(dataset.data_vars)
        return groups

    @classmethod
    def from_datasets(cls, load: datasets.Loader) -> "NestedFit":
        """The inverse of `to_datasets`."""
        arrays = datasets.arrays_of(load("sampler"))
        draws = Nested(
            *(datasets.draws_from_arrays(datasets.arrays_of(load(f"{part}_sampler"))) for part in Nested._fields)
        )
        scaling, levels = datasets.scaling_from_arrays(arrays), datasets.tuple_from_arrays(Levels, arrays)
        return cls(scaling, levels, draws, **datasets.fields_from_arrays(cls, arrays))


class Pairs(NamedTuple):
    """The occupied pairs of components as whole normals, and how many events each holds."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    sizes: np.ndarray


def occupied_pairs(draw: Nested) -> Pairs:
    """Of one draw, in the order of `np.nonzero` on its counts."""
    indices = np.nonzero(draw.multimer.counts)
    means = np.hstack(
        [mixture.components.location[index] for mixture, index in zip(draw, indices, strict=True)]
    ).astype(float)
    tril, markers = np.zeros((*means.shape, means.shape[1])), draw.phenotype.components.location.shape[1]
    tril[:, :markers, :markers] = draw.phenotype.components.scale_tril[indices[0]]
    tril[:, markers:, markers:] = draw.multimer.components.scale_tril[indices[1]]
    return Pairs(np.exp(pair_log_weights(draw)[indices].astype(float)), means, tril @ tril.mT, draw[1].counts[indices])


def relabel(run: Run) -> tuple[Nested, dict[str, np.ndarray]]:
    """The run's draws and sites, with the phenotypes relabeled, and so the rows of ω, and the multimer components."""
    draws: Any = run.draws

    def permutations(mixture: Draw) -> np.ndarray:
        rank = np.argsort(np.argsort(-mixture.counts[0, -1].sum(0), kind="stable"))
        return best_permutations(mixture.labels, rank[mixture.labels[0, -1]], len(rank))

    first, second = map(permutations, draws)
    rows = {
        name: np.take_along_axis(getattr(draws[1], name), first[..., None], 2) for name in ("log_weights", "counts")
    }
    relabeled = Nested(permute(draws.phenotype, first), permute(draws.multimer._replace(**rows), second))
    return relabeled, permute_sites(run.sites, run.site_axes, first, second)


def _join_shallow(density: NormalMixture, modes: np.ndarray, sizes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The group of each mode, where those that only a shallow valley separates from a neighbour are one."""
    nearest = np.reshape(
        KDTree(modes / unit).query(modes / unit, min(_NEIGHBOURS + 1, len(modes)))[1], (len(modes), -1)
    )
    along = np.linspace(0, 1, _PATH_POINTS)[:, None]
    paths = (1 - along) * modes[:, None, None] + along * modes[nearest][:, :, None]
    profile = density.log_density(paths.reshape(-1, modes.shape[1])).reshape(paths.shape[:3])
    log_saddles = np.full((len(modes), len(modes)), -np.inf)
    log_saddles[np.arange(len(modes))[:, None], nearest] = profile.min(2)
    return join_over_saddles(profile[:, 0, 0], np.maximum(log_saddles, log_saddles.T), sizes)


def find_subtypes(pairs: Pairs, levels: Levels) -> tuple[Int[np.ndarray, "pairs"], Float[np.ndarray, "subtypes d"]]:
    """Each pair's subtype from 0, and each subtype's highest mode. Modes bright in other colours are never joined."""
    variances = np.diagonal(pairs.covariances, axis1=1, axis2=2)
    unit = np.exp(np.average(np.log(variances), 0, pairs.weights) / 2)
    density = NormalMixture(pairs.weights, pairs.means, pairs.covariances + np.diag((SMOOTHING * unit) ** 2))
    ends = density.climb(pairs.means)
    tree = KDTree(ends / unit)
    mode = connected_components(tree.sparse_distance_matrix(tree, _SAME_MODE).toarray() > 0, directed=False)[1]
    mode = mode[tree.query(ends / unit)[1]]  # ends that are exactly equal have a distance of zero
    first, mode = np.unique(mode, return_index=True, return_inverse=True)[1:]
    modes, sizes = ends[first], np.bincount(mode, pairs.sizes)
    pattern, group = as_numbers(modes[:, -len(levels.cut) :] > levels.cut), np.zeros(len(modes), int)
    for combination in np.unique(pattern):
        members = np.flatnonzero(pattern == combination)
        group[members] = group.max() + 1 + _join_shallow(density, modes[members], sizes[members], unit)
    by_height = np.argsort(-density.log_density(modes), kind="stable")
    return group[mode] - 1, modes[by_height[np.unique(group[by_height], return_index=True)[1]]]


def interpret_nested(scaling: Scaling, levels: Levels, run: Run, values: Float[np.ndarray, "n d"]) -> NestedFit:
    """From draws to subtypes. They are defined on the mean density of the chains' last draws, so no chain's is lost.

    Args:
        scaling: From the user's units to the sampler's.
        levels: Of each colour, in the sampler's units.
        run: The sampler's draws.
        values: Standardised events, of which a few give the trace of the log density.

    Returns:
        The fit, whose subtypes are not yet in order of size.
    """
    draws, sites = relabel(run)
    chains, length = draws.multimer.counts.shape[:2]
    lasts = [occupied_pairs(draw_at(draws, chain, -1)) for chain in range(min(chains, _CONSENSUS_CHAINS))]
    pairs = Pairs(*map(np.concatenate, zip(*lasts, strict=True)))
    of_pair, modes = find_subtypes(pairs._replace(sizes=pairs.sizes / len(lasts)), levels)
    consensus = NormalMixture(*pairs[:3])
    subset = values[np.random.default_rng(0).choice(len(values), min(_EVENTS_FOR_DENSITY, len(values)), replace=False)]
    subtype, log_density = np.zeros(draws.multimer.counts.shape, np.int16), np.zeros((chains, length))
    for at in np.ndindex(chains, length):
        occupied = occupied_pairs(draw_at(draws, *at))
        subtype[at][draws.multimer.counts[at] > 0] = of_pair[consensus.classify(occupied.means)] + 1
        log_density[at] = NormalMixture(*occupied[:3]).log_density(subset).mean()
    return NestedFit(scaling, levels, draws, subtype, modes, log_density, run.stats, sites, run.site_axes)
