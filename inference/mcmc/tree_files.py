"""Trees of arrays as single files, which are written whole or not at all, and hold no pickle."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


def _describe(tree: Any, arrays: list[np.ndarray]) -> Any:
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
    """Among the classes that exist already, so that reading a file imports nothing."""
    wanted = node["name"], tuple(node["fields"])
    found = [kind for kind in tuple.__subclasses__() if (kind.__name__, getattr(kind, "_fields", None)) == wanted]
    if not found:
        raise ValueError(f"it holds a {node['name']}, which this model does not have")
    return max(reversed(found), key=lambda kind: kind.__module__ == node["module"])


def _rebuild(node: dict[str, Any], arrays: Any) -> Any:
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


def read_tree(path: Path) -> tuple[Any, Any]:
    """The tree and the facts."""
    with np.load(path, allow_pickle=False) as arrays:
        content = json.loads(arrays["text"].tobytes())
        return _rebuild(content["tree"], arrays), content["facts"]
