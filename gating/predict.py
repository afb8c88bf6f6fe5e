"""Label new events with a finished run."""

import dataclasses
import time
from typing import Any

import numpy as np

from ..cytometry import read_study
from ..diagnostics.posterior import Assignment, Fit, assign
from ..diagnostics.projection import project
from ..inference.cache import use_compilation_cache
from ..models import Priors
from . import record, tables
from .contents import Contents
from .fitting import scan, standard_prior, standardize
from .settings import Settings
from .tubes import Tubes, describe_inputs, gateable, origin_of

_NOTABLE_SHARE = 1e-3  # ten times the share of the fitted events that count as unexplained
_NOTABLE_EVENTS = 5


def _label(fit: Fit, values: np.ndarray, sample: np.ndarray) -> Assignment:
    return assign(fit.kernel, fit.draws, fit.population, fit.reference_population, values, sample)


def predict(
    earlier: Contents, data: Any, settings: Settings, own_weights: bool, dataset: int, offsets: str | None
) -> tuple[Contents, Tubes, list[str]]:
    """The new run, its events, and its warnings."""
    began = time.perf_counter()
    reading = earlier.record["reading"] | {"offsets": offsets}
    study = read_study(data, preprocessing=earlier.preprocessing, dataset=dataset, **reading)
    tubes, warnings = gateable(study)
    use_compilation_cache()
    source, about, samples = earlier.fits[0], earlier.record["fits"][0], len(tubes.samples)
    values = standardize(source.scaling, tubes, settings.seed)
    fit = project(source, values, tubes.sample, samples, settings.seed, own_weights)
    assignment = _label(fit, values, tubes.sample)

    prior = standard_prior(Priors.from_dict(earlier.record["settings"]["priors"]), fit.scaling, about["events"])
    anomalies = scan(fit, prior, values, assignment)
    anomaly = tables.anomaly_numbers(anomalies, len(values))
    unexplained = (assignment.log_density < fit.least_log_density) | (anomaly > 0)
    lost, sizes = np.bincount(tubes.sample, unexplained).astype(int), np.bincount(tubes.sample)
    notable = lost >= np.maximum(_NOTABLE_EVENTS, _NOTABLE_SHARE * sizes)
    if notable.any() and not unexplained.all():
        # They would be counted in whichever population is least far away, so draw the weights without them.
        fit = project(source, values[~unexplained], tubes.sample[~unexplained], samples, settings.seed, own_weights)
        assignment = _label(fit, values, tubes.sample)
    fit = dataclasses.replace(fit, frequency=fit.frequency * (1 - lost / sizes)[:, None])
    for index in np.flatnonzero(notable):
        warnings.append(
            f"{origin_of(tubes.samples[index])}: no population explains {lost[index]:,} events "
            f"({lost[index] / sizes[index]:.2%}), "
            "which are left unassigned; gate this file together with the others to give them one"
        )
    sure = ~unexplained & (assignment.probability >= settings.min_probability)
    assignment = assignment._replace(
        population=assignment.population * sure, probability=assignment.probability * ~unexplained
    )

    convergence = earlier.record["convergence"]
    warnings = [*study.notices, *warnings, *record.anomaly_warning(anomalies)]
    warnings += [f"The run that labels these events: {convergence['verdict']}"] * (not convergence["converged"])
    facts = (
        earlier.record
        | record.provenance("predict")
        | {
            "settings": earlier.record["settings"] | settings.to_dict() | {"own_weights": own_weights},
            "seed": settings.seed,
            "inputs": [
                own | {"unexplained_events": int(count)}
                for own, count in zip(describe_inputs(tubes), lost, strict=True)
            ],
            "reading": reading,
            "fits": [about | {"samples": tubes.names}],
            "timings": {"total": time.perf_counter() - began},
            "warnings": warnings,
        }
    )
    names = list(earlier.populations["name"])
    contents = Contents(
        record=facts,
        fits=[fit],
        populations=tables.population_table(tubes, assignment.population, len(names), study.markers, names),
        counts=tables.count_table(tubes, assignment.population, tables.interval(fit.frequency)),
        anomalies=tables.anomaly_table(tubes, anomalies, study.markers),
        events=tables.event_tables(tubes, assignment, anomaly=anomaly, unexplained=unexplained.astype(np.int32)),
    )
    return contents, tubes, warnings
