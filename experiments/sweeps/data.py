"""The `[[data]]` tables of a spec: some files, or a simulator."""

import glob
import inspect
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...cytometry import InputError
from ...cytometry.metadata.sample_sheet import read_sheet
from ...cytometry.names import sample_name
from ...cytometry.readers.files import list_folder, natural_order
from .. import simulators
from .spec import Options, Spec, as_list, options_of, require_known

_OF_FILES, _OF_SIMULATORS = ("files", "truth", "each"), ("simulator", "arguments")
SIMULATORS: dict[str, Callable[..., Any]] = {
    name: function
    for name, function in inspect.getmembers(simulators, inspect.isfunction)
    if not name.startswith("_") and list(inspect.signature(function).parameters)[:1] == ["seed"]
}


class Data(NamedTuple):
    """What one fit is given. `source` has `files` and `truth`, or else `simulator` and `arguments`."""

    name: str
    source: dict[str, Any]
    options: Options


def read_data(spec: Spec, out: Path | None) -> list[Data]:
    """Each study of the spec. No pattern matches what the sweep has written to `out`."""
    found = [own for entry in spec.data for own in _read_entry(entry, spec, out)]
    name, count = Counter(own.name for own in found).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} data are called {name!r}; give each [[data]] table a name of its own")
    return found


def _read_entry(entry: Any, spec: Spec, out: Path | None) -> list[Data]:
    entry = entry if isinstance(entry, dict) else {"files": entry}
    options = options_of(entry, spec.folder, "[[data]]", ("name", *_OF_FILES, *_OF_SIMULATORS))
    for key, kind in (("name", str), ("truth", str), ("each", bool), ("arguments", dict)):
        if key in entry and not (isinstance(entry[key], kind) and entry[key] != ""):
            words = {str: "text", bool: "true or false", dict: "a table"}[kind]
            raise InputError(f"{key} of [[data]] is {entry[key]!r}; make it {words}")
    if "simulator" in entry:
        if spare := set(entry) & set(_OF_FILES):
            raise InputError(f"a simulator makes its own events and labels, so {min(spare)} has no effect; drop it")
        name, source = _simulator(entry["simulator"], entry.get("arguments", {}))
        return [Data(entry.get("name", name), source, options)]
    if "arguments" in entry:
        raise InputError("[[data]] has arguments but no simulator; name one, or drop them")

    tables = [own.get(key) for own in (options, spec.options) for key in ("sheet", "spillover")]
    ignored = {locate(own, spec.folder).resolve() for own in tables if isinstance(own, str)}
    patterns = as_list(entry.get("files", []))
    if patterns:
        files = [path for own in patterns for path in _matches(own, spec.folder, ignored, out)]
    elif isinstance(sheet := (spec.options | options).get("sheet"), str):
        patterns, files = [sheet], read_sheet(locate(sheet, spec.folder)).files()
    else:
        raise InputError("a [[data]] table names no events; give it files, a sheet or a simulator")
    paths, truth = list(dict.fromkeys(map(str, files))), entry.get("truth")
    if not entry.get("each"):
        return [Data(entry.get("name", " ".join(patterns)), {"files": paths, "truth": truth}, options)]
    names = [sample_name(Path(own)) for own in paths]
    if len(set(names)) < len(names):
        names = [os.path.relpath(own, spec.folder) for own in paths]
    prefix = f"{entry['name']}/" if "name" in entry else ""
    return [
        Data(prefix + name, {"files": [path], "truth": truth}, options) for name, path in zip(names, paths, strict=True)
    ]


def locate(text: str, folder: Path) -> Path:
    """A path of the spec."""
    return folder / os.path.expanduser(text)


def _matches(pattern: Any, folder: Path, ignored: set[Path], out: Path | None) -> list[Path]:
    if not isinstance(pattern, str) or not pattern:
        raise InputError(f"files holds {str(pattern)[:40]!r}; give the path of a file or a folder, or a pattern")
    paths = [locate(pattern, folder)]
    if not os.path.exists(paths[0]):
        found = (folder / own for own in glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True))
        kept = [own for own in found if own.resolve() not in ignored]
        kept = [own for own in kept if not (out and own.resolve().is_relative_to(out.resolve()))]
        paths = sorted(kept, key=lambda path: (natural_order(path.parent), natural_order(path), path))
    if not paths:
        raise InputError(f"no file matches {pattern!r} in {folder}; check the path")
    return [own for path in paths for own in (list_folder(path, ignored)[0] if path.is_dir() else [path])]


def _simulator(name: Any, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    require_known(name, SIMULATORS, "simulator")
    if "seed" in arguments:
        raise InputError(f"{name} takes its seed from the spec's seeds; drop it from the arguments")
    parameters = dict(list(inspect.signature(SIMULATORS[name]).parameters.items())[1:])
    for key in arguments:
        require_known(key, parameters, f"argument of {name}")
    label = f"{name}({', '.join(f'{key}={value}' for key, value in arguments.items())})" if arguments else name
    changed = {key: own for key, own in arguments.items() if not np.array_equal(own, parameters[key].default)}
    return label, {"simulator": name, "arguments": changed}


def simulate(source: dict[str, Any], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The events and the true labels of each sample. They depend on nothing else of the cell."""
    made = SIMULATORS[source["simulator"]](seed, **source["arguments"])
    samples = made if isinstance(made, list) else [made]
    # A simulator may mark only a target; 0 would mean that the other events have no label.
    return [own[0] for own in samples], [own[1] + 1 if own[1].dtype == bool else own[1] for own in samples]
