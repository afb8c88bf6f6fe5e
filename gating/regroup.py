"""Other populations from the same fit: a cut of its tree, or populations joined by hand."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..cytometry import InputError
from ..inference.runtime import use_compilation_cache
from ..populations.merge_tree import Tree
from ..populations.mixture import Assignment, Fit, probability_of
from .fitting import flowpeaks
from .fitting.assembly import assemble, parts_of
from .fitting.mixture import Outcome, sample_frequency, standardize
from .options.settings import Settings
from .run.run_data import Contents
from .run.study_events import Tubes


def tree_of(fit: Any) -> Tree:
    """The merges of either kind of fit."""
    return fit.tree if isinstance(fit, Fit) else flowpeaks.peak_tree(fit)


def cut(outcome: Outcome, tubes: Tubes, settings: Settings, count: int) -> Outcome:
    """The outcome with this many populations, or with as many as it has components if those are fewer."""
    return _grouped(outcome, tubes, settings, tree_of(outcome.fit).cut(count))


def as_asked(outcomes: list[Outcome], parts: list[Tubes], settings: Settings) -> tuple[list[Outcome], list[str]]:
    """New fits with the populations that the settings ask for, and a warning for each that has too few components."""
    count, pairs = settings.populations, list(zip(outcomes, parts, strict=True))
    if count == "components" and not settings.has_draws:
        return [cut(own, part, settings, len(own.fit.counts)) for own, part in pairs], []
    if isinstance(count, str):
        return outcomes, []
    outcomes = [cut(own, part, settings, count) for own, part in pairs]
    return outcomes, [
        f"{part.origin}: the fit has only {own.frequency.shape[-1]} components, and so not {count} populations"
        for own, part in zip(outcomes, parts, strict=True)
        if own.frequency.shape[-1] < count
    ]


def _grouped(outcome: Outcome, tubes: Tubes, settings: Settings, population: np.ndarray) -> Outcome:
    """Each event follows its component, so the cuts of one tree are nested exactly."""
    if not isinstance(outcome.fit, Fit):
        fit = flowpeaks.with_populations(outcome.fit, population)
        return flowpeaks.describe(fit, tubes, settings)._replace(facts=outcome.facts)
    fit, labels = outcome.fit.grouped(population), population[outcome.assignment.component - 1]
    values = standardize(fit.scaling, tubes, settings.seed)
    sample = tubes.sample * (fit.draws.counts.shape[2] > 1)
    assignment = outcome.assignment._replace(population=labels, probability=probability_of(fit, labels, values, sample))
    return outcome._replace(fit=fit, assignment=assignment, frequency=sample_frequency(fit, values, tubes, settings))


def _groups(contents: Contents, join: Any) -> list[tuple[str | None, list[int]]]:
    """Each group's new name, if it has one, and the numbers of its populations."""
    entries = [join] if isinstance(join, Mapping) or all(np.isscalar(own) for own in join) else join
    named = [pair for own in entries for pair in (own.items() if isinstance(own, Mapping) else [(None, own)])]
    groups = [(None if name is None else str(name), contents.population_numbers(own)) for name, own in named]
    used = [number for _, own in groups for number in own]
    if not groups or any(len(own) < 1 + (name is None) for name, own in groups):
        raise InputError("a join needs at least two populations, such as 1,3, or one and a new name")
    if twice := [number for number in used if used.count(number) > 1]:
        raise InputError(f"population {twice[0]} is named twice; put each in one group")
    return groups


def _joined(contents: Contents, join: Any) -> tuple[np.ndarray, list[str | None], list[list[str]]]:
    """Each component's new population, those populations' names, and the old names in each group."""
    contents.require_one_fit("joining populations")
    fit, old = contents.fits[0], list(contents.populations["name"])
    target, names, groups = np.arange(len(old) + 1), [None, *old], _groups(contents, join)
    for name, own in groups:
        target[own], names[own[0]] = own[0], name
    group = target[fit.reference_population if isinstance(fit, Fit) else fit.population]
    population = tree_of(fit).numbered(group)
    new = [names[group[population == number][0]] for number in range(1, population.max() + 1)]
    if twice := [name for name in new if name is not None and new.count(name) > 1]:
        raise InputError(f"two populations would be called {twice[0]!r}; choose another name")
    return population, new, [[old[number - 1] for number in own] for _, own in groups if len(own) > 1]


def _check(contents: Contents, populations: Any, smoothing: Mapping[str, float]) -> None:
    if contents.record["command"] != "gate":
        raise InputError(f"regroup needs a run of gate, and this is one of {contents.record['command']}")
    if contents.is_sequence and len(contents.fits) > 1:
        raise InputError("regroup needs one tree, but a sequence has one for each sample; gate with --samples joint")
    if (populations is None) == (not smoothing):
        raise InputError("give one of these: a number of populations, some to join, or for flowPeaks tol, h or h0")
    if isinstance(populations, numbers.Integral):
        most = max(tree_of(fit).most_populations for fit in contents.fits)
        if isinstance(populations, bool) or not 1 <= int(populations) <= most:
            raise InputError(f"the fit can be cut into 1 to {most} populations, not {populations}; choose among those")
    elif populations is not None and not isinstance(populations, list | tuple | Mapping):
        raise InputError(f"{populations!r} is neither a whole number nor a list of populations to join")


def regroup(
    contents: Contents, events: Callable[[], Tubes], populations: Any, smoothing: Mapping[str, float]
) -> Contents:
    """The run with other populations. See `Result.regroup`."""
    _check(contents, populations, smoothing)
    is_cut, names, facts = isinstance(populations, numbers.Integral), [], dict(contents.record)
    changes = {"populations": populations} if is_cut else {"populations": "modes", **smoothing} if smoothing else {}
    settings, joined = dataclasses.replace(contents.settings, **changes), facts.pop("joined", [])
    population = np.empty(0, int)
    if not changes:
        population, names, groups = _joined(contents, populations)
        facts["joined"] = joined + groups
    tubes, outcomes = events(), []
    use_compilation_cache()
    for fit, about, part in zip(contents.fits, facts["fits"], parts_of(tubes, settings), strict=True):
        component = contents.column(part, "component")
        own = Outcome(fit, Assignment(component, component, component, component), np.empty(0), [], about)
        if smoothing:
            outcomes.append(flowpeaks.describe(fit.adjust(**smoothing), part, settings))
        else:
            outcomes.append(
                cut(own, part, settings, populations) if is_cut else _grouped(own, part, settings, population)
            )
    new = assemble(tubes, outcomes, settings, facts | {"settings": facts["settings"] | settings.to_dict()}, names)
    kept = [own for own in facts["warnings"] if own != facts["convergence"]["verdict"]]
    new.record.update(timings=facts["timings"], warnings=list(dict.fromkeys(kept + new.record["warnings"])))
    for name, table in new.events.items():
        table["anomaly"] = contents.events[name]["anomaly"]
    return dataclasses.replace(new, anomalies=contents.anomalies)
