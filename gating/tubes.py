"""A study's events as one array: which rows can be gated, and where each belongs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..cytometry import InputError, Sample, Study, describe_sample


@dataclasses.dataclass(frozen=True, eq=False)
class Tubes:
    """The finite events of some samples, one after another.

    Attributes:
        samples: The samples, each with at least one finite event.
        usable: For each, which of its rows are finite, and in the parent.
        values: (n, d), those rows, in the user's units.
        sample: (n,), the position in `samples` of each row's own.
        parent: For each sample, which rows are in the parent population, if only those are gated.
    """

    samples: list[Sample]
    usable: list[np.ndarray]
    values: np.ndarray
    sample: np.ndarray
    parent: list[np.ndarray] | None = None

    @classmethod
    def of(cls, samples: Sequence[Sample], parent: Sequence[np.ndarray] | None = None) -> Self:
        usable = [np.asarray(np.isfinite(own.events).all(1)) for own in samples]
        if parent is not None:
            usable = [rows & inside for rows, inside in zip(usable, parent, strict=True)]
        parts = [own.events if rows.all() else own.events[rows] for own, rows in zip(samples, usable, strict=True)]
        sample = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return cls(list(samples), usable, values, sample, None if parent is None else list(parent))

    def each(self) -> list[Self]:
        """Every sample alone."""
        return [self.of([own], self.parent and [self.parent[at]]) for at, own in enumerate(self.samples)]

    @property
    def names(self) -> list[str]:
        return [own.name for own in self.samples]

    @property
    def title(self) -> str:
        """What to call these events beside a progress bar."""
        return self.names[0] if len(self.samples) == 1 else f"{len(self.samples)} samples"

    @property
    def origin(self) -> str:
        """What to call these events in an error."""
        return origin_of(self.samples[0]) if len(self.samples) == 1 else f"the {len(self.samples)} samples together"


def origin_of(sample: Sample) -> str:
    """The file of a sample, or else its name."""
    return str(sample.path or sample.name)


def gateable(study: Study, in_parent: Callable[[Sample], np.ndarray] | None = None) -> tuple[Tubes, list[str]]:
    """The study without its empty tubes, and warnings about what cannot be gated."""
    kept, masks, warnings = [], [], []
    lack = "is finite in every channel" if in_parent is None else "is finite and in the parent population"
    for sample in study.samples:
        inside = np.ones(len(sample.events), bool) if in_parent is None else in_parent(sample)
        lost = np.count_nonzero(inside & ~np.isfinite(sample.events).all(1))
        if lost == np.count_nonzero(inside):
            warnings.append(f"{origin_of(sample)}: no event {lack}, so the sample is skipped")
            continue
        if lost:
            warnings.append(
                f"{origin_of(sample)}: {lost:,} events have a missing or infinite value, and are left unassigned"
            )
        kept.append(sample)
        masks.append(inside)
    if not kept:
        remedy = "leave out the broken channel" if in_parent is None else "choose other --parent-populations"
        raise InputError(f"{origin_of(study.samples[0])}: no event {lack}; {remedy}")
    return Tubes.of(kept, None if in_parent is None else masks), warnings


def describe_inputs(tubes: Tubes) -> list[dict[str, Any]]:
    """What a saved run records of each input."""
    return [
        describe_sample(own) | {"finite_events": int(rows.sum())}
        for own, rows in zip(tubes.samples, tubes.usable, strict=True)
    ]
