"""Telling what kind of thing a source is, and handing it to its reader."""

import hashlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..channel_names import is_mass_panel
from ..channel_types import identify
from ..compensation import Matrix
from ..errors import InputError
from ..fcs.reader import read_fcs
from ..fcs.text import is_fcs
from ..names import listing
from ..raw_events import Recording, Share, preview
from .files import map_fcs, read_bytes

_UNSUPPORTED = {
    b"PK\x03\x04": "this is a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook; save the sheet as CSV",
    b"\x93NUMPY": "NumPy files are not supported; load the array and pass it, or save it as CSV",
    b"<?xml": "this is XML, such as a workspace, and holds no table; pass FCS or CSV files",
}


def load(
    source: Any,
    label: str,
    *,
    dataset: int = 0,
    raw: bool = False,
    compensate: bool = True,
    offsets: str | None = None,
    spillover: Matrix | None = None,
    compensates_tables: bool = True,
    text_column: str | None = None,
    share: Share | None = None,
    assumes_linear: bool = False,
    trusts_keywords: bool = False,
) -> Recording:
    """Read a file or an object with the reader that suits it.

    Args:
        source: A path, a DataFrame, an AnnData or an array.
        label: What to call a source without a path in messages.
        dataset: Which data set of an FCS file, from 0.
        raw: Give an FCS file's stored values.
        compensate: Apply an FCS file's spillover matrix.
        offsets: "header" or "text", if an FCS file's two sets of DATA offsets disagree.
        spillover: A matrix to apply in place of the file's.
        compensates_tables: Apply `spillover` to sources other than FCS files too.
        text_column: A column of a text table to keep as it is spelled.
        share: Decode only one host's rows of an FCS file.
        assumes_linear: As for `read_fcs`, like `trusts_keywords`.

    Returns:
        The events, not yet transformed.
    """
    if not isinstance(dataset, int | np.integer) or dataset < 0:
        raise InputError(f"the data set is {dataset!r}; give a whole number, 0 for the first")
    if offsets not in (None, "header", "text"):
        raise InputError(f"unknown offsets {offsets!r}; choose header or text")
    if isinstance(source, str | os.PathLike):
        origin, path = os.fsdecode(source), Path(os.path.expanduser(source))
        content, checksum = (map_fcs if share else read_bytes)(path, origin)
        if is_fcs(content):
            uses_file_matrix = compensate and spillover is None
            recording = read_fcs(
                content,
                origin,
                dataset=int(dataset),
                raw=raw,
                compensate=uses_file_matrix,
                offsets=offsets,
                share=share,
                assumes_linear=assumes_linear,
                trusts_keywords=trusts_keywords,
            )
        elif dataset:
            raise InputError(f"{origin}: only an FCS file can have a data set {dataset}; drop --dataset")
        else:
            recording = _read_table(content, path, origin, text_column)
        recording.path, recording.checksum = path.absolute(), checksum.result()
    else:
        recording = _read_object(source, label)
        digest = hashlib.sha256(f"{recording.events.shape}{recording.events.dtype}".encode())
        digest.update(recording.events.reshape(-1).data)
        recording.checksum = digest.hexdigest()
    if not recording.is_fcs:
        recording.is_mass = is_mass_panel(recording.channels + recording.markers)
        # The columns of an array are all the caller's choice.
        judged = preview(recording.events) if recording.has_names else recording.events[:0]
        recording.types = identify(recording.channels, recording.markers, judged, {})
    if spillover and (recording.is_fcs or compensates_tables):
        located = spillover.locate(recording.channels, recording.markers, recording.origin)
        covered = [recording.channels[at] for at in located.columns]
        if transformed := [channel for channel in covered if recording.types[channel].transformation]:
            raise InputError(
                f"{recording.origin}: {listing(transformed, 6)} cannot be compensated, being "
                f"{recording.types[transformed[0]].transformation}; drop --spillover"
            )
        recording.compensate(located)
    return recording


def refuse_other_formats(content: bytes, origin: str) -> None:
    """Raise a helpful error for an empty file, a workbook, an archive and their like.

    Args:
        content: The file's bytes.
        origin: What to call it in the error.
    """
    if not content:
        raise InputError(f"{origin}: the file is empty; copy or export it again")
    for magic, message in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise InputError(f"{origin}: {message}")


def _read_table(content: bytes, path: Path, origin: str, text_column: str | None) -> Recording:
    refuse_other_formats(content, origin)
    if path.suffix.lower() in (".fcs", ".lmd"):
        raise InputError(f"{origin}: this is not an FCS file; export it again, or rename it if it is a table")
    from . import delimited, parquet_h5ad

    # A CSV file may well start with a column called PAR1.
    if content.startswith(b"PAR1") and b"\0" in content[:1000]:
        return parquet_h5ad.read_parquet(content, origin)
    if content.startswith(b"\x89HDF"):
        return parquet_h5ad.read_h5ad(content, origin)
    return delimited.read_table(content, origin, text_column)


def _read_object(source: Any, origin: str) -> Recording:
    import pandas as pd

    from . import in_memory, parquet_h5ad

    anndata = sys.modules.get("anndata")  # If it is not loaded, the source is none of its objects.
    if anndata and isinstance(source, anndata.AnnData):
        return parquet_h5ad.read_annotated(source.X, source.var, source.obs, origin)
    is_structured = isinstance(source, np.ndarray) and source.dtype.names is not None
    if is_structured or isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        is_numbered = list(frame.columns) == list(range(frame.shape[1]))
        return in_memory.read_frame(frame, origin, names=None if is_numbered else list(frame.columns))
    return in_memory.read_array(source, origin)
