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
from .spec import PATH_OPTIONS, Options, Spec, as_list, options_of, require_known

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
    """Find the data of a sweep.

    Args:
        spec: The sweep.
        out: The sweep's folder, if any. No pattern matches what lies in it.

    Returns:
        A `Data` for each study, with distinct names.
    """
    found = [study for entry in spec.data for study in _read_entry(entry, spec, out)]
    name, count = Counter(study.name for study in found).most_common(1)[0]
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

    steps = [step for axes in spec.grids for axis in axes for step in axis]
    tables = [given.get(key) for given in (options, spec.options, *steps) for key in PATH_OPTIONS]
    ignored = {locate(table, spec.folder).resolve() for table in tables if isinstance(table, str)}
    patterns = as_list(entry.get("files", []))
    if patterns:
        files = [path for pattern in patterns for path in _matches(pattern, spec.folder, ignored, out)]
    elif isinstance(sheet := (spec.options | options).get("sheet"), str):
        patterns, files = [sheet], read_sheet(locate(sheet, spec.folder)).files()
    else:
        raise InputError("a [[data]] table names no events; give it files, a sheet or a simulator")
    paths, truth = list(dict.fromkeys(map(str, files))), entry.get("truth")
    if not entry.get("each"):
        return [Data(entry.get("name", " ".join(patterns)), {"files": paths, "truth": truth}, options)]
    names = [sample_name(Path(path)) for path in paths]
    if len(set(names)) < len(names):
        names = [os.path.relpath(path, spec.folder) for path in paths]
    prefix = f"{entry['name']}/" if "name" in entry else ""
    return [
        Data(prefix + name, {"files": [path], "truth": truth}, options) for name, path in zip(names, paths, strict=True)
    ]


def locate(text: str, folder: Path) -> Path:
    """A path as a spec writes it, with `~` expanded, starting at the spec's `folder` if it is relative."""
    return folder / os.path.expanduser(text)


def _matches(pattern: Any, folder: Path, ignored: set[Path], out: Path | None) -> list[Path]:
    if not isinstance(pattern, str) or not pattern:
        raise InputError(f"files holds {str(pattern)[:40]!r}; give the path of a file or a folder, or a pattern")
    paths = [locate(pattern, folder)]
    if not os.path.exists(paths[0]):
        found = (folder / match for match in glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True))
        kept = [match for match in found if match.resolve() not in ignored]
        kept = [match for match in kept if not (out and match.resolve().is_relative_to(out.resolve()))]
        paths = sorted(kept, key=lambda path: (natural_order(path.parent), natural_order(path), path))
    if not paths:
        raise InputError(f"no file matches {pattern!r} in {folder}; check the path")
    return [file for path in paths for file in (list_folder(path, ignored)[0] if path.is_dir() else [path])]


def _simulator(name: Any, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    require_known(name, SIMULATORS, "simulator")
    if "seed" in arguments:
        raise InputError(f"{name} takes its seed from the spec's seeds; drop it from the arguments")
    parameters = dict(list(inspect.signature(SIMULATORS[name]).parameters.items())[1:])
    for key in arguments:
        require_known(key, parameters, f"argument of {name}")
    label = f"{name}({', '.join(f'{key}={value}' for key, value in arguments.items())})" if arguments else name
    changed = {key: value for key, value in arguments.items() if not np.array_equal(value, parameters[key].default)}
    return label, {"simulator": name, "arguments": changed}


def simulate(source: dict[str, Any], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Simulate a cell's data, which depend on nothing else of the cell.

    Args:
        source: The `simulator`'s name and its `arguments`.
        seed: The seed of the simulation.

    Returns:
        Each sample's (n, d) events, and each sample's (n,) true labels.
    """
    made = SIMULATORS[source["simulator"]](seed, **source["arguments"])
    samples = made if isinstance(made, list) else [made]
    # A simulator may mark only a target; 0 would mean that the other events have no label.
    return [sample[0] for sample in samples], [
        sample[1] + 1 if sample[1].dtype == bool else sample[1] for sample in samples
    ]
