"""Checksums of what a cell depends on, so that changed events or code are never taken for the old."""

import functools
import hashlib
import importlib.util
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...cytometry import InputError
from ...gating.options.variant_files import neighbours_of

_imported: dict[str, str] = {}


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _canonical(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def digest(value: Any) -> str:
    """The SHA-256 of plain values. The order of a table's keys does not count, and 1 is 1.0."""
    return hashlib.sha256(json.dumps(_canonical(value), sort_keys=True).encode()).hexdigest()


@functools.lru_cache(maxsize=2**15)
def _checksum(path: str, *_stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checksum(path: str) -> str:
    """The SHA-256 of a file, which is read again only if it has been touched."""
    try:
        status = os.stat(path)
        return _checksum(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None


def files_of(path: Path) -> list[Path]:
    """A file, or the files of a saved run that `gate` reads."""
    return [path / "run.json", path / "fit.nc", *sorted(path.glob("events/*.csv"))] if path.is_dir() else [path]


def code_of(place: str) -> list[Path]:
    """A variant's file, with the modules beside it that it imports; or the files of its installed package."""
    if place.endswith(".py"):
        return [Path(place), *(file for files in neighbours_of(Path(place)).values() for file in files)]
    top = place.partition(".")[0]
    try:
        module = importlib.util.find_spec(top) if top.isidentifier() and top != "cytobayes" else None
    except ValueError:
        module = None
    if module and module.submodule_search_locations:
        return [file for folder in module.submodule_search_locations for file in sorted(Path(folder).rglob("*.py"))]
    return [Path(module.origin)] if module and module.has_location and module.origin else []


def forget_old_code(checksums: Mapping[str, str]) -> None:
    """Drop the modules that were edited since this process imported them: a cluster's workers outlive a sweep."""
    code = {os.path.realpath(path): sha256 for path, sha256 in checksums.items() if path.endswith(".py")}
    if any(_imported.get(path, sha256) != sha256 for path, sha256 in code.items()):
        import jax

        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and os.path.realpath(file) in code:
                del sys.modules[name]
        jax.clear_caches()
    _imported.update(code)
