"""`gate`: from events to populations."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..cytometry import InputError, read_study
from ..cytometry.study import as_names
from ..diagnostics.convergence import diagnose, judge, truncation_warning
from ..diagnostics.posterior import Assignment
from ..inference.anomalies import Anomaly
from ..inference.cache import use_compilation_cache
from ..models import Priors
from . import record, tables
from .contents import Contents
from .fitting import Outcome, Plan, carry_out, plan
from .prior_files import as_priors
from .progress import progress_bar, warn
from .result import Result, load
from .settings import Settings
from .tubes import Tubes, describe_inputs, gateable


def gate(
    data: Any,
    *,
    channels: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    model: str = Settings.model,
    samples: str = Settings.samples,
    populations: str = Settings.populations,
    covariance: str = Settings.covariance,
    priors: Priors | Mapping[str, Any] | str | os.PathLike[str] | None = None,
    components: int | None = Settings.components,
    chains: int = Settings.chains,
    warmup: int = Settings.warmup,
    draws: int = Settings.draws,
    thin: int | None = Settings.thin,
    seed: int = Settings.seed,
    min_probability: float = Settings.min_probability,
    weights_kernel: str = Settings.weights_kernel,
    warm_start: Result | str | os.PathLike[str] | None = None,
    transform: str | None = None,
    cofactor: float | None = None,
    compensate: bool = True,
    dataset: int = 0,
    offsets: str | None = None,
    progress: bool = True,
) -> Result:
    """Find the populations of one sample or of a study.

    Args:
        data: A file, `Sample`, array or DataFrame; a list of them; or a dict of them by sample name.
        channels: The channels to gate on, by detector or marker name. Default: all but time and bookkeeping.
        exclude: Channels to drop from the default.
        model: The component family: "skew-t", "skew-normal" or "gaussian".
        samples: "joint" is the hierarchical model; "separate" fits each sample alone; "pooled" fits all as one.
        populations: "modes" merges components that no valley separates; "components" does not.
        covariance: "full" or "diagonal".
        priors: `Priors`, a dict of its fields, or a TOML file of them.
        components: The truncation. By default it starts at 32, and doubles up to 128 as the start fills it.
        chains: How many chains, each from a start of its own.
        warmup: Sweeps to discard after the start.
        draws: Draws to keep from each chain.
        thin: Sweeps for each draw. Default: 4 for small samples, down to 1 above 40,000 events.
        seed: The same seed gives the same result on the same machine and versions.
        min_probability: An event whose best population is less probable than this is left unassigned.
        weights_kernel: For a joint fit, "tables" (Gibbs) or the paper's "metropolis".
        warm_start: An earlier result, or its folder, whose components start the chains. Its channels
            and transforms are used. It changes the start only, not the posterior.
        transform: As in `read`, like `cofactor`, `compensate`, `dataset` and `offsets`.
        progress: Show progress on standard error.

    Raises:
        InputError: For a bad file or option, before any sampling.
        SamplerError: If a chain stops being finite.
    """
    began = time.perf_counter()
    settings = Settings(
        model=model,
        samples=samples,
        populations=populations,
        covariance=covariance,
        weights_kernel=weights_kernel,
        components=components,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        seed=seed,
        min_probability=min_probability,
    )
    channels, exclude = as_names(channels), as_names(exclude)
    priors, earlier = as_priors(Priors, priors), _as_warm_start(warm_start, settings)
    if earlier and (exclude or transform or cofactor or not compensate):
        raise InputError(
            "--warm-start takes its channels and transforms from the earlier run; drop the options that set them"
        )
    study = read_study(
        data,
        channels=channels,
        exclude=exclude,
        transform=transform,
        cofactor=cofactor,
        compensate=compensate,
        dataset=dataset,
        offsets=offsets,
        preprocessing=earlier and earlier.preprocessing,
    )
    if earlier and study.markers != earlier.preprocessing.markers:
        raise InputError(
            f"--warm-start was fitted on {', '.join(earlier.preprocessing.markers)}; give those --channels, or none"
        )
    tubes, warnings = gateable(study)
    if weights_kernel != Settings.weights_kernel and (samples != "joint" or len(tubes.samples) == 1):
        raise InputError("--weights-kernel applies only to a joint fit of several samples; drop it")
    parts = [Tubes.of([own]) for own in tubes.samples] if samples == "separate" else [tubes]
    plans = [plan(part, settings, priors) for part in parts]
    early = [*study.notices, *warnings]
    early += [notice for own in plans for notice in record.edge_notice(own.tubes.origin, own.scaling, study.markers)]
    warn(early)

    use_compilation_cache()
    outcomes = []
    for own in plans:
        with progress_bar(progress, own.tubes.title) as update:
            outcomes.append(carry_out(own, settings, earlier and earlier.fits[0], update))

    facts = record.provenance("gate") | {
        "settings": settings.to_dict() | {"priors": priors.to_dict(), "warm_start": earlier is not None},
        "seed": settings.seed,
        "inputs": describe_inputs(tubes),
        "reading": record.reading(study, channels, offsets),
        "preprocessing": study.preprocessing.to_dict(),
    }
    contents = _assemble(tubes, plans, outcomes, settings, facts)
    warn(contents.record["warnings"])
    contents.record["warnings"][:0] = early
    contents.record["timings"]["total"] = time.perf_counter() - began
    return Result(contents, tubes)


def _as_warm_start(source: Result | str | os.PathLike[str] | None, settings: Settings) -> Contents | None:
    if source is None:
        return None
    contents = (source if isinstance(source, Result) else load(source))._contents
    contents.require_one_fit("--warm-start")
    if (model := contents.settings.model) != settings.model:
        raise InputError(f"--warm-start is a {model} fit, not {settings.model}; pass --model {model}")
    return contents


def _assemble(
    tubes: Tubes,
    plans: Sequence[Plan],
    outcomes: Sequence[Outcome],
    settings: Settings,
    facts: dict[str, Any],
) -> Contents:
    """Join the fits into one set of tables. Separate fits number their populations one after another."""
    assignments, counts, diagnoses, warnings = [], [], [], []
    anomalies: list[Anomaly] = []
    first, row = 1, 0
    for own, (fit, assignment, frequency, found, about) in zip(plans, outcomes, strict=True):
        population = np.where(assignment.probability >= settings.min_probability, assignment.population + first - 1, 0)
        assignments.append(assignment._replace(population=population.astype(np.int32)))
        counts.append(tables.count_table(own.tubes, population, tables.interval(frequency), first))
        diagnoses.append(diagnose(fit, about["samples"], first))
        anomalies += [anomaly._replace(members=anomaly.members + row) for anomaly in found]
        if truncated := truncation_warning(fit.draws.counts):
            warnings.append(f"{own.tubes.origin}: {truncated}")
        first, row = first + frequency.shape[-1], row + len(population)
    assignment = Assignment(*map(np.concatenate, zip(*assignments, strict=True)))
    convergence = judge(pd.concat(diagnoses, ignore_index=True), settings.chains, settings.draws)
    warnings += record.anomaly_warning(anomalies) + [convergence.verdict] * (not convergence.converged)
    markers = tubes.samples[0].markers
    timings = pd.DataFrame([own.facts.pop("seconds") for own in outcomes]).sum().to_dict()
    facts = facts | {
        "fits": [own.facts for own in outcomes],
        "timings": timings,
        "convergence": record.convergence_to_dict(convergence),
        "warnings": warnings,
    }
    return Contents(
        record=facts,
        fits=[own.fit for own in outcomes],
        populations=tables.population_table(tubes, assignment.population, first - 1, markers),
        counts=pd.concat(counts, ignore_index=True),
        anomalies=tables.anomaly_table(tubes, anomalies, markers),
        events=tables.event_tables(tubes, assignment, anomaly=tables.anomaly_numbers(anomalies, row)),
    )
