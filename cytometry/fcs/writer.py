"""Writing FCS 3.1 files: new ones, and copies."""

import contextlib
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..compensation import KEYWORDS as SPILLOVER_KEYWORDS
from ..errors import InputError
from ..names import fold
from .text import HEADER_BYTES

_USUAL_RANGE = 262_144
_DELIMITERS = "/|\\\f!~^\x1e"
_LAST_HEADER_OFFSET = 99_999_999
_CHUNK = 65_536
_STANDARD = re.compile(
    r"P\d+(?:[BDEFGLNOPRSTV]|CALIBRATION|DATATYPE)|(?:BEGIN|END)(?:DATA|STEXT|ANALYSIS)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR"
    r"|TOT|ABRT|[BE]TIM|CELLS|COM|CYT|CYTSN|DATE|EXP|FIL|GATE|GATING|INST|LAST_MODIFIE[DR]|LOST|OP|ORIGINALITY"
    r"|PLATE(?:ID|NAME)|PROJ|SMNO|SPILLOVER|SRC|SYS|TIMESTEP|TR|VOL|WELLID",
    re.IGNORECASE,
)
_CHANGES_VALUES = re.compile(r"\$P\d+(?:E|G|DATATYPE)")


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

    text = {_spell(key): str(value) for key, value in (keywords or {}).items() if str(value)}
    text = {key: value for key, value in text.items() if not _CHANGES_VALUES.fullmatch(key)}
    for number, (channel, column) in enumerate(zip(channels, values.T, strict=True), 1):
        text |= {f"$P{number}N": channel, f"$P{number}E": "0,0"}
        text.setdefault(f"$P{number}R", str(range_of(column, _USUAL_RANGE)))
    for number, marker in enumerate([] if markers is None else markers, 1):
        if marker:
            text[f"$P{number}S"] = str(marker)
    if spillover is not None:
        text = {key: value for key, value in text.items() if key.upper() not in SPILLOVER_KEYWORDS}
        text["$SPILLOVER"] = _format_spillover(spillover, channels, path)
    write_data_set(path, text, [values], np.dtype("<f4"))


def _spell(keyword: str) -> str:
    """A standard keyword in upper case and with its `$`, which may be left off; any other as it is."""
    if keyword.startswith("$") or _STANDARD.fullmatch(keyword):
        return "$" + keyword.lstrip("$").upper()
    return keyword


def range_of(values: np.ndarray, least: int = 1) -> int:
    """Choose $PnR for a channel.

    Args:
        values: Its values, of shape (events,).
        least: The smallest range to give.

    Returns:
        The power of two at or above the largest finite value.
    """
    return 2 ** math.ceil(math.log2(values.max(initial=least, where=np.isfinite(values))))


def write_data_set(path: Path, keywords: Mapping[str, str], blocks: Sequence[np.ndarray], dtype: np.dtype) -> None:
    """Write an FCS 3.1 file, which appears whole or not at all, and replaces none.

    Args:
        path: The new file.
        keywords: The keywords, with standard ones in upper case. Those of the layout are set here.
        blocks: The stored values, side by side: each of shape (events,) or (events, channels).
        dtype: How to store them: little-endian unsigned integers or floats.
    """
    count, width = len(blocks[0]), sum(block.shape[1] if block.ndim > 1 else 1 for block in blocks)
    text = {**keywords, **{f"$P{number}B": str(8 * dtype.itemsize) for number in range(1, width + 1)}}
    text |= dict.fromkeys(("$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"), "0")
    text |= {"$BYTEORD": "1,2,3,4", "$MODE": "L", "$PAR": str(width), "$TOT": str(count)}
    text["$DATATYPE"] = "I" if dtype.kind == "u" else "F" if dtype.itemsize == 4 else "D"
    with _new_file(path) as handle:
        handle.write(_head(text, count * width * dtype.itemsize))
        for start in range(0, count, _CHUNK):
            handle.write(np.column_stack([block[start : start + _CHUNK].astype(dtype) for block in blocks]).tobytes())
        handle.write(b"00000000")  # No checksum, as the standard spells it.


def _head(keywords: Mapping[str, str], data_bytes: int) -> bytes:
    """HEADER and TEXT. Readers differ on escaped delimiters and empty values, so there are none if it can be helped."""
    used = set("".join([*keywords, *keywords.values()]))
    delimiter = next((mark for mark in _DELIMITERS if mark not in used), _DELIMITERS[-1])

    def text(first: int, last: int) -> bytes:
        pairs = {**keywords, "$BEGINDATA": f"{first:020}", "$ENDDATA": f"{last:020}"}
        cells = (cell.replace(delimiter, 2 * delimiter) or " " for pair in pairs.items() for cell in pair)
        return (delimiter + delimiter.join(cells) + delimiter).encode(errors="replace")

    first = HEADER_BYTES + len(text(0, 0))
    last = first + data_bytes - 1
    offsets = (HEADER_BYTES, first - 1, *((first, last) if last <= _LAST_HEADER_OFFSET else (0, 0)), 0, 0)
    return b"FCS3.1    " + "".join(f"{offset:>8}" for offset in offsets).encode() + text(first, last)


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which appears whole or not at all, and replaces none."""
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
