"""From the outcomes of one or more fits to the tables of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.convergence import NO_POSTERIOR, diagnose, judge, truncation_warning
from ...inference.predictive.anomalies import Anomaly
from ...populations.mixture import Assignment
from ..options import compatibility
from ..options.settings import Settings
from ..run import provenance, tables
from ..run.run_data import Contents
from ..run.study_events import Tubes
from .mixture import Outcome


def parts_of(tubes: Tubes, settings: Settings) -> list[Tubes]:
    """The events of each fit."""
    return tubes.each() if settings.samples in ("separate", "sequential") else [tubes]


def assemble(
    tubes: Tubes, outcomes: Sequence[Outcome], settings: Settings, facts: dict[str, Any], names: Sequence[str | None]
) -> Contents:
    """Join the fits into one set of tables. Separate fits number their populations one after another.

    The first populations have these `names`, where they are not None.
    """
    is_sequence, known = settings.samples == "sequential", outcomes[-1].frequency.shape[-1]
    assignments, counts, diagnoses, warnings = [], [], [], []
    anomalies: list[Anomaly] = []
    first, row = 1, 0
    for part, own in zip(parts_of(tubes, settings), outcomes, strict=True):
        is_sure = (own.assignment.probability >= settings.min_probability) & (own.assignment.population > 0)
        population = np.where(is_sure, own.assignment.population + first - 1, 0).astype(np.int32)
        assignments.append(own.assignment._replace(population=population))
        ends = tables.unless_mode(tables.interval(own.frequency), settings.sampler)
        if is_sequence:
            ends = np.pad(ends, ((0, 0), (0, 0), (0, known - ends.shape[-1])))
        counts.append(tables.count_table(part, population, ends, first))
        anomalies += [anomaly._replace(members=anomaly.members + row) for anomaly in own.anomalies]
        if settings.has_draws:
            diagnoses.append(diagnose(own.fit, own.facts["samples"], first))
            if settings.sampler not in ("slice", "mode") and (truncated := truncation_warning(own.fit.draws.counts)):
                warnings.append(f"{part.origin}: {truncated}")
        warnings += [f"{part.origin}: {text}" for text in own.facts.get("warnings", ())]
        if settings.shifts and (far := compatibility.far_warning(own.fit, part.names)):
            warnings.append(far)
        if pairs := own.facts.get("renumbered"):
            moves = "; ".join(f"cells like those of {old} count as {new}" for old, new in pairs)
            warnings.append(
                f"{part.origin}: its valleys part or join earlier populations ({moves}), so compare those counts "
                "with care; `cytobayes predict` keeps the earlier populations as they are"
            )
        first, row = first + own.frequency.shape[-1] * (not is_sequence), row + len(population)
    assignment = Assignment(*map(np.concatenate, zip(*assignments, strict=True)))
    convergence = NO_POSTERIOR
    if diagnoses:
        table = pd.concat(diagnoses, ignore_index=True)
        convergence = judge(table, settings.chains, settings.draws, sampler=settings.sampler)
    warnings += provenance.anomaly_warning(anomalies) + [convergence.verdict] * (convergence.converged is False)
    markers = tubes.samples[0].markers
    facts = facts | {
        "fits": [{name: value for name, value in own.facts.items() if name != "seconds"} for own in outcomes],
        "timings": pd.DataFrame([own.facts.get("seconds", {}) for own in outcomes]).sum().to_dict(),
        "convergence": provenance.convergence_to_dict(convergence),
        "warnings": warnings,
    }
    columns = {name: np.concatenate([own.columns[name] for own in outcomes]) for name in outcomes[0].columns}
    count = known if is_sequence else first - 1
    return Contents(
        record=facts,
        fits=[own.fit for own in outcomes],
        populations=tables.population_table(tubes, assignment.population, count, markers, names),
        counts=tables.annotated(pd.concat(counts, ignore_index=True), facts),
        anomalies=tables.anomaly_table(tubes, anomalies, markers),
        events=tables.event_tables(tubes, assignment, anomaly=tables.anomaly_numbers(anomalies, row), **columns),
    )
