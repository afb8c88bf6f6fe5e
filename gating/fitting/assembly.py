"""From the outcomes of one or more fits to the tables of a run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.convergence import NO_POSTERIOR, diagnose, judge
from ...inference.predictive.anomalies import Anomaly
from ...populations.base import Assignment
from ...populations.mixture import MixtureFit, spread_over_chains
from ...populations.mode_merging import normal_approximation
from ..options.settings import Settings
from ..run import provenance, tables
from ..run.run_data import Contents
from ..run.study_events import Tubes
from .base import Outcome

_FAR = 6.0  # in the population's own standard deviations, in one channel
_LEAST_EVENTS = 10


def parts_of(tubes: Tubes, settings: Settings) -> list[Tubes]:
    """The events of each fit."""
    return tubes.each() if settings.samples in ("separate", "sequential") else [tubes]


def assemble(
    tubes: Tubes,
    outcomes: Sequence[Outcome],
    settings: Settings,
    record: dict[str, Any],
    names: Sequence[str | None],
    warnings_of: Callable[[Outcome, Tubes, Settings], list[str]],
) -> Contents:
    """Join the fits into one set of tables. Separate fits number their populations one after another.

    Args:
        tubes: The events of all fits.
        outcomes: One for each of `parts_of(tubes, settings)`.
        settings: Of the run.
        record: `run.json` so far.
        names: Those that the first populations keep, where not None.
        warnings_of: The model's `GateFitter.warnings`.

    Returns:
        The run. Its record has gained `fits`, `timings`, `convergence` and `warnings`.
    """
    is_sequence, known = settings.samples == "sequential", outcomes[-1].frequency.shape[-1]
    assignments, counts, diagnoses, warnings = [], [], [], []
    anomalies: list[Anomaly] = []
    first, row = 1, 0
    for part, outcome in zip(parts_of(tubes, settings), outcomes, strict=True):
        is_sure = (outcome.assignment.probability >= settings.min_probability) & (outcome.assignment.population > 0)
        population = np.where(is_sure, outcome.assignment.population + first - 1, 0).astype(np.int32)
        assignments.append(outcome.assignment._replace(population=population))
        ends = tables.unless_mode(tables.interval(outcome.frequency), settings.sampler)
        ends = np.broadcast_to(ends, (2, len(part.samples), ends.shape[-1]))
        if is_sequence:
            ends = np.pad(ends, ((0, 0), (0, 0), (0, known - ends.shape[-1])))
        counts.append(tables.count_table(part, population, ends, first))
        anomalies += [anomaly._replace(members=anomaly.members + row) for anomaly in outcome.anomalies]
        if outcome.fit.traces:
            diagnoses.append(diagnose(outcome.fit, outcome.facts["samples"], first))
        warnings += warnings_of(outcome, part, settings)
        row += len(population)
        if not is_sequence:
            first += outcome.frequency.shape[-1]
    assignment = Assignment(*map(np.concatenate, zip(*assignments, strict=True)))
    convergence = NO_POSTERIOR
    if diagnoses:
        table = pd.concat(diagnoses, ignore_index=True)
        convergence = judge(table, settings.chains, outcomes[0].frequency.shape[1], sampler=settings.sampler)
    warnings += provenance.anomaly_warning(anomalies)
    if convergence.converged is False:
        warnings.append(convergence.verdict)
    markers = tubes.samples[0].markers
    record = record | {
        "fits": [{name: value for name, value in outcome.facts.items() if name != "seconds"} for outcome in outcomes],
        "timings": pd.DataFrame([outcome.facts.get("seconds", {}) for outcome in outcomes]).sum().to_dict(),
        "convergence": provenance.convergence_to_dict(convergence),
        "warnings": warnings,
    }
    columns = {name: np.concatenate([outcome.columns[name] for outcome in outcomes]) for name in outcomes[0].columns}
    count = known if is_sequence else first - 1
    return Contents(
        record=record,
        fits=[outcome.fit for outcome in outcomes],
        populations=tables.population_table(tubes, assignment.population, count, markers, names),
        counts=tables.annotated(pd.concat(counts, ignore_index=True), record),
        anomalies=tables.anomaly_table(tubes, anomalies, markers),
        events=tables.event_tables(tubes, assignment, anomaly=tables.anomaly_numbers(anomalies, row), **columns),
    )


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
