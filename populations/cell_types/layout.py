"""From the calls of the searched events to the subsets and components of each group, and where the chains start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...inference.events.standardize import Scaling
from ...inference.initialization.seeding import Earlier
from ...models.cell_types import TypedBase
from ...models.families import Components
from ...models.priors import ModelPrior
from ..consensus.agreement import Agreement
from ..consensus.search import MOST_SUBSETS, Consensus
from ..merge_tree import agglomerated
from ..mixture import JEFFREYS_SHAPE
from .borders import Borders
from .calls import Caller, called_types

_LEAST_SUBSET, _LEAST_SUBSET_SHARE = 20, 0.01  # in events, and of its group
_GROWS_AT = (1500, 6000, 25_000)  # a group gets one more component at each of these sizes
_SLOTS = (32, 64, 128, 256)  # so that few shapes are compiled
_NO_WEIGHT = 1e-30
_ANCHOR_SPREADS, _LEAST_ANCHOR_SPREAD = 2.0, 0.1  # deviations of a mean from its level to its border; in common units
_VAGUE_SPREAD = 3.0  # of a mean in a marker with no sign, in standardised units
_START_EVENTS = 200  # so few give a component its start that the chains begin apart


class Layout(NamedTuple):
    """The G subsets and K components of some groups, which are numbered from 1, and those of m searched events.

    A group's subsets are its parts in the subsets of the searches. A group without events has one empty subset.

    Attributes:
        subset_group: (G,), in order of the groups and then of size.
        searched: (G,), the subset of the searches, from 0, that each lies in.
        means: (G, d), where each lies, in common units.
        component_group: (K,), or 0 for a spare slot.
        subset: (m,), each event's subset, from 0, or -1 if it has no call.
        component: (m,), likewise.
    """

    subset_group: np.ndarray
    searched: np.ndarray
    means: np.ndarray
    component_group: np.ndarray
    subset: np.ndarray
    component: np.ndarray


def lay_out(consensus: Consensus, call: Int[np.ndarray, "m"], groups: int) -> Layout:
    """Divide each of so many groups, given the `call` of each event that was searched."""
    (values, _, weight, _), count, is_called = consensus.summary, len(consensus.population), call > 0
    cell = (call[is_called] - 1) * count + consensus.subset[is_called]
    sizes = np.bincount(cell, weight[is_called], groups * count).reshape(groups, count)
    sums = np.transpose([np.bincount(cell, (weight * column)[is_called], sizes.size) for column in values.T])
    means = sums.reshape(groups, count, -1) / np.maximum(sizes, 1e-9)[..., None]

    is_lead = np.arange(count) == sizes.argmax(1)[:, None]
    least = np.maximum(_LEAST_SUBSET, _LEAST_SUBSET_SHARE * sizes.sum(1, keepdims=True))
    kept = np.lexsort((-sizes.ravel(), ~is_lead.ravel()))[: max(MOST_SUBSETS, groups)]
    group, searched = np.divmod(kept[(is_lead | (sizes >= least)).ravel()[kept]], count)
    order = np.lexsort((-sizes[group, searched], group))
    group, searched = group[order], searched[order]

    wanted = np.minimum(1 + np.searchsorted(_GROWS_AT, sizes.sum(1)), np.bincount(group))
    wanted = wanted if wanted.sum() < _SLOTS[-1] else np.ones_like(wanted)
    subset_of, component_of = np.zeros(sizes.shape, int), np.zeros(len(group), int)
    for number, first in enumerate(wanted.cumsum() - wanted):
        subsets = np.flatnonzero(group == number)
        centers = means[number, searched[subsets]]
        subset_of[number] = subsets[((means[number, :, None] - centers) ** 2).sum(-1).argmin(1)]
        tree = agglomerated(sizes[number, searched[subsets]] + 1, centers, np.zeros(len(subsets), int))
        component_of[subsets] = first + tree.cut(wanted[number]) - 1
    subset = np.where(is_called, subset_of[np.maximum(call, 1) - 1, consensus.subset], -1)
    spare = next(slots for slots in _SLOTS if slots >= wanted.sum()) - wanted.sum()
    return Layout(
        subset_group=(group + 1).astype(np.int32),
        searched=searched,
        means=means[group, searched],
        component_group=np.pad(np.repeat(np.arange(1, groups + 1, dtype=np.int32), wanted), (0, spare)),
        subset=subset,
        component=np.where(is_called, component_of[subset], -1),
    )


def anchored_prior(
    vague: ModelPrior, layout: Layout, borders: Borders, units: np.ndarray, scaling: Scaling
) -> ModelPrior:
    """Return the prior of `models.cell_types`, in standardised units.

    Args:
        vague: That of an ordinary mixture, whose prior on the covariances is kept.
        layout: Gives each component's group.
        borders: Those of the types, which are the first groups.
        units: (d,), the common units that they are in.
        scaling: From the user's units to the sampler's.
    """
    group, (level, depth) = layout.component_group, borders.anchors
    kind = np.clip(group - 1, 0, len(level) - 1)
    is_anchored = borders.is_signed[kind] & (group == kind + 1)[:, None]
    mean = np.where(is_anchored, (level[kind] * units - scaling.center) / scaling.spread, 0)
    spread = np.maximum(depth[kind] / _ANCHOR_SPREADS, _LEAST_ANCHOR_SPREAD) * units / scaling.spread
    precision = np.where(is_anchored, spread, _VAGUE_SPREAD)[..., None] ** -2.0 * np.eye(len(units))
    base = TypedBase(group, mean, precision, vague.base.covariance_dof, vague.base.scale, vague.base.scale_dof)
    # The components of a group share Jeffreys' prior for it.
    shape = np.where(group > 0, JEFFREYS_SHAPE / np.bincount(group)[group], _NO_WEIGHT)
    return ModelPrior(base, shape, None)  # pyright: ignore[reportArgumentType]


def chain_start(
    consensus: Consensus, layout: Layout, base: TypedBase, resolution: Float[np.ndarray, "d"], rng: np.random.Generator
) -> Earlier:
    """Return components with the moments of some of their events, or at their anchors if they have none."""
    summary, dimension = consensus.summary, len(resolution)
    values, location = summary.values / summary.to_common, np.array(base.anchor_mean)
    scatter, counts = np.zeros((len(location), dimension, dimension)), np.zeros(len(location))
    sizes = np.bincount(layout.component + 1, summary.weight, len(location) + 1)[1:]
    for slot in np.flatnonzero(sizes):
        rows = np.flatnonzero(layout.component == slot)
        chances = summary.weight[rows].astype(float)
        members = values[rng.choice(rows, min(len(rows), _START_EVENTS), p=chances / chances.sum())].astype(float)
        location[slot], counts[slot] = members.mean(0), len(members)
        scatter[slot] = (members - location[slot]).T @ (members - location[slot])
    pooled = scatter.sum(0) / max(counts.sum(), 1)
    covariance = (scatter + dimension * pooled) / (counts + dimension)[:, None, None] + np.diag(resolution**2 + 1e-4)
    components = Components(location, np.linalg.cholesky(covariance), other={"group": layout.component_group})
    return Earlier(components, sizes / max(sizes.sum(), 1))


def agreement_of(consensus: Consensus, layout: Layout, caller: Caller, values: Float[np.ndarray, "m d"]) -> Agreement:
    """Compare the groups with those of other borders and other searches, given the searched events in common units."""
    rows, agreed, rng = np.flatnonzero(layout.subset >= 0), consensus.agreement, np.random.default_rng(0)
    sample, searched, types = consensus.summary.sample[rows], consensus.subset[rows], len(caller.borders.shared.rank)
    replicates = []
    for borders, overlap, population in zip(
        caller.borders.replicates(), agreed.overlap, agreed.replicate_population, strict=False
    ):
        kind = called_types(borders, borders.costs(values[rows], sample), caller.is_forgiven, searched)
        # Only the table of a replicate's overlap is kept, so each event draws its subset there from that.
        running = overlap.cumsum(1)[searched]
        other = (running < rng.random((len(rows), 1)) * running[:, -1:]).sum(1).clip(max=len(population) - 1)
        group = np.where(kind > 0, kind - 1, types + population[other])
        cells, subset = np.unique(group * len(population) + other, return_inverse=True)
        replicates.append((subset, cells // len(population)))
    return Agreement.between(layout.subset[rows], layout.subset_group, replicates, consensus.summary.weight[rows])
