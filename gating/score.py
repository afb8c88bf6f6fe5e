"""Score a run against labels from elsewhere."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..cytometry import InputError, read_column
from ..cytometry.names import find, sample_name
from ..diagnostics.scores import score_labels
from .run.run_data import Contents


def _pair(samples: list[str], truth: Any, of_files: bool) -> dict[str, Any]:
    """Each source of labels with its sample: by name, else by order."""
    if isinstance(truth, Mapping):
        if unknown := [name for name in truth if name not in samples]:
            raise InputError(f"the run has no sample {unknown[0]!r}; its samples are {', '.join(samples)}")
        return dict(truth)
    is_several = isinstance(truth, list | tuple) and all(
        of_files or isinstance(source, os.PathLike) or pd.api.types.is_list_like(source) for source in truth
    )
    sources = list(truth) if is_several else [truth]
    names = [sample_name(Path(source)) if isinstance(source, str | os.PathLike) else "" for source in sources]
    if sources and set(names) <= set(samples) and len(set(names)) == len(names):
        return dict(zip(names, sources, strict=True))
    if len(sources) != len(samples):
        raise InputError(
            f"{len(sources)} truth files cannot be paired with {len(samples)} samples; "
            "name them after the samples, or give one for each"
        )
    for name, sample in zip(names, samples, strict=True):
        if name in samples and name != sample and names.count(name) == 1:
            raise InputError(
                f"by order, the truth file {name} would be paired with sample {sample}; "
                "name every file after its sample"
            )
    return dict(zip(samples, sources, strict=True))


def score(contents: Contents, truth: Any, column: str | None, level: str) -> pd.DataFrame:
    """The table of `Result.score`, which documents the arguments: a row for each sample that has true labels."""
    levels = ["population", "subset"] if "subsets" in contents.more_tables else ["population"]
    if level not in levels:
        raise InputError(f"level is {level!r}; this run can be scored by {' or '.join(map(repr, levels))}")
    preprocessing = contents.preprocessing
    if column is not None and find(column, preprocessing.channels, preprocessing.markers) is not None:
        raise InputError(
            f"the run was clustered on {column!r}, so scoring against it means nothing; "
            f"gate again with --exclude {column}"
        )
    rows = []
    for sample, source in _pair(list(contents.events), truth, column is not None).items():
        is_file = isinstance(source, str | os.PathLike)
        if is_file and column is None:
            raise InputError(f"{source}: name the column that holds the true labels")
        labels, found = (
            read_column(source, column or "") if is_file else source,
            contents.events[sample][level],
        )
        origin = source if is_file else "the true labels"
        if len(labels) != len(found):
            raise InputError(
                f"{origin}: {len(labels):,} rows, but sample {sample} has {len(found):,} events; "
                "give the labels of the same events"
            )
        try:
            rows.append({"sample": sample, **score_labels(labels, found)._asdict()})
        except ValueError as error:
            raise InputError(f"{origin}: {error}; choose another column") from None
    return pd.DataFrame(rows)
