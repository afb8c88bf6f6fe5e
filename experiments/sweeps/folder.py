"""A sweep's folder. Each cell's record is what counts, and `results.csv` is written from the records."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...cytometry import InputError
from ...gating.storage.folders import check_free, held
from .fitting import unsaved
from .grid import Cell

_MARKER, _LOCK, _SCRATCH = "sweep.json", ".lock", ".partial"
_FORMAT_VERSION = 1


class Folder:
    """A sweep's folder, new or from an earlier sweep. Only the sweep's main process writes here, inside `claimed`."""

    def __init__(self, path: Path) -> None:
        self.path, self.scratch = path, path.absolute() / _SCRATCH
        try:
            marker = json.loads((path / _MARKER).read_bytes())
        except (OSError, ValueError):
            marker = None
        if isinstance(marker, dict) and marker.get("command") == "sweep":
            if marker.get("format_version") != _FORMAT_VERSION:
                raise InputError(
                    f"{path}: another version of cytobayes wrote this sweep; upgrade, or choose a new --out"
                )
        elif not (os.path.isfile(path / _LOCK) and set(os.listdir(path)) <= {_LOCK, _SCRATCH}):
            check_free(path)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder and lock it against other sweeps. Its scratch folder is removed when the block ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        with held(self.path / _LOCK):
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.scratch.mkdir(exist_ok=True)
            try:
                self.write(_MARKER, json.dumps({"command": "sweep", "format_version": _FORMAT_VERSION}))
                (self.path / "cells").mkdir(exist_ok=True)
                yield
            finally:
                shutil.rmtree(self.scratch, ignore_errors=True)

    def write(self, name: str, text: str) -> None:
        """Write a file of this relative name atomically: a reader sees the old text or the new."""
        partial = self.scratch / Path(name).name
        partial.write_text(text, "utf-8", "backslashreplace", newline="")
        partial.replace(self.path / name)

    def outcomes(self) -> dict[str, dict[str, Any]]:
        """The outcome of each recorded cell, by its id. A damaged record counts as none."""
        found = {}
        for path in (self.path / "cells").glob("*.json"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                outcome = json.loads(path.read_bytes())["outcome"]
                if outcome["status"] in ("done", "failed"):
                    found[path.stem] = outcome | self._run_of(path.stem)
        return found

    def _run_of(self, cell: str) -> dict[str, str | None]:
        return {"run": f"runs/{cell}" if os.path.isfile(self.path / "runs" / cell / "run.json") else None}

    def record(self, cell: Cell, outcome: dict[str, Any]) -> dict[str, Any]:
        """Keep a cell's outcome, and the run that its worker saved.

        Args:
            cell: The cell that finished.
            outcome: From `run_cell`. Its `saved_as` is removed.

        Returns:
            The outcome with `run`, the relative path of the saved run or None.
        """
        if saved_as := outcome.pop("saved_as", None):
            try:
                self._move_in(saved_as, cell)
            except OSError as error:
                outcome = unsaved(outcome, f"{error.filename}: {error.strerror}")
        job = {name: value for name, value in cell.job.items() if name not in ("sweep", "scratch")}
        self.write(f"cells/{cell.id}.json", json.dumps({"data": cell.data, **job, "outcome": outcome}, indent=1))
        return outcome | self._run_of(cell.id)

    def _move_in(self, saved_as: str, cell: Cell) -> None:
        """Move a run from the scratch folder to its cell's place."""
        place = self.path / "runs" / cell.id
        place.parent.mkdir(exist_ok=True)
        if place.exists():  # A sweep was killed between saving the run and recording it.
            place.rename(self.scratch / cell.id)
        (self.scratch / saved_as).rename(place)
