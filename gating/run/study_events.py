"""A study's events as one array: which rows can be gated, and where each belongs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ...cytometry import InputError, Sample, Study, describe_sample
from ...inference.batches.shift import BatchShift
from ...inference.events.hosts import Hosts
from ...inference.events.placement import DEFAULT_DEVICE, Placement
from ...inference.events.standardize import Scaling

_MOST_POOLED = 1_000_000
_FEWEST_EVENTS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Tubes:
    """The finite events of some samples, one after another.

    Attributes:
        samples: The samples, each with at least one finite event.
        usable: For each, which of its rows are finite, in its `selection`, and in the parent.
        values: (n, d), those rows, in the user's units.
        sample: (n,), the position in `samples` of each row's own.
        parent: For each sample, which rows are in the parent population, if only those are gated.
        placement: Where they are fitted. With several hosts, all of the above is this host's share.
        shown: Once the first host has gathered the labels of all: the rows of which it has the `values`.
        shifts: By sample, its batch's shift, which `values` have been through. The samples keep their measured events.
    """

    samples: list[Sample]
    usable: list[np.ndarray]
    values: np.ndarray
    sample: np.ndarray
    parent: list[np.ndarray] | None = None
    placement: Placement = DEFAULT_DEVICE
    shown: np.ndarray | None = None
    shifts: Mapping[str, BatchShift] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        parent: Sequence[np.ndarray] | None = None,
        placement: Placement = DEFAULT_DEVICE,
    ) -> Self:
        """The finite and selected events of these samples; with `parent`, a mask for each, only those inside it."""
        usable = [np.isfinite(tube.events).all(1) & _selected(tube, placement.hosts) for tube in samples]
        if parent is not None:
            usable = [rows & inside for rows, inside in zip(usable, parent, strict=True)]
        parts = [tube.events if rows.all() else tube.events[rows] for tube, rows in zip(samples, usable, strict=True)]
        sample = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return cls(list(samples), usable, values, sample, None if parent is None else list(parent), placement)

    def shifted(self, shifts: Mapping[str, BatchShift]) -> Self:
        """These tubes, which are as measured, after the shifts of the samples that have one."""
        if not shifts:
            return self
        parts = np.split(self.values, np.bincount(self.sample).cumsum()[:-1])
        parts = [
            shifts[name].apply(part) if name in shifts else part for name, part in zip(self.names, parts, strict=True)
        ]
        return dataclasses.replace(self, values=np.concatenate(parts), shifts=shifts)

    def each(self) -> list[Self]:
        """Every sample alone."""
        if self.shown is None:
            parents = [self.parent and [self.parent[at]] for at in range(len(self.samples))]
            return [
                self.of([sample], parent, self.placement).shifted(self.shifts)
                for sample, parent in zip(self.samples, parents, strict=True)
            ]
        return [self._gathered_sample(at, self.shown) for at in range(len(self.samples))]

    def _gathered_sample(self, at: int, shown: np.ndarray) -> Self:
        first, end = np.searchsorted(self.sample, [at, at + 1])
        rows, parent = slice(*np.searchsorted(shown, [first, end])), self.parent and [self.parent[at]]
        parts = [self.samples[at]], [self.usable[at]], self.values[rows], np.zeros(end - first, np.int32), parent
        return type(self)(*parts, shown=shown[rows] - first)

    def values_at(self, rows: np.ndarray) -> np.ndarray:
        """The values of some rows, which must be shown."""
        return self.values[rows if self.shown is None else np.searchsorted(self.shown, rows)]

    @property
    def hosts(self) -> Hosts:
        return self.placement.hosts

    def total(self) -> int:
        """How many events all hosts have."""
        return int(self.hosts.summed(len(self.sample)))

    def pooled(self, per_event: np.ndarray) -> np.ndarray:
        """All rows of one host; or evenly spaced rows of each of several, up to a million, the same on each."""
        step = 1 if self.hosts.count == 1 else -(-self.total() // _MOST_POOLED)
        return self.hosts.joined(per_event[::step])

    @property
    def names(self) -> list[str]:
        return [sample.name for sample in self.samples]

    @property
    def title(self) -> str:
        """What to call these events beside a progress bar."""
        return self.names[0] if len(self.samples) == 1 else f"{len(self.samples)} samples"

    @property
    def origin(self) -> str:
        """What to call these events in an error."""
        return origin_of(self.samples[0]) if len(self.samples) == 1 else f"the {len(self.samples)} samples together"


def _selected(sample: Sample, hosts: Hosts) -> np.ndarray:
    """Which of this host's rows of a sample have no flag, and are in the user's gate."""
    if sample.total is None:
        return sample.selection.keeps(len(sample.events))
    return sample.selection.keeps(sample.total)[hosts.index :: hosts.count]


def origin_of(sample: Sample) -> str:
    """The file of a sample, or else its name."""
    return str(sample.path or sample.name)


def as_whole(sample: Sample) -> Sample:
    """A stand-in for the sample that this is a share of: it has as many rows, but no values."""
    shape = (sample.total or len(sample.events), len(sample.channels))
    return dataclasses.replace(sample, events=np.broadcast_to(np.float32(np.nan), shape), total=None)


def fewest_events(channels: int) -> int:
    """How many events a fit to this many channels needs."""
    return max(_FEWEST_EVENTS, channels + 1)


def gateable(
    study: Study,
    in_parent: Callable[[Sample], np.ndarray] | None = None,
    placement: Placement = DEFAULT_DEVICE,
    each_alone: bool = False,
) -> tuple[Tubes, list[str]]:
    """Choose the events that can be gated.

    Args:
        study: This host's share of the input.
        in_parent: From a whole sample to the mask of its events in the parent population, if there is one.
        placement: The devices and hosts of the run.
        each_alone: Whether each sample gets a fit of its own. One that is too small for that is skipped.

    Returns:
        The finite events of the samples that have enough, and warnings about the rest.
    """
    kept, masks, warnings, hosts = [], [], [], placement.hosts
    lack = "is finite in every channel" if in_parent is None else "is finite and in the parent population"
    if is_screened := study.screen is not None and study.screen.is_active:
        lack += " and is kept by --clean and --within"
    fewest, too_small = fewest_events(len(study.channels)) if each_alone else 1, []
    for sample in study.samples:
        inside = np.ones(len(sample.events), bool)
        if in_parent is not None:
            inside = in_parent(as_whole(sample))[hosts.index :: hosts.count]
        wanted = inside & _selected(sample, hosts)
        finite = np.count_nonzero(wanted & np.isfinite(sample.events).all(1))
        usable, lost, empty_hosts = hosts.summed([finite, np.count_nonzero(wanted) - finite, not finite])
        if 0 < usable < fewest:
            too_small.append(f"{origin_of(sample)}: {usable} usable events are too few")
            warnings.append(f"{too_small[-1]} for a fit of their own, which needs {fewest}, so the sample is skipped")
            continue
        if usable and empty_hosts:
            raise InputError(
                f"{origin_of(sample)}: {usable:,} usable events are too few to share between {hosts.count} hosts; "
                "leave the sample out, or use fewer hosts"
            )
        if not usable:
            warnings.append(f"{origin_of(sample)}: no event {lack}, so the sample is skipped")
            continue
        if lost:
            warnings.append(
                f"{origin_of(sample)}: {lost:,} events have a missing or infinite value, and are left unassigned"
            )
        kept.append(sample)
        masks.append(inside)
    if too_small and not kept:
        raise InputError(f"{too_small[0]}; gating {len(study.channels)} channels needs at least {fewest} in a sample")
    if not kept:
        remedy = "leave out the broken channel" if in_parent is None else "choose other --parent-populations"
        remedy = "choose another gate, or fewer --clean-steps" if is_screened else remedy
        raise InputError(f"{origin_of(study.samples[0])}: no event {lack}; {remedy}")
    return Tubes.of(kept, None if in_parent is None else masks, placement), warnings


def describe_inputs(tubes: Tubes) -> list[dict[str, Any]]:
    """What a saved run records of each input."""
    return [
        describe_sample(sample) | {"finite_events": int(count)}
        for sample, count in zip(tubes.samples, tubes.hosts.summed([rows.sum() for rows in tubes.usable]), strict=True)
    ]


def standardize(scaling: Scaling, tubes: Tubes, seed: int) -> np.ndarray:
    """(n, d), the events as the sampler sees them: centred, scaled, and with their ties broken by this seed."""
    rng = np.random.default_rng(seed if tubes.hosts.count == 1 else [seed, tubes.hosts.index])
    return scaling.apply(tubes.values, rng, jnp.result_type(float))
