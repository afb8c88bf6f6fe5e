"""A fit: relabeled draws whose components are tied to populations."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..diagnostics.partitions import best_partition
from ..diagnostics.relabeling import best_permutations, permute
from ..inference.events.chunks import CHUNK
from ..inference.events.hosts import ALONE, Hosts
from ..inference.events.standardize import Scaling
from ..inference.families import GaussianKernel, kernel_for
from ..inference.families.shifted import at_mean_place, suited_to
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.mcmc.driver import Run
from ..inference.predictive.responsibilities import MOST_DRAWS, Membership, log_densities, memberships
from ..models.families import Gaussian
from ..models.priors import BaseMeasure
from .merge_tree import Tree, grow_tree
from .mode_merging import join_over_saddles, normal_approximation, revise_known, survey
from .sequential import Memory, known_populations, recognize, renumberings

_UNEXPLAINED_SHARE = 1e-4


class Assignment(NamedTuple):
    """For each event: its population and that one's probability, its component (both from 1), and its log density."""

    population: np.ndarray
    probability: np.ndarray
    component: np.ndarray
    log_density: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """One posterior, in the sampler's units.

    Attributes:
        family: The component family.
        scaling: From the user's units to the sampler's.
        draws: Relabeled, as arrays that start with (chain, draw).
        leaf: (chain, draw, K), the component of the reference draw, from 1, that each stands for, or 0 for none.
        reference_population: (K,), the population of each of the reference draw's, from 1, or 0 for none.
        tree: How the reference draw's components merge.
        frequency: (chain, draw, samples, populations).
        log_density: (chain, draw), the mean over a fixed random subset of the events.
        tracked: The rows, among the events that were fitted, of those with label draws.
        tracked_weight: How many events each of them stands for.
        least_log_density: About 1 in 10,000 events like the fitted ones lie below it.
        memory: What the fit was told of earlier samples, if anything.
        permutations: (chain, draw, K), the sampler's own slot of each relabeled component, if that was saved.
        stats: As in `Run`, like `sites`.
    """

    family: Gaussian
    scaling: Scaling
    draws: Draw
    leaf: np.ndarray
    reference_population: np.ndarray
    tree: Tree
    frequency: np.ndarray
    log_density: np.ndarray
    tracked: np.ndarray
    tracked_weight: np.ndarray
    least_log_density: float
    memory: Memory | None = None
    permutations: np.ndarray | None = None
    stats: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def kernel(self) -> GaussianKernel:
        return suited_to(kernel_for(self.family), self.draws.components)

    @property
    def population(self) -> Int[np.ndarray, "chain draw K"]:
        """Each component's population from 1, or 0 for none."""
        return np.append(0, self.reference_population)[self.leaf]

    def grouped(self, reference_population: Int[np.ndarray, "K"]) -> "Fit":
        """The fit with other populations, whose numbers are no longer those of earlier samples."""
        fit = dataclasses.replace(self, reference_population=reference_population, memory=None)
        frequency = population_frequency(self.draws.log_weights, fit.population, int(reference_population.max()))
        return dataclasses.replace(fit, frequency=frequency)

    @property
    def occupied(self) -> Int[np.ndarray, "chain draw"]:
        """How many components hold events."""
        return self.draws.counts.any(2).sum(-1)

    @property
    def traces(self) -> dict[str, np.ndarray]:
        """Quantities that do not depend on how the components are numbered."""
        scalars = {name: value for name, value in self.draws.hyperparameters.items() if value.ndim == 2}
        return {"log_density": self.log_density, "occupied": self.occupied, **scalars}


def spread_over_chains(tree: Any) -> Any:
    """Up to `MOST_DRAWS` evenly spaced draws, the same from each chain, along one axis."""
    chains, draws = jax.tree.leaves(tree)[0].shape[:2]
    chosen = np.linspace(draws - 1, 0, min(draws, max(1, MOST_DRAWS // chains))).astype(int)
    return jax.tree.map(lambda array: np.concatenate(array[:MOST_DRAWS, chosen]), tree)


def population_frequency(
    log_weights: Float[np.ndarray, "chain draw samples K"], population: np.ndarray, count: int
) -> np.ndarray:
    """Each population's share of the weight that belongs to any."""
    shares = np.exp(log_weights.astype(float)) @ (population[..., None] == np.arange(1, count + 1))
    return shares / np.maximum(shares.sum(-1, keepdims=True), 1e-300)


def _memberships(
    kernel: GaussianKernel, draws: Draw, population: np.ndarray, numbers: np.ndarray, values: Any, sample: Any
) -> Iterator[Membership]:
    """Groups are positions in `numbers`, since those that earlier samples gave out may run past K."""
    components, log_weights, groups = spread_over_chains((draws.components, draws.log_weights, population))
    # A component of no population is all but empty; its share of an event goes to the others.
    log_weights = np.where(groups[:, None] > 0, log_weights, np.minimum(log_weights, -1e30))
    return memberships(kernel, components, log_weights, values, sample, np.searchsorted(numbers, groups))


def probability_of(fit: Fit, labels: np.ndarray, values: np.ndarray, sample: np.ndarray) -> Float[np.ndarray, "n"]:
    """The probability of the population that each event has been given."""
    numbers = np.unique(np.append(0, fit.reference_population))
    rows, found = np.searchsorted(numbers, labels), []
    for part in _memberships(fit.kernel, fit.draws, fit.population, numbers, values, sample):
        own, rows = np.split(rows, [part.group.shape[1]])
        found.append(np.take_along_axis(part.group, own[None], 0)[0])
    return np.minimum(np.concatenate(found), 1)


def assign(
    kernel: GaussianKernel,
    draws: Draw,
    population: np.ndarray,
    reference_population: np.ndarray,
    values: np.ndarray,
    sample: np.ndarray,
) -> Assignment:
    """Label events by their probabilities, averaged over draws."""
    parts, numbers = [], np.unique(np.append(0, reference_population))
    for part in _memberships(kernel, draws, population, numbers, values, sample):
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
    return Assignment(*map(np.concatenate, zip(*parts, strict=True)))


def _reference(
    kernel: GaussianKernel, run: Run, values: np.ndarray, sample: np.ndarray, populations: Any, hosts: Hosts
) -> tuple[Draw, np.ndarray]:
    """The draw that defines the populations, largest component first, and its labels for the tracked events.

    It is the partition estimate if one is asked for, and else the first draw of the chain that fits best.
    """
    if populations in ("modes", "components"):
        firsts = jax.tree.map(lambda array: array[:, 0], run.draws)
        fits = log_densities(kernel, firsts.components, firsts.log_weights, values, sample)
        at = np.argmax(hosts.summed(fits.sum(1, dtype=float))), 0
    else:
        best = best_partition(np.concatenate(run.draws.labels), run.tracked_weight, populations)
        at = divmod(best, run.draws.labels.shape[1])
    best = jax.tree.map(lambda array: array[at][None, None], run.draws)
    best = permute(best, np.argsort(-best.counts.sum(2), kind="stable"))
    draw = jax.tree.map(lambda array: array[0], best)
    log_weights = np.where(draw.counts.any(1, keepdims=True), draw.log_weights, np.float32(-1e30))
    tracked = hosts.joined(values[run.tracked]), hosts.joined(sample[run.tracked])
    parts = memberships(kernel, draw.components, log_weights, *tracked)
    return jax.tree.map(lambda array: array[0], draw), np.concatenate([part.component.argmax(0) for part in parts])


def _leaves(
    labels: Int[np.ndarray, "chain draw n"], reference: np.ndarray, weight: np.ndarray, population: Int[np.ndarray, "K"]
) -> Int[np.ndarray, "chain draw K"]:
    """A draw's component goes to the population of most of its events, and there to the likewise commonest leaf."""
    size, leaves = len(population), []
    members = np.eye(population.max() + 1)[population]
    for own in labels.reshape(-1, len(weight)):
        table = np.bincount(own.astype(int) * size + reference, weight, size * size).reshape(size, size)
        best = (table @ members).argmax(1)
        leaves.append(np.where(best > 0, (table * (population == best[:, None])).argmax(1) + 1, 0))
    return np.array(leaves, np.int16).reshape(*labels.shape[:2], size)


def _least_log_density(log_density: np.ndarray, dimension: int) -> float:
    """A sample too small to show the quantile is extended along a t tail with five degrees of freedom."""
    unseen = max(0.0, -np.log(_UNEXPLAINED_SHARE * len(log_density)))
    return float(np.quantile(log_density, _UNEXPLAINED_SHARE) - unseen * (1 + dimension / 5))


def interpret(
    family: Gaussian,
    scaling: Scaling,
    run: Run,
    values: np.ndarray,
    sample: np.ndarray,
    populations: str,
    base: BaseMeasure,
    memory: Memory | None,
    hosts: Hosts = ALONE,
) -> tuple[Fit, Assignment, list[tuple[int, int]]]:
    """From the draws to populations, a label for each event, and the `renumberings` of earlier populations.

    New populations are numbered from the largest. Of several hosts, each gives and labels its own events.
    """
    plain, (chains, length, _, size) = kernel_for(family), run.draws.counts.shape
    kernel = suited_to(plain, run.draws.components)
    reference, classification = _reference(kernel, run, values, sample, populations, hosts)
    permutations = best_permutations(run.draws.labels, classification, size)
    draws = permute(run.draws, permutations)
    occupied = np.count_nonzero(reference.counts.any(0))
    kept = jax.tree.map(lambda array: array[:occupied], at_mean_place(reference.components, reference.counts))
    weights = np.exp(reference.log_weights[:, :occupied].astype(float)).mean(0) + 1e-300
    inherited, events = np.zeros(occupied, int), reference.counts.sum(0)[:occupied]
    if memory is not None:
        inherited = known_populations(memory, kernel, base, reference.scale, reference.components)[:occupied]
    some, log_weights, counts = spread_over_chains((draws.components, draws.log_weights, draws.counts))
    heights = survey(plain, kept, at_mean_place(some, counts), log_weights)
    known = revise_known(*heights, events, inherited) if populations == "modes" and inherited.any() else inherited
    groups = modes = join_over_saddles(*heights, events, known)
    if populations != "modes":
        groups = np.unique(np.where(known > 0, -known, np.arange(occupied)), return_inverse=True)[1]
    reference_population = np.pad(groups + 1, (0, size - occupied))
    leaf = _leaves(draws.labels, classification, run.tracked_weight, reference_population)
    population = np.append(0, reference_population)[leaf]
    assignment = assign(kernel, draws, population, reference_population, values, sample)
    leaf_events = hosts.summed(np.bincount(assignment.component - 1, minlength=size))

    sizes, number = hosts.summed(np.bincount(assignment.population, minlength=size + 1)), np.zeros(size + 1, np.int32)
    count = 0 if memory is None else memory.populations
    if memory is not None:
        number[1 : groups.max() + 2] = recognize(memory, kept, weights, groups, known)
    for group in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        if not number[group]:
            number[group] = count = count + 1

    subset = np.random.default_rng(0).choice(len(values), min(CHUNK // hosts.count, len(values)), replace=False)
    components, log_weights = jax.tree.map(
        lambda array: array.reshape(-1, *array.shape[2:]), (draws.components, draws.log_weights)
    )
    fit = Fit(
        family=family,
        scaling=scaling,
        draws=draws,
        leaf=leaf,
        reference_population=number[reference_population],
        tree=grow_tree(leaf_events, normal_approximation(kept)[0], modes, *heights),
        frequency=population_frequency(draws.log_weights, number[population], int(count)),
        log_density=log_densities(kernel, components, log_weights, *map(hosts.joined, (values[subset], sample[subset])))
        .mean(1, dtype=float)
        .reshape(chains, length),
        tracked=run.tracked,
        tracked_weight=run.tracked_weight,
        least_log_density=float(hosts.summed(_least_log_density(assignment.log_density, values.shape[1])))
        / hosts.count,
        memory=memory,
        permutations=permutations.astype(np.int16),
        stats=run.stats,
        sites=run.sites,
    )
    moved = renumberings(inherited, fit.reference_population[:occupied], events)
    return fit, assignment._replace(population=number[assignment.population]), moved
