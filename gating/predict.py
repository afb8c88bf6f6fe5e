"""Label new events with a finished run."""

import dataclasses
import time
from typing import Any

import numpy as np

from ..inference.compiled import release_old_code
from ..populations.base import dropped_leaves
from . import pipeline
from .anndata_output import annotate, check_key
from .fitting.assembly import tabulated
from .fitting.dropped import revived, without_last
from .fitting.gate_fitter import is_notable
from .fitting.registry import fitter_of
from .options.option import values_of
from .options.table import PredictOptions, SourceOptions
from .run import batches, provenance, selection
from .run.parent_run import Parent
from .run.run_data import Contents
from .run.study_events import Tubes, origin_of


def predict(earlier: Contents, data: Any, options: PredictOptions, parent: Parent | None) -> tuple[Contents, Tubes]:
    """Read new events as an earlier run read its own, and give them its populations and subsets.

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
    data = pipeline.repeatable(data)
    study, tubes, warnings = pipeline.read(data, reading, parent)
    tubes, shifted, moved = batches.align_again(study, tubes, settings, earlier.record)

    release_old_code()
    fitter, fit = fitter_of(earlier.kind), earlier.fits[-1]
    if dropped_leaves(fit).any():
        whole = dataclasses.replace(earlier, fits=[fit.grouped(revived(fit, fit.leaf_population))])
        outcome = without_last(fitter.predict(whole, tubes, settings, own_weights))
    else:
        outcome = fitter.predict(earlier, tubes, settings, own_weights)
    is_explained = outcome.columns["unexplained"] == 0
    assignment = outcome.assignment._replace(
        population=np.where(is_explained, outcome.assignment.population, 0),
        probability=np.where(is_explained, outcome.assignment.probability, 0),
    )

    unexplained, sizes = np.bincount(tubes.sample, ~is_explained).astype(int), np.bincount(tubes.sample)
    for index in np.flatnonzero(is_notable(unexplained, sizes)):
        warnings.append(
            f"{origin_of(tubes.samples[index])}: no population explains {unexplained[index]:,} events "
            f"({unexplained[index] / sizes[index]:.2%}), "
            "which are left unassigned; gate this file together with the others to give them one"
        )
    if (convergence := earlier.record["convergence"])["converged"] is False:
        warnings.append(f"The run that labels these events: {convergence['verdict']}")
    record = {
        **earlier.record,
        **provenance.provenance("predict"),
        **provenance.of_inputs(study, tubes, channels, options.offsets),
        "settings": earlier.record["settings"] | settings.to_dict() | {"own_weights": own_weights},
        "batches": shifted,
        "parent": parent.to_dict() if parent else None,
        "fits": [earlier.record["fits"][-1] | {"samples": tubes.names, "first_subset": earlier.first_subsets[-1]}],
        "timings": {"total": time.perf_counter() - began},
        "warnings": [*study.notices, *moved, *warnings],
    }
    for described, count in zip(record["inputs"], unexplained, strict=True):
        described["unexplained_events"] = int(count)

    names, tree = list(earlier.populations["name"]), earlier.more_tables["tree"]
    contents = tabulated(tubes, [tubes], [outcome._replace(assignment=assignment)], settings, record, names, tree)
    contents = pipeline.add_medians(data, reading, contents, tubes)
    annotate(data, contents, tubes, options.key_added)
    return contents, tubes
