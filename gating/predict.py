"""Label new events with a finished run."""

import dataclasses
import time
from typing import Any

import numpy as np

from . import pipeline
from .anndata_output import annotate, check_key
from .fitting.gate_fitter import is_notable
from .fitting.registry import fitter_of
from .options.option import values_of
from .options.table import PredictOptions, SourceOptions
from .run import provenance, selection, tables
from .run.parent_run import Parent
from .run.run_data import Contents
from .run.study_events import Tubes, origin_of


def predict(earlier: Contents, data: Any, options: PredictOptions, parent: Parent | None) -> tuple[Contents, Tubes]:
    """Read new events as an earlier run read its own, and give them its populations.

    Args:
        earlier: A run of `gate` with one set of populations.
        data: Files or events, as `gate` takes them. An AnnData gets the labels.
        options: What was asked for.
        parent: The populations that the new events must be in, if the run was gated inside some.

    Returns:
        The new run and its events.
    """
    began, channels = time.perf_counter(), earlier.record["reading"]["channels"]
    check_key(options.key_added)
    changes = {name: value for name in ("min_probability", "seed") if (value := getattr(options, name)) is not None}
    settings, own_weights = dataclasses.replace(earlier.settings, **changes), bool(options.own_weights)
    reading = values_of(options, SourceOptions) | {"preprocessing": earlier.preprocessing, "channels": channels}
    reading["screen"] = selection.screen_again(earlier.record, options.gates, options.offsets)
    study, tubes, warnings = pipeline.read(data, reading, parent)

    outcome = fitter_of(earlier.kind).predict(earlier, tubes, settings, own_weights)
    is_explained = outcome.columns["unexplained"] == 0
    is_sure = is_explained & (outcome.assignment.probability >= settings.min_probability)
    assignment = outcome.assignment._replace(
        population=np.where(is_sure, outcome.assignment.population, 0),
        probability=np.where(is_explained, outcome.assignment.probability, 0),
    )

    unexplained, sizes = np.bincount(tubes.sample, ~is_explained).astype(int), np.bincount(tubes.sample)
    for index in np.flatnonzero(is_notable(unexplained, sizes)):
        warnings.append(
            f"{origin_of(tubes.samples[index])}: no population explains {unexplained[index]:,} events "
            f"({unexplained[index] / sizes[index]:.2%}), "
            "which are left unassigned; gate this file together with the others to give them one"
        )
    warnings += provenance.anomaly_warning(outcome.anomalies)
    if (convergence := earlier.record["convergence"])["converged"] is False:
        warnings.append(f"The run that labels these events: {convergence['verdict']}")
    record = {
        **earlier.record,
        **provenance.provenance("predict"),
        **provenance.of_inputs(study, tubes, channels, options.offsets),
        "settings": earlier.record["settings"] | settings.to_dict() | {"own_weights": own_weights},
        "parent": parent.to_dict() if parent else None,
        "fits": [earlier.record["fits"][-1] | {"samples": tubes.names}],
        "timings": {"total": time.perf_counter() - began},
        "warnings": [*study.notices, *warnings],
    }
    for described, count in zip(record["inputs"], unexplained, strict=True):
        described["unexplained_events"] = int(count)

    names = list(earlier.populations["name"])
    ends = tables.unless_mode(tables.interval(outcome.frequency), settings.sampler)
    ends = np.broadcast_to(ends, (2, len(tubes.samples), len(names)))
    counts = tables.count_table(tubes, assignment.population, ends)
    populations = tables.population_table(tubes, assignment.population, len(names), study.markers, names)
    events = tables.event_tables(
        tubes, assignment, anomaly=tables.anomaly_numbers(outcome.anomalies, len(is_sure)), **outcome.columns
    )
    anomalies = tables.anomaly_table(tubes, outcome.anomalies, study.markers)
    contents = Contents(record, [outcome.fit], populations, tables.annotated(counts, record), anomalies, events)
    annotate(data, contents, tubes, options.key_added)
    return contents, tubes
