"""Score a run against labels from elsewhere."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cytometry import InputError, read_column
from ..cytometry.names import find, sample_name
from ..cytometry.readers.dispatch import load
from ..cytometry.study.sample_column import column_values, group_rows
from ..diagnostics.scores import quiet_scores, zero_label_warnings
from .anndata_output import is_anndata
from .progress import warn
from .run.run_data import Contents


def _pair(samples: list[str], truth: Any, of_files: bool) -> dict[str, Any]:
    """Each source of labels with its sample: by name, else by order."""
    if isinstance(truth, Mapping):
        if unknown := [name for name in truth if name not in samples]:
            raise InputError(f"the run has no sample {unknown[0]!r}; its samples are {', '.join(samples)}")
        return dict(truth)
    is_several = isinstance(truth, list | tuple) and all(
        of_files or isinstance(source, os.PathLike) or is_anndata(source) or pd.api.types.is_list_like(source)
        for source in truth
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


def _is_table(source: Any) -> bool:
    """Whether a source of labels has columns."""
    return isinstance(source, str | os.PathLike | pd.DataFrame) or is_anndata(source)


def _labels_in(source: Any, column: str | None) -> Any:
    """A source's labels, which a table has in this column."""
    if not _is_table(source):
        return source
    is_file = isinstance(source, str | os.PathLike)
    if column is None:
        raise InputError(f"{source if is_file else 'truth'}: name the column that holds the true labels")
    if is_file:
        return read_column(source, column)
    frame = source.obs if is_anndata(source) else source
    return frame[column].to_numpy() if column in frame else column_values(load(source, "truth"), column)[1]


def _by_sample(contents: Contents, truth: Any, column: str | None) -> dict[str, np.ndarray] | None:
    """The labels of each sample, if `truth` is one table that a sample column dealt out to several."""
    inputs = contents.record["inputs"]
    is_dealt = len(inputs) > 1 and all(entry.get("part") and entry["sha256"] == inputs[0]["sha256"] for entry in inputs)
    if not (is_dealt and _is_table(truth)):
        return None
    labels, sample_column = _labels_in(truth, column), inputs[0]["part"][0]
    if len(labels) < sum(entry["events"] for entry in inputs):
        return None
    rows = group_rows(load(truth, "truth", compensate=False, text_column=sample_column), sample_column)[1]
    return {entry["sample"]: labels[rows.get(entry["part"][1], [])] for entry in inputs}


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
    truth = _by_sample(contents, truth, column) or truth
    for sample, source in _pair(list(contents.events), truth, column is not None).items():
        labels, found = _labels_in(source, column), contents.events[sample][level]
        origin = source if isinstance(source, str | os.PathLike) else "the true labels"
        if len(labels) != len(found):
            raise InputError(
                f"{origin}: {len(labels):,} rows, but sample {sample} has {len(found):,} events; "
                "give the labels of the same events"
            )
        try:
            rows.append({"sample": sample, **quiet_scores(labels, found)._asdict()})
        except ValueError as error:
            raise InputError(f"{origin}: {error}; choose another column") from None
        warn([f"{sample}: {text}" for text in zero_label_warnings(labels, found)])
    return pd.DataFrame(rows)
