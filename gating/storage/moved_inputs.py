"""Finding a saved run's input files when they are no longer where it recorded them."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...cytometry import InputError
from ...cytometry.readers.files import read_bytes


def relocated(records: Sequence[Mapping[str, Any]], folder: Path, places: Any = None) -> list[dict[str, Any]]:
    """Give each input the path at which its file is now. A file is known by its checksum.

    Args:
        records: The `inputs` of `run.json`.
        folder: Where the run is now. Inputs that were moved or copied with it are found from there.
        places: One or several files, or folders, in which the user says that they are.

    Returns:
        The records. One whose file was not found keeps its path.
    """
    offered = _files_in(places)

    @functools.cache
    def checksum_of(path: Path) -> str | None:
        try:
            return read_bytes(path, str(path))[1].result()
        except InputError:
            return None

    def found(path: Path, checksum: str) -> Path:
        by_name = sorted(offered, key=lambda other: other.name != path.name)
        for other in (*by_name, *_beside(path, folder)):
            if os.path.isfile(other) and (other == path or checksum_of(other) == checksum):
                return other
        return path

    return [
        {**record, "path": record["path"] and str(found(Path(record["path"]), record["sha256"]))} for record in records
    ]


def _files_in(places: Any) -> list[Path]:
    files = []
    for place in [places] if isinstance(places, str | os.PathLike) else places or ():
        path = Path(os.path.abspath(os.path.expanduser(place)))
        if not path.exists():
            raise InputError(f"{place}: there is no such file or folder; give --inputs the folder of the run's files")
        files += sorted(path.rglob("*")) if path.is_dir() else [path]
    return files


def _beside(path: Path, folder: Path) -> Iterator[Path]:
    """Where a file would be if some folder that held both it and the run had moved, nearest to the run first."""
    folder, parts = Path(os.path.abspath(folder)), str(path).replace("\\", "/").split("/")
    for place in (folder, *folder.parents):
        for start in range(1, len(parts)):
            yield place.joinpath(*parts[start:])


def require_present(records: Sequence[Mapping[str, Any]]) -> None:
    """Refuse the `inputs` of a run if a file is gone, and say how to point at it."""
    for path in filter(None, (record["path"] for record in records)):
        if not os.path.exists(path):
            raise InputError(
                f"{path}: this input is gone, and no unchanged copy lies beside the run; put it back, or name the "
                "folder that holds it now with `regroup --inputs FOLDER` or `load(run, inputs=FOLDER)`"
            )
