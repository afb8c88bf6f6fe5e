"""`gate`: from events to populations."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, cast

from ..cytometry import InputError, read_study
from ..cytometry.study.study import as_names
from ..inference.events.hosts import Hosts
from ..inference.runtime import use_compilation_cache
from ..models import Priors
from . import earlier_runs, regroup
from .anndata_output import KEY, annotate, check_key
from .distributed import agreement
from .fitting import flowpeaks, gradient
from .fitting.assembly import assemble, parts_of
from .fitting.gathering import gather, result_of
from .fitting.mixture import Outcome, Plan, carry_out, check_events, on_scale_of, plan
from .options import variants
from .options.compatibility import check_shifts
from .options.loading import as_priors
from .options.settings import CHECKPOINT_SECONDS, Settings
from .progress import progress_bar, warn
from .result import Result, open_run
from .run import provenance
from .run.parent_run import Parent
from .run.study_events import Tubes, gateable
from .storage.checkpoints import Checkpoints


def gate(
    data: Any = None,
    *,
    channels: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    model: Any = Settings.model,
    weights: Any = Settings.weights,
    shifts: bool = Settings.shifts,
    samples: str | None = None,
    populations: str | int = Settings.populations,
    sampler: str = Settings.sampler,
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
    prior: Result | str | os.PathLike[str] | None = None,
    prior_strength: float = Settings.prior_strength,
    parent: Result | str | os.PathLike[str] | None = None,
    parent_populations: Sequence[int | str] | int | str | None = None,
    tol: float = Settings.tol,
    h: float = Settings.h,
    h0: float = Settings.h0,
    outliers: bool = Settings.outliers,
    sample_column: str | None = None,
    sheet: Any = None,
    transform: str | None = None,
    cofactor: float | None = None,
    transforms: Mapping[str, str | float] | Sequence[str] | None = None,
    compensate: bool = True,
    spillover: Any = None,
    dataset: int = 0,
    offsets: str | None = None,
    key_added: str | None = KEY,
    device: Any = None,
    hosts: Hosts | None = None,
    checkpoint: Any = None,
    resume: bool = False,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    progress: bool = True,
) -> Result:
    """Find the populations of one sample or of a study.

    Args:
        data: A file, folder, `Sample`, array, DataFrame or AnnData; a list of them; or a dict of them by sample name.
        channels: The channels to gate on, by detector or marker name. Default: all but time and bookkeeping.
        exclude: Channels to drop from the default.
        model: The component family: "skew-t", "skew-normal" or "gaussian". Or "flowpeaks", the quick look.
            Or a variant: a family of your own or a NumPyro model, itself or as "file.py:Name".
        weights: The prior on the weights: "dirichlet", "pitman-yor", or one of your own, as for `model`.
        shifts: In a joint fit, let each component's location shift from sample to sample.
        samples: "joint" is the hierarchical model; "sequential" fits them in order, each with a prior learned
            from the last; "separate" fits each alone; "pooled" fits all as one. Default: joint,
            or pooled for flowPeaks.
        populations: "modes" merges components that no valley separates; "components" does not. "binder",
            "f-measure" and "pear" take the components of the draw whose partition is best by that criterion.
            A number cuts the tree of merges there.
        sampler: "blocked" Gibbs on the truncated process, or the paper's "slice" sampler on the untruncated one.
            "nuts", "svi" and "mode" fit the model's NumPyro declaration by its gradients.
        covariance: "full" or "diagonal".
        priors: `Priors`, a dict of its fields, or a TOML file of them.
        components: The truncation. By default it starts at 32, and doubles up to 128 as the start fills it.
            For flowPeaks, the number of k-means clusters.
        chains: How many chains, each from a start of its own.
        warmup: Sweeps to discard after the start.
        draws: Draws to keep from each chain.
        thin: Sweeps for each draw. Default: 4 for small samples, down to 1 above 40,000 events.
        seed: The same seed gives the same result on the same machine and versions.
        min_probability: An event whose best population is less probable than this is left unassigned.
        weights_kernel: For a joint fit, "tables" (Gibbs) or the paper's "metropolis".
        warm_start: An earlier result, or its folder, whose components start the chains. Its channels
            and transforms are used. It changes the start only, not the posterior.
        prior: An earlier result, or its folder, whose posterior becomes this run's prior. Its channels,
            transforms, population numbers and names are kept.
        prior_strength: The most events that a component of earlier samples counts for.
        parent: An earlier result for the same events, or its folder. Only some of its populations are gated.
        parent_populations: Those populations, by number or by name.
        tol: For flowPeaks: larger values merge more peaks. Larger `h` and `h0` smooth the density more.
        outliers: For flowPeaks: leave the paper's outliers unassigned.
        sample_column: The column, or the column of `obs`, that tells the samples of one table apart.
        sheet: A CSV file or DataFrame with a `file` or `sample` column. Its other columns reach `counts`.
            Without `data`, its files are read.
        transform: As in `read`, like `cofactor`, `transforms`, `compensate`, `spillover`, `dataset` and `offsets`.
        key_added: Where an AnnData gets its labels in `obs` and the settings in `uns`. None leaves it as it is.
        device: "cpu", "gpu", one such as "gpu:1", several as "gpu:0,gpu:1" or a list, or "gpu:all". The events are
            shared out between them. Default: JAX's default device.
        hosts: What `join_hosts` returns. Every host makes the same call, and holds only its share of the events.
            The first gets the result, and the others None.
        checkpoint: A folder in which to keep checkpoints, `checkpoint_seconds` apart.
        resume: Go on from those, to the draws of an unbroken run. With more `draws`, a finished run is extended.
        progress: Show progress on standard error.

    Raises:
        InputError: For a bad file or option, before any sampling.
        SamplerError: If a chain stops being finite.
    """
    began = time.perf_counter()
    settings = Settings(
        model=model,
        weights=weights,
        shifts=shifts,
        samples=samples if samples is not None else "pooled" if model == "flowpeaks" else Settings.samples,
        populations=populations,
        sampler=sampler,
        covariance=covariance,
        weights_kernel=weights_kernel,
        components=components,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        seed=seed,
        min_probability=min_probability,
        prior_strength=prior_strength,
        tol=tol,
        h=h,
        h0=h0,
        outliers=outliers,
    )
    check_key(key_added)
    channels, exclude = as_names(channels), as_names(exclude)
    priors, earlier = as_priors(Priors, priors), _open_earlier(warm_start, prior, settings)
    if not settings.has_draws and priors.to_dict() != Priors().to_dict():
        raise InputError("flowPeaks has no priors; drop them, or choose another --model")
    if parent is None and parent_populations is not None:
        raise InputError("--parent-populations needs --parent, the run that has those populations")
    within = None if parent is None else Parent.of(open_run(parent, "--parent")._contents, parent, parent_populations)
    reading = {"exclude": exclude, "transform": transform, "cofactor": cofactor, "transforms": transforms}
    if earlier:
        earlier_runs.check_reading(earlier, channels, **reading, compensate=compensate)
        channels = earlier.contents.record["reading"]["channels"]
        reading = {"preprocessing": earlier.contents.preprocessing}
    sources = {"sample_column": sample_column, "sheet": sheet, "dataset": dataset, "offsets": offsets}
    sources |= {"compensate": compensate, "spillover": spillover}
    checkpoints = Checkpoints.of(checkpoint, resume, checkpoint_seconds, settings)
    asked = _beyond_settings(priors, earlier, prior is not None, within)
    with checkpoints, agreement.placed(device, hosts, settings) as placement:
        agreement.require_same(placement.hosts, asked)
        study = read_study(data, channels=channels, **reading, **sources, share=agreement.share_of(placement.hosts))
        agreement.require_same_study(placement.hosts, study)
        tubes, warnings = gateable(study, within.holds if within else None, placement)
        parts, early = parts_of(tubes, settings), [*study.notices, *warnings]
        _check_parts(parts, settings)
        check_shifts(settings, priors, len(tubes.samples), prior is not None)
        plans = [plan(part, priors) for part in parts] if settings.has_draws else []
        for own in plans:
            samples_fitted = len(own.tubes.samples) if settings.samples == "joint" else 1
            fitted = earlier and earlier.fit
            notices = variants.check(settings, priors, own.prior, samples_fitted, fitted, prior is not None)
            early += [text for text in notices if text not in early]
            if settings.by_gradient:
                gradient.check(settings, own.prior, own.tubes.values.shape, samples_fitted)
            early += provenance.edge_notice(own.tubes.origin, own.scaling, study.markers)
            if earlier and prior is not None:
                earlier_runs.check_scale(earlier.fit, earlier.origin, own.tubes, study)
        checkpoints.open(settings, tubes, asked | {"the preprocessing": study.preprocessing.to_dict()})
        warn(early)

        if settings.has_draws:
            outcomes = _sample(plans, settings, priors, earlier, prior is not None, progress, checkpoints)
        else:
            outcomes = [flowpeaks.carry_out(part, settings) for part in parts]
        outcomes, short = regroup.as_asked(outcomes, parts, settings)
        facts = provenance.provenance("gate", placement) | {
            "settings": settings.to_dict()
            | {"priors": priors.to_dict(), "warm_start": warm_start is not None, "prior": prior is not None},
            "seed": settings.seed,
            "resumed": checkpoints.is_resumed,
            **provenance.of_inputs(study, tubes, channels, offsets),
            "parent": within.to_dict() if within else None,
        }
        tubes, outcomes = gather(tubes, outcomes, settings)
    if placement.hosts.index:
        return cast(Result, None)
    names = list(earlier.contents.populations["name"]) if earlier and prior is not None else []
    contents = assemble(tubes, outcomes, settings, facts, names)
    contents.record["warnings"] += short
    warn(contents.record["warnings"])
    contents.record["warnings"][:0] = early
    contents.record["timings"]["total"] = time.perf_counter() - began
    return annotate(data, result_of(contents, tubes), key_added)


def _beyond_settings(
    priors: Priors, earlier: earlier_runs.EarlierRun | None, is_prior: bool, within: Parent | None
) -> dict[str, Any]:
    """The other options that all hosts, and a run that is resumed, must agree on."""
    taught = {"--prior" if is_prior else "--warm-start": earlier and agreement.digest(earlier.fit.draws)}
    parent = within and [within.populations, within.contents.counts["events"].tolist()]
    return {f"the prior {name}": value for name, value in priors.to_dict().items()} | {"--parent": parent} | taught


def _check_parts(parts: Sequence[Tubes], settings: Settings) -> None:
    is_hierarchical = settings.samples == "joint" and len(parts[0].samples) > 1
    if settings.weights_kernel != Settings.weights_kernel and not is_hierarchical:
        raise InputError("--weights-kernel applies only to a joint fit of several samples; drop it")
    if settings.sampler == "slice" and is_hierarchical:
        raise InputError("--sampler slice fits one sample at a time; choose --samples sequential, separate or pooled")
    for part in parts:
        check_events(part, settings)


def _sample(
    plans: Sequence[Plan],
    settings: Settings,
    priors: Priors,
    earlier: earlier_runs.EarlierRun | None,
    is_prior: bool,
    progress: bool,
    checkpoints: Checkpoints,
) -> list[Outcome]:
    """Carry out the plans in order. In a sequence, each fit teaches the next."""
    use_compilation_cache()
    outcomes, fit = [], earlier.fit if earlier else None
    start, teacher = (None, fit) if is_prior else (fit, None)
    for own in plans:
        with progress_bar(progress, own.tubes.title) as update:
            planned = on_scale_of(own, teacher, priors) if teacher else own
            outcomes.append(carry_out(planned, settings, update, checkpoints, start, teacher))
        teacher = outcomes[-1].fit if settings.samples == "sequential" else None
    return outcomes


def _open_earlier(warm_start: Any, prior: Any, settings: Settings) -> earlier_runs.EarlierRun | None:
    """The run that starts or informs this one, if the options go together."""
    if prior is not None and warm_start is not None:
        raise InputError("--prior starts the chains from what it learned, so --warm-start has no effect; drop it")
    if prior is not None and settings.samples == "separate":
        raise InputError("--prior keeps population numbers, which --samples separate never shares; choose sequential")
    if prior is None and settings.samples != "sequential" and settings.prior_strength != Settings.prior_strength:
        raise InputError("--prior-strength applies only with --prior or --samples sequential; drop it")
    if prior is not None and isinstance(settings.populations, int):
        raise InputError("--prior keeps each population's number, so --populations cannot be a number; regroup later")
    option, source = ("--warm-start", warm_start) if prior is None else ("--prior", prior)
    if source is not None and not settings.has_draws:
        raise InputError(f"{option} has no effect with --model flowpeaks; drop it, or use predict")
    return None if source is None else earlier_runs.open_earlier(source, option, settings)
