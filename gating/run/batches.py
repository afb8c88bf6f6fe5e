"""`--batch` in a run: from the sample sheet to a shift for each batch, into the record, and back."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...cytometry import InputError, Study
from ...cytometry.names import fold, listing
from ...cytometry.readers.dialect import MISSING
from ...inference.batches.anchor import Anchor, most_typical
from ...inference.batches.matching import FEWEST_EVENTS, farthest_move, learn_shift
from ...inference.batches.shift import BatchShift
from ...inference.runtime import one_blas_thread
from ..options.settings import Settings
from .study_events import Tubes

_MOST_EVENTS = 5000  # to learn from, in a batch
_FAR = 4.0  # standard deviations
_STREAM = 7  # keeps these random numbers apart from the fit's


class Aligned(NamedTuple):
    """The `tubes` after their shifts; the entry `batches` of `run.json`, or None; and what the user should be told."""

    tubes: Tubes
    record: dict[str, Any] | None
    notices: list[str]


def _key(cell: str) -> str | float:
    """What cells share that differ only in letter case, or that are the same number."""
    try:
        return float(cell) if np.isfinite(float(cell)) else fold(cell)
    except ValueError:
        return fold(cell)


def _column(study: Study, tubes: Tubes, name: str, option: str) -> dict[str, str]:
    """Each tube's cell in a column of the sheet."""
    headings = list(next(iter(study.annotations.values()), {}))
    heading = next((heading for heading in headings if fold(heading) == fold(name)), None)
    if heading is None:
        remedy = f"choose from {listing(headings)}" if headings else "give a --sheet that has it"
        raise InputError(f"{option}: there is no column {name!r} that describes the tubes; {remedy}")
    return {tube: study.annotations[tube][heading] for tube in tubes.names}


def _batch_of_each(study: Study, tubes: Tubes, column: str, known: Sequence[str] = ()) -> dict[str, str]:
    """Each tube's batch, as it is first spelled, among the `known` ones or in the sheet."""
    cells = _column(study, tubes, column, "--batch")
    if empty := [tube for tube, cell in cells.items() if cell in MISSING]:
        raise InputError(f"--batch: the sheet gives no {column} for {listing(empty)}; fill it in")
    spelling = {fold(cell): cell for cell in reversed([*known, *cells.values()])}
    return {tube: spelling[fold(cell)] for tube, cell in cells.items()}


def _reference_tubes(study: Study, tubes: Tubes, batch_of: Mapping[str, str], reference: str | None) -> list[str]:
    """Those of the tubes of `batch_of` that shifts are learned from. Every batch must have one."""
    if reference is None or not batch_of:
        return list(batch_of)
    column, _, value = (part.strip() for part in reference.partition("="))
    cells = _column(study, tubes, column, "--batch-reference")
    chosen = [tube for tube in batch_of if _key(cells[tube]) == _key(value)]
    if not chosen:
        levels = listing(list(dict.fromkeys(cells[tube] for tube in batch_of)))
        raise InputError(f"--batch-reference: no tube to learn from has {value!r} for its {column}, only {levels}")
    if lacking := sorted(set(batch_of.values()) - {batch_of[tube] for tube in chosen}):
        raise InputError(
            f"--batch-reference: the batch {listing(lacking)} has no tube with {value!r} for its {column}; "
            "add one, or leave that batch out"
        )
    return chosen


def _learning_events(tubes: Tubes, batch_of: Mapping[str, str], seed: int) -> dict[str, np.ndarray]:
    """For each batch, a seeded sample of those of its tubes that `batch_of` has."""
    parts, found = dict(zip(tubes.names, np.split(tubes.values, np.bincount(tubes.sample).cumsum()), strict=False)), {}
    for batch in dict.fromkeys(batch_of.values()):
        rng, members = np.random.default_rng([seed, _STREAM]), [tube for tube in batch_of if batch_of[tube] == batch]
        most = -(-_MOST_EVENTS // len(members))
        found[batch] = np.concatenate(
            [rng.choice(parts[tube], min(most, len(parts[tube])), replace=False) for tube in members]
        )
        if len(found[batch]) < FEWEST_EVENTS:
            raise InputError(
                f"--batch: {listing(members)}: {len(found[batch])} events are too few to learn the shift of the batch "
                f"{batch} from; it takes {FEWEST_EVENTS}, so name more tubes, or leave that batch out"
            )
    return found


def _with_shifts(
    tubes: Tubes, record: dict[str, Any], events: Mapping[str, np.ndarray], seed: int, notices: list[str]
) -> Aligned:
    """Learn a shift from the `events` of each batch, add those to the record's, and apply them all."""
    anchor = Anchor.from_dict(record["target"])
    learned = {
        batch: learn_shift(values, anchor, np.random.default_rng([seed, _STREAM])) for batch, values in events.items()
    }
    if far := [batch for batch, shift in learned.items() if farthest_move(shift) > _FAR]:
        notices.append(
            f"--batch moves some cells of {listing(far)} by over {_FAR:g} standard deviations more than the others, "
            f"onto cells of {record['anchor']}. Check in the plot of the samples that they are the same cells."
        )
    record = record | {"shifts": record["shifts"] | {batch: shift.to_dict() for batch, shift in learned.items()}}
    return Aligned(tubes.shifted(saved_shifts(record)), record, notices)


def saved_shifts(record: Mapping[str, Any] | None) -> dict[str, BatchShift]:
    """The shift of each sample that has one, from the entry `batches` of a `run.json`, which may be None."""
    if record is None:
        return {}
    shifts = {batch: BatchShift.from_dict(shift) for batch, shift in record["shifts"].items()}
    return {tube: shifts[batch] for tube, batch in record["samples"].items() if batch in shifts}


@one_blas_thread()
def align(study: Study, tubes: Tubes, settings: Settings) -> Aligned:
    """Move each batch of a new run onto the most typical one.

    Args:
        study: The input as it was read, with its sheet.
        tubes: Those of its events that can be gated.
        settings: Of the run. Without `batch`, nothing is done.

    Returns:
        The tubes to fit.
    """
    if settings.batch is None:
        return Aligned(tubes, None, [])
    if tubes.hosts.count > 1:
        raise InputError("--batch works on one host; drop it, or drop --hosts")
    batch_of = _batch_of_each(study, tubes, settings.batch)
    if len(set(batch_of.values())) < 2:
        raise InputError(f"--batch: every tube has the same {settings.batch}, so nothing can shift; drop it")
    references = _reference_tubes(study, tubes, batch_of, settings.batch_reference)
    events = _learning_events(tubes, {tube: batch_of[tube] for tube in references}, settings.seed)
    anchor = list(events)[most_typical(list(events.values()))]
    target = Anchor.of(events.pop(anchor), np.random.default_rng([settings.seed, _STREAM])).to_dict()
    record = {"anchor": anchor, "samples": batch_of, "learned_from": references, "target": target, "shifts": {}}
    return _with_shifts(tubes, record, events, settings.seed, [])


@one_blas_thread()
def align_again(study: Study, tubes: Tubes, settings: Settings, earlier: Mapping[str, Any]) -> Aligned:
    """Move new tubes onto the anchor of an earlier run. A batch that it knows keeps its shift, and another learns one.

    Args:
        study: The new input. If its sheet has no batches, each new tube is taken for a batch of its own.
        tubes: Those of its events that can be labelled.
        settings: The earlier run's.
        earlier: Its `run.json`.

    Returns:
        The tubes to label.
    """
    record, column, reference, notices = earlier.get("batches"), settings.batch, settings.batch_reference, []
    if record is None or column is None:
        return Aligned(tubes, None, [])
    known = [record["anchor"], *record["shifts"]]
    if any(fold(heading) == fold(column) for row in study.annotations.values() for heading in row):
        batch_of = _batch_of_each(study, tubes, column, known)
    else:
        seen = {(entry["sha256"], entry["sample"]): record["samples"][entry["sample"]] for entry in earlier["inputs"]}
        batch_of = {
            tube.name: seen.get((tube.checksum, tube.name), f"{tube.name} ({tube.checksum[:8]})")
            for tube in tubes.samples
        }
        reference = None
        if alone := [tube for tube, batch in batch_of.items() if batch not in known]:
            notices.append(
                f"The run has a shift for each {column}, which is not given for {listing(alone)}, so each of these "
                "learns a shift from its own events; give a --sheet with that column"
            )
    new = {tube: batch for tube, batch in batch_of.items() if batch not in known}
    references = _reference_tubes(study, tubes, new, reference)
    events = _learning_events(tubes, {tube: new[tube] for tube in references}, settings.seed)
    record = record | {"samples": batch_of, "learned_from": record["learned_from"] + references}
    return _with_shifts(tubes, record, events, settings.seed, notices)
