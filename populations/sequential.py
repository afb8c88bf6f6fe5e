"""What one fit hands to the next: a base measure, a prior on α, and the numbers of its populations.

A component takes the population of the part that it most probably came from, unless the new sample shows otherwise. If
a valley parts an earlier population, the larger side keeps the number. Earlier populations on one peak join the
largest if they have 1,600 events, enough for any valley to have shown; smaller ones stay apart. This overrules an
earlier `regroup` too, and a warning names the numbers. A group with no earlier component takes the number of an absent
population if their Bhattacharyya distance is under 1, and a new number otherwise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from ..inference.families.base import ComponentDensity
from ..inference.families.learned_prior import part_conditional
from ..inference.families.regression import stack_coefficients
from ..inference.families.shifted import at_mean_place
from ..inference.initialization.seeding import Earlier
from ..inference.numerics.sniw_mixture import fit_gamma, fit_sniw_mixture
from ..models.families import Components
from ..models.learned import LearnedParts
from ..models.priors import BaseMeasure, GammaPrior, ModelPrior
from .mode_merging import normal_approximation

_DRAWS_USED = 200
_LEAST_PRESENCE = 0.5  # a component that fewer draws have is left to the vague part
_MOST_PARTS = 127
_LEAST_PADDED = 7
_LEAST_VAGUE_WEIGHT = 0.1
_NO_WEIGHT = -1e4
_MOST_DISTANCE = 1.0  # Bhattacharyya's; two equal normals are this far apart at 2.8 standard deviations


class Memory(NamedTuple):
    """In the sampler's units.

    Attributes:
        parts: A law for each known component.
        population: (M,), each part's population, from 1.
        share: (M,), each part's share of the events in which it was last seen.
        dof: (M,), each part's typical ν, or 0 in a family without one.
        concentration: (2,), the shape and rate of α's prior.
        populations: How many numbers have been given out.
    """

    parts: LearnedParts
    population: np.ndarray
    share: np.ndarray
    dof: np.ndarray
    concentration: np.ndarray
    populations: int

    def inform(self, prior: ModelPrior, shrinkage: float = 0.0) -> ModelPrior:
        """The prior with the learned parts, padded to few sizes so that few are compiled. A fixed α stays.

        Only components of the vague part say anything of Λ. So under a `shrinkage` above 0, Λ is told the pooled
        covariance of the known ones, or a new component would be held to a draw from its weak hyperprior.
        """
        count = len(self.population)
        size = max(_LEAST_PADDED, (1 << count.bit_length()) - 1)
        log_weights = np.pad(self.parts.log_weights, (0, size - count), constant_values=_NO_WEIGHT)
        parts = LearnedParts(log_weights, *(array[np.arange(size) % count] for array in self.parts[1:]))
        is_fixed = not isinstance(prior.concentration, GammaPrior)
        concentration = prior.concentration if is_fixed else GammaPrior(*self.concentration)
        base = prior.base._replace(learned=parts)
        if shrinkage:
            precisions = np.linalg.inv(self.parts.scale / self.parts.dof[:, None, None])
            pooled = np.linalg.inv(np.average(precisions, 0, self.share))
            base = base._replace(scale=shrinkage * pooled, scale_dof=base.scale_dof + shrinkage)
        return prior._replace(base=base, concentration=concentration)

    def components(self, rng: np.random.Generator | None = None) -> Components:
        """A typical component of each part. With `rng`, the coefficients are drawn, so that chains start apart."""
        parts = self.parts
        tril, rows = np.linalg.cholesky(parts.scale / parts.dof[:, None, None]), parts.mean
        if rng is not None:
            rows = rows + np.linalg.cholesky(np.linalg.inv(parts.precision)) @ rng.normal(size=rows.shape) @ tril.mT
        return Components(
            rows[:, 0], tril, rows[:, 1] if rows.shape[1] > 1 else None, self.dof if self.dof.all() else None
        )

    def starts(self, chains: int, seed: int) -> list[Earlier]:
        """A start for each chain."""
        rng = np.random.default_rng(seed)
        return [Earlier(self.components(rng), self.share / self.share.sum()) for _ in range(chains)]


def _tempered(parts: LearnedParts, strength: float, shrinkage: float) -> LearnedParts:
    """No part counts for more than `strength` events beyond the vague one. The means, and the mean of Σ⁻¹, stay."""
    dof = np.minimum(parts.dof, parts.mean.shape[2] + 1 + shrinkage + strength)
    kept = np.minimum(1, strength / parts.precision[:, :1, :1])
    return parts._replace(
        precision=parts.precision * kept, dof=dof, scale=parts.scale * (dof / parts.dof)[:, None, None]
    )


def learn(fit: Any, strength: float, estimate: Any = "map", *, shrinkage: float = 0.0) -> Memory:
    """Summarise a posterior as a prior. The parts of earlier populations that it lacks are kept, in case they return.

    Args:
        fit: A `MixtureFit`.
        strength: The most events that a part counts for.
        estimate: As in `fit_sniw_mixture`.
        shrinkage: That of the next fit's vague part, which would otherwise be sharper in Σ than the learned ones.

    Returns:
        What the next fit is told, in this fit's units.
    """
    chains, length = fit.population.shape[:2]
    chosen = np.linspace(0, length - 1, min(length, max(1, _DRAWS_USED // chains))).astype(int)
    placed = at_mean_place(fit.draws.components, fit.draws.counts)
    components, sizes, population = jax.tree.map(
        lambda array: np.concatenate(array[:, chosen]), (placed, fit.draws.counts.sum(2), fit.population)
    )
    # A slot that is all but empty in a draw holds a draw from the prior, which is not the component.
    used = (population > 0) & (sizes >= np.maximum(2, np.quantile(sizes, 0.75, 0) / 10))
    used &= used.mean(0) >= min(_LEAST_PRESENCE, used.mean(0).max()) * (1 - 1e-9)
    points = jax.tree.map(lambda array: array[used].astype(float), components)
    rows = np.stack([row for row in (points.location, points.skew) if row is not None], 1)
    found = fit_sniw_mixture(
        rows,
        points.scale_tril @ points.scale_tril.mT,
        np.nonzero(used)[1],
        diagonal=fit.family.diagonal,
        estimate=estimate,
    )
    members = [found.part == part for part in range(len(found.weights))]
    columns = {
        "weight": found.weights * used.sum() / len(used),  # about 1 for a component that every draw has
        "population": np.array([np.bincount(population[used][rows_of_part]).argmax() for rows_of_part in members]),
        "share": np.bincount(found.part, sizes[used]) / sizes.sum(),
        "dof": np.array(
            [0.0 if points.dof is None else np.median(points.dof[rows_of_part]) for rows_of_part in members]
        ),
    }
    parts = _tempered(LearnedParts(None, found.mean, found.precision, found.dof, found.scale), strength, shrinkage)[1:]
    if (earlier := fit.memory) is not None:
        absent = ~np.isin(earlier.population, columns["population"])
        carried = earlier._asdict() | {"weight": np.ones(len(absent))}
        columns = {name: np.append(column, carried[name][absent])[:_MOST_PARTS] for name, column in columns.items()}
        parts = [np.concatenate([new, old[absent]]) for new, old in zip(parts, earlier.parts[1:], strict=True)]
    weight = columns.pop("weight")[:_MOST_PARTS]
    vague = max(_LEAST_VAGUE_WEIGHT, 1 / (1 + weight.sum()))
    return Memory(
        parts=LearnedParts(
            np.log(np.append([vague], (1 - vague) * weight / weight.sum())), *(array[:_MOST_PARTS] for array in parts)
        ),
        concentration=np.array(fit_gamma(fit.draws.hyperparameters["concentration"])),
        populations=fit.frequency.shape[-1],
        **{name: column[:_MOST_PARTS] for name, column in columns.items()},
    )


@functools.partial(jax.jit, static_argnums=0)
def _part_probabilities(kernel: ComponentDensity, base: BaseMeasure, scale: Any, components: Components) -> Any:
    return jnp.exp(
        part_conditional(base, scale, stack_coefficients(components), components.scale_tril, kernel.diagonal)
    )


def known_populations(
    memory: Memory, kernel: ComponentDensity, base: BaseMeasure, scale: np.ndarray, components: Components
) -> Int[np.ndarray, "K"]:
    """The earlier population from whose parts each component most probably comes, or 0 if that is the vague part."""
    probability = np.asarray(_part_probabilities(kernel, base, scale, components))[: len(memory.population) + 1]
    return (np.eye(memory.populations + 1)[np.append([0], memory.population)].T @ probability).argmax(0)


def _moments(components: Components, weights: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means, covariances = (moment[members] for moment in normal_approximation(components))
    offsets = means - (mean := np.average(means, 0, weights[members]))
    return mean, np.average(covariances + offsets[:, :, None] * offsets[:, None], 0, weights[members])


def _distance(one: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]) -> float:
    """Bhattacharyya's distance between two normals, with their shapes counted for each channel, as places are."""
    offset, middle = one[0] - other[0], (one[1] + other[1]) / 2
    volumes = np.linalg.slogdet(np.stack([middle, one[1], other[1]]))[1] @ [0.5, -0.25, -0.25]
    return offset @ np.linalg.solve(middle, offset) / 8 + volumes * min(1, 2 / len(offset))


def recognize(
    memory: Memory, components: Components, weights: Float[np.ndarray, "R"], groups: np.ndarray, known: np.ndarray
) -> Int[np.ndarray, "groups"]:
    """The earlier number of each group of components, or 0 if it is new.

    A group with no known component has perhaps only drifted, so it takes the number of an absent
    population that it largely overlaps.

    Args:
        memory: The earlier populations.
        components: The R occupied components of the reference draw.
        weights: Their weights.
        groups: (R,), each one's group, from 0.
        known: (R,), each one's earlier population from 1, or 0.
    """
    numbers = np.zeros(groups.max() + 1, int)
    np.maximum.at(numbers, groups, known)
    new, absent = np.flatnonzero(numbers == 0), np.setdiff1d(memory.population, numbers)
    here = [_moments(components, weights, groups == group) for group in new]
    before = [_moments(memory.components(), memory.share, memory.population == number) for number in absent]
    distances = np.array([_distance(one, other) for one in here for other in before]).reshape(len(new), len(absent))
    rows, columns = linear_sum_assignment(np.minimum(distances, _MOST_DISTANCE))
    is_near = distances[rows, columns] < _MOST_DISTANCE
    numbers[new[rows[is_near]]] = absent[columns[is_near]]
    return numbers


def renumberings(before: Int[np.ndarray, "R"], after: Int[np.ndarray, "R"], sizes: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of an earlier number and another that its components now have, if they are over a quarter of either."""
    moved = (before > 0) & (after > 0) & (before != after)
    return [
        (old, new)
        for old, new in sorted(set(zip(before[moved].tolist(), after[moved].tolist(), strict=True)))
        if 4 * sizes[(before == old) & (after == new)].sum()
        > min(sizes[before == old].sum(), sizes[after == new].sum())
    ]
