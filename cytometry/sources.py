"""Telling what kind of thing a source is, and handing it to its reader."""

import gzip
import hashlib
import os
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError, NoEventsError
from .fcs import read_fcs
from .fcs_text import is_fcs
from .recording import Recording

_UNSUPPORTED = {
    b"PAR1": "Parquet files are not supported yet; save the table as CSV, or pass a DataFrame",
    b"\x89HDF": "h5ad files are not supported yet; save the events as CSV, or pass a DataFrame",
    b"PK\x03\x04": "this is a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook; save the sheet as CSV",
    b"\x93NUMPY": "NumPy files are not supported; load the array and pass it, or save it as CSV",
    b"<?xml": "this is XML, such as a workspace, and holds no events; pass the FCS files",
}


def load(
    source: Any,
    label: str,
    *,
    dataset: int = 0,
    raw: bool = False,
    compensate: bool = True,
    offsets: str | None = None,
) -> Recording:
    """Read a file, a DataFrame or an array. `label` stands for a source without a path in messages."""
    if not isinstance(dataset, int | np.integer) or dataset < 0:
        raise InputError(f"the data set is {dataset!r}; give a whole number, 0 for the first")
    if offsets not in (None, "header", "text"):
        raise InputError(f"unknown offsets {offsets!r}; choose header or text")
    if not isinstance(source, str | os.PathLike):
        recording = _read_object(source, label)
        digest = hashlib.sha256(f"{recording.events.shape}{recording.events.dtype}".encode())
        digest.update(recording.events.reshape(-1).data)
        recording.checksum = digest.hexdigest()
        return recording

    origin, path = os.fsdecode(source), Path(os.path.expanduser(source))
    content, checksum = _read_bytes(path, origin)
    if is_fcs(content):
        recording = read_fcs(content, origin, dataset=int(dataset), raw=raw, compensate=compensate, offsets=offsets)
    else:
        _refuse_other_formats(content, path, origin)
        if dataset:
            raise InputError(f"{origin}: a table has no data set {dataset}; drop --dataset")
        from .tables import read_table

        recording = read_table(content, origin)
    recording.path, recording.checksum = path.absolute(), checksum
    return recording


def _read_bytes(path: Path, origin: str) -> tuple[bytes, str]:
    """The file's content, unpacked, and the checksum of the file as it is."""
    if path.is_dir():
        raise InputError(f"{origin}: this is a folder; name the files in it, as in {path / '*.fcs'}")
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{origin}: there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{origin}: cannot be read ({error.strerror}); check the path and its rights") from None
    checksum = hashlib.sha256(content).hexdigest()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{origin}: the gzip file is cut off or damaged; copy it again") from None
    return content, checksum


def _refuse_other_formats(content: bytes, path: Path, origin: str) -> None:
    if not content:
        raise InputError(f"{origin}: the file is empty; copy or export it again")
    for magic, message in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise InputError(f"{origin}: {message}")
    if path.suffix.lower() in (".fcs", ".lmd"):
        raise InputError(f"{origin}: this is not an FCS file; export it again, or rename it if it is a table")


def _read_object(source: Any, origin: str) -> Recording:
    if type(source).__name__ == "AnnData":
        raise InputError(f"{origin}: AnnData is not supported yet; pass adata.to_df()")
    pandas = sys.modules.get("pandas")  # If it is not loaded, the source is no DataFrame.
    if pandas and isinstance(source, pandas.Series):
        source = source.to_frame()
    is_structured = isinstance(source, np.ndarray) and source.dtype.names is not None
    if is_structured or (pandas and isinstance(source, pandas.DataFrame)):
        import pandas as pd

        from .frames import read_frame

        frame = pd.DataFrame(source)
        is_numbered = list(frame.columns) == list(range(frame.shape[1]))
        return read_frame(frame, origin, names=None if is_numbered else list(frame.columns))
    return _read_array(source, origin)


def _read_array(source: Any, origin: str) -> Recording:
    try:
        values = np.asarray(source)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        shape = f" of shape {values.shape} and type {values.dtype}" if values.ndim else ""
        raise InputError(
            f"{origin}: cannot read events from {type(source).__name__}{shape}; "
            "pass a path, a DataFrame, or a dense array of numbers with a row for each event"
        )
    if not len(values):
        raise NoEventsError(f"{origin}: the array holds no events; leave it out")
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    events = np.array(values, dtype, order="C")
    if isinstance(source, np.ma.MaskedArray):
        events[np.ma.getmaskarray(source)] = np.nan
    events = events[:, None] if events.ndim == 1 else events
    names = tuple(f"V{number}" for number in range(1, events.shape[1] + 1))
    return Recording(origin, events, names, names, has_names=False)
