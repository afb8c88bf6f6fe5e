"""The bytes of a file, and the files of a folder."""

import contextlib
import gzip
import hashlib
import io
import mmap
import re
import zlib
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..fcs.text import is_fcs
from ..limits import require_memory
from ..names import listing

FCS_NAME = re.compile(r".*\.(?:fcs|lmd)(?:\.gz)?", re.IGNORECASE | re.DOTALL)
TABLE_NAME = re.compile(r".*\.(?:csv|tsv|tab|parquet|pq|h5ad)(?:\.gz)?", re.IGNORECASE | re.DOTALL)
_GZIP_STEP = 2**26


def read_bytes(path: Path, origin: str) -> tuple[bytes, Future[str]]:
    """Read a file, and unpack it if it is gzipped.

    Args:
        path: The file.
        origin: What to call it in an error.

    Returns:
        Its content, and the SHA-256 of the file as stored, which is computed in the background.
    """
    try:
        if path.is_dir():
            raise InputError(f"{origin}: this is a folder; name a file in it")
        require_memory(2 * path.stat().st_size, origin)  # The bytes, and the events made from them.
        stored = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{origin}: there is no such file; check the path") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{origin}: cannot be read ({cause}); check the path and its rights") from None
    worker = ThreadPoolExecutor(1)
    checksum = worker.submit(_sha256, stored)
    worker.shutdown(wait=False)
    return _unpack(stored, origin) if stored.startswith(b"\x1f\x8b") else stored, checksum


def map_fcs(path: Path, origin: str) -> tuple[Any, Future[str]]:
    """As `read_bytes`, but a plain FCS file is only mapped, so that it may be larger than the memory."""
    with contextlib.suppress(OSError, ValueError):  # `read_bytes` says what is wrong
        if path.is_file():
            with path.open("rb") as file:
                content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            if is_fcs(content[:6]):
                checksum: Future[str] = Future()
                checksum.set_result(_sha256(content))
                return content, checksum
    return read_bytes(path, origin)


def _sha256(content: bytes | mmap.mmap) -> str:
    return hashlib.sha256(content).hexdigest()


def _unpack(packed: bytes, origin: str) -> bytes:
    # In steps, since a gzip file does not tell its size for certain.
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
            while unpacked.write(stream.read(_GZIP_STEP)):
                require_memory(unpacked.tell(), origin)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{origin}: the gzip file is cut off or damaged; copy it again") from None
    return unpacked.getvalue()


def list_folder(folder: Path, ignored: Collection[Path]) -> tuple[list[Path], list[str]]:
    """List the files of a folder that hold events.

    Args:
        folder: The folder. Subfolders are not searched.
        ignored: Resolved paths to pass over, such as the sample sheet.

    Returns:
        Its FCS files, or else its tables, in natural order; and notices.
    """
    try:
        # A dot hides a file, as it does the companions that macOS leaves on a memory stick.
        files = [path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and not path.is_dir()]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}); check its rights") from None
    files = sorted((path for path in files if path.resolve() not in ignored), key=natural_order)
    chosen = [path for path in files if FCS_NAME.fullmatch(path.name)]
    chosen = chosen or [path for path in files if TABLE_NAME.fullmatch(path.name)]
    if not chosen:
        raise InputError(
            f"{folder}: the folder holds no .fcs, .lmd, .csv, .tsv, .parquet or .h5ad file; "
            "name the files, or the folder that holds them"
        )
    others = [path.name for path in files if path not in chosen]
    return chosen, [f"{folder}: did not read {listing(others, 6)}"] if others else []


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """Give the key that sorts `tube2` before `tube10`.

    Args:
        path: A file.

    Returns:
        The sort key of its name.
    """
    pieces = re.split(r"(\d+)", path.name.casefold())
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], path.name
