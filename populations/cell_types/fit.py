"""A posterior whose first populations are the types of a table, and how it is made from the draws."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ...inference.events.chunks import CHUNK
from ...inference.events.standardize import Scaling
from ...inference.families.typed import TypedKernel
from ...inference.mcmc.driver import Run
from ...inference.predictive.responsibilities import log_densities
from ...inference.tiling.votes import Voters, vote
from ...models.cell_types import TypedGaussian
from .. import datasets
from ..base import Assignment, count_by_sample
from ..consensus.agreement import Agreement
from ..consensus.fit import ConsensusFit, mixture_fit_from
from ..interpretation import StandardEvents, with_least_density
from ..merge_tree import Tree, agglomerated
from ..unfitted import for_all_events
from .agreement import TypeAgreement
from .borders import Borders
from .calls import Caller, in_common_units
from .drift import TubeBorders, seen_events
from .layout import Layout

_BATCH = 65_536
_APART = 1e5  # how far the types of different parents count as lying, so that the tree follows the table
_BY_TYPE = ("type", "channel")
_DIMENSIONS = {
    **dict.fromkeys(Borders._fields, _BY_TYPE),
    "rank": ("type",),
    "medians": ("side", *_BY_TYPE),
    "doubt": ("half", *_BY_TYPE),
    "units": ("channel",),
    "drift": ("drifting_tube", "channel"),
    "is_present": ("drifting_tube", "type"),
    "is_forgiven": ("searched_subset", "type"),
    "unnamed": ("searched_subset",),
    "composition": ("search", "tile", "searched_subset"),
}


def with_calls(
    caller: Caller, voters: Voters, scaling: Scaling, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n d+3"]:
    """Return standardised events with their calls, as `TypedKernel` takes them. The `voters` are the searches'."""
    subset = np.concatenate([votes.argmax(0) for votes in vote(voters, values)])
    batches = (slice(first, first + _BATCH) for first in range(0, len(values), _BATCH))
    calls = [
        caller.calls(in_common_units(values[rows], scaling, caller.borders.units), sample[rows], subset[rows])
        for rows in batches
    ]
    return np.hstack([values, np.vstack(calls).astype(values.dtype)])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TypedFit(ConsensusFit):
    """Its clusters are the groups of `models.cell_types`: first the types, and then the unnamed populations.

    Attributes:
        caller: What the borders call any event.
        composition: The `tile_composition` of the searches' own subsets, which the caller takes.
    """

    caller: Caller
    composition: np.ndarray

    @property
    def shares_subsets(self) -> bool:
        return False

    @property
    def agreement(self) -> TypeAgreement:  # pyright: ignore[reportIncompatibleMethodOverride]
        return TypeAgreement(self.replicates, self.subset_type)

    @property
    def is_regrouped(self) -> bool:
        """Whether its populations are no longer the groups that it was fitted with."""
        return not np.array_equal(self.subset_population, self.subset_cluster)

    @property
    def subset_type(self) -> Int[np.ndarray, "G"]:
        """Each subset's type, from 1, or 0 for none."""
        return np.where(self.subset_cluster <= len(self.caller.borders.shared.rank), self.subset_cluster, 0)

    def as_scored(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]) -> np.ndarray:
        voters = self.voters._replace(tile_composition=self.composition)
        return with_calls(self.caller, voters, self.scaling, values, sample)

    def for_tubes(self, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"], drifts: bool) -> Self:
        """The fit with its borders for the tubes of these standardised events, each with a drift if it `drifts`."""
        borders = self.caller.borders
        tubes = seen_events(in_common_units(values, self.scaling, borders.units), sample)
        return dataclasses.replace(self, caller=self.caller._replace(borders=borders.for_tubes(tubes, drifts)))

    def to_datasets(self, samples: Sequence[str], markers: Sequence[str], first_population: int) -> datasets.Groups:
        groups, borders = super().to_datasets(samples, markers, first_population), self.caller.borders
        arrays = (
            borders.shared._asdict() | borders._asdict() | self.caller._asdict() | {"composition": self.composition}
        )
        groups["sampler"].update({f"type_{name}": (axes, arrays[name]) for name, axes in _DIMENSIONS.items()})
        groups["posterior"] = groups["posterior"].drop_vars("group")  # a constant, which `constant_data` has
        return groups


def typed_fit_from(sampler: xr.Dataset) -> TypedFit:
    """Return the fit whose group `sampler` of `to_datasets` this is."""
    arrays = {name: sampler[f"type_{name}"].to_numpy() for name in _DIMENSIONS}
    arrays["shared"] = datasets.tuple_from_arrays(Borders, arrays)
    arrays["borders"] = datasets.tuple_from_arrays(TubeBorders, arrays)
    caller = datasets.tuple_from_arrays(Caller, arrays)
    return TypedFit.of(mixture_fit_from(sampler, TypedGaussian()), caller=caller, composition=arrays["composition"])


def _log_density(run: Run, called: StandardEvents, resolution: np.ndarray) -> Float[np.ndarray, "chain draw"]:
    """The mean log density of a fixed random subset of the events, with their calls."""
    values, sample, hosts = called
    rows = np.random.default_rng(0).choice(len(values), min(CHUNK // hosts.count, len(values)), replace=False)
    drawn = jax.tree.map(np.concatenate, (run.draws.components, run.draws.log_weights))
    scores = log_densities(
        TypedKernel(), *drawn, *map(hosts.joined, (values[rows], sample[rows])), resolution=resolution
    )
    return scores.mean(1, dtype=float).reshape(run.draws.counts.shape[:2])


def _tree(layout: Layout, sizes: Int[np.ndarray, "G"], families: np.ndarray) -> Tree:
    """Subsets merge into their groups, those into their parents, and the rest by distance."""
    inside = np.pad(families, ((0, 0), (0, layout.subset_group.max())))[:, layout.subset_group - 1]
    depth = (families[:, None] <= families).all(2).sum(1)
    return agglomerated(sizes, np.hstack([layout.means, inside.T * _APART / 10.0**depth]), layout.subset_group)


def interpret_types(
    run: Run,
    scaling: Scaling,
    called: StandardEvents,
    layout: Layout,
    caller: Caller,
    voters: Voters,
    agreement: Agreement,
    families: np.ndarray,
) -> tuple[TypedFit, Assignment]:
    """Make a fit of the draws, and label the events. Each component keeps its slot, so nothing is relabeled.

    Args:
        run: The sampler's draws.
        scaling: From the user's units to the sampler's.
        called: This host's events, `with_calls`.
        layout: The subsets and components of the groups.
        caller: What gave the calls.
        voters: Those of the searches.
        agreement: How far other borders and searches agree with the subsets.
        families: As in `Definitions`.
    """
    (chains, length, rows, size), group, not_yet = run.draws.counts.shape, layout.component_group, np.zeros(0, int)
    slots = np.tile(np.arange(size, dtype=np.int16), (chains, length, 1))
    fit = TypedFit(
        family=TypedGaussian(),
        scaling=scaling,
        draws=run.draws,
        leaf=np.where(group > 0, slots + 1, 0).astype(np.int16),
        reference_population=group,
        tree=Tree(not_yet, not_yet),
        leaf_counts=not_yet,
        frequency=not_yet,
        log_density=_log_density(run, called, scaling.resolution),
        tracked=run.tracked,
        tracked_weight=run.tracked_weight,
        least_log_density=-np.inf,
        permutations=slots,
        reference_cluster=group,
        subset_cluster=layout.subset_group,
        subset_population=layout.subset_group,
        is_voted=np.zeros(len(layout.subset_group), bool),
        voters=voters._replace(tile_composition=voters.tile_composition[..., layout.searched]),
        replicates=agreement,
        caller=caller,
        composition=voters.tile_composition,
    )
    if run.fitted is not None:
        fit = for_all_events(fit, fit.cluster, called.values, called.sample, run.fitted, called.hosts)
    events = called._replace(values=called.values[:, : len(scaling.center)])
    assignment = fit.label(events.values, events.sample)
    counts = events.hosts.summed(count_by_sample(assignment.leaf, len(layout.subset_group), events.sample, rows))
    fit = dataclasses.replace(with_least_density(fit, assignment, events), tree=_tree(layout, counts.sum(0), families))
    return fit.counted(counts), assignment
