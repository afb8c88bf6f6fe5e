"""The Bayesian mixtures of `gate`: any family, with any prior on the weights, by any sampler."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ...cytometry import InputError, Study
from ...diagnostics.convergence import truncation_warning
from ...inference.events.standardize import Scaling, fit_scaling
from ...inference.families import gibbs_kernel_for, limits_for
from ...inference.families.shifted import at_mean_place, with_shifts
from ...inference.initialization.imputing import ThenImputing
from ...inference.initialization.search import Search
from ...inference.initialization.seeding import Earlier
from ...inference.initialization.without_search import KMeansStart, RandomStart
from ...inference.interfaces import censors
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.kernels.imputation import first_on_limit, has_several_censored
from ...inference.mcmc.driver import Progress, Run, run_chains
from ...inference.predictive.anomalies import Anomaly, anomalies_among
from ...inference.runtime import use_compilation_cache
from ...inference.tiling.units import common_units, with_like_tails
from ...inference.weights import weights_kernel_for
from ...models import Priors
from ...models.priors import ModelPrior
from ...populations.base import Assignment, count_by_sample
from ...populations.consensus.fit import ConsensusFit, mixture_fit_from
from ...populations.consensus.inheritance import with_earlier_subsets
from ...populations.consensus.interpretation import frequency_traces, interpret_consensus
from ...populations.consensus.search import Consensus
from ...populations.datasets import Loader
from ...populations.interpretation import FittedModel, StandardEvents, interpret
from ...populations.mixture import MixtureFit, saved_built_in_family
from ...populations.new_samples import project
from ...populations.sequential import learn
from ..options import variants
from ..options.compatibility import check_joint_options
from ..options.models import TYPES
from ..options.settings import Settings
from ..run import provenance, tables
from ..run.covariates import Covariates, read_covariates
from ..run.run_data import Contents
from ..run.study_events import Tubes, standardize
from . import gradient, regularization, wording
from .assembly import far_warning, parts_of
from .base import POSTERIOR_PLOTS, NextCheckpoint, Outcome, Plan, check_events
from .gate_fitter import GateFitter, is_notable
from .lengths import lengths_of, schedule_of
from .regularization import Regularization
from .sampled_rows import sampled_rows
from .searches import search_events, start_from_searches, wants_consensus

_MOST_ANOMALIES = 20
_ANOMALY_LOG_ODDS = 7.0  # about a thousand to one
_STARTS = {"search": Search, "random": RandomStart, "kmeans": KMeansStart}


@dataclasses.dataclass(frozen=True, eq=False)
class MixturePlan(Plan):
    """A plan of a mixture.

    Attributes:
        scaling: From its events' units to the sampler's.
        units: (d,), the `common_units` of their channels.
        regularization: The resolution and the shrinkage.
    """

    scaling: Scaling
    units: np.ndarray
    regularization: Regularization


def standard_prior(priors: Priors, scaling: Scaling, event_count: int) -> ModelPrior:
    """The user's priors in the sampler's units, for a fit to this many events under this scaling."""
    try:
        return priors.resolve(scaling.center, scaling.spread, event_count).standardized(scaling.center, scaling.spread)
    except ValueError as error:
        raise InputError(f"priors: {error}") from None


def _regularization_of(run: Contents) -> Regularization:
    """That of a finished run's last fit."""
    return Regularization.from_facts(run.record["fits"][-1], run.preprocessing.markers)


def _find_anomalies(fit: MixtureFit, prior: ModelPrior, events: StandardEvents, labels: Assignment) -> list[Anomaly]:
    """Groups of events that very likely are a population that the fit lacks, with this host's members."""
    scale, hosts = fit.draws.scale.mean((0, 1), dtype=float), events.hosts
    bounds, resolution = (_MOST_ANOMALIES, _ANOMALY_LOG_ODDS), fit.scaling.resolution
    found, shown = anomalies_among(
        hosts, events.values, labels.log_density, prior.base, scale, *bounds, resolution=resolution, limits=fit.limits
    )
    if hosts.count == 1:
        return found
    return [group._replace(members=shown[hosts.local_rows(group.members, len(shown))]) for group in found]


def _last_draw(fit: MixtureFit, chain: int, scaling: Scaling, shifted_samples: int) -> Earlier:
    """The occupied components of a chain's last draw, in the units of a new scaling."""
    sizes = fit.draws.counts[chain, -1].sum(0)
    last = jax.tree.map(lambda array: array[chain, -1, sizes > 0].astype(float), fit.draws.components)
    last = at_mean_place(last, fit.draws.counts[chain, -1][:, sizes > 0])
    if shifted_samples:
        last = last._replace(shifts=np.zeros_like(last.location)[:, None].repeat(shifted_samples, 1))
    return Earlier(scaling.to_standard_units(fit.scaling.to_user_units(last)), sizes[sizes > 0] / sizes.sum())


def _counted_by_tube(fit: MixtureFit, values: np.ndarray, leaf: np.ndarray, tubes: Tubes, seed: int) -> MixtureFit:
    """A pooled fit has one row of weights. This gives it each tube's counts, from which their frequencies follow."""
    samples = len(tubes.samples)
    if fit.draws.counts.shape[2] == samples or fit.pooled_counts is not None:
        return fit
    by_tube = project(fit, values, tubes.sample, samples, seed, own_weights=False, placement=tubes.placement)
    leaf_counts = tubes.hosts.summed(count_by_sample(leaf, len(fit.leaf_population), tubes.sample, samples))
    return dataclasses.replace(fit, leaf_counts=leaf_counts, pooled_counts=by_tube.draws.counts)


def _standard_events(scaling: Scaling, tubes: Tubes, settings: Settings) -> StandardEvents:
    """The events as they are fitted. Pooled samples share one row of weights."""
    sample = np.zeros_like(tubes.sample) if settings.samples == "pooled" else tubes.sample
    return StandardEvents(standardize(scaling, tubes, settings.seed), sample, tubes.hosts)


class MixtureFitter(GateFitter[MixturePlan]):
    """A mixture, whose components are merged into populations. In a sequence, each fit gives the next its prior."""

    plots = POSTERIOR_PLOTS
    _last_in_sequence: MixtureFit | None = None
    _covariates: Covariates | None = None

    def check(self, study: Study, tubes: Tubes) -> list[MixturePlan]:
        parts = parts_of(tubes, self.settings)
        check_joint_options(self.settings, self.priors, len(tubes.samples), self.is_informed)
        variants.check_covariates(self.settings, self._weight_rows(tubes))
        if self.settings.covariates:
            self._covariates = read_covariates(str(self.settings.covariates), study.annotations, tubes.names)
        for part in parts:
            check_events(part, self.settings)
        plans, earlier = [], self.earlier and _regularization_of(self.earlier.contents)
        resolution = earlier.resolution if earlier else None
        shrinkage = earlier.shrinkage if earlier and self.is_informed else None
        for part in parts:
            plans.append(self._plan(part, study.markers, resolution, shrinkage))
            if self.settings.samples == "sequential":
                resolution, shrinkage, _ = plans[-1].regularization
        return plans

    def _plan(
        self, tubes: Tubes, markers: Sequence[str], resolution: np.ndarray | None, shrinkage: float | None
    ) -> MixturePlan:
        """`resolution` and `shrinkage` are those that `auto` takes over from an earlier fit, or None."""
        settings, earlier = self.settings, self.earlier
        values = tubes.pooled(tubes.values)
        units = common_units(values)
        scaling = with_like_tails(fit_scaling(values), units)
        prior, rows = self._prior(self.priors, scaling, tubes), self._weight_rows(tubes)
        notices = variants.check(settings, self.priors, prior, rows, earlier and earlier.fit, self.is_informed)
        if self._covariates:
            notices += self._covariates.notices
        if settings.by_gradient:
            gradient.check(settings, prior, len(markers), rows)
        if earlier and earlier.is_prior:
            earlier.check_scale(tubes, markers)
        possible, limits = regularization.check(settings, self.priors, len(markers))
        chosen = regularization.choose(possible, tubes, resolution, shrinkage)
        is_censored = censors(settings.model)
        if settings.ties == "keep":
            # A censored family has its limits from the piles, and never reads where beyond them an event was put.
            piles = {"pile": scaling.pile, "tail": scaling.tail} if is_censored else {}
            tied = scaling._replace(pile=np.zeros_like(scaling.pile)) if is_censored else scaling
            notices += provenance.kept_ties_notice(tubes.origin, tied, markers)
            if regularization.can_take_resolution(settings, len(markers)):
                chosen = chosen.guarding_ties(scaling)
            scaling = scaling.keeping_ties()._replace(**piles)
        edges = provenance.edge_notice(tubes.origin, scaling, markers, is_censored)
        return MixturePlan(tubes, notices + limits + edges, scaling, units, chosen)

    def _prior(self, priors: Priors, scaling: Scaling, tubes: Tubes) -> ModelPrior:
        """The `standard_prior`, with the tubes' covariates if the weights depend on any."""
        prior = standard_prior(priors, scaling, tubes.total())
        return prior._replace(covariates=self._covariates.matrix) if self._covariates else prior

    def _weight_rows(self, tubes: Tubes) -> int:
        return len(tubes.samples) if self.settings.samples == "joint" else 1

    def fit(self, plan: MixturePlan, progress: Progress, next_checkpoint: NextCheckpoint) -> Outcome:
        use_compilation_cache()
        settings, tubes, scaling = self.settings, plan.tubes, plan.scaling
        began, seconds, memory, starts = time.perf_counter(), {}, None, []
        previous = self._last_in_sequence or (self.earlier.fit if self.earlier and self.is_informed else None)
        if previous:
            # A learned prior is in the units of the previous fit. How ties are broken stays this sample's own.
            scaling = scaling._replace(center=previous.scaling.center, spread=previous.scaling.spread)
        scaling = scaling.at_resolution(plan.regularization.resolution)
        prior = self._prior(plan.regularization.strengthen(self.priors), scaling, tubes)
        if previous:
            memory = learn(previous, settings.prior_strength, shrinkage=plan.regularization.shrinkage)
            prior = memory.inform(prior, plan.regularization.shrinkage)
            if settings.start == "search":
                starts = memory.starts(settings.chains, settings.seed)
            seconds["prior"] = time.perf_counter() - began
        elif self.earlier:
            warm, shifted_samples = self.earlier.fit, len(tubes.samples) if settings.shifts else 0
            starts = [_last_draw(warm, chain, scaling, shifted_samples) for chain in range(len(warm.population))]

        events = _standard_events(scaling, tubes, settings)
        consensus = None
        if wants_consensus(settings) and not previous:
            began = time.perf_counter()
            consensus = search_events(events, scaling, plan.units, settings, progress)
            seconds["searches"] = time.perf_counter() - began
        rows = sampled_rows(tubes, settings, has_searches=consensus is not None)
        fitted = events if rows is None else events._replace(values=events.values[rows], sample=events.sample[rows])
        family, run = self._sample(tubes, fitted, scaling, prior, starts, consensus, progress, next_checkpoint)
        run = run.among_all(rows)

        began = time.perf_counter()
        progress("populations", None)
        model, renumbered = FittedModel(family, scaling, prior.base, memory), []
        if consensus:
            fit, assignment = interpret_consensus(run, model, events, consensus)
        else:
            grouping = settings.populations if isinstance(settings.populations, str) else "modes"
            fit, assignment, renumbered = interpret(run, model, events, grouping)
            if isinstance(previous, ConsensusFit) and wants_consensus(settings):
                fit, assignment, renumbered = with_earlier_subsets(fit, assignment, renumbered, previous, events)
        facts = {
            "fitted_events": int(tubes.hosts.summed(len(fitted.values))),
            "searches": consensus.searches if consensus else 0,
            "renumbered": [list(pair) for pair in renumbered],
            "seconds": seconds | run.seconds | {"populations": time.perf_counter() - began},
        }
        return self._outcome(plan, fit, assignment, events, run, prior, facts)

    def _outcome(
        self,
        plan: MixturePlan,
        fit: MixtureFit,
        assignment: Assignment,
        events: StandardEvents,
        run: Run,
        prior: ModelPrior,
        facts: Mapping[str, Any],
    ) -> Outcome:
        """Finish a fit with its anomalies under this prior, and with these `facts` and those that every mixture has."""
        settings, tubes = self.settings, plan.tubes
        fit = _counted_by_tube(fit, events.values, assignment.leaf, tubes, settings.seed)
        anomalies = _find_anomalies(fit, prior, events, assignment)
        facts = {
            "samples": ["pooled"] if self._weight_rows(tubes) < len(tubes.samples) else tubes.names,
            "events": tubes.total(),
            "components": fit.population.shape[-1],
            **lengths_of(run),
            **plan.regularization.to_facts(tubes.samples[0].markers),
            "warnings": list(run.warnings),
            "split_merge": {"tried": int(run.moves[:, 0].sum()), "accepted": int(run.moves[:, 1].sum())},
            **facts,
        }
        if self._covariates:
            facts["covariates"] = {name: column.tolist() for name, column in self._covariates.columns.items()}
        if settings.samples == "sequential":
            self._last_in_sequence = fit
        return self.cut_as_asked(Outcome.of_tree(fit, assignment, anomalies, facts), tubes)

    def _sample(
        self,
        tubes: Tubes,
        events: StandardEvents,
        scaling: Scaling,
        prior: ModelPrior,
        starts: Sequence[Earlier],
        consensus: Consensus | None,
        progress: Progress,
        next_checkpoint: NextCheckpoint,
    ) -> tuple[Any, Run]:
        """The family that classifies events as the model does, and the draws."""
        settings, (values, sample, _) = self.settings, events
        start_with, resolution = _STARTS[str(settings.start)], scaling.resolution
        if settings.by_gradient:
            return gradient.run(settings, prior, values, sample, resolution, progress, start_with, starts)
        family, rows = variants.family_of(settings), self._weight_rows(tubes)
        kernel = gibbs_kernel_for(family)
        weights = weights_kernel_for(variants.declared_weights(settings), rows, settings.weights_kernel)
        mixture = Mixture(with_shifts(kernel, rows) if settings.shifts else kernel, weights)
        start, traces = start_with(settings.components, starts, settings.sampler == "slice"), None
        if consensus and settings.start == "search":
            traces = frequency_traces(consensus, events)
            if not starts:
                start = start_from_searches(consensus, resolution, settings)
        schedule = schedule_of(settings, int(tubes.hosts.summed(len(values))), traces)
        where = tubes.placement, next_checkpoint(prior)
        options = {"split_merge": bool(settings.split_merge), "resolution": resolution}
        if (limits := limits_for(family, scaling)) is not None:
            options["limits"] = limits = limits.astype(values.dtype)
            values = first_on_limit(values, limits)
            if tubes.hosts.summed(int(has_several_censored(values, limits))):
                start = ThenImputing(start)
        return family, run_chains(
            mixture, prior, values, sample, schedule, settings.seed, progress, start, *where, **options
        )

    @staticmethod
    def warnings(outcome: Outcome, tubes: Tubes, settings: Settings) -> list[str]:
        found = []
        is_truncated = settings.sampler not in ("slice", "mode") and settings.kind is not TYPES
        if is_truncated and (truncated := truncation_warning(outcome.fit.draws.counts)):
            found.append(f"{tubes.origin}: {truncated}")
        found += [f"{tubes.origin}: {text}" for text in outcome.facts.get("warnings", ())]
        if settings.max_events and outcome.facts.get("fitted_events", 0) < outcome.facts.get("events", 0):
            found.append(
                f"{tubes.origin}: with --max-events, the posterior is that of {outcome.facts['fitted_events']:,} of "
                f"the {outcome.facts['events']:,} events, and rare populations may be missed. Every event is counted."
            )
        if settings.shifts and (far := far_warning(outcome.fit, tubes.names)):
            found.append(far)
        if pairs := outcome.facts.get("renumbered"):
            moves = "; ".join(f"cells like those of {old} count as {new}" for old, new in pairs)
            found.append(
                f"{tubes.origin}: its valleys part or join earlier populations ({moves}), so compare those counts "
                "with care; `cytobayes predict` keeps the earlier populations as they are"
            )
        return found

    @staticmethod
    def regrouped(outcome: Outcome, tubes: Tubes, settings: Settings, population: np.ndarray) -> Outcome:
        use_compilation_cache()
        fit, leaf = outcome.fit.grouped(population), outcome.assignment.leaf
        values, sample, _ = _standard_events(fit.scaling, tubes, settings)
        fit, labels = _counted_by_tube(fit, values, leaf, tubes, settings.seed), population[leaf - 1]
        assignment = outcome.assignment._replace(
            population=labels, probability=fit.probability_of(labels, values, sample)
        )
        return Outcome.of_tree(fit, assignment, outcome.anomalies, outcome.facts, outcome.columns)

    @staticmethod
    def predict(earlier: Contents, tubes: Tubes, settings: Settings, own_weights: bool) -> Outcome:
        use_compilation_cache()
        source, priors = earlier.fits[-1], Priors.from_dict(earlier.record["settings"]["priors"])
        values, sample = standardize(source.scaling, tubes, settings.seed), tubes.sample
        priors = _regularization_of(earlier).strengthen(priors)
        prior = standard_prior(priors, source.scaling, earlier.record["fits"][-1]["events"])

        def projected(rows: Any) -> MixtureFit:
            samples, seed = len(tubes.samples), settings.seed
            return project(source, values[rows], sample[rows], samples, seed, own_weights=own_weights, base=prior.base)

        fit = projected(slice(None))
        assignment = fit.label(values, sample)
        anomalies = _find_anomalies(fit, prior, StandardEvents(values, sample), assignment)
        is_foreign = tables.anomaly_numbers([group for group in anomalies if group.is_foreign], len(values)) > 0
        is_unexplained = (assignment.log_density < fit.least_log_density) | is_foreign
        unexplained, sizes = np.bincount(sample, is_unexplained), np.bincount(sample)
        if is_notable(unexplained, sizes).any() and not is_unexplained.all():
            # They would be counted in whichever population is least far away, so draw the weights without them.
            fit = projected(~is_unexplained)
            assignment = fit.label(values, sample)
        leaf = np.where(is_unexplained, 0, assignment.leaf)
        fit = fit.counted(count_by_sample(leaf, len(fit.leaf_population), sample, len(sizes)))
        fit = dataclasses.replace(fit, frequency=fit.frequency * (1 - unexplained / sizes)[:, None])
        return Outcome.of_tree(fit, assignment, anomalies, {}, {"unexplained": is_unexplained.astype(np.int32)})

    @staticmethod
    def read_fits(loaders: Sequence[Loader], settings: Mapping[str, Any], code: Any) -> list[MixtureFit]:
        saved = [load("sampler") for load in loaders]
        family = variants.saved_family(settings, saved_built_in_family(saved[0]), code)
        return [mixture_fit_from(dataset, family) for dataset in saved]

    @staticmethod
    def describe(record: Mapping[str, Any]) -> list[str]:
        return wording.of_mixture(record)
