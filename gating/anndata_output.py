"""A result written into an AnnData, in Scanpy's manner."""

import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..cytometry import InputError, Sample
from ..cytometry.readers.dispatch import load
from .progress import warn
from .run.run_data import Contents
from .run.study_events import Tubes


def check_key(key_added: Any) -> None:
    """Refuse a key under which an h5ad file could not be saved, before time is spent on the fit."""
    is_sound = isinstance(key_added, str) and key_added not in ("", ".", "_index") and not set(key_added) & set("/\0")
    if key_added is not None and not is_sound:
        raise InputError(f"key_added is {key_added!r}; give a name without a slash, such as 'cytobayes'")


def is_anndata(source: Any) -> bool:
    """Whether this is an AnnData, which it cannot be if that package has not been imported."""
    return isinstance(source, getattr(sys.modules.get("anndata"), "AnnData", ()))


def annotate(data: Any, contents: Contents, tubes: Tubes, key_added: str | None) -> None:
    """Give each AnnData of a run's input its labels in `obs` and the settings in `uns`, in place of any of that key.

    `obs[key_added]` is a categorical of population numbers as text, with "0" for unassigned events. Beside it go
    `<key_added>_probability` and `<key_added>_subset`, or after `decode` `<key_added>_specificity`; and with a table of
    types, `<key_added>_type`. `X` is not touched.
    """
    if key_added is None:
        return
    sources = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else [data]
    waiting = list(tubes.samples)
    for adata in filter(is_anndata, sources):
        if adata.is_view and adata.isbacked:
            contents.record["warnings"].append(
                "A view of a backed AnnData cannot be annotated, so its labels are only in the result; "
                "take them from `result.labels`, or gate `adata.to_memory()`"
            )
            warn(contents.record["warnings"][-1:], depth=3)
        elif adata.n_obs and (samples := waiting if len(sources) == 1 else _take_samples(adata, waiting)):
            _annotate_one(adata, contents, _events_in_order(contents, samples, adata.n_obs), key_added)


def _take_samples(adata: Any, waiting: list[Sample]) -> list[Sample]:
    """Take the samples that came from one of several sources out of `waiting`. Equal sources take turns."""
    checksum, taken, is_covered = load(adata, "AnnData").checksum, [], np.zeros(adata.n_obs, bool)
    for sample in [sample for sample in waiting if sample.checksum == checksum]:
        rows = slice(None) if sample.rows is None else sample.rows
        if is_covered[rows].any():
            break
        is_covered[rows] = True
        taken.append(sample)
    waiting[:] = [sample for sample in waiting if not any(sample is other for other in taken)]
    return taken


def _annotate_one(adata: Any, contents: Contents, events: pd.DataFrame, key_added: str) -> None:
    """`events` has a row for each row of the AnnData."""
    from matplotlib.colors import to_hex

    from ..plotting.style import colours

    populations, record = contents.populations, contents.record
    adata.obs[key_added] = labels = _categorical(events["population"], populations["population"])
    adata.obs[f"{key_added}_probability"] = events["probability"].fillna(0).to_numpy(np.float32)
    if (subsets := contents.more_tables.get("subsets")) is not None:
        adata.obs[f"{key_added}_subset"] = _categorical(events["subset"], subsets["subset"])
    for column in {"specificity", "type"} & set(events):
        names = events[column].astype(object).to_numpy()
        known = pd.Index(sorted({name for name in names if isinstance(name, str) and name}), dtype=object)
        adata.obs[f"{key_added}_{column}"] = pd.Categorical.from_codes(known.get_indexer(names), known)  # pyright: ignore[reportArgumentType]
    numbers = [int(number) for number in labels.categories]
    palette = colours(max(numbers))
    adata.uns[f"{key_added}_colors"] = [to_hex(palette[number]) for number in numbers]
    # Markers are values and never keys, since HDF5 reads the slash of LIVE/DEAD as a path.
    adata.uns[key_added] = {
        "params": _storable(record["settings"]),
        "channels": _texts(entry["marker"] for entry in record["preprocessing"]["channels"]),
        "names": _texts(populations["name"]),
        "warnings": _texts(record["warnings"]),
        "run": json.dumps(record),
    }
    if subsets is not None:
        adata.uns[key_added]["subset_names"] = _texts(subsets["name"])


def _categorical(labels: Any, known: Any) -> pd.Categorical:
    """Numbers as text, with a category for each that is `known`, and "0" first if some event is unassigned."""
    labels = labels.fillna(0).to_numpy(int)
    numbers = ([0] if (labels == 0).any() else []) + known.tolist()
    categories = pd.Index([str(number) for number in numbers], dtype=object)
    return pd.Categorical.from_codes(np.searchsorted(numbers, labels), categories)  # pyright: ignore[reportArgumentType]


def _events_in_order(contents: Contents, samples: list[Sample], count: int) -> pd.DataFrame:
    """One row for each row of the AnnData, which a sample column may have dealt out to several samples."""
    tables = contents.events
    if all(sample.rows is not None and sample.checksum == samples[0].checksum for sample in samples):
        joined = pd.concat([tables[sample.name].set_axis(np.asarray(sample.rows)) for sample in samples])
        if joined.index.is_unique and joined.index.to_numpy().max() < count:
            return joined.reindex(range(count))  # A sample without a finite event was skipped.
    elif len(samples) == 1 and len(only := tables[samples[0].name]) == count:
        return only
    raise InputError(f"the result is not for the {count:,} events of this AnnData; gate the AnnData itself")


def _texts(values: Any) -> np.ndarray:
    return np.array([str(value) for value in values], dtype=object)


def _storable(value: Any) -> Any:
    """Without None and mixed lists, which not every version of anndata can write."""
    if isinstance(value, Mapping):
        return {str(key): _storable(item) for key, item in value.items() if item is not None}
    return json.dumps(value) if isinstance(value, list | tuple) else value
