"""The folder of a run's checkpoints: its lock, and the record of what may not change before it is resumed.

A checkpoint is written at the first pause after 30 seconds, or after `--checkpoint-seconds`. Warm-up and sampling
pause every five draws, or 25 on a GPU, and the start after every ten sweeps and every trial. So with some millions of
events under `--no-summary`, or a large `--thin`, the gaps can pass a minute. The searches, which see at most 50,000
events, labelling and saving are done again in full. The tables are saved before the plots and the report; if a run is
cut off between them, `--resume` adds what is missing. Each of several hosts keeps its own share in
`DIR/checkpoint/host-N`. flowPeaks, NUTS, SVI and the mode keep no checkpoints.

The lock ends with its process, and on a shared file system is as good as that system's `flock`. A checkpoint holds no
events and no pickle.
"""

import contextlib
import importlib.metadata
import json
import math
import numbers
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from ...cytometry import InputError
from ...inference.mcmc.checkpoint import Checkpoint, CheckpointError
from ..distributed.agreement import digest
from ..options.option import flag
from ..options.settings import Settings, without_gibbs_sweeps
from ..options.table import RunOptions
from ..run.study_events import Tubes
from . import folders
from .folders import CHECKPOINTS, RECORD

_MANIFEST, _LOCK, _HOST = "manifest.json", "lock", "host-"
_LONGEST_VALUES = 200
# Raise it when the chains' steps or states change, since no other sampler can take them up. Format 1 had no such entry.
_FORMAT_ENTRY, _FORMAT = "the format of the checkpoints", 2


class Checkpoints:
    """Use it in a `with` block, which holds the folder's lock from `open` on.

    Attributes:
        folder: Where they are kept. None keeps none.
        resume: Whether the folder may hold checkpoints already.
        seconds: How far apart they are written.
        is_resumed: Whether `open` found some.
    """

    def __init__(self, folder: Any, resume: bool, seconds: Any) -> None:
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint is {folder!r}; give a folder")
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not 0 <= float(seconds) < math.inf:
            raise InputError(f"--checkpoint-seconds is {seconds!r}; give a number of seconds from 0")
        if folder is None and (resume or seconds != RunOptions.checkpoint_seconds):
            raise InputError("resume and checkpoint_seconds need checkpoint, the folder to keep them in; give it")
        self.folder: Path | None = Path(folder) if folder else None
        self.resume, self.seconds = bool(resume), float(seconds)
        self.is_resumed, self._fits, self._depth, self._held = False, 0, 0, contextlib.ExitStack()

    @classmethod
    def of(cls, options: RunOptions, settings: Settings) -> "Checkpoints":
        """Those that a run asks for. The command passes a `RunFolder`, since it needs the lock until it has saved."""
        given = options.checkpoint
        checkpoints = given if isinstance(given, cls) else cls(given, options.resume, options.checkpoint_seconds)
        if checkpoints.folder and (option := without_gibbs_sweeps(settings.model, settings.sampler)):
            raise InputError(f"{option} keeps no checkpoints, so it cannot be resumed or extended; drop those options")
        return checkpoints

    def __enter__(self) -> "Checkpoints":
        self._depth += 1
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._held.__exit__(kind, error, None)

    def open(self, settings: Settings, tubes: Tubes, facts: Mapping[str, Any]) -> None:
        """Take the folder for a run. `facts` are whatever else must stay the same, by what an error calls them."""
        if self.folder is None:
            return
        if index := tubes.hosts.index:
            self.folder /= f"{_HOST}{index}"
        manifest = json.loads(json.dumps(_identity(settings, tubes, facts), default=lambda array: array.tolist()))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: {error.strerror}; choose another folder") from None
        self._require_ours(self.folder)
        self._held.enter_context(folders.held(self.folder / _LOCK))
        self._require_ours(self.folder)
        if (path := self.folder / _MANIFEST).exists():
            _require_unchanged(path, manifest)
            self.is_resumed = True
        self._held.enter_context(self._explained(self.folder))
        with open(partial := path.with_suffix(".partial"), "w", encoding="utf-8") as file:
            json.dump(manifest, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    def _require_ours(self, folder: Path) -> None:
        names = {entry.name for entry in folder.iterdir() if not entry.name.startswith(_HOST)}
        if _MANIFEST in names and not self.resume:
            raise InputError(f"{folder}: it holds the checkpoints of a run; go on with --resume, or choose another")
        if _MANIFEST not in names and names - {_LOCK, "manifest.partial"}:
            raise InputError(f"{folder}: it holds something other than checkpoints; choose a new or empty folder")

    @contextlib.contextmanager
    def _explained(self, folder: Path) -> Iterator[None]:
        """A run that fails says how to go on, or else leaves nothing behind."""
        try:
            yield
        except CheckpointError as error:
            raise InputError(f"{error}; restore it, or start again in a new folder") from None
        except BaseException as error:
            if not self.is_resumed and not any(folder.rglob("*.state*.npz")):
                shutil.rmtree(folder, ignore_errors=True)
            if isinstance(error, OSError):
                remedy = "mend that, and run the same again with --resume"
                raise OSError(f"{folder}: the run stopped ({error.strerror or error}); {remedy}") from None
            raise

    def next_fit(self, prior: Any) -> Checkpoint | None:
        """The checkpoint of the run's next fit. In a sequence, more draws change the priors of all later fits."""
        if self.folder is None:
            return None
        self._fits += 1
        current = self.folder / f"fit{self._fits}-{digest(prior)[:12]}"
        for other in set(self.folder.glob(f"fit{self._fits}-*")) - {current}:
            shutil.rmtree(other)
        current.mkdir(exist_ok=True)
        return Checkpoint(current, self.seconds)


def _identity(settings: Settings, tubes: Tubes, facts: Mapping[str, Any]) -> dict[str, Any]:
    """In the order in which a change is best named: a cause before its effects."""
    options = settings.to_dict()
    variants = options.pop("variants")
    return {
        _FORMAT_ENTRY: _FORMAT,
        **{flag(name): value for name, value in options.items()},
        **{f"the code or the parameters of {flag(name)}": part for name, part in variants.items()},
        "the samples": tubes.names,
        **{f"the file of {sample.name}": sample.checksum for sample in tubes.samples},
        "the channels": list(tubes.samples[0].markers),
        **facts,
        "the devices": [device.device_kind for device in tubes.placement.devices],
        "--hosts": tubes.hosts.count,
        "the precision": jnp.result_type(float).name,
        **{f"the version of {name}": importlib.metadata.version(name) for name in ("cytobayes", "jax", "numpy")},
        **{f"the events of {sample.name}": digest(sample.events) for sample in tubes.samples},
    }


def _require_unchanged(path: Path, manifest: Mapping[str, Any]) -> None:
    try:
        earlier = json.loads(path.read_text("utf-8"))
        drawn = int(earlier["--draws"] or 0)  # none, if the chains stop by themselves
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: the checkpoint is damaged; restore it, or start again in a new folder") from None
    if (written_in := earlier.get(_FORMAT_ENTRY, 1)) != _FORMAT:
        raise InputError(
            f"{path.parent}: these checkpoints are in format {written_in}, from a cytobayes whose sampler takes other "
            "steps, so this one cannot go on from them; finish or extend the run with that version, or start again in "
            "a new folder. Nothing here was changed, and a finished run of an earlier version opens in this one"
        )
    for name in manifest | earlier:
        old, new = earlier.get(name), manifest.get(name)
        if old != new and not (name == "--draws" and (new or 0) > drawn):
            old, new = json.dumps(old, ensure_ascii=False), json.dumps(new, ensure_ascii=False)
            is_checksum = name.startswith(("the file of", "the events of", "--prior", "--warm-start"))
            values = "" if is_checksum or len(old + new) >= _LONGEST_VALUES else f", from {old} to {new}"
            raise InputError(
                f"{path.parent}: since these checkpoints were written there is a change in {name}{values}; "
                "undo it, or start again in a new folder. Only --draws may rise"
            )


class RunFolder(Checkpoints):
    """The folder `out` of a command: it has checkpoints first, and gains the results at the end.

    A run that fails before its first checkpoint leaves `out` as it was.
    """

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

    def open(self, settings: Settings, tubes: Tubes, facts: Mapping[str, Any]) -> None:
        if self.resume and settings.draws and settings.draws < (drawn := self.saved_draws() or 0):
            raise InputError(f"{self.out}: its run has {drawn} draws already; give more --draws to extend it")
        super().open(settings, tubes, facts)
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
        names = sorted({*os.listdir(stage), "fcs", *folders.REPORT}, key=lambda name: name == RECORD)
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
