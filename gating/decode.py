"""`decode`: from combinatorial multimer colours to counts of each specificity."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from ..cytometry import InputError, read_study
from ..cytometry.metadata.codes import read_codes
from ..cytometry.study.study import as_names
from ..inference.events.hosts import Hosts
from ..inference.events.standardize import fit_scaling
from ..inference.initialization.multimer import AnchorStart
from ..inference.initialization.thresholds import find_levels
from ..inference.kernels.multimer import NestedMixture
from ..inference.mcmc.driver import Schedule, run_chains
from ..inference.runtime import use_compilation_cache
from ..models.multimer_priors import MultimerPriors
from ..populations.decoding import decode_events
from ..populations.multimer import interpret_nested
from .anndata_output import KEY, annotate, check_key
from .distributed import agreement
from .fitting import gradient, multimer, multimer_tables, parent_gate
from .fitting.gathering import gather_decoded, result_of
from .fitting.mixture import check_events, standardize
from .options.loading import as_priors
from .options.settings import CHECKPOINT_SECONDS, MIN_EVENTS, MIN_FREQUENCY, Settings
from .progress import progress_bar, warn
from .result import Result
from .run import provenance
from .run.study_events import gateable
from .storage.checkpoints import Checkpoints

_RECORDED = ("sampler", "variants", "components", "chains", "warmup", "draws", "thin", "seed")


def decode(
    data: Any = None,
    *,
    codes: Any,
    multimers: Sequence[str] | None = None,
    phenotype: Sequence[str] | None = None,
    parent: str | None = None,
    min_events: int = MIN_EVENTS,
    min_frequency: float = MIN_FREQUENCY,
    preset: str | None = None,
    levels: int | None = None,
    priors: MultimerPriors | Mapping[str, Any] | str | os.PathLike[str] | None = None,
    model: Any = None,
    sampler: str = Settings.sampler,
    components: int | None = None,
    phenotype_components: int | None = None,
    chains: int = Settings.chains,
    warmup: int = Settings.warmup,
    draws: int = Settings.draws,
    thin: int | None = None,
    seed: int = Settings.seed,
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
    """Count the cells of each specificity in a combinatorial, or a classical, multimer assay.

    Several samples are fitted together, and counted apart.

    Args:
        data: As in `gate`.
        codes: A CSV file or DataFrame with a name and a 0 or 1 for each colour; or a dict of each name's colours.
        multimers: The channels of the colours. Default: those of `codes`.
        phenotype: The phenotype markers. Default: those that `parent` names, or none.
        parent: The cells among which to count, such as "CD8+ Dump-" or "CD8>0.5". Default: all.
        min_events: A positive call needs this many events,
        min_frequency: and this fraction of the parent population.
        preset: "paper" takes the anchors and priors of Lin et al., instead of placing them from the events.
        levels: 3 anchors for each colour, or 2 for events with no debris.
        priors: `MultimerPriors`, a dict of its fields, or a TOML file of them.
        model: A variant of `multimer_mixture`, itself or as "file.py:name".
        sampler: "blocked" Gibbs; or "nuts", "svi" or "mode", which fit the declaration.
        components: The multimer truncation K. By default 32, doubled up to 128 as the start needs.
        phenotype_components: The phenotype truncation J, likewise.
        chains: As in `gate`, like all that follow.

    Raises:
        InputError: For a bad file or option, before any sampling.
        SamplerError: If a chain stops being finite.
    """
    began = time.perf_counter()
    lengths = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    settings = Settings(model=model or Settings.model, sampler=sampler, components=components, seed=seed, **lengths)
    if sampler == "slice":
        raise InputError("the multimer model has no slice sampler; drop --sampler")
    if model is not None and settings.declaration is None:
        raise InputError("--model takes a NumPyro model of the multimer assay, as FILE.py:NAME; give one, or drop it")
    phenotype_components = Settings.checked("components", phenotype_components, "phenotype_components")
    check_key(key_added)
    multimer.check_call(min_events, min_frequency)
    changes = {name: value for name, value in {"preset": preset, "levels": levels}.items() if value is not None}
    priors = as_priors(MultimerPriors, as_priors(MultimerPriors, priors).to_dict() | changes)
    table, terms = read_codes(codes), parent_gate.parse(parent)
    colours = table.colours if multimers is None else as_names(multimers) or []
    markers = multimer.phenotype_markers(as_names(phenotype), terms, colours)
    if phenotype_components and not markers:
        raise InputError("--phenotype-components has no effect without phenotype markers; drop it")
    channels = [*markers, *colours]
    asked = {"the priors": priors.to_dict(), "--codes": [table.names, table.colours, table.bright], "--parent": terms}
    asked |= {"--phenotype-components": phenotype_components, "the thresholds": [min_events, min_frequency]}
    checkpoints = Checkpoints.of(checkpoint, resume, checkpoint_seconds, settings)
    with checkpoints, agreement.placed(device, hosts, settings) as placement:
        agreement.require_same(placement.hosts, asked | {"--multimers": colours})
        study = read_study(
            data,
            channels=channels,
            transform=transform,
            cofactor=cofactor,
            transforms=transforms,
            compensate=compensate,
            spillover=spillover,
            sample_column=sample_column,
            sheet=sheet,
            dataset=dataset,
            offsets=offsets,
            share=agreement.share_of(placement.hosts),
        )
        agreement.require_same_study(placement.hosts, study)
        tubes, early = gateable(study, placement=placement)
        check_events(tubes, settings)
        table = multimer.on_panel(table, colours, study, tubes.origin)
        scaling, count = fit_scaling(tubes.pooled(tubes.values)), tubes.total()
        values, first_colour = standardize(scaling, tubes, settings.seed), len(study.markers) - len(colours)
        pooled = tubes.pooled(values)
        found, is_debris = find_levels(pooled[:, first_colour:], table.bright)
        prior, found = multimer.resolve_priors(priors, found, scaling, first_colour, count)
        columns = [multimer.parent_column(term, study, first_colour) for term in terms]
        smooth = scaling.center[columns] + scaling.spread[columns] * pooled[:, columns]
        terms = parent_gate.select(terms, tubes.pooled(tubes.values[:, columns]), smooth, is_debris, tubes.origin)[1]
        in_parent = np.ones(len(values), bool)
        for term, column in zip(terms, columns, strict=True):
            in_parent &= (tubes.values[:, column] > term.cut) == term.is_positive
        early = [*study.notices, *table.notices, *early, *provenance.edge_notice(tubes.origin, scaling, study.markers)]
        if len(colours) > 1 and table.bright.all(1).any():
            name = table.names[table.bright.all(1).argmax()]
            early.append(f"{name} is bright in every colour, so only --parent can keep dead cells out of its count")
        checkpoints.open(settings, tubes, asked | {"the preprocessing": study.preprocessing.to_dict()})
        warn(early)

        use_compilation_cache()
        schedule = Schedule(settings.chains, settings.warmup, settings.draws, settings.sweeps_per_draw(count))
        start = AnchorStart(
            phenotype_components,
            markers=first_colour,
            levels=found,
            has_low=priors.levels == 3,
            multimer_components=settings.components,
        )
        with progress_bar(progress, tubes.title) as update:
            if settings.by_gradient:
                run = gradient.run_nested(settings, prior, values, start, update)
            else:
                mixture, sample, where = NestedMixture(), 0 * tubes.sample, (placement, checkpoints.next_fit(prior))
                run = run_chains(mixture, prior, values, sample, schedule, settings.seed, update, start, *where)
            update("subtypes", None)
            fit = interpret_nested(scaling, found, run, pooled)
            facts = provenance.provenance("decode", placement) | {
                "settings": {
                    "model": "multimer",
                    **{name: value for name, value in settings.to_dict().items() if name in _RECORDED},
                    "phenotype_components": phenotype_components,
                    "priors": priors.to_dict(),
                },
                "seed": settings.seed,
                "resumed": checkpoints.is_resumed,
                **provenance.of_inputs(study, tubes, channels, offsets),
                "decoding": {
                    "phenotype": list(study.markers[:first_colour]),
                    "multimers": table.colours,
                    "codes": dict(zip(table.names, table.bright.astype(int).tolist(), strict=True)),
                    "levels": {
                        name: own.tolist() for name, own in multimer.in_user_units(found, scaling)._asdict().items()
                    },
                    "parent": parent or None,
                    "parent_cuts": [
                        term._replace(marker=study.markers[at]) for term, at in zip(terms, columns, strict=True)
                    ],
                    "min_events": int(min_events),
                    "min_frequency": float(min_frequency),
                },
                "fits": [{"samples": ["pooled"] if len(tubes.names) > 1 else tubes.names, "events": count}],
                "timings": run.seconds,
            }
            decoded = decode_events(fit, table.bright, values, tubes.sample, in_parent)
        tubes, decoded, in_parent = gather_decoded(tubes, decoded, in_parent)
    if placement.hosts.index:
        return cast(Result, None)
    contents = multimer_tables.assemble(tubes, table, fit, decoded, in_parent, facts | {"warnings": list(run.warnings)})
    contents.record["fits"][0] |= {"components": fit.subtype.shape[3], "thin": schedule.thin}
    warn(contents.record["warnings"])
    contents.record["warnings"][:0] = early
    contents.record["timings"]["total"] = time.perf_counter() - began
    return annotate(data, result_of(contents, tubes), key_added)
