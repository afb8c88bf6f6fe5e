"""A chain's checkpoints.

All that a chain does is a series of steps, and which step comes next depends only on the outcomes of the earlier
ones. So a checkpoint is the state, the random generator and those outcomes. To resume, the same code runs again from
its first line, and each step that was done gives its outcome at once.

Each file is one tree of arrays. It is written whole or not at all, and holds no pickle.
"""

import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..events.hosts import Hosts
from ..events.sharding import is_split
from .chain import Chain, Journal, Outcome
from .growth import join_draws


def _describe(tree: Any, arrays: list[np.ndarray]) -> Any:
    """The tree in terms that JSON can hold. Its arrays are appended to `arrays`."""
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(tree))
        return {"array": len(arrays) - 1}
    if isinstance(tree, dict):
        return {"dict": {name: _describe(value, arrays) for name, value in tree.items()}}
    if isinstance(tree, tuple | list):
        kind = type(tree)
        names = {"name": kind.__name__, "module": kind.__module__, "fields": list(getattr(tree, "_fields", ()))}
        return {"items": [_describe(value, arrays) for value in tree], **names}
    return {"value": tree}


def _named_tuple(node: dict[str, Any]) -> Any:
    """The class of a named tuple, found among those that exist already, so that reading a file imports nothing."""
    wanted = node["name"], tuple(node["fields"])
    found = [kind for kind in tuple.__subclasses__() if (kind.__name__, getattr(kind, "_fields", None)) == wanted]
    if not found:
        raise ValueError(f"it holds a {node['name']}, which this model does not have")
    return max(reversed(found), key=lambda kind: kind.__module__ == node["module"])


def _rebuild(node: dict[str, Any], arrays: Any) -> Any:
    """The inverse of `_describe`."""
    if "array" in node:
        return arrays[f"arr_{node['array']}"]
    if "dict" in node:
        return {name: _rebuild(value, arrays) for name, value in node["dict"].items()}
    if "items" not in node:
        return node["value"]
    items = [_rebuild(value, arrays) for value in node["items"]]
    if node["module"] == "builtins":
        return items if node["name"] == "list" else tuple(items)
    return _named_tuple(node)(*items)


def write_tree(path: Path, tree: Any, facts: Any = None) -> None:
    """Write a tree of dicts, lists, tuples and named tuples, and beside it facts that JSON can hold."""
    arrays: list[np.ndarray] = []
    text = json.dumps({"tree": _describe(tree, arrays), "facts": facts})
    partial = path.with_suffix(".partial")
    try:
        with open(partial, "wb") as file:
            np.savez(file, *arrays, text=np.frombuffer(text.encode(), np.uint8))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class CheckpointError(ValueError):
    """A checkpoint cannot be read."""


def read_tree(path: Path) -> tuple[Any, Any]:
    """Return the tree and the facts that `write_tree` wrote, or raise a `CheckpointError`."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            content = json.loads(arrays["text"].tobytes())
            return _rebuild(content["tree"], arrays), content["facts"]
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise CheckpointError(f"{path}: the checkpoint is damaged ({' '.join(str(error).split())[:200]})") from None


class _Mark(NamedTuple):
    """A chain between two steps. States are never changed in place, so this copies nothing."""

    steps: int
    blocks: int
    state: Any
    counters: dict[str, Any]


class FileJournal(Journal):
    """The checkpoints of one chain, at least `seconds` apart, in files whose names start with `name`.

    Each of several hosts has its own.
    """

    def __init__(self, folder: Path, name: str, seconds: float) -> None:
        self.folder, self.name, self.seconds = folder, name, seconds
        self._outcomes: list[Any] = []  # of all steps that are done
        self._position = 0  # how many of them this process has passed
        self._mark: _Mark | None = None
        # What the last checkpoint holds.
        self._steps, self._blocks, self._files, self._written_at = 0, 0, [], time.monotonic()

    @property
    def is_replaying(self) -> bool:
        return self._position < len(self._outcomes)

    def named(self, name: str) -> Journal:
        return FileJournal(self.folder, f"{self.name}-{name}", self.seconds)

    def _path(self, steps: int) -> Path:
        return self.folder / f"{self.name}.state{steps}.npz"

    def _saved(self) -> list[int]:
        return [int(path.stem.rpartition(".state")[2]) for path in self.folder.glob(f"{self.name}.state*.npz")]

    def restore(self, chain: Chain) -> None:
        """Bring a new chain to the last checkpoint that every host has."""
        placement = chain.placement
        self._steps = int(placement.hosts.joined(np.array([max(self._saved(), default=0)])).min())
        if not self._steps:
            return
        state, facts = read_tree(self._path(self._steps))
        like = [chain.events.sample if split else 0 for split in facts["split"]]
        leaves, structure = jax.tree.flatten(state)
        chain.state = structure.unflatten(placement.put(leaves, like))
        self._outcomes, chain.counters, self._files = facts["outcomes"], facts["counters"], facts["draws"]
        chain.blocks = [read_tree(self.folder / Path(name).name)[0] for name in self._files]
        self._blocks = len(chain.blocks)

    def step(self, chain: Chain, work: Callable[[], Outcome]) -> Outcome:
        """After a new step, write a checkpoint if one is due. Hosts go by the first whose clock says so."""
        if not self.is_replaying:
            self._outcomes.append(work())
            self._mark = _Mark(len(self._outcomes), len(chain.blocks), chain.state, chain.counters)
            if chain.placement.hosts.summed(int(time.monotonic() - self._written_at >= self.seconds)):
                self.write(chain)
        self._position += 1
        return self._outcomes[self._position - 1]

    def write(self, chain: Chain) -> None:
        """Write the chain as it was after its last whole step. Draws are written once, and before what names them."""
        if self._mark is None or self._mark.steps == self._steps:
            return
        steps, blocks, state, counters = self._mark
        files = list(self._files)
        if blocks > self._blocks:
            files.append(f"{self.name}.draws{len(files)}.npz")
            write_tree(self.folder / files[-1], join_draws(chain.blocks[self._blocks : blocks], np.concatenate))
        facts = {"outcomes": self._outcomes[:steps], "counters": counters, "draws": files}
        facts["split"] = [is_split(leaf) for leaf in jax.tree.leaves(state)]
        write_tree(self._path(steps), chain.placement.fetch(state), facts)
        self._steps, self._blocks, self._files, self._written_at = steps, blocks, files, time.monotonic()
        chain.placement.hosts.summed(0)  # the older one may go only when every host has the new one
        for older in set(self._saved()) - {steps}:
            self._path(older).unlink()


class Checkpoint(NamedTuple):
    """Where the chains of one fit keep their checkpoints, and how many seconds apart."""

    folder: Path
    seconds: float

    def journal(self, chain: int) -> Journal:
        """Return the journal of the chain with this number."""
        return FileJournal(self.folder, f"chain{chain}", self.seconds)

    def once(self, name: str, hosts: Hosts, work: Callable[[], Any]) -> Any:
        """Return `work()`, or what it returned before: a resumed run may never see all chains at that moment again."""
        path = self.folder / f"{name}.npz"
        if hosts.summed(int(path.exists())) == hosts.count:
            return read_tree(path)[0]
        write_tree(path, found := work())
        hosts.summed(0)
        return found
