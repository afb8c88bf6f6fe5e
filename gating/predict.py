"""Label new events with a finished run."""

import dataclasses
import time
from typing import Any

import numpy as np

from ..cytometry import read_study
from ..inference.runtime import use_compilation_cache
from ..models import Priors
from ..populations.mixture import Assignment, Fit, assign
from ..populations.new_samples import project
from .fitting import flowpeaks
from .fitting.mixture import Outcome, scan, standard_prior, standardize
from .options.settings import Settings
from .run import provenance, tables
from .run.parent_run import Parent
from .run.run_data import Contents
from .run.study_events import Tubes, gateable, origin_of

_NOTABLE_SHARE = 1e-3  # ten times the share of the fitted events that count as unexplained
_NOTABLE_EVENTS = 5
_LEAST_PEAK_DENSITY = 1e-6  # of that at the peak; a normal in six channels has about 1 in 10,000 events below it


def _label(fit: Fit, values: np.ndarray, sample: np.ndarray) -> Assignment:
    return assign(fit.kernel, fit.draws, fit.population, fit.reference_population, values, sample)


def _by_mixture(earlier: Contents, tubes: Tubes, settings: Settings, own_weights: bool) -> Outcome:
    use_compilation_cache()
    source, about, samples = earlier.fits[-1], earlier.record["fits"][-1], len(tubes.samples)
    values = standardize(source.scaling, tubes, settings.seed)
    prior = standard_prior(Priors.from_dict(earlier.record["settings"]["priors"]), source.scaling, about["events"])
    options = samples, settings.seed, own_weights, prior.base
    fit = project(source, values, tubes.sample, *options)
    assignment = _label(fit, values, tubes.sample)

    anomalies = scan(fit, prior, values, assignment)
    foreign = tables.anomaly_numbers([own for own in anomalies if own.is_foreign], len(values)) > 0
    unexplained = (assignment.log_density < fit.least_log_density) | foreign
    lost, sizes = np.bincount(tubes.sample, unexplained), np.bincount(tubes.sample)
    if _is_notable(lost, sizes).any() and not unexplained.all():
        # They would be counted in whichever population is least far away, so draw the weights without them.
        fit = project(source, values[~unexplained], tubes.sample[~unexplained], *options)
        assignment = _label(fit, values, tubes.sample)
    fit = dataclasses.replace(fit, frequency=fit.frequency * (1 - lost / sizes)[:, None])
    return Outcome(fit, assignment, fit.frequency, anomalies, about, {"unexplained": unexplained.astype(np.int32)})


def _by_peaks(earlier: Contents, tubes: Tubes, settings: Settings) -> Outcome:
    """Only the density rule marks an event as unexplained; one between two populations is explained by both."""
    outcome = flowpeaks.describe(earlier.fits[0], tubes, settings)
    unexplained = outcome.fit.label(tubes.values, least_density=_LEAST_PEAK_DENSITY, least_probability=0).outlier
    columns = {**outcome.columns, "unexplained": unexplained.astype(np.int32)}
    return outcome._replace(facts=earlier.record["fits"][0], columns=columns)


def _is_notable(lost: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return lost >= np.maximum(_NOTABLE_EVENTS, _NOTABLE_SHARE * sizes)


def predict(
    earlier: Contents, data: Any, settings: Settings, own_weights: bool, parent: Parent | None, sources: dict[str, Any]
) -> tuple[Contents, Tubes]:
    """The new run and its events. `sources` are options of `read_study`."""
    began, channels = time.perf_counter(), earlier.record["reading"]["channels"]
    study = read_study(data, preprocessing=earlier.preprocessing, channels=channels, **sources)
    tubes, warnings = gateable(study, parent.holds if parent else None)
    fit, assignment, frequency, anomalies, about, columns = (
        _by_mixture(earlier, tubes, settings, own_weights)
        if settings.has_draws
        else _by_peaks(earlier, tubes, settings)
    )
    explained = columns["unexplained"] == 0
    lost, sizes = np.bincount(tubes.sample, ~explained).astype(int), np.bincount(tubes.sample)
    for index in np.flatnonzero(_is_notable(lost, sizes)):
        warnings.append(
            f"{origin_of(tubes.samples[index])}: no population explains {lost[index]:,} events "
            f"({lost[index] / sizes[index]:.2%}), "
            "which are left unassigned; gate this file together with the others to give them one"
        )
    sure = explained & (assignment.probability >= settings.min_probability)
    assignment = assignment._replace(
        population=assignment.population * sure, probability=assignment.probability * explained
    )

    convergence = earlier.record["convergence"]
    warnings = [*study.notices, *warnings, *provenance.anomaly_warning(anomalies)]
    warnings += [f"The run that labels these events: {convergence['verdict']}"] * (convergence["converged"] is False)
    facts = (
        earlier.record
        | provenance.provenance("predict")
        | provenance.of_inputs(study, tubes, channels, sources["offsets"])
    )
    for own, count in zip(facts["inputs"], lost, strict=True):
        own["unexplained_events"] = int(count)
    facts |= {
        "settings": earlier.record["settings"] | settings.to_dict() | {"own_weights": own_weights},
        "parent": parent.to_dict() if parent else None,
        "fits": [about | {"samples": tubes.names}],
        "timings": {"total": time.perf_counter() - began},
        "warnings": warnings,
    }
    names, anomaly = list(earlier.populations["name"]), tables.anomaly_numbers(anomalies, len(explained))
    ends = tables.unless_mode(tables.interval(frequency), settings.sampler)
    contents = Contents(
        record=facts,
        fits=[fit],
        populations=tables.population_table(tubes, assignment.population, len(names), study.markers, names),
        counts=tables.annotated(tables.count_table(tubes, assignment.population, ends), facts),
        anomalies=tables.anomaly_table(tubes, anomalies, study.markers),
        events=tables.event_tables(tubes, assignment, anomaly=anomaly, **columns),
    )
    return contents, tubes
