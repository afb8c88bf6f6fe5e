"""From a dense or sparse array to events."""

import sys
from typing import Any

import numpy as np

from ..errors import InputError, NoEventsError
from ..limits import require_few_columns, require_memory
from ..raw_events import Recording


def read_array(source: Any, origin: str) -> Recording:
    sparse = sys.modules.get("scipy.sparse")
    if sparse and sparse.issparse(source):
        require_few_columns(source.shape[-1], origin)
        require_memory(16 * np.prod(source.shape, dtype=float), origin)
        source = source.toarray()
    try:
        values = np.asarray(source)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        shape = f" of shape {values.shape} and type {values.dtype}" if values.ndim else ""
        raise InputError(
            f"{origin}: cannot read events from {type(source).__name__}{shape}; "
            "pass a path, a DataFrame, AnnData, or an array of numbers with a row for each event"
        )
    if not len(values):
        raise NoEventsError(f"{origin}: the array holds no events; leave it out")
    dtype = np.dtype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
    require_few_columns(values[0].size, origin)
    require_memory(values.size * dtype.itemsize, origin)
    events = np.array(values, dtype, order="C")
    if isinstance(source, np.ma.MaskedArray):
        events[np.ma.getmaskarray(source)] = np.nan
    events = events[:, None] if events.ndim == 1 else events
    names = tuple(f"V{number}" for number in range(1, events.shape[1] + 1))
    return Recording(origin, events, names, names, has_names=False)
