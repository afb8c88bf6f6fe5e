"""The multimer model of `decode`.

Each anchor m_r has every colour low, at the background, or high. In Q_r, two colours that are both high or both low
have a correlation of 0.6, and a high and a low one have −0.6.

- Anchors come from the events. The background is a colour's largest peak, unless a large one below it is not debris.
  High is the median of the cells that show a code, or eight background deviations up if there are fewer than five. Low
  is the debris, or two thirds of that gap below the background.
- The sampler is exact blocked Gibbs. It draws j with k summed out, which is one matrix product, and then k given j. In
  that product, ω is held above e⁻⁶⁰ of its column's largest value. There are no split-merge moves.
- The start gives each occupied anchor a component, so that ten cells in a corner are found.
- Subtypes are the modes of the joint density. Phenotypes are relabeled first, and then the multimer components. The
  occupied pairs of the chains' last draws climb to their modes, all at once, and modes that are bright in the same
  colours join by the rule for populations. An event's probabilities are averaged over 20 draws.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...cytometry import InputError, Study
from ...cytometry.metadata.codes import Codes, read_codes
from ...cytometry.names import describe_miss, find, fold, listing
from ...cytometry.study.study import as_names
from ...inference.events.standardize import Scaling, fit_scaling
from ...inference.initialization.multimer import AnchorStart
from ...inference.initialization.thresholds import Levels, find_levels
from ...inference.kernels.multimer import NestedMixture
from ...inference.mcmc.driver import Progress, run_chains
from ...inference.runtime import use_compilation_cache
from ...models.multimer_priors import MOST_COLOURS, MultimerPriors, NestedPrior
from ...populations.base import Assignment
from ...populations.datasets import Loader
from ...populations.decoding import Decoded, decode_events
from ...populations.multimer import NestedFit, interpret_nested
from ..options.loading import as_priors
from ..options.option import options_of, values_of
from ..options.settings import Settings
from ..options.table import DecodeOptions, SamplerOptions
from ..options.variants import refuse_code
from ..run import provenance
from ..run.run_data import Contents
from ..run.study_events import Tubes, standardize
from . import gradient, multimer_tables, parent_gate, wording
from .base import POSTERIOR_PLOTS, Fitter, NextCheckpoint, Outcome, Plan, check_events
from .lengths import lengths_of, schedule_of


@dataclasses.dataclass(frozen=True, eq=False)
class MultimerPlan(Plan):
    """The one fit of an assay.

    Attributes:
        scaling: From the user's units to the sampler's, which are those of what follows.
        values: (n, d), this host's events, with the phenotype markers first.
        levels: Of each colour.
        prior: With its anchors at those levels.
        in_parent: (n,), which events are in the parent population.
    """

    scaling: Scaling
    values: np.ndarray
    levels: Levels
    prior: NestedPrior
    in_parent: np.ndarray


class MultimerFitter(Fitter[MultimerPlan]):
    """Lin et al.'s mixture of multimer colours, nested under one of phenotypes. All samples are fitted as one."""

    command = "decode"
    plots = (*POSTERIOR_PLOTS, "colours", "phenotypes")
    tables = multimer_tables.NUMBER_COLUMNS

    def __init__(self, options: DecodeOptions) -> None:
        settings = Settings(model=options.model or Settings.model, **values_of(options, SamplerOptions))
        super().__init__(options, settings)
        if settings.sampler == "slice":
            raise InputError("the multimer model has no slice sampler; drop --sampler")
        if options.model is not None and settings.declaration is None:
            raise InputError(
                "--model takes a NumPyro model of the multimer assay, as FILE.py:NAME; give one, or drop it"
            )
        self._phenotype_components = Settings.checked(
            "components", options.phenotype_components, "phenotype_components"
        )
        _check_call(options.min_events, options.min_frequency)
        self._thresholds = [options.min_events, options.min_frequency]
        changes = {name: value for name in ("preset", "levels") if (value := getattr(options, name)) is not None}
        self._priors = as_priors(MultimerPriors, as_priors(MultimerPriors, options.priors).to_dict() | changes)
        self._codes = read_codes(options.codes)
        self._parent_text, self._terms = options.parent or None, parent_gate.parse(options.parent)
        self._colours = self._codes.colours if options.multimers is None else as_names(options.multimers) or []
        self._markers = _phenotype_markers(as_names(options.phenotype), self._terms, self._colours)
        if self._phenotype_components and not self._markers:
            raise InputError("--phenotype-components has no effect without phenotype markers; drop it")

    def reading(self) -> dict[str, Any]:
        return super().reading() | {"channels": [*self._markers, *self._colours]}

    def identity(self) -> dict[str, Any]:
        return {
            "the priors": self._priors.to_dict(),
            "--codes": [self._codes.names, self._codes.colours, self._codes.bright],
            "--parent": self._terms,
            "--phenotype-components": self._phenotype_components,
            "the thresholds": self._thresholds,
        }

    def agreed_by_hosts(self) -> dict[str, Any]:
        return self.identity() | {"--multimers": self._colours}

    def check(self, study: Study, tubes: Tubes) -> list[MultimerPlan]:
        """Also put the codes on the panel and find the cuts, which the later steps then use."""
        check_events(tubes, self.settings)
        codes = self._panel_codes = _on_panel(self._codes, self._colours, study, tubes.origin)
        scaling, markers = fit_scaling(tubes.pooled(tubes.values)), len(study.markers) - len(self._colours)
        values = standardize(scaling, tubes, self.settings.seed)
        pooled = tubes.pooled(values)
        levels, is_debris = find_levels(pooled[:, markers:], codes.bright)
        prior, levels = _resolve_priors(self._priors, levels, scaling, markers, tubes.total())

        columns = [_parent_column(term, study, markers) for term in self._terms]
        smooth = scaling.center[columns] + scaling.spread[columns] * pooled[:, columns]
        terms = parent_gate.with_cuts(
            self._terms, tubes.pooled(tubes.values[:, columns]), smooth, is_debris, tubes.origin
        )
        self._decoding = {
            "phenotype": list(study.markers[:markers]),
            "multimers": codes.colours,
            "codes": dict(zip(codes.names, codes.bright.astype(int).tolist(), strict=True)),
            "levels": {name: level.tolist() for name, level in _in_user_units(levels, scaling)._asdict().items()},
            "parent": self._parent_text,
            "parent_cuts": [term._replace(marker=study.markers[at]) for term, at in zip(terms, columns, strict=True)],
            "min_events": int(self._thresholds[0]),
            "min_frequency": float(self._thresholds[1]),
        }

        notices = [*codes.notices, *provenance.edge_notice(tubes.origin, scaling, study.markers)]
        if len(codes.colours) > 1 and codes.bright.all(1).any():
            name = codes.names[codes.bright.all(1).argmax()]
            notices.append(f"{name} is bright in every colour, so only --parent can keep dead cells out of its count")
        in_parent = parent_gate.holds(terms, tubes.values[:, columns])
        return [MultimerPlan(tubes, notices, scaling, values, levels, prior, in_parent)]

    def fit(self, plan: MultimerPlan, progress: Progress, next_checkpoint: NextCheckpoint) -> Outcome:
        use_compilation_cache()
        settings, tubes, values, prior = self.settings, plan.tubes, plan.values, plan.prior
        schedule = schedule_of(settings, tubes.total())
        start = AnchorStart(
            self._phenotype_components,
            markers=len(self._decoding["phenotype"]),
            levels=plan.levels,
            has_low=self._priors.levels == 3,
            multimer_components=settings.components,
        )
        if settings.by_gradient:
            run = gradient.run_nested(settings, prior, values, start, progress)
        else:
            sample, where = np.zeros_like(tubes.sample), (tubes.placement, next_checkpoint(prior))
            run = run_chains(NestedMixture(), prior, values, sample, schedule, settings.seed, progress, start, *where)

        progress("subtypes", None)
        fit = interpret_nested(plan.scaling, plan.levels, run, tubes.pooled(values))
        decoded = decode_events(fit, self._panel_codes.bright, values, tubes.sample, plan.in_parent)
        facts = {
            "samples": ["pooled"] if len(tubes.names) > 1 else tubes.names,
            "events": tubes.total(),
            "components": fit.subtype.shape[3],
            **lengths_of(run),
            "warnings": list(run.warnings),
            "seconds": run.seconds,
        }
        assignment = Assignment.by_component(
            decoded.subtype, decoded.probability, decoded.component, decoded.probability
        )
        columns = decoded._asdict() | {"in_parent": plan.in_parent}
        totals = {name: columns.pop(name) for name in ("subtype_counts", "code_counts")}
        # The plots count the events that have a code.
        return Outcome(fit, assignment, fit.frequency, [], facts, columns, totals, plotted=decoded.code > 0)

    def record(self) -> dict[str, Any]:
        recorded = (*options_of(SamplerOptions), "variants")
        settings = {
            "model": "multimer",
            **{name: value for name, value in self.settings.to_dict().items() if name in recorded},
            "phenotype_components": self._phenotype_components,
            "priors": self._priors.to_dict(),
        }
        return {"settings": settings, "decoding": self._decoding}

    def tabulate(self, tubes: Tubes, outcomes: Sequence[Outcome], record: dict[str, Any]) -> Contents:
        (outcome,) = outcomes
        facts, columns = dict(outcome.facts), dict(outcome.columns)
        record = record | {"timings": facts.pop("seconds"), "warnings": facts.pop("warnings"), "fits": [facts]}
        in_parent = columns.pop("in_parent")
        decoded = Decoded(**columns, **outcome.totals)
        return multimer_tables.assemble(tubes, self._panel_codes, outcome.fit, decoded, in_parent, record)

    @staticmethod
    def read_fits(loaders: Sequence[Loader], settings: Mapping[str, Any], code: Any) -> list[NestedFit]:
        refuse_code(settings, code)
        return [NestedFit.from_datasets(load) for load in loaders]

    @staticmethod
    def describe(record: Mapping[str, Any]) -> list[str]:
        return wording.of_multimers(record)

    @staticmethod
    def unsaved_plots(contents: Contents) -> list[str]:
        of_subtypes = ["samples", "heatmap", "frequencies"]
        return of_subtypes if contents.record["decoding"]["phenotype"] else [*of_subtypes, "phenotypes"]


def _check_call(min_events: Any, min_frequency: Any) -> None:
    """Refuse thresholds for a positive call that mean nothing."""
    if not isinstance(min_events, numbers.Integral) or int(min_events) < 0:
        raise InputError(f"--min-events is {min_events!r}; give a whole number, 0 or more")
    if not isinstance(min_frequency, numbers.Real) or not 0 <= float(min_frequency) <= 1:
        raise InputError(f"--min-frequency is {min_frequency!r}; give a fraction from 0 to 1, so 0.00002 for 0.002%")


def _phenotype_markers(
    phenotype: list[str] | None, terms: Sequence[parent_gate.Term], colours: Sequence[str]
) -> list[str]:
    """Those that were named, or else those of the parent."""
    if not 0 < len(colours) <= MOST_COLOURS:
        raise InputError(f"there are {len(colours)} multimer colours; give from one to {MOST_COLOURS} (ten)")
    markers = list({fold(term.marker): term.marker for term in terms}.values()) if phenotype is None else phenotype
    if both := [name for name in markers if fold(name) in map(fold, colours)]:
        raise InputError(f"{both[0]} is both a phenotype marker and a multimer colour; keep it in one list")
    return markers


def _on_panel(codes: Codes, colours: Sequence[str], study: Study, origin: str) -> Codes:
    """The codes with a column for each multimer channel, in the study's order."""
    if lost := [name for name in colours if find(name, study.channels, study.markers) is None]:
        raise InputError(f"{origin}: the colour {lost[0]} is constant, or a copy of another channel; leave it out")
    channels, markers = study.channels[-len(colours) :], study.markers[-len(colours) :]
    bright, seen = np.zeros((len(codes.names), len(colours)), bool), set()
    for name, column in zip(codes.colours, codes.bright.T, strict=True):
        if (position := find(name, channels, markers)) is None:
            raise InputError(f"{codes.origin}: among the multimers there is {describe_miss(name, markers + channels)}")
        if position in seen:
            raise InputError(f"{codes.origin}: two columns stand for the colour {markers[position]}; keep one")
        bright[:, position] = column
        seen.add(position)
    if len(seen) < len(colours) and codes.origin != "the codes":
        missing = listing(marker for position, marker in enumerate(markers) if position not in seen)
        raise InputError(f"{codes.origin}: there is no column for {missing}; add one, of zeros if no code uses it")
    return codes._replace(colours=list(markers), bright=bright)


def _parent_column(term: parent_gate.Term, study: Study, markers: int) -> int:
    """The column of a marker that the parent names."""
    if (column := find(term.marker, study.channels[:markers], study.markers[:markers])) is None:
        known = listing(study.markers[:markers]) or "none"
        raise InputError(f"--parent names {term.marker}, but the phenotype markers are {known}; add it to --phenotype")
    return column


def _in_user_units(levels: Levels, scaling: Scaling) -> Levels:
    """Levels of standardised events as levels of the transformed ones."""
    colours = slice(-len(levels.cut), None)
    return Levels(*(scaling.center[colours] + scaling.spread[colours] * level for level in levels))


def _resolve_priors(
    priors: MultimerPriors, found: Levels, scaling: Scaling, markers: int, event_count: int
) -> tuple[NestedPrior, Levels]:
    """The prior and the levels in the sampler's units. What the user has not set is what was found in the events."""
    center, spread, found = scaling.center[markers:], scaling.spread[markers:], _in_user_units(found, scaling)
    is_automatic = priors.preset is None and priors.background is None and priors.high is None
    try:
        if priors.preset is None:
            names = ["background", "high", "low"] if is_automatic and priors.levels == 3 else ["background", "high"]
            priors = dataclasses.replace(priors, **{n: getattr(found, n) for n in names if getattr(priors, n) is None})
        low, background, high = priors.anchors(center, spread)
        prior = priors.resolve(scaling.center, scaling.spread, markers, event_count)
    except ValueError as error:
        raise InputError(f"priors: {error}") from None
    cut = found.cut if is_automatic else (background + high) / 2
    levels = Levels(*((level - center) / spread for level in (low, background, high, cut)))
    return prior.standardized(scaling.center, scaling.spread), levels
