"""Other populations from the same fit: a cut of its tree, or populations joined or corrected by hand."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..cytometry import InputError
from ..populations.base import Assignment, TreeFit, dropped_leaves
from ..populations.merge_tree import Tree
from . import corrections
from .fitting.assembly import STRETCHED, assemble, parts_of
from .fitting.base import Outcome
from .fitting.dropped import revived, without_last
from .fitting.registry import fitter_of
from .progress import warn
from .run.medians import unclustered_events, with_medians
from .run.provenance import FORMAT_VERSION
from .run.run_data import Contents
from .run.study_events import Tubes
from .storage import format_1

_CORRECTIONS = ("split", "drop", "types")


def _kept_tree(fit: TreeFit) -> Tree:
    """The fit's tree without the events of dropped populations."""
    return fit.tree._replace(leaf_events=np.where(dropped_leaves(fit), 0, fit.tree.leaf_events))


def _groups(contents: Contents, join: Any) -> list[tuple[str | None, list[int]]]:
    """Each group's new name, if it has one, and the numbers of its populations."""
    entries = [join] if isinstance(join, Mapping) or all(np.isscalar(entry) for entry in join) else join
    named = [pair for entry in entries for pair in (entry.items() if isinstance(entry, Mapping) else [(None, entry)])]
    groups = [(None if name is None else str(name), contents.population_numbers(members)) for name, members in named]
    used = [number for _, members in groups for number in members]
    if not groups or any(len(members) < (2 if name is None else 1) for name, members in groups):
        raise InputError("a join needs at least two populations, such as 1,3, or one and a new name")
    if twice := [number for number in used if used.count(number) > 1]:
        raise InputError(f"population {twice[0]} is named twice; put each in one group")
    return groups


def _joined(contents: Contents, join: Any) -> tuple[np.ndarray, list[str | None], list[list[str]]]:
    """Each leaf's new population, those populations' names, and the old names in each group."""
    contents.require_one_fit("joining populations")
    fit, old = contents.fits[0], list(contents.populations["name"])
    target, names, groups = np.arange(len(old) + 1), [None, *old], _groups(contents, join)
    for name, members in groups:
        target[members], names[members[0]] = members[0], name
    group = target[fit.leaf_population]
    population = _kept_tree(fit).numbered(group)
    for absent in np.unique(group[(population == 0) & (group > 0)]) if "types" in contents.record else ():
        population[group == absent] = population.max() + 1
    new = [names[group[population == number][0]] for number in range(1, population.max() + 1)]
    if twice := [name for name in new if name is not None and new.count(name) > 1]:
        raise InputError(f"two populations would be called {twice[0]!r}; choose another name")
    return population, new, [[old[number - 1] for number in members] for _, members in groups if len(members) > 1]


def _check(contents: Contents, populations: Any, smoothing: Mapping[str, float], corrected: Mapping[str, Any]) -> None:
    if contents.record["command"] != "gate":
        raise InputError(f"regroup needs a run of gate, and this is one of {contents.record['command']}")
    if contents.is_sequence and len(contents.fits) > 1:
        raise InputError("regroup needs one tree, but a sequence has one for each sample; gate with --samples joint")
    if (populations is not None) + bool(smoothing) + len(corrected) > 1:
        raise InputError(
            "give one of these: a number of populations, some to join, split or drop, types, or flowPeaks' tol, h, h0"
        )
    for name in corrected:
        contents.require_one_fit(f"--{name}")
    if smoothing and ("types" in contents.record or contents.record.get("corrections")):
        raise InputError("tol, h and h0 would undo this run's corrections; change them in the run of gate first")
    if isinstance(populations, numbers.Integral):
        most = max(_kept_tree(fit).most_populations for fit in contents.fits)
        if isinstance(populations, bool) or not 1 <= int(populations) <= most:
            raise InputError(f"the fit can be cut into 1 to {most} populations, not {populations}; choose among those")
    elif populations is not None and not isinstance(populations, list | tuple | Mapping):
        raise InputError(f"{populations!r} is neither a whole number nor a list of populations to join")


def _leaves(contents: Contents, tubes: Tubes, fit: TreeFit, first_subset: int) -> np.ndarray:
    """The leaf, from 1, of each event of one fit. Only flowPeaks leaves events without, and it labels them anew."""
    column = "likeliest_subset" if "likeliest_subset" in contents.events[tubes.names[0]] else "subset"
    leaf_of = np.zeros(first_subset + fit.leaf_subset.max(), np.int32)
    leaf_of[fit.leaf_subset[fit.leaf_subset > 0] + first_subset - 1] = np.flatnonzero(fit.leaf_subset) + 1
    return leaf_of[contents.column(tubes, column)]


def _corrected(contents: Contents, events: Callable[[], Tubes], asked: Mapping[str, Any]) -> corrections.Correction:
    ((action, subject),) = asked.items()
    if action == "types":
        return corrections.name_by_types(contents, events(), subject)
    return (corrections.split if action == "split" else corrections.drop)(contents, subject)


def _unchanged(contents: Contents, events: Callable[[], Tubes]) -> Contents:
    """The same run. One of format 1 gains the tables that need its events, if those can still be read."""
    try:
        tubes = events()
    except InputError as error:
        warn([f"The report will show no events: {error}"], depth=3)
        return contents
    if contents.record["format_version"] == FORMAT_VERSION or contents.kind.command != "gate":
        return contents
    settings = contents.record["settings"] | contents.settings.to_dict()
    record = contents.record | {"format_version": FORMAT_VERSION, "settings": settings}
    return with_medians(dataclasses.replace(format_1.upgraded(contents, tubes), record=record), tubes, ())


def regroup(contents: Contents, events: Callable[[], Tubes], populations: Any, changes: Mapping[str, Any]) -> Contents:
    """Give a run other populations, and make its tables again. Its subsets keep their numbers and their events.

    Args:
        contents: A run of `gate`; or any run, if nothing is to change.
        events: Reads its events, once the request has been checked.
        populations: As in `Result.regroup`, or None.
        changes: Those of `RegroupOptions` that were given, in the place of `populations`.

    Returns:
        The new run.
    """
    if populations is None and not changes:
        return _unchanged(contents, events)
    corrected = {name: value for name, value in changes.items() if name in _CORRECTIONS}
    smoothing = {name: value for name, value in changes.items() if name not in _CORRECTIONS}
    _check(contents, populations, smoothing, corrected)
    settings, record, names, population = contents.settings, dict(contents.record), [], None
    joined_before = record.pop("joined", [])
    if corrected:
        population, names, changed, notices = _corrected(contents, events, corrected)
        record.update(contents.record | changed, warnings=[*record["warnings"], *notices])
    elif smoothing:
        settings = dataclasses.replace(settings, populations="modes", **smoothing)
    elif isinstance(populations, numbers.Integral):
        settings = dataclasses.replace(settings, populations=populations)
    else:
        population, names, groups = _joined(contents, populations)
        record["joined"] = joined_before + groups

    fitter, tubes, outcomes = fitter_of(contents.kind), events(), []
    fits = zip(contents.fits, record["fits"], parts_of(tubes, settings), contents.first_subsets, strict=True)
    for fit, facts, part, first_subset in fits:
        if smoothing:
            outcomes.append(fitter.adjusted(fit, part, settings, smoothing))
            continue
        component, unknown = contents.column(part, "component"), np.zeros(len(part.sample), np.float32)
        labels = Assignment(unknown, unknown, component, unknown, _leaves(contents, part, fit, first_subset))
        before = Outcome(fit, labels, np.empty(0), [], facts)
        if (grouping := population) is None:
            grouping = np.where(dropped_leaves(fit), 0, _kept_tree(fit).cut(int(populations or 0)))
        outcome = fitter.regrouped(before, part, settings, revived(fit, grouping))
        outcomes.append(without_last(outcome) if dropped_leaves(fit, grouping).any() else outcome)

    record |= {"format_version": FORMAT_VERSION, "settings": record["settings"] | settings.to_dict()}
    new = assemble(tubes, outcomes, settings, record, names, fitter.warnings)
    kept = [text for text in record["warnings"] if not text.startswith((record["convergence"]["verdict"], STRETCHED))]
    new.record.update(timings=record["timings"], warnings=list(dict.fromkeys(kept + new.record["warnings"])))
    for name, table in new.events.items():
        table["anomaly"] = contents.events[name]["anomaly"]
    return with_medians(dataclasses.replace(new, anomalies=contents.anomalies), tubes, unclustered_events(contents))
