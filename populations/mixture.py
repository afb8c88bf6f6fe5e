"""A fit: relabeled draws whose components are tied to populations."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..diagnostics.partitions import best_partition
from ..diagnostics.relabeling import best_permutations, permute
from ..inference.events.chunks import CHUNK
from ..inference.events.hosts import ALONE, Hosts
from ..inference.events.standardize import Scaling
from ..inference.families import FAMILIES, kernel_for
from ..inference.families.base import ComponentDensity
from ..inference.families.shifted import at_mean_place, suited_to
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.mcmc.driver import Run
from ..inference.predictive.responsibilities import MOST_DRAWS, Membership, log_densities, memberships
from ..models.families import Gaussian
from ..models.learned import LearnedParts
from ..models.priors import BaseMeasure
from . import datasets
from .base import Assignment, Frequencies, SearchAgreement, count_by_sample, counted_subsets
from .merge_tree import Tree, grow_tree
from .mode_merging import join_over_saddles, normal_approximation, revise_known, survey
from .sequential import Memory, known_populations, recognize, renumberings

_UNEXPLAINED_SHARE = 1e-4
_MOST_THINNED_DRAWS = 100  # of each chain; every one costs a pass over new events
_JEFFREYS_SHAPE = 0.5


class StandardEvents(NamedTuple):
    """This host's events, as the sampler sees them.

    Attributes:
        values: (n, d), standardised.
        sample: (n,), each event's row of weights, from 0.
        hosts: Those that hold the other events.
    """

    values: np.ndarray
    sample: np.ndarray
    hosts: Hosts = ALONE


class FittedModel(NamedTuple):
    """What a run's draws are draws of.

    Attributes:
        family: The component family.
        scaling: From the user's units to the sampler's.
        base: The prior on a component.
        memory: What that prior was learned from, if from earlier samples.
    """

    family: Gaussian
    scaling: Scaling
    base: BaseMeasure
    memory: Memory | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class MixtureFit:
    """One posterior, in the sampler's units. It is a `TreeFit` and a `PosteriorFit`.

    The leaves of its tree are the components of the reference draw.

    Attributes:
        family: The component family.
        scaling: From the user's units to the sampler's, with the resolution at which events are scored.
        draws: Relabeled, as arrays that start with (chain, draw).
        leaf: (chain, draw, K), the component of the reference draw, from 1, that each stands for, or 0 for none.
        reference_population: (K,), the population of each of the reference draw's, from 1, or 0 for none.
        tree: How the reference draw's components merge.
        leaf_counts: (tubes, leaves), the events of all hosts that were labelled with each leaf.
        frequency: (chain, draw, samples, populations), for each row of weights. `counted` works it out.
        log_density: (chain, draw), the mean over a fixed random subset of the events.
        tracked: The rows, among the events that were fitted, of those with label draws.
        tracked_weight: How many events each of them stands for.
        least_log_density: About 1 in 10,000 events like the fitted ones lie below it.
        memory: What the fit was told of earlier samples, if anything.
        permutations: (chain, draw, K), the sampler's own slot of each relabeled component, if that was saved.
        stats: As in `Run`, like `sites`.
        pooled_counts: (chain, draw, tubes, K), each tube's events in the `thinned` draws, if tubes share their weights.
    """

    family: Gaussian
    scaling: Scaling
    draws: Draw
    leaf: np.ndarray
    reference_population: np.ndarray
    tree: Tree
    leaf_counts: np.ndarray
    frequency: np.ndarray
    log_density: np.ndarray
    tracked: np.ndarray
    tracked_weight: np.ndarray
    least_log_density: float
    memory: Memory | None = None
    permutations: np.ndarray | None = None
    stats: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    pooled_counts: np.ndarray | None = None

    @property
    def kernel(self) -> ComponentDensity:
        return suited_to(kernel_for(self.family), self.draws.components)

    @property
    def population(self) -> Int[np.ndarray, "chain draw K"]:
        """Each component's population from 1, or 0 for none."""
        return np.append(0, self.reference_population)[self.leaf]

    @property
    def leaf_population(self) -> Int[np.ndarray, "leaves"]:
        return self.reference_population

    @property
    def leaf_subset(self) -> Int[np.ndarray, "leaves"]:
        return self.tree.leaf_ranks

    @property
    def agreement(self) -> SearchAgreement | None:
        return None

    @property
    def shares_subsets(self) -> bool:
        return False

    @property
    def population_count(self) -> int:
        """How many populations there are, with those of earlier samples that this fit lacks."""
        return max(int(self.leaf_population.max()), self.memory.populations if self.memory else 0)

    def frequencies(
        self, log_weights: Float[np.ndarray, "chain draw samples K"], leaf_counts: Int[np.ndarray, "samples leaves"]
    ) -> Frequencies:
        """Turn weights of the components into frequencies of the groups. Every frequency draw is made here.

        Args:
            log_weights: For each of this fit's draws. They need not sum to 1.
            leaf_counts: The labelled events of each row of weights. Leaves that are components have no use for them.

        Returns:
            Each group's share of the weight that belongs to any.
        """
        subset = np.append(0, counted_subsets(self))[self.leaf]
        return Frequencies(
            group_frequency(log_weights, self.population, self.population_count),
            group_frequency(log_weights, subset, int(self.leaf_subset.max())),
        )

    def counted(self, leaf_counts: Int[np.ndarray, "tubes leaves"]) -> Self:
        """The fit with these counts of labelled events, and the `frequency` that follows from its draws and them."""
        log_weights = self._unpulled_log_weights(self.draws.counts) if self._is_projected else self.draws.log_weights
        is_pooled = log_weights.shape[2] < len(leaf_counts)
        frequencies = self.frequencies(log_weights, leaf_counts.sum(0, keepdims=True) if is_pooled else leaf_counts)
        return dataclasses.replace(self, leaf_counts=leaf_counts, frequency=frequencies.population)

    def grouped(self, leaf_population: Int[np.ndarray, "leaves"]) -> Self:
        """The fit with other populations, whose numbers are no longer those of earlier samples."""
        return dataclasses.replace(self, reference_population=leaf_population, memory=None).counted(self.leaf_counts)

    def tube_frequencies(self) -> Frequencies:
        """The draws behind the intervals of the tables, with a row for each tube. They are the same at every call.

        Where tubes borrow strength from each other, their weights are pulled towards the rest, which would hide
        an unusual tube. So each one's frequencies are drawn from its own counts in each draw instead.
        """
        if self.pooled_counts is not None:
            thinned = self.thinned()
            return thinned.frequencies(thinned._unpulled_log_weights(self.pooled_counts), self.leaf_counts)
        if self.draws.counts.shape[2] == 1 and not self._is_projected:
            return self.frequencies(self.draws.log_weights, self.leaf_counts)
        drawn = self.frequencies(self._unpulled_log_weights(self.draws.counts), self.leaf_counts)
        explained = self.frequency.sum(-1, keepdims=True)  # less than 1 where `predict` left events unassigned
        return Frequencies(drawn.population * explained, drawn.subset * explained)

    @property
    def _is_projected(self) -> bool:
        """Whether the weights are of new samples, whose events were not fitted."""
        return not self.draws.labels.shape[-1]

    def _unpulled_log_weights(self, counts: Int[np.ndarray, "chain draw tubes K"]) -> np.ndarray:
        """Weights given each tube's counts alone. The components of a population share Jeffreys' prior for it."""
        population = self.population
        siblings = (population[..., None] == population[..., None, :]).sum(-1)
        shape = counts + (_JEFFREYS_SHAPE / siblings)[:, :, None]
        return np.log(np.maximum(np.random.default_rng(0).standard_gamma(shape), 1e-300))

    def thinned(self) -> Self:
        """The fit with at most 100 evenly spaced draws of each chain."""
        length = self.leaf.shape[1]
        chosen = np.linspace(0, length - 1, min(length, _MOST_THINNED_DRAWS)).astype(int)
        per_draw = {name: getattr(self, name) for name in ("draws", "leaf", "frequency", "log_density", "permutations")}
        per_draw |= {"stats": dict(self.stats), "sites": dict(self.sites)}
        return dataclasses.replace(self, **jax.tree.map(lambda array: array[:, chosen], per_draw))

    @property
    def occupied(self) -> Int[np.ndarray, "chain draw"]:
        """How many components hold events."""
        return self.draws.counts.any(2).sum(-1)

    @property
    def traces(self) -> dict[str, np.ndarray]:
        """Quantities that do not depend on how the components are numbered."""
        scalars = {name: value for name, value in self.draws.hyperparameters.items() if value.ndim == 2}
        return {"log_density": self.log_density, "occupied": self.occupied, **scalars}

    def label(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> Assignment:
        """Label standardised events, each under its row of weights, by their probabilities averaged over draws."""
        return _assign(
            self.kernel, self.draws, self.population, self.reference_population, values, sample, self.scaling.resolution
        )

    def probability_of(
        self, labels: Int[np.ndarray, "n"], values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
    ) -> Float[np.ndarray, "n"]:
        """For events as `label` takes them, the probability of the population that each has in `labels`."""
        numbers = np.unique(np.append(0, self.reference_population))
        rows, found = np.searchsorted(numbers, labels), []
        for part in _memberships(
            self.kernel, self.draws, self.population, numbers, values, sample, self.scaling.resolution
        ):
            chunk_rows, rows = np.split(rows, [part.group.shape[1]])
            found.append(np.take_along_axis(part.group, chunk_rows[None], 0)[0])
        return np.minimum(np.concatenate(found), 1)

    @property
    def weight_draws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.draws.log_weights, self.draws.counts)]

    def components_in_use(self) -> dict[str, np.ndarray]:
        return {"component": datasets.occupied_in_most_draws(self.draws)}

    def constant_data(self, first_population: int) -> dict[str, Any]:
        number = np.where(self.reference_population > 0, self.reference_population + first_population - 1, 0)
        return {"component_population": ("component", number)}

    def gathered(self, positions: Callable[[np.ndarray], np.ndarray]) -> "MixtureFit":
        return dataclasses.replace(self, tracked=positions(self.tracked))

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> datasets.Groups:
        coordinates = datasets.coordinates_of(self.draws, samples, markers)
        coordinates["population"] = first_population + np.arange(self.frequency.shape[-1])
        posterior = {"frequency": self.frequency} | datasets.in_user_units(self.draws, self.scaling)
        stats = {"log_density": self.log_density, "occupied": self.occupied}
        sampler = datasets.draws_to_arrays(self.draws) | datasets.fields_to_arrays(self) | self.tree._asdict()
        if self.memory is not None:
            sampler |= {f"part_{name}": value for name, value in self.memory.parts._asdict().items()}
            sampler |= {f"earlier_{name}": getattr(self.memory, name) for name in Memory._fields[1:]}
        groups = {
            "posterior": datasets.make_dataset(posterior | datasets.with_dimensions(self.sites), coordinates),
            "sample_stats": datasets.make_dataset(stats | datasets.with_dimensions(self.stats), coordinates),
            "sampler": datasets.make_dataset(sampler, coordinates),
        }
        if type(self.family) in FAMILIES.values():  # so a NumPyro variant that keeps one of ours needs no code later
            groups["sampler"].attrs |= {"family": self.family.name, "diagonal": int(self.family.diagonal)}
        return groups

    @classmethod
    def from_dataset(cls, sampler: xr.Dataset, family: Gaussian) -> "MixtureFit":
        """The fit from the group `sampler` of `to_datasets`, and from its family, since a file holds no code."""
        arrays = datasets.arrays_of(sampler)
        fields = datasets.fields_from_arrays(cls, arrays)
        if "part_mean" in arrays:
            parts = LearnedParts(*(arrays[f"part_{name}"] for name in LearnedParts._fields))
            memory = Memory(parts, *(arrays[f"earlier_{name}"] for name in Memory._fields[1:]))
            fields["memory"] = memory._replace(populations=int(memory.populations))
        scaling, tree = datasets.scaling_from_arrays(arrays), datasets.tuple_from_arrays(Tree, arrays)
        # Format 1 has no counts by tube, and its fits need none.
        fields.setdefault("leaf_counts", np.zeros((arrays["counts"].shape[2], len(tree.leaf_events)), int))
        return cls(family, scaling, datasets.draws_from_arrays(arrays), tree=tree, **fields)


def saved_built_in_family(sampler: xr.Dataset) -> Gaussian | None:
    """The family that a saved fit's group `sampler` names, if it is one of ours."""
    name = sampler.attrs.get("family")
    return FAMILIES[name](bool(sampler.attrs.get("diagonal"))) if name else None


def spread_over_chains(tree: Any) -> Any:
    """From a tree of (chain, draw, ...) arrays, up to `MOST_DRAWS` evenly spaced draws, as (draws, ...) arrays."""
    chains, draws = jax.tree.leaves(tree)[0].shape[:2]
    chosen = np.linspace(draws - 1, 0, min(draws, max(1, MOST_DRAWS // chains))).astype(int)
    return jax.tree.map(lambda array: np.concatenate(array[:MOST_DRAWS, chosen]), tree)


def group_frequency(
    log_weights: Float[np.ndarray, "chain draw samples K"], group: np.ndarray, count: int
) -> np.ndarray:
    """Each group's share of the weight that belongs to any.

    Args:
        log_weights: Of the components.
        group: (chain, draw, K), each component's population or subset from 1, or 0 for none.
        count: How many groups there are.

    Returns:
        (chain, draw, samples, count), summing to 1 along the last axis.
    """
    shares = np.exp(log_weights.astype(float)) @ (group[..., None] == np.arange(1, count + 1))
    return shares / np.maximum(shares.sum(-1, keepdims=True), 1e-300)


def _memberships(
    kernel: ComponentDensity,
    draws: Draw,
    population: np.ndarray,
    numbers: np.ndarray,
    values: Any,
    sample: Any,
    resolution: np.ndarray,
) -> Iterator[Membership]:
    """Groups are positions in `numbers`, since those that earlier samples gave out may run past K."""
    components, log_weights, groups = spread_over_chains((draws.components, draws.log_weights, population))
    # A component of no population is all but empty; its share of an event goes to the others.
    log_weights = np.where(groups[:, None] > 0, log_weights, np.minimum(log_weights, -1e30))
    return memberships(
        kernel, components, log_weights, values, sample, np.searchsorted(numbers, groups), resolution=resolution
    )


def _assign(
    kernel: ComponentDensity,
    draws: Draw,
    population: np.ndarray,
    reference_population: np.ndarray,
    values: np.ndarray,
    sample: np.ndarray,
    resolution: np.ndarray,
) -> Assignment:
    """Label events by their probabilities, averaged over draws."""
    parts, numbers = [], np.unique(np.append(0, reference_population))
    for part in _memberships(kernel, draws, population, numbers, values, sample, resolution):
        best = numbers[part.group[1 : len(numbers)].argmax(0) + 1]
        within = np.where(reference_population[:, None] == best, part.component, -1).argmax(0) + 1
        log_density = np.asarray(logsumexp(part.log_density, 0)) - np.log(len(part.log_density))
        parts.append(
            (
                best.astype(np.int32),
                np.minimum(part.group[1:].max(0), 1),
                within.astype(np.int32),
                log_density.astype(np.float32),
            )
        )
    return Assignment.by_component(*map(np.concatenate, zip(*parts, strict=True)))


def _reference(
    kernel: ComponentDensity, run: Run, events: StandardEvents, resolution: np.ndarray, populations: Any
) -> tuple[Draw, np.ndarray]:
    """The draw that defines the populations, largest component first, and its labels for the tracked events.

    It is the partition estimate if one is asked for, and else the first draw of the chain that fits best.
    """
    values, sample, hosts = events
    if populations in ("modes", "components"):
        firsts = jax.tree.map(lambda array: array[:, 0], run.draws)
        fits = log_densities(kernel, firsts.components, firsts.log_weights, values, sample, resolution=resolution)
        at = np.argmax(hosts.summed(fits.sum(1, dtype=float))), 0
    else:
        best = best_partition(np.concatenate(run.draws.labels), run.tracked_weight, populations)
        at = divmod(best, run.draws.labels.shape[1])
    best = jax.tree.map(lambda array: array[at][None, None], run.draws)
    best = permute(best, np.argsort(-best.counts.sum(2), kind="stable"))
    draw = jax.tree.map(lambda array: array[0], best)
    log_weights = np.where(draw.counts.any(1, keepdims=True), draw.log_weights, np.float32(-1e30))
    tracked = hosts.joined(values[run.tracked]), hosts.joined(sample[run.tracked])
    parts = memberships(kernel, draw.components, log_weights, *tracked, resolution=resolution)
    return jax.tree.map(lambda array: array[0], draw), np.concatenate([part.component.argmax(0) for part in parts])


def _leaves(
    labels: Int[np.ndarray, "chain draw n"], reference: np.ndarray, weight: np.ndarray, population: Int[np.ndarray, "K"]
) -> Int[np.ndarray, "chain draw K"]:
    """A draw's component goes to the population of most of its events, and there to the likewise commonest leaf."""
    size, leaves = len(population), []
    members = np.eye(population.max() + 1)[population]
    for draw_labels in labels.reshape(-1, len(weight)):
        table = np.bincount(draw_labels.astype(int) * size + reference, weight, size * size).reshape(size, size)
        best = (table @ members).argmax(1)
        leaves.append(np.where(best > 0, (table * (population == best[:, None])).argmax(1) + 1, 0))
    return np.array(leaves, np.int16).reshape(*labels.shape[:2], size)


def _least_log_density(log_density: np.ndarray, dimension: int) -> float:
    """A sample too small to show the quantile is extended along a t tail with five degrees of freedom."""
    unseen = max(0.0, -np.log(_UNEXPLAINED_SHARE * len(log_density)))
    return float(np.quantile(log_density, _UNEXPLAINED_SHARE) - unseen * (1 + dimension / 5))


def interpret(
    run: Run, model: FittedModel, events: StandardEvents, populations: str
) -> tuple[MixtureFit, Assignment, list[tuple[int, int]]]:
    """From draws to populations. New populations are numbered from the largest.

    Args:
        run: The sampler's draws.
        model: What they are draws of.
        events: Those that were fitted. Of several hosts, each gives and labels its own.
        populations: "modes", "components", or the criterion that chooses a partition.

    Returns:
        The fit, a label for each event, and the `renumberings` of earlier populations.
    """
    (family, scaling, base, memory), (values, sample, hosts) = model, events
    plain, (chains, length, rows, size) = kernel_for(family), run.draws.counts.shape
    kernel = suited_to(plain, run.draws.components)
    reference, classification = _reference(kernel, run, events, scaling.resolution, populations)
    permutations = best_permutations(run.draws.labels, classification, size)
    draws = permute(run.draws, permutations)
    occupied = np.count_nonzero(reference.counts.any(0))
    kept = jax.tree.map(lambda array: array[:occupied], at_mean_place(reference.components, reference.counts))
    weights = np.exp(reference.log_weights[:, :occupied].astype(float)).mean(0) + 1e-300
    inherited, component_sizes = np.zeros(occupied, int), reference.counts.sum(0)[:occupied]
    if memory is not None:
        inherited = known_populations(memory, kernel, base, reference.scale, reference.components)[:occupied]
    some, log_weights, counts = spread_over_chains((draws.components, draws.log_weights, draws.counts))
    heights = survey(plain, kept, at_mean_place(some, counts), log_weights)
    known = (
        revise_known(*heights, component_sizes, inherited) if populations == "modes" and inherited.any() else inherited
    )
    groups = modes = join_over_saddles(*heights, component_sizes, known)
    if populations != "modes":
        groups = np.unique(np.where(known > 0, -known, np.arange(occupied)), return_inverse=True)[1]
    reference_population = np.pad(groups + 1, (0, size - occupied))
    leaf = _leaves(draws.labels, classification, run.tracked_weight, reference_population)
    population = np.append(0, reference_population)[leaf]
    assignment = _assign(kernel, draws, population, reference_population, values, sample, scaling.resolution)
    leaf_counts = hosts.summed(count_by_sample(assignment.leaf, size, sample, rows))

    sizes, number = hosts.summed(np.bincount(assignment.population, minlength=size + 1)), np.zeros(size + 1, np.int32)
    count = 0 if memory is None else memory.populations
    if memory is not None:
        number[1 : groups.max() + 2] = recognize(memory, kept, weights, groups, known)
    for group in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        if not number[group]:
            number[group] = count = count + 1

    scored = np.random.default_rng(0).choice(len(values), min(CHUNK // hosts.count, len(values)), replace=False)
    components, log_weights = jax.tree.map(
        lambda array: array.reshape(-1, *array.shape[2:]), (draws.components, draws.log_weights)
    )
    some_events = map(hosts.joined, (values[scored], sample[scored]))
    scores = log_densities(kernel, components, log_weights, *some_events, resolution=scaling.resolution)
    fit = MixtureFit(
        family=family,
        scaling=scaling,
        draws=draws,
        leaf=leaf,
        reference_population=number[reference_population],
        tree=grow_tree(leaf_counts.sum(0), normal_approximation(kept)[0], modes, *heights),
        leaf_counts=leaf_counts,
        frequency=np.empty(0),
        log_density=scores.mean(1, dtype=float).reshape(chains, length),
        tracked=run.tracked,
        tracked_weight=run.tracked_weight,
        least_log_density=float(hosts.summed(_least_log_density(assignment.log_density, values.shape[1])))
        / hosts.count,
        memory=memory,
        permutations=permutations.astype(np.int16),
        stats=run.stats,
        sites=run.sites,
    ).counted(leaf_counts)
    moved = renumberings(inherited, fit.reference_population[:occupied], component_sizes)
    return fit, assignment._replace(population=number[assignment.population]), moved
