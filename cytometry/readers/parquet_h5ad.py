"""Events in Parquet files, h5ad files and AnnData objects."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..errors import InputError
from ..limits import require_few_columns, require_memory
from ..names import name_channels
from ..raw_events import Recording
from .in_memory import read_array, read_frame

_BYTES_PER_VALUE = 24  # A double in the library's table, in pandas' and in the events.


@contextlib.contextmanager
def _reading(origin: str, kind: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except ImportError:
        raise InputError(f"{origin}: reading {kind} needs the package {package}; pip install {package}") from None
    except Exception as error:  # Both libraries fail in many ways on a damaged file.
        cause = str(error)[:120] or type(error).__name__
        raise InputError(f"{origin}: this is not a sound {kind} file ({cause}); copy or export it again") from None


def _require_room(rows: int, columns: int, origin: str) -> None:
    require_few_columns(columns, origin)
    require_memory(_BYTES_PER_VALUE * rows * columns, origin)


def read_parquet(content: bytes, origin: str) -> Recording:
    """Read a Parquet file.

    Args:
        content: The file's bytes.
        origin: What to call it in messages.

    Returns:
        Its columns.
    """
    with _reading(origin, "Parquet", "pyarrow"):
        from pyarrow import default_memory_pool
        from pyarrow.parquet import ParquetFile

        file = ParquetFile(io.BytesIO(content))
        _require_room(file.metadata.num_rows, file.metadata.num_columns, origin)
        frame = file.read(use_threads=False).to_pandas()
    recording = read_frame(frame, origin, names=list(frame.columns))
    recording.format = "Parquet"
    del frame
    default_memory_pool().release_unused()  # it would keep twice the table
    return recording


def read_h5ad(content: bytes, origin: str) -> Recording:
    """Read `X`, `var` and `obs` of an h5ad file. Layers and graphs, which can be far larger, are not read.

    Args:
        content: The file's bytes.
        origin: What to call it in messages.

    Returns:
        The events of `X`.
    """
    with _reading(origin, "h5ad", "anndata"):
        import h5py
        from anndata.io import read_elem

        with h5py.File(io.BytesIO(content)) as file:
            parts: Any = file
            if "X" not in file or parts["X"].attrs.get("encoding-type") == "null":
                raise InputError(f"{origin}: the file has no X; save the events as the X of an AnnData")
            stored = parts["X"]
            rows, columns = getattr(stored, "shape", None) or stored.attrs["shape"]
            _require_room(int(rows), int(columns), origin)
            elements: list[Any] = [read_elem(parts[name]) for name in ("X", "var", "obs")]
        values, var, obs = elements
        if hasattr(values, "check_format"):
            values.check_format()  # SciPy trusts the indices of a sparse matrix.
        recording = read_annotated(values, pd.DataFrame(var), pd.DataFrame(obs), origin)
    recording.format = "h5ad"
    return recording


def read_annotated(values: Any, var: pd.DataFrame, obs: pd.DataFrame, origin: str) -> Recording:
    """Read the parts of an AnnData.

    Args:
        values: Its `X`: dense, sparse or backed, of shape (events, channels).
        var: Its `var`. One made from an FCS file keeps a second name in the column `channel` or `marker`.
        obs: Its `obs`.
        origin: What to call it in messages.

    Returns:
        The events, with the columns of `obs` as annotations.
    """
    if values is None:
        raise InputError(f"{origin}: the AnnData has no X; put the events there")
    recording = read_array(values.to_memory() if hasattr(values, "to_memory") else values, origin)
    if recording.events.shape != (len(obs), len(var)):
        raise InputError(f"{origin}: X does not have the shape of obs and var; save the AnnData again")
    names = [str(name) for name in var.index]
    detectors, stains = (
        ["" if pd.isna(cell) else str(cell) for cell in var[column].tolist()] if column in var else names
        for column in ("channel", "marker")
    )
    if detectors == names or not all(detectors):
        recording.channels, recording.markers = name_channels(names, stains)
    else:
        recording.channels, recording.markers = name_channels(detectors, names)
    recording.has_names = True
    recording.annotations = {str(name): column for name, column in obs.items()}
    return recording
