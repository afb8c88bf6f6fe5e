"""A study's events as one array: which rows can be gated, and where each belongs."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..cytometry import InputError, Preprocessing, Sample, Study, read_study


@dataclasses.dataclass(frozen=True, eq=False)
class Tubes:
    """The finite events of some samples, one after another.

    Attributes:
        samples: The samples, each with at least one finite event.
        usable: For each, which of its rows are finite.
        values: (n, d), those rows, in the user's units.
        sample: (n,), the position in `samples` of each row's own.
    """

    samples: list[Sample]
    usable: list[np.ndarray]
    values: np.ndarray
    sample: np.ndarray

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Self:
        usable = [np.asarray(np.isfinite(own.events).all(1)) for own in samples]
        parts = [own.events if rows.all() else own.events[rows] for own, rows in zip(samples, usable, strict=True)]
        sample = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        return cls(list(samples), usable, parts[0] if len(parts) == 1 else np.concatenate(parts), sample)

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


def gateable(study: Study) -> tuple[Tubes, list[str]]:
    """The study without its empty tubes, and warnings about what cannot be gated."""
    kept, warnings = [], []
    for sample in study.samples:
        lost = np.count_nonzero(~np.isfinite(sample.events).all(1))
        if lost == len(sample.events):
            warnings.append(f"{origin_of(sample)}: no event is finite in every channel, so the sample is skipped")
            continue
        if lost:
            warnings.append(
                f"{origin_of(sample)}: {lost:,} events have a missing or infinite value, and are left unassigned"
            )
        kept.append(sample)
    if not kept:
        raise InputError(
            f"{origin_of(study.samples[0])}: no event is finite in every channel; leave out the broken channel"
        )
    return Tubes.of(kept), warnings


def describe_inputs(tubes: Tubes) -> list[dict[str, Any]]:
    """What a saved run records of each input."""
    return [
        {
            "sample": own.name,
            "path": os.path.abspath(own.path) if own.path else None,
            "dataset": own.dataset,
            "sha256": own.checksum,
            "events": len(own.events),
            "finite_events": int(rows.sum()),
        }
        for own, rows in zip(tubes.samples, tubes.usable, strict=True)
    ]


def read_again(inputs: Sequence[dict[str, Any]], preprocessing: Preprocessing, options: dict[str, Any]) -> Tubes:
    """The events of a saved run, from its input files, which must not have changed."""
    samples = []
    for record in inputs:
        if record["path"] is None:
            raise InputError(
                f"sample {record['sample']} came from memory, and a saved run holds no events; plot before saving"
            )
        source = {record["sample"]: record["path"]}
        (sample,) = read_study(source, preprocessing=preprocessing, dataset=record["dataset"], **options).samples
        if sample.checksum != record["sha256"]:
            raise InputError(f"{record['path']}: the file has changed since it was gated; restore it, or gate it again")
        samples.append(sample)
    return Tubes.of(samples)
