"""The named cell types of a table, as a model of `gate`."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...cytometry import InputError, Study
from ...cytometry.metadata.type_table import TypeTable, read_types
from ...inference.events.standardize import Scaling
from ...inference.families.typed import TypedKernel
from ...inference.initialization.fixed_slots import FixedStart
from ...inference.kernels.blocked_gibbs import Draw, Mixture
from ...inference.mcmc.driver import Progress, run_chains
from ...inference.predictive.anomalies import some_of_each
from ...inference.runtime import use_compilation_cache
from ...inference.weights.finite import FiniteDirichlet
from ...models.cell_types import CALL_COLUMNS, NO_CALL
from ...populations.cell_types.calls import Caller, called_types, find_near_misses, in_common_units
from ...populations.cell_types.drift import TubeBorders, seen_events
from ...populations.cell_types.fit import TypedFit, interpret_types, typed_fit_from, with_calls
from ...populations.cell_types.layout import agreement_of, anchored_prior, chain_start, lay_out
from ...populations.consensus.search import Consensus
from ...populations.datasets import Loader
from ...populations.interpretation import StandardEvents
from ...populations.mixture import group_frequency
from ..options.option import flag
from ..options.settings import Settings
from ..options.table import GateOptions
from ..options.variants import refuse_code
from ..run import type_tables
from ..run.earlier_run import EarlierRun
from ..run.parent_run import Parent
from ..run.run_data import Contents
from ..run.study_events import Tubes, standardize
from . import wording
from .base import NextCheckpoint, Outcome
from .lengths import schedule_of
from .mixture import MixtureFitter, MixturePlan, standard_prior
from .sampled_rows import sampled_rows
from .searches import search_events

# The only value that the model takes of each of these settings.
_FIXED = {
    "plain": False,
    "consensus": True,
    "start": "search",
    "sampler": Settings.sampler,
    "weights": "dirichlet",
    "weights_kernel": "tables",
    "covariance": "full",
    "components": None,
    "populations": "modes",
    "shifts": False,
    "prior_strength": Settings.prior_strength,
}
_STREAM = 4  # keeps the starts' random numbers apart from the searches' and the chains'
_LEAST_FITTED = 50  # events of each group, so that a sample of the events misses none
_MOST_GROUPS = 255  # a label is one byte


def _definitions(table: Mapping[str, Any]) -> list[Any]:
    """What counts of a table's entry in `run.json`, whatever its file is called."""
    return [list(table["signs"]), table["signs"], table["parents"]]


def _earlier_groups(earlier: TypedFit, consensus: Consensus, scaling: Scaling, is_untyped: np.ndarray) -> np.ndarray:
    """For each subset of new searches, the earlier fit's unnamed group that has most of its untyped events, or 0."""
    summary, count = consensus.summary, len(consensus.population)
    values = summary.values / summary.to_common * scaling.spread + scaling.center
    values = ((values - earlier.scaling.center) / earlier.scaling.spread).astype(summary.values.dtype)
    last_tube = np.full(len(values), earlier.draws.counts.shape[2] - 1)
    labels, types = earlier.label(values, last_tube), len(earlier.caller.borders.shared.rank)
    is_known = (labels.population > types) & (labels.log_density >= earlier.least_log_density)
    table = np.zeros((count, earlier.population_count + 1))
    np.add.at(table, (consensus.subset, np.where(is_known, labels.population, 0)), summary.weight * is_untyped)
    return table.argmax(1)


class TypeFitter(MixtureFitter):
    """The borders of a table's types are found, and then held while a mixture anchored at their levels is sampled.

    An earlier run, or in a sequence the last fit, gives its borders and the numbers of its unnamed populations.

    Attributes:
        table: The types; after `check`, on the run's channels.
    """

    def __init__(
        self, options: GateOptions, settings: Settings, earlier: EarlierRun | None, parent: Parent | None
    ) -> None:
        super().__init__(options, settings, earlier, parent)
        for name, value in _FIXED.items():
            if (given := getattr(settings, name)) != value:
                typed = flag(f"no_{name}" if given is False else name)
                raise InputError(f"{typed} does not go with --types; drop it, or name its run with regroup --types")
        if options.types is not None:
            self.table, self._notices = read_types(options.types)
        elif earlier:
            self.table, self._notices = TypeTable.from_dict(earlier.contents.record["types"]), []
        else:
            raise InputError("--model types needs a table; give it as --types")

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"--types": _definitions(self.table.to_dict())}

    def check(self, study: Study, tubes: Tubes) -> list[MixturePlan]:
        self.table, notices = self.table.on_panel(tubes.samples[0].channels, study.markers)
        if self.earlier and _definitions(self.earlier.contents.record["types"]) != _definitions(self.table.to_dict()):
            raise InputError(f"{self.earlier.origin} has other types than {self.table.origin}; drop one of the two")
        first, *others = super().check(study, tubes)
        return [dataclasses.replace(first, notices=self._notices + notices + first.notices), *others]

    def record(self) -> dict[str, Any]:
        return super().record() | {"types": self.table.to_dict()}

    def _caller(
        self,
        plan: MixturePlan,
        events: StandardEvents,
        scaling: Scaling,
        consensus: Consensus,
        earlier: TypedFit | None,
    ) -> tuple[Caller, np.ndarray]:
        """What calls the events; and the searched ones, in the units of its borders."""
        units, summary = earlier.caller.borders.units if earlier else plan.units, consensus.summary
        seen = seen_events(in_common_units(events.values, scaling, units), events.sample, events.hosts)
        if earlier:
            borders = earlier.caller.borders.for_tubes(seen)
        else:
            borders = TubeBorders.found(seen, type_tables.definitions_of(self.table, plan.tubes, units))
        values, count = in_common_units(summary.values / summary.to_common, scaling, units), len(consensus.population)
        searched = summary.sample, summary.weight, consensus.subset, consensus.population
        caller = Caller(borders, find_near_misses(borders, values, *searched), np.zeros(count, int))
        is_untyped = (
            called_types(borders, borders.costs(values, summary.sample), caller.is_forgiven, consensus.subset) == 0
        )
        kept, known = caller.unnamed, len(self.table.names)
        if earlier:
            kept, known = _earlier_groups(earlier, consensus, scaling, is_untyped), earlier.population_count
        untyped = np.bincount(consensus.subset, summary.weight * is_untyped, count)
        caller = caller.with_unnamed(untyped, consensus.population, kept, known)
        return caller._replace(unnamed=np.where(caller.unnamed > _MOST_GROUPS, 0, caller.unnamed)), values

    def fit(self, plan: MixturePlan, progress: Progress, next_checkpoint: NextCheckpoint) -> Outcome:
        use_compilation_cache()
        settings, tubes, rows = self.settings, plan.tubes, self._weight_rows(plan.tubes)
        earlier: Any = self._last_in_sequence or (self.earlier and self.earlier.fit)
        scaling = plan.scaling.at_resolution(plan.regularization.resolution)
        events = StandardEvents(standardize(scaling, tubes, settings.seed), tubes.sample % rows, tubes.hosts)
        began = time.perf_counter()
        consensus = search_events(events, scaling, plan.units, settings, progress)
        seconds = {"searches": time.perf_counter() - began}

        began = time.perf_counter()
        progress("borders", None)
        caller, searched = self._caller(plan, events, scaling, consensus, earlier)
        groups = max(earlier.population_count if earlier else len(self.table.names), int(caller.unnamed.max()))
        calls = caller.calls(searched, consensus.summary.sample, consensus.subset)
        layout = lay_out(consensus, calls[:, 0].astype(int), groups)
        called = events._replace(values=with_calls(caller, consensus.voters, scaling, events.values, events.sample))
        seconds["borders"] = time.perf_counter() - began

        vague = standard_prior(plan.regularization.strengthen(self.priors), scaling, tubes.total())
        prior = anchored_prior(vague, layout, caller.borders.shared, caller.borders.units, scaling)
        rng, base = np.random.default_rng([settings.seed, _STREAM]), prior.base
        starts = [chain_start(consensus, layout, base, scaling.resolution, rng) for _ in range(settings.chains)]  # pyright: ignore[reportArgumentType]

        def frequencies(draws: Draw, tracked: np.ndarray, weight: np.ndarray) -> np.ndarray:
            shares = group_frequency(draws.log_weights, layout.component_group, groups)
            return shares.reshape(*shares.shape[:2], -1)

        if (fitted := sampled_rows(tubes, settings, has_searches=True)) is not None:
            call = called.values[:, -CALL_COLUMNS].astype(int) - NO_CALL
            fitted = np.union1d(fitted, some_of_each(call, _LEAST_FITTED)[0])
        values, sample = (array if fitted is None else array[fitted] for array in called[:2])
        schedule = schedule_of(settings, fitted_events := int(tubes.hosts.summed(len(values))), frequencies)
        mixture, where = Mixture(TypedKernel(), FiniteDirichlet(rows)), (tubes.placement, next_checkpoint(prior))
        run = run_chains(
            mixture,
            prior,
            values,
            sample,
            schedule,
            settings.seed,
            progress,
            FixedStart(starts),
            *where,
            resolution=scaling.resolution,
        ).among_all(fitted)

        began = time.perf_counter()
        progress("populations", None)
        agreement, families = agreement_of(consensus, layout, caller, searched), self.table.family_matrix
        fit, assignment = interpret_types(run, scaling, called, layout, caller, consensus.voters, agreement, families)
        facts = {
            "fitted_events": fitted_events,
            "searches": consensus.searches,
            "subset_types": [("", *self.table.names)[kind] for kind in fit.subset_type],
            "seconds": seconds | run.seconds | {"populations": time.perf_counter() - began},
        }
        outcome = self._outcome(plan, fit, assignment, events, run, vague, facts)
        # Normal components, held at the levels, fit the tails of any type badly. That is no missed population.
        return outcome._replace(anomalies=[group for group in outcome.anomalies if group.is_foreign])

    @staticmethod
    def predict(earlier: Contents, tubes: Tubes, settings: Settings, own_weights: bool) -> Outcome:
        fit = earlier.fits[-1]
        fit = fit.for_tubes(standardize(fit.scaling, tubes, settings.seed), tubes.sample, drifts=own_weights)
        return MixtureFitter.predict(dataclasses.replace(earlier, fits=[fit]), tubes, settings, own_weights)

    @staticmethod
    def read_fits(loaders: Sequence[Loader], settings: Mapping[str, Any], code: Any) -> list[Any]:
        refuse_code(settings, code)
        return [typed_fit_from(load("sampler")) for load in loaders]

    @staticmethod
    def describe(record: Mapping[str, Any]) -> list[str]:
        return wording.of_types(record)
