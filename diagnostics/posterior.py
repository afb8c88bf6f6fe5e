"""A fit: relabeled draws whose components are tied to populations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..inference.classify import MOST_DRAWS, log_densities, memberships
from ..inference.driver import Run
from ..inference.events import CHUNK
from ..inference.families import GaussianKernel, kernel_for
from ..inference.gibbs import Draw
from ..inference.scaling import Scaling
from ..models.families import Gaussian
from .relabeling import best_permutations, permute
from .valleys import merge_components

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
        population: (chain, draw, K), each component's population from 1, or 0 for none.
        reference_population: (K,), the same for the reference draw, which names the components.
        frequency: (chain, draw, samples, populations).
        log_density: (chain, draw), the mean over a fixed random subset of the events.
        tracked: The rows, among the events that were fitted, of those with label draws.
        tracked_weight: How many events each of them stands for.
        least_log_density: About 1 in 10,000 events like the fitted ones lie below it.
    """

    family: Gaussian
    scaling: Scaling
    draws: Draw
    population: np.ndarray
    reference_population: np.ndarray
    frequency: np.ndarray
    log_density: np.ndarray
    tracked: np.ndarray
    tracked_weight: np.ndarray
    least_log_density: float

    @property
    def kernel(self) -> GaussianKernel:
        return kernel_for(self.family)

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


def assign(
    kernel: GaussianKernel,
    draws: Draw,
    population: np.ndarray,
    reference_population: np.ndarray,
    values: np.ndarray,
    sample: np.ndarray,
) -> Assignment:
    """Label events by their probabilities, averaged over draws."""
    components, log_weights, groups = spread_over_chains((draws.components, draws.log_weights, population))
    # A component of no population is all but empty; its share of an event goes to the others.
    log_weights = np.where(groups[:, None] > 0, log_weights, np.minimum(log_weights, -1e30))
    parts = []
    for part in memberships(kernel, components, log_weights, values, sample, groups):
        best = part.group[1:].argmax(0) + 1
        within = np.where(reference_population[:, None] == best, part.component, -1).argmax(0) + 1
        log_density = np.asarray(logsumexp(part.log_density, 0)) - np.log(len(groups))
        parts.append(
            (
                best.astype(np.int32),
                np.minimum(part.group[1:].max(0), 1),
                within.astype(np.int32),
                log_density.astype(np.float32),
            )
        )
    return Assignment(*map(np.concatenate, zip(*parts, strict=True)))


def _reference(kernel: GaussianKernel, run: Run, values: np.ndarray, sample: np.ndarray) -> tuple[Draw, np.ndarray]:
    """The first draw of the chain that fits best, largest component first, and its labels for the tracked events."""
    firsts = jax.tree.map(lambda array: array[:, :1], run.draws)
    fits = log_densities(
        kernel,
        jax.tree.map(lambda array: array[:, 0], firsts.components),
        firsts.log_weights[:, 0],
        values,
        sample,
    )
    best = jax.tree.map(lambda array: array[None, np.argmax(fits.sum(1, dtype=float))], firsts)
    best = permute(best, np.argsort(-best.counts.sum(2), kind="stable"))
    draw = jax.tree.map(lambda array: array[0], best)
    log_weights = np.where(draw.counts.any(1, keepdims=True), draw.log_weights, np.float32(-1e30))
    parts = memberships(kernel, draw.components, log_weights, values[run.tracked], sample[run.tracked])
    return jax.tree.map(lambda array: array[0], draw), np.concatenate([part.component.argmax(0) for part in parts])


def _by_majority(
    labels: Int[np.ndarray, "chain draw n"], reference: np.ndarray, weight: np.ndarray, size: int
) -> np.ndarray:
    """Each draw's component belongs to the reference population of most of its events."""
    width = reference.max() + 1
    tables = (
        np.bincount(own.astype(int) * width + reference, weight, size * width)
        for own in labels.reshape(-1, len(weight))
    )
    return np.array([table.reshape(size, width).argmax(1) for table in tables]).reshape(*labels.shape[:2], size)


def _least_log_density(log_density: np.ndarray, dimension: int) -> float:
    """A sample too small to show the quantile is extended along a t tail with five degrees of freedom."""
    unseen = max(0.0, -np.log(_UNEXPLAINED_SHARE * len(log_density)))
    return float(np.quantile(log_density, _UNEXPLAINED_SHARE) - unseen * (1 + dimension / 5))


def interpret(
    family: Gaussian, scaling: Scaling, run: Run, values: np.ndarray, sample: np.ndarray, merge: bool
) -> tuple[Fit, Assignment]:
    """From the draws to populations, numbered from the largest, and a label for each event."""
    kernel, (chains, length, _, size) = kernel_for(family), run.draws.counts.shape
    reference, classification = _reference(kernel, run, values, sample)
    draws = permute(run.draws, best_permutations(run.draws.labels, classification, size))
    occupied = np.count_nonzero(reference.counts.any(0))
    groups = np.arange(occupied)
    if merge:
        kept = jax.tree.map(lambda array: array[:occupied], reference.components)
        weights = np.exp(reference.log_weights[:, :occupied].astype(float)).mean(0) + 1e-300
        spread = spread_over_chains((draws.components, draws.log_weights))
        groups = merge_components(kernel, kept, reference.counts.sum(0)[:occupied], weights, *spread)
    reference_population = np.pad(groups + 1, (0, size - occupied))
    population = _by_majority(draws.labels, reference_population[classification], run.tracked_weight, size)
    assignment = assign(kernel, draws, population, reference_population, values, sample)

    sizes = np.bincount(assignment.population, minlength=size + 1)
    count = np.count_nonzero(sizes)
    number = np.zeros(size + 1, np.int32)
    number[np.argsort(-sizes, kind="stable")[:count]] = np.arange(1, count + 1)

    subset = np.random.default_rng(0).choice(len(values), min(CHUNK, len(values)), replace=False)
    components, log_weights = jax.tree.map(
        lambda array: array.reshape(-1, *array.shape[2:]), (draws.components, draws.log_weights)
    )
    fit = Fit(
        family=family,
        scaling=scaling,
        draws=draws,
        population=number[population],
        reference_population=number[reference_population],
        frequency=population_frequency(draws.log_weights, number[population], int(count)),
        log_density=log_densities(kernel, components, log_weights, values[subset], sample[subset])
        .mean(1, dtype=float)
        .reshape(chains, length),
        tracked=run.tracked,
        tracked_weight=run.tracked_weight,
        least_log_density=_least_log_density(assignment.log_density, values.shape[1]),
    )
    return fit, assignment._replace(population=number[assignment.population])
