"""The `--out` folder of a command that samples: it has checkpoints first, and gains the results at the end."""

import contextlib
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...cytometry import InputError
from .checkpoints import Checkpoints
from .folders import CHECKPOINTS, RECORD


class RunFolder(Checkpoints):
    """Checkpoints in `out`. A run that fails before its first leaves `out` as it was."""

    def __init__(self, out: Path, resume: bool, seconds: float) -> None:
        super().__init__(out / CHECKPOINTS, resume, seconds)
        self.out, self._was_there = out, out.exists()

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        try:
            super().__exit__(kind, error, None)
        finally:
            if error is not None and not self._was_there:
                with contextlib.suppress(OSError):
                    self.out.rmdir()

    def open(self, *arguments: Any) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        super().open(*arguments)
        is_first_host = self.folder == self.out / CHECKPOINTS
        if is_first_host and not self.is_resumed and [entry.name for entry in self.out.iterdir()] != [CHECKPOINTS]:
            raise InputError(f"{self.out}: another run has written to it meanwhile; choose another folder")

    def saved_draws(self) -> int | None:
        """How many draws the folder's results are from, if it has any."""
        try:
            return int(json.loads((self.out / RECORD).read_text("utf-8"))["settings"]["draws"])
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.out / RECORD}: it is damaged; move it away, and resume again") from None

    def publish(self, save: Callable[[Path], Any]) -> Path | None:
        """Move what `save` writes into the folder. Return where the results of fewer draws went, if there were any.

        `run.json` leaves last and arrives last, so wherever this is cut off, doing it again sets all right.
        """
        stage, drawn, earlier = self.out / CHECKPOINTS / "results", self.saved_draws(), None
        for leftover in (stage, *stage.parent.glob(".partial-*")):
            shutil.rmtree(leftover, ignore_errors=True)
        save(stage)
        names = sorted({entry.name for entry in stage.iterdir()} | {"fcs"}, key=lambda name: name == RECORD)
        if drawn is not None:
            earlier = self.out / f"earlier-{drawn}-draws"
            earlier.mkdir(exist_ok=True)
            for name in filter(lambda name: (self.out / name).exists(), names):
                (self.out / name).rename(earlier / name)
        for name in filter(lambda name: (stage / name).exists(), names):
            shutil.rmtree(self.out / name, ignore_errors=True)  # of this same run, from a move that was cut off
            (stage / name).replace(self.out / name)
        stage.rmdir()
        return earlier
