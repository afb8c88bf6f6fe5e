"""The one way from files to tables: read, check, fit, gather and tabulate. A model takes part through its `Fitter`."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from ..cytometry import Study, read_study
from ..inference.compiled import release_old_code
from ..inference.events.placement import DEFAULT_DEVICE, Placement
from .anndata_output import annotate, check_key
from .distributed import agreement
from .fitting.base import Fitter
from .fitting.gathering import gather
from .fitting.lengths import longest
from .progress import progress_bar, warn
from .run import batches, medians, provenance, selection
from .run.parent_run import Parent
from .run.run_data import Contents
from .run.study_events import Tubes, gateable
from .storage.checkpoints import Checkpoints


def read(
    data: Any,
    reading: Mapping[str, Any],
    parent: Parent | None,
    placement: Placement = DEFAULT_DEVICE,
    each_alone: bool = False,
) -> tuple[Study, Tubes, list[str]]:
    """Read this host's share of the input.

    Args:
        data: Files or events, as `gate` takes them.
        reading: Keyword arguments of `read_study`.
        parent: The populations of an earlier run that events must be in, if any.
        placement: The devices and hosts of the run.
        each_alone: Whether each sample gets a fit of its own.

    Returns:
        The study as it was read, those of its events that can be gated, and warnings about the others.
    """
    study = read_study(data, **reading, share=agreement.share_of(placement.hosts))
    agreement.require_same_study(placement.hosts, study)
    tubes, warnings = gateable(study, parent.holds if parent else None, placement, each_alone)
    return study, tubes, warnings


def add_medians(data: Any, reading: Mapping[str, Any], contents: Contents, tubes: Tubes) -> Contents:
    """A new run with its tables of medians. The channels that it left out are read with the same options."""
    unclustered, warnings = medians.read_unclustered(data, reading, contents)
    contents.record["warnings"] += warnings
    return medians.with_medians(contents, tubes, unclustered)


def repeatable(data: Any) -> Any:
    """The input in a form that can be read twice."""
    return list(data) if isinstance(data, Iterator) else data


def run(data: Any, fitter: Fitter[Any], began: float) -> tuple[Contents, Tubes] | None:
    """Fit a model to the input, and make the run's tables.

    Args:
        data: Files or events, as `gate` takes them. An AnnData gets the labels.
        fitter: The model, with the options that were asked for.
        began: When the user's call began, by `time.perf_counter`.

    Returns:
        The run and its events; or None on every host but the first.
    """
    data, options, settings = repeatable(data), fitter.options, fitter.settings
    check_key(options.key_added)
    screen = selection.screen_of(options, options.offsets)
    checkpoints = Checkpoints.of(options, settings)
    with checkpoints, agreement.placed(options.device, options.hosts, settings) as placement:
        # Read.
        agreement.require_same(placement.hosts, fitter.agreed_by_hosts() | selection.identity(screen))
        reading = fitter.reading() | {"screen": screen}
        study, tubes, left_out = read(data, reading, fitter.parent, placement, settings.fits_each_sample)
        tubes, shifted, moved = batches.align(study, tubes, settings)

        # Check, so that nothing is refused once sampling has begun.
        plans = fitter.check(study, tubes)
        notices = [*study.notices, *left_out, *moved, *dict.fromkeys(text for plan in plans for text in plan.notices)]
        identity = fitter.identity() | selection.identity(screen) | {"the preprocessing": study.preprocessing.to_dict()}
        if shifted:
            identity["the batches"] = [shifted["samples"], shifted["learned_from"]]
        checkpoints.open(settings, tubes, identity)
        warn(notices, depth=2)

        # Fit.
        outcomes = []
        for plan in plans:
            release_old_code()
            with progress_bar(options.progress, plan.tubes.title) as progress:
                outcomes.append(fitter.fit(plan, progress, checkpoints.next_fit))
        record = {
            **provenance.provenance(fitter.command, placement),
            **fitter.record(),
            "seed": settings.seed,
            "resumed": checkpoints.is_resumed,
            **provenance.of_inputs(study, tubes, fitter.reading()["channels"], options.offsets),
            "batches": shifted,
        }
        record["settings"] |= longest([outcome.facts for outcome in outcomes])

        # Gather.
        tubes, outcomes = gather(tubes, [plan.tubes for plan in plans], outcomes)
    if placement.hosts.index:
        return None

    # Tabulate.
    contents = add_medians(data, fitter.reading(), fitter.tabulate(tubes, outcomes, record), tubes)
    warn(contents.record["warnings"], depth=2)
    contents.record["warnings"][:0] = notices
    contents.record["timings"]["total"] = time.perf_counter() - began
    annotate(data, contents, tubes, options.key_added)
    return contents, tubes
