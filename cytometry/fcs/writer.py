"""Writing events as an FCS 3.1 file."""

import contextlib
import os
import uuid
from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..compensation import KEYWORDS as SPILLOVER_KEYWORDS
from ..errors import InputError
from ..names import fold

_USUAL_RANGE = 262_144


def write_fcs(
    path: str | os.PathLike[str],
    events: ArrayLike,
    channels: Sequence[str],
    markers: Sequence[str] | None = None,
    *,
    spillover: ArrayLike | tuple[Sequence[str], ArrayLike] | None = None,
    keywords: Mapping[str, object] | None = None,
) -> None:
    """Write linear events as an FCS 3.1 file of 32-bit floats.

    Args:
        path: The new file. It appears whole or not at all, and replaces none.
        events: Shape (events, channels).
        channels: A distinct detector name for each column.
        markers: A marker name for each column.
        spillover: A pair of channel names and their matrix, or a matrix over all the channels. It is stored, not
            applied.
        keywords: Further keywords. Those that would change the values on reading ($PnE, $PnG) are dropped.

    Raises:
        InputError: If the arguments do not fit each other, or the file exists or cannot be written.
    """
    from flowio import create_fcs

    path = Path(path)
    channels = [str(channel) for channel in channels]
    try:
        values = np.ascontiguousarray(events, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{path}: the events are not a table of numbers; pass a 2-D array") from None
    if values.shape[1:] != (len(channels),) or (markers is not None and len(markers) != len(channels)):
        raise InputError(f"{path}: the events have shape {values.shape}; give one name for each column")
    if not channels or not all(map(fold, channels)) or len(set(map(fold, channels))) < len(channels):
        raise InputError(f"{path}: channel names are blank or repeated; give each column its own")

    text = {key.lstrip("$").upper(): str(value) for key, value in (keywords or {}).items() if str(value)}
    text.pop("DATATYPE", None)
    for number, column in enumerate(values.T, 1):
        text.pop(f"P{number}E", None)
        text.pop(f"P{number}G", None)
        largest = float(column.max(initial=_USUAL_RANGE, where=np.isfinite(column)))
        text.setdefault(f"P{number}R", str(2 ** int(np.ceil(np.log2(largest)))))
    if spillover is not None:
        text = {key: value for key, value in text.items() if key not in SPILLOVER_KEYWORDS}
        text["SPILLOVER"] = _format_spillover(spillover, channels, path)

    # An `array` spares FlowIO a Python float for each value.
    flat = array("f", values.tobytes())
    with new_file(path) as handle:
        create_fcs(handle, flat, channels, None if markers is None else list(markers), text)


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that appears whole or not at all, and replaces none.

    Args:
        path: Its name.

    Returns:
        A context manager that gives the handle to write to.
    """
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as handle:
            yield handle
        _publish(draft, path)
    except FileExistsError:
        raise InputError(f"{path}: the file exists; remove it or choose another name") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None
    finally:
        if draft.exists():
            draft.unlink()


def _format_spillover(spillover: object, channels: list[str], path: Path) -> str:
    names, matrix = channels, spillover
    if isinstance(spillover, tuple) and len(spillover) == 2 and isinstance(next(iter(spillover[0]), 0), str):
        names, matrix = list(spillover[0]), spillover[1]
    matrix = np.asarray(matrix, dtype=np.float64)
    if matrix.shape != (len(names), len(names)) or any(name not in channels or "," in name for name in names):
        raise InputError(
            f"{path}: the spillover matrix does not fit the channels; pass (names, matrix), "
            "with a row and a column for each name and no comma in a name"
        )
    return ",".join([str(len(names)), *names, *map(repr, matrix.ravel().tolist())])


def _publish(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError from None
        draft.rename(path)  # Memory sticks and some shares have no links.
