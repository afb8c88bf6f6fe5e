"""From a run's draws to a fit: relabel them, and without a consensus, group one draw's components by their modes."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from ..diagnostics.partitions import best_partition
from ..diagnostics.relabeling import best_permutations, permute, permute_sites
from ..inference.events.chunks import CHUNK
from ..inference.events.hosts import ALONE, Hosts
from ..inference.events.standardize import Scaling
from ..inference.families import kernel_for, limits_for
from ..inference.families.base import ComponentDensity
from ..inference.families.shifted import at_mean_place, suited_to
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.mcmc.driver import Run
from ..inference.predictive.responsibilities import log_densities, memberships
from ..models.families import Gaussian
from ..models.priors import BaseMeasure
from .base import Assignment, count_by_sample
from .merge_tree import Tree, grow_tree
from .mixture import MixtureFit, spread_over_chains
from .mode_merging import join_over_saddles, normal_approximation, revise_known, survey
from .sequential import Memory, known_populations, recognize, renumberings
from .unfitted import for_all_events

_UNEXPLAINED_SHARE = 1e-4
FitT = TypeVar("FitT", bound=MixtureFit)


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


def _reference(
    kernel: ComponentDensity, run: Run, events: StandardEvents, scoring: dict[str, Any], populations: Any
) -> tuple[Draw, np.ndarray]:
    """The draw that defines the populations, largest component first, and its labels for the tracked events.

    It is the partition estimate if one is asked for, and else the first draw of the chain that fits best.
    `scoring` has the keyword arguments of `memberships`.
    """
    values, sample, hosts = events
    if populations in ("modes", "components"):
        firsts = jax.tree.map(lambda array: array[:, 0], run.draws)
        fitted = (values, sample) if run.fitted is None else (values[run.fitted], sample[run.fitted])
        fits = log_densities(kernel, firsts.components, firsts.log_weights, *fitted, **scoring)
        at = np.argmax(hosts.summed(fits.sum(1, dtype=float))), 0
    else:
        best = best_partition(np.concatenate(run.draws.labels), run.tracked_weight, populations)
        at = divmod(best, run.draws.labels.shape[1])
    best = jax.tree.map(lambda array: array[at][None, None], run.draws)
    best = permute(best, np.argsort(-best.counts.sum(2), kind="stable"))
    draw = jax.tree.map(lambda array: array[0], best)
    log_weights = np.where(draw.counts.any(1, keepdims=True), draw.log_weights, np.float32(-1e30))
    tracked = hosts.joined(values[run.tracked]), hosts.joined(sample[run.tracked])
    parts = memberships(kernel, draw.components, log_weights, *tracked, **scoring)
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


def relabeled(
    run: Run, model: FittedModel, events: StandardEvents, populations: str
) -> tuple[MixtureFit, Draw, Int[np.ndarray, "tracked"]]:
    """Number the components of every draw as those of a reference draw are (Cron and West 2011).

    The arguments are those of `interpret`.

    Returns:
        A fit whose components are in no group yet; the reference draw; and its components for the tracked events.
    """
    (family, scaling, _, memory), (values, sample, hosts) = model, events
    chains, length, _, size = run.draws.counts.shape
    kernel = suited_to(kernel_for(family), run.draws.components)
    scoring = {"resolution": scaling.resolution, "limits": limits_for(family, scaling)}
    reference, classification = _reference(kernel, run, events, scoring, populations)
    permutations = best_permutations(run.draws.labels, classification, size)
    draws = permute(run.draws, permutations)

    scored = np.random.default_rng(0).choice(len(values), min(CHUNK // hosts.count, len(values)), replace=False)
    components, log_weights = jax.tree.map(
        lambda array: array.reshape(-1, *array.shape[2:]), (draws.components, draws.log_weights)
    )
    some_events = map(hosts.joined, (values[scored], sample[scored]))
    scores = log_densities(kernel, components, log_weights, *some_events, **scoring)
    not_yet = np.zeros(0, int)
    fit = MixtureFit(
        family=family,
        scaling=scaling,
        draws=draws,
        leaf=not_yet,
        reference_population=not_yet,
        tree=Tree(not_yet, not_yet),
        leaf_counts=not_yet,
        frequency=not_yet,
        log_density=scores.mean(1, dtype=float).reshape(chains, length),
        tracked=run.tracked,
        tracked_weight=run.tracked_weight,
        least_log_density=-np.inf,
        memory=memory,
        permutations=permutations.astype(np.int16),
        stats=run.stats,
        sites=permute_sites(run.sites, run.site_axes, permutations),
        site_axes=run.site_axes,
    )
    return fit, reference, classification


def with_least_density(fit: FitT, assignment: Assignment, events: StandardEvents) -> FitT:
    """Return the fit with the `least_log_density` that the labels of its own events show."""
    least = _least_log_density(assignment.log_density, events.values.shape[1])
    return dataclasses.replace(fit, least_log_density=float(events.hosts.summed(least)) / events.hosts.count)


def interpret(
    run: Run, model: FittedModel, events: StandardEvents, populations: str
) -> tuple[MixtureFit, Assignment, list[tuple[int, int]]]:
    """From draws to populations of components. New populations are numbered from the largest.

    Args:
        run: The sampler's draws.
        model: What they are draws of.
        events: Those that were fitted. Of several hosts, each gives and labels its own.
        populations: "modes", "components", or the criterion that chooses a partition.

    Returns:
        The fit, a label for each event, and the `renumberings` of earlier populations.
    """
    fit, reference, classification = relabeled(run, model, events, populations)
    (values, sample, hosts), memory, draws = events, model.memory, fit.draws
    rows, size = reference.counts.shape
    occupied = np.count_nonzero(reference.counts.any(0))
    kept = jax.tree.map(lambda array: array[:occupied], at_mean_place(reference.components, reference.counts))
    weights = np.exp(reference.log_weights[:, :occupied].astype(float)).mean(0) + 1e-300
    inherited, component_sizes = np.zeros(occupied, int), reference.counts.sum(0)[:occupied]
    if memory is not None:
        inherited = known_populations(memory, fit.kernel, model.base, reference.scale, reference.components)[:occupied]
    some, log_weights, counts = spread_over_chains((draws.components, draws.log_weights, draws.counts))
    heights = survey(kernel_for(model.family), kept, at_mean_place(some, counts), log_weights)
    known = (
        revise_known(*heights, component_sizes, inherited) if populations == "modes" and inherited.any() else inherited
    )
    groups = modes = join_over_saddles(*heights, component_sizes, known)
    if populations != "modes":
        groups = np.unique(np.where(known > 0, -known, np.arange(occupied)), return_inverse=True)[1]
    reference_population = np.pad(groups + 1, (0, size - occupied))
    leaf = _leaves(draws.labels, classification, run.tracked_weight, reference_population)
    fit = dataclasses.replace(fit, leaf=leaf, reference_population=reference_population)
    if run.fitted is not None:
        fit = for_all_events(fit, fit.population, values, sample, run.fitted, hosts)
    assignment = fit.label(values, sample)
    leaf_counts = hosts.summed(count_by_sample(assignment.leaf, size, sample, rows))

    sizes, number = hosts.summed(np.bincount(assignment.population, minlength=size + 1)), np.zeros(size + 1, np.int32)
    count = 0 if memory is None else memory.populations
    if memory is not None:
        number[1 : groups.max() + 2] = recognize(memory, kept, weights, groups, known)
    for group in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        if not number[group]:
            number[group] = count = count + 1

    fit = dataclasses.replace(
        with_least_density(fit, assignment, events),
        reference_population=number[reference_population],
        tree=grow_tree(leaf_counts.sum(0), normal_approximation(kept)[0], modes, *heights),
    ).counted(leaf_counts)
    moved = renumberings(inherited, fit.reference_population[:occupied], component_sizes)
    return fit, assignment._replace(population=number[assignment.population]), moved
