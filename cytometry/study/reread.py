"""What a run records of a sample, and reading the sample again from that."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..preprocessing import Preprocessing
from ..readers.files import read_bytes
from ..sample import Sample
from .study import read_study


def describe_sample(sample: Sample) -> dict[str, Any]:
    """Record all that is needed to find a sample's events again.

    Args:
        sample: The sample.

    Returns:
        Its entry among the `inputs` of `run.json`.
    """
    return {
        "sample": sample.name,
        "path": os.path.abspath(sample.path) if sample.path else None,
        "dataset": sample.dataset,
        "sha256": sample.checksum,
        "events": sample.total or len(sample.events),
    } | ({"part": list(sample.part)} if sample.part else {})


def require_unchanged(record: Mapping[str, Any], checksum: str) -> None:
    """Refuse a file that has changed since it was gated.

    Args:
        record: The result of `describe_sample`.
        checksum: The file's SHA-256 now.
    """
    if checksum != record["sha256"]:
        raise InputError(f"{record['path']}: the file has changed since it was gated; restore it, or gate it again")


def read_recorded(records: Sequence[Mapping[str, Any]], preprocessing: Preprocessing, **options: Any) -> list[Sample]:
    """Read a saved run's samples again. A table of several samples is read once.

    Args:
        records: The result of `describe_sample` for each.
        preprocessing: The run's preprocessing.
        **options: `channels` and `offsets`, as the run passed them to `read_study`.

    Returns:
        The samples, in the order of `records`.

    Raises:
        InputError: If a file is gone or has changed.
    """
    files: dict[tuple[str, int, str | None], list[Sample]] = {}
    samples = []
    for record in records:
        if record["path"] is None:
            raise InputError(
                f"sample {record['sample']} came from memory, and a saved run holds no events; "
                "plot or regroup it before saving"
            )
        part = tuple(record.get("part") or ()) or None
        path, dataset, column = key = record["path"], record["dataset"], part and part[0]
        if key not in files:
            how = options | {"dataset": dataset, "sample_column": column}
            try:
                files[key] = read_study({"file": path}, preprocessing=preprocessing, **how).samples
            except InputError:
                # A file that was read once fails now because it has changed, and that is what to tell.
                require_unchanged(record, read_bytes(Path(path), path)[1].result())
                raise
        require_unchanged(record, files[key][0].checksum)
        sample = next((candidate for candidate in files[key] if candidate.part == part), None)
        if sample is None:
            raise InputError(f"{path}: it holds no sample {record['sample']}; gate it again")
        samples.append(replace(sample, name=record["sample"]))
    return samples
