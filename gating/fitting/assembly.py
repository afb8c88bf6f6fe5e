"""From the outcomes of one or more fits to the tables of a run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.arviz_adapter import varies
from ...diagnostics.convergence import NO_POSTERIOR, STABILITY_LIMIT, diagnose, judge, with_stability
from ...inference.mcmc.stopping import quick_rhat_and_ess
from ...inference.predictive.anomalies import Anomaly
from ...populations.base import Assignment, Frequencies
from ...populations.mixture import MixtureFit, spread_over_chains
from ...populations.mode_merging import normal_approximation
from ...populations.naming import Subsets, omitted_signs
from ...populations.signs import summarize
from ..options.settings import Settings
from ..run import levels, provenance, tables, type_tables
from ..run.run_data import Contents, first_subsets
from ..run.study_events import Tubes
from .base import Outcome

_FAR = 6.0  # in the population's own standard deviations, in one channel
_LEAST_EVENTS = 10
_TRACED_COMPONENTS = 10
_SUSPECTS, _FEWEST_SCREENED_DRAWS = 8, 20
STRETCHED = "An interval was stretched"


def parts_of(tubes: Tubes, settings: Settings) -> list[Tubes]:
    """The events of each fit."""
    return tubes.each() if settings.fits_each_sample else [tubes]


def tabulated(
    tubes: Tubes,
    parts: Sequence[Tubes],
    outcomes: Sequence[Outcome],
    settings: Settings,
    record: dict[str, Any],
    names: Sequence[str | None],
    earlier_tree: pd.DataFrame | None = None,
) -> Contents:
    """Join the fits into one set of tables. Separate fits number their populations one after another.

    Args:
        tubes: The events of all fits.
        parts: The same, fit by fit.
        outcomes: One for each part.
        settings: Of the run.
        record: `run.json`, with its `fits`. Its `warnings` gain those on the tables.
        names: Those that the first populations keep, where not None.
        earlier_tree: That of a run with the same subsets, whose names are kept.
    """
    is_sequence, fits = settings.samples == "sequential", [outcome.fit for outcome in outcomes]
    labelled: list[levels.Labelled] = []
    anomalies: list[Anomaly] = []
    first, row = 1, 0
    firsts = first_subsets(fits, is_sequence, record["fits"][0].get("first_subset", 1))
    for part, outcome, first_subset in zip(parts, outcomes, firsts, strict=True):
        labels, draws = outcome.assignment, Frequencies(outcome.frequency, outcome.subset_frequency)
        if settings.sampler == "mode":
            draws = Frequencies(*(array[:0, :0] for array in draws))
        population = np.where(labels.probability >= settings.min_probability, labels.population, 0)
        labelled.append(
            levels.Labelled(outcome.fit, draws, part.names, part.sample, population, labels.leaf, first, first_subset)
        )
        anomalies += [anomaly._replace(members=anomaly.members + row) for anomaly in outcome.anomalies]
        row += len(population)
        if not is_sequence:
            first += outcome.frequency.shape[-1]

    markers, (stability, subset_stability) = tubes.samples[0].markers, levels.stabilities(labelled)
    population = np.concatenate([levels.in_run(part.population, part.first_population) for part in labelled])
    counts, subset_counts = levels.count_tables(labelled)
    subset_columns = levels.subset_columns(labelled, settings.min_probability > 0)
    cuts = tables.marker_cuts(tubes, population, markers)
    summary = summarize(tubes.values, subset_columns["subset"], len(subset_stability), tubes.shown)
    subsets = Subsets(summary, levels.population_of_subsets(labelled, len(subset_stability)))
    names = type_tables.with_type_names(record, labelled, names)
    of_populations = summarize(tubes.values, population, len(stability), tubes.shown)
    populations = tables.population_table(
        tubes, population, len(stability), markers, names, stability, subsets, cuts, of_populations
    )
    given = {number for number, name in enumerate(names, 1) if name is not None}
    omitted = omitted_signs(cuts, of_populations, subsets)
    record["omitted_signs"] = [entry for entry in omitted if entry["population"] not in given]
    populations["frequency"] = populations["events"] / sum(part.sizes.sum() for part in labelled)
    more_tables = levels.subset_tables(
        labelled, subset_counts, summary, cuts, list(populations["name"]), record, earlier_tree
    )

    assignment = Assignment(*map(np.concatenate, zip(*(outcome.assignment for outcome in outcomes), strict=True)))
    columns = {name: np.concatenate([outcome.columns[name] for outcome in outcomes]) for name in outcomes[0].columns}
    events = tables.event_tables(
        tubes, assignment._replace(population=population), anomaly=tables.anomaly_numbers(anomalies, row), **columns
    )
    for name, added in tables.rows_by_sample(tubes.names, tubes.usable, subset_columns).items():
        events[name] = events[name].assign(**added)
    record["warnings"] += provenance.anomaly_warning(anomalies) + _stretch_warning(counts, settings)
    counts = tables.finished_counts(counts, populations, record)
    anomaly_table = tables.anomaly_table(tubes, anomalies, markers)
    contents = Contents(record, fits, populations, counts, anomaly_table, events, more_tables)
    return type_tables.with_types(contents, labelled, tubes)


def _stretch_warning(counts: pd.DataFrame, settings: Settings) -> list[str]:
    """A warning if some population's count lay outside its interval."""
    if (stretched := counts.loc[counts["stretched"]]).empty:
        return []
    cause = "where populations overlap"
    if settings.min_probability > 0:
        cause += ", and when --min-probability leaves events unassigned"
    return [
        f"{STRETCHED} to hold the count of labelled events in {len(stretched):,} of the {len(counts):,} rows of "
        f"counts.csv, first for population {stretched['population'].iloc[0]} in {stretched['sample'].iloc[0]}; "
        f"see its column `stretched`. Labels and the model's frequencies differ {cause}"
    ]


def assemble(
    tubes: Tubes,
    outcomes: Sequence[Outcome],
    settings: Settings,
    record: dict[str, Any],
    names: Sequence[str | None],
    warnings_of: Callable[[Outcome, Tubes, Settings], list[str]],
    earlier_tree: pd.DataFrame | None = None,
) -> Contents:
    """Make the tables of new or regrouped fits, and judge them.

    Args:
        tubes: The events of all fits.
        outcomes: One for each of `parts_of(tubes, settings)`.
        settings: Of the run.
        record: `run.json` so far.
        names: As in `tabulated`, like `earlier_tree`.
        warnings_of: The model's `GateFitter.warnings`.

    Returns:
        The run. Its record has gained `fits`, `timings`, `convergence` and `warnings`.
    """
    parts = parts_of(tubes, settings)
    record = record | {
        "fits": [{name: value for name, value in outcome.facts.items() if name != "seconds"} for outcome in outcomes],
        "timings": pd.DataFrame([outcome.facts.get("seconds", {}) for outcome in outcomes]).sum().to_dict(),
        "warnings": [text for pair in zip(outcomes, parts, strict=True) for text in warnings_of(*pair, settings)],
    }
    contents = tabulated(tubes, parts, outcomes, settings, record, names, earlier_tree)
    diagnoses = [
        diagnose(outcome.fit, outcome.facts["samples"], first, _component_draws(outcome.fit))
        for outcome, first in zip(outcomes, contents.first_populations, strict=True)
        if outcome.fit.traces
    ]
    convergence = NO_POSTERIOR
    if diagnoses:
        table = pd.concat(diagnoses, ignore_index=True)
        draws = min(fit.frequency.shape[1] for fit in contents.fits)
        convergence = judge(table, settings.chains, draws, sampler=settings.sampler)
    convergence = with_stability(convergence, contents.populations, contents.more_tables["subsets"])
    if convergence.converged is False or (contents.populations["stability"] < STABILITY_LIMIT).any():
        record["warnings"].append(convergence.verdict)
    record["convergence"] = provenance.convergence_to_dict(convergence)
    return contents


def _component_draws(fit: MixtureFit) -> dict[str, np.ndarray]:
    """The `likely_worst` parameters of the largest relabeled components that every chain mostly uses."""
    sizes, components = fit.draws.counts.sum(2), fit.draws.components
    used = np.flatnonzero(((sizes > 0).mean(1) > 0.5).all(0))
    largest = used[np.argsort(-sizes.sum((0, 1))[used], kind="stable")[:_TRACED_COMPONENTS]]
    variances = np.square(components.scale_tril[:, :, largest]).sum(-1)
    found = {name: getattr(components, name) for name in ("location", "skew", "dof")}
    found = {name: draws[:, :, largest] for name, draws in found.items() if draws is not None}
    found["covariance"] = variances
    return {name: likely_worst(draws) for name, draws in found.items()} if len(largest) else {}


def likely_worst(draws: np.ndarray) -> np.ndarray:
    """Return those of (chain, draw, ...) traces that may have the worst figures, since ArviZ takes one at a time."""
    traces = draws.reshape(*draws.shape[:2], -1).astype(float)
    moving = traces[..., varies(traces)]
    if traces.shape[1] < _FEWEST_SCREENED_DRAWS or moving.shape[-1] <= 3 * _SUSPECTS:
        return traces
    (rhat, ess), chain_range = quick_rhat_and_ess(moving), np.ptp(moving.mean(1), axis=0)
    worst_first = np.argsort([-np.nan_to_num(rhat, nan=np.inf), ess, -chain_range])
    return moving[..., np.unique(worst_first[:, :_SUSPECTS])]


def far_warning(fit: MixtureFit, samples: Sequence[str]) -> str | None:
    """A warning if a population lies so far apart in two samples that it may be two kinds of cell."""
    components, counts, population = spread_over_chains((fit.draws.components, fit.draws.counts, fit.population))
    means, covariances = normal_approximation(components)
    variances, found = np.diagonal(covariances, axis1=-2, axis2=-1), []
    for number in range(1, population.max() + 1):
        events = counts * (population == number)[:, None] / len(counts)
        present = np.flatnonzero(events.sum((0, 2)) >= _LEAST_EVENTS)
        if len(present) < 2:
            continue
        shares = events[:, present] / events[:, present].sum((0, 2), keepdims=True)
        places = (means[:, :, None] + components.shifts[:, :, present]).swapaxes(1, 2)
        center = np.einsum("tjk,tjkd->jd", shares, places)
        spread = np.einsum("tjk,tjkd->d", shares, variances[:, None] + (places - center[:, None]) ** 2) / len(present)
        apart = np.ptp(center, axis=0) / np.sqrt(spread)
        if apart.max() > _FAR:
            low, high = present[np.argsort(center[:, apart.argmax()])[[0, -1]]]
            found.append(f"{number} ({samples[low]} and {samples[high]}, {apart.max():.0f} deviations)")
    if not found:
        return None
    return (
        f"Shifts join cells that lie far apart in population {'; '.join(found)}. Check in the plot of the samples "
        "that they are the same cells; a smaller shift_variance allows less."
    )
