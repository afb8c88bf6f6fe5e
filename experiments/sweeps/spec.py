"""A sweep's spec, from a TOML file or a dict, with every key checked. docs/performance.md gives the format.

The keys of a `[[data]]` table:

- `files`: A file, folder or pattern such as `"day*/**/*.fcs"`, or a list of them. Without it, the files of `sheet`.
- `each`: `true` makes each file a study of its own.
- `truth`: The column of true labels. It is scored against, and never clustered on.
- `simulator`, `arguments`: In place of files: a function of `experiments/simulators.py` that takes a seed, such as
  `paper_sample`, `five_clusters`, `four_samples`, `spike_in` or `drifting_study`.
- `name`: What the table calls it.
- any option: That option for this study alone.

`precision` is "single" or "double". `priors` in a grid may list whole sets, or TOML files. flowPeaks cells leave out
the priors and the samplers' options, and the other cells leave out those of flowPeaks.
"""

import dataclasses
import difflib
import math
import os
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ...cytometry import InputError
from ...cytometry.readers.text_encoding import to_utf8
from ...gating.options.loading import as_priors
from ...gating.options.option import options_of as option_table
from ...gating.options.settings import Settings
from ...gating.options.table import GateOptions
from ...models import Priors

MOST_CELLS = 10_000
_SECTIONS = ("data", "seeds", "options", "grid")
_OF_THE_RUNNER = ("data", "seed", "progress", "key_added", "hosts", "checkpoint", "checkpoint_seconds", "resume")
_OPTIONS = {name: option for name, option in option_table(GateOptions).items() if name not in _OF_THE_RUNNER}
PRIORS = {field.name: field.default for field in dataclasses.fields(Priors)}
DEFAULTS = {name: option.default for name, option in _OPTIONS.items()} | PRIORS | {"precision": "single"}
PATH_OPTIONS = {name for name, option in _OPTIONS.items() if option.typed_as is Path}

_OPTIONAL = {
    name for name, option in _OPTIONS.items() if option.default is None and not (option.is_switch or option.choices)
}

Options = dict[str, Any]


class Spec(NamedTuple):
    """Paths start at `folder`. A grid is a list of axes, and an axis lists the options that each of its steps sets."""

    folder: Path
    data: list[Any]
    seeds: Sequence[int]
    options: Options
    grids: list[list[list[Options]]]


def read_spec(source: Any) -> Spec:
    """Read and check a sweep's spec.

    Args:
        source: The path of a TOML file, or a dict with the same keys.

    Returns:
        The spec, whose paths start at the file's folder, or for a dict at the working directory.
    """
    if isinstance(source, Mapping):
        folder, given = Path.cwd(), source
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        folder, given = path.absolute().parent, _read_toml(path)
    else:
        raise InputError(f"it is a {type(source).__name__}; give a TOML file or a dict")
    for key in given:
        if key in DEFAULTS:
            raise InputError(f"{key} is an option; put one value under [options], or a list of them under [grid]")
        require_known(key, _SECTIONS, "key")
    given = {key: plain(value, key) for key, value in given.items()}
    if not given.get("data"):
        raise InputError("it has no data; add a [[data]] table with files or a simulator")
    grids = [_axes(_table(grid, "[grid]"), folder) for grid in as_list(given.get("grid") or {})]
    options = options_of(_table(given.get("options", {}), "[options]"), folder, "[options]")
    if jax.config.values["jax_enable_x64"]:
        options.setdefault("precision", "double")
    return Spec(folder, as_list(given["data"]), _seeds(given.get("seeds", 1)), options, grids)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(to_utf8(path.read_bytes(), path.name)[0].decode())
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}); check the path") from None
    except InputError:
        raise InputError("it is not text; give a TOML file") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not valid TOML: {error}; correct it") from None


def as_list(value: Any) -> list[Any]:
    """A list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def _table(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{place} is {value!r}; make it a table of names and values")
    return value


def require_known(name: Any, known: Collection[str], kind: str) -> None:
    """Raise an `InputError` that suggests near names, unless `name` is `known`. `kind` is what it names."""
    if isinstance(name, str) and name in known:
        return
    if near := difflib.get_close_matches(str(name).lower().replace("-", "_"), known):
        raise InputError(f"there is no {kind} called {name!r}; did you mean {' or '.join(near)}?")
    raise InputError(f"there is no {kind} called {name!r}; choose from {', '.join(known) or 'none'}")


def plain(value: Any, key: str) -> Any:
    """The value as JSON, since it is sent to other processes and written down."""
    if isinstance(value, Priors):
        value = {name: item for name, item in value.to_dict().items() if item != PRIORS[name]}
    if isinstance(value, np.ndarray | np.generic) and value.size <= MOST_CELLS:
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item, name) for name, item in value.items()}
    if isinstance(value, range) and value[MOST_CELLS:]:
        raise InputError(f"{key} has more values than the limit of {MOST_CELLS:,} cells; split the sweep")
    if isinstance(value, list | tuple | range):
        return [plain(item, key) for item in value]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} is {value}; give a finite number")
    if isinstance(value, str) and "\0" in value:
        raise InputError(f"{key} holds a null character; remove it")
    if value is None or isinstance(value, str | int | float):
        return value
    remedy = 'name a variant as "FILE.py:NAME"' if key in ("model", "weights") else "give text, numbers or a file"
    raise InputError(f"{key} holds a {type(value).__name__}, which a spec cannot; {remedy}")


def _seeds(given: Any) -> Sequence[int]:
    if isinstance(given, list) and given:
        return list(dict.fromkeys(Settings.checked("seed", seed) or 0 for seed in given))
    if type(given) is not int or given < 1:
        raise InputError(f"seeds is {given!r}; give how many, from 1, or a list of them")
    if given > MOST_CELLS:
        raise InputError(f"{given:,} seeds are more than the limit of {MOST_CELLS:,} cells; split the sweep")
    return range(given)


def _require_option(name: str, place: str, others: Sequence[str] = ()) -> None:
    if name in ("seed", *_SECTIONS):
        section = "seeds" if name == "seed" else name
        raise InputError(f"{place} cannot hold {name}; put {section} at the top of the spec, above the first table")
    if name in _OF_THE_RUNNER:
        raise InputError(f"{name} belongs to a single run of gate, not to a sweep; drop it")
    if name == "truth":
        raise InputError(f"{place} cannot hold truth; put it in each [[data]] table")
    require_known(name, [*DEFAULTS, *others], f"option of {place}")


def _unless_false(name: str, value: Any) -> Any:
    """TOML has no null, so false stands for an option that is not given, where it can mean nothing else."""
    return None if value is False and name in _OPTIONAL else value


def options_of(table: Mapping[str, Any], folder: Path, place: str, others: Sequence[str] = ()) -> Options:
    """Check a table of the spec, which holds options of `gate` and fields of `Priors` side by side.

    Args:
        table: The table.
        folder: Where its paths start.
        place: What errors call the table.
        others: Further keys that it may hold, which are left out.

    Returns:
        The options by name.
    """
    options = {}
    for name, value in table.items():
        if name in others:
            continue
        _require_option(name, place, others)
        if name == "precision":
            require_known(value, ("single", "double"), "precision")
        value = _unless_false(name, value)
        if name != "priors":
            options[name] = value
        elif value is not None:
            if isinstance(value, str):
                value = plain(as_priors(Priors, folder / os.path.expanduser(value)), name)
            for field in _table(value, f"priors in {place}"):
                require_known(field, PRIORS, "prior")
            if twice := set(value) & set(table):
                raise InputError(f"{place} sets {min(twice)} twice; keep one")
            options |= value
    return options


def _axes(table: Mapping[str, Any], folder: Path) -> list[list[Options]]:
    pairs = [(name, values) for name, values in table.items() if not (name == "priors" and isinstance(values, dict))]
    if isinstance(table.get("priors"), dict):
        pairs += options_of({"priors": table["priors"]}, folder, "[grid]").items()
    axes, taken = [], set()
    for name, values in pairs:
        _require_option(name, "[grid]")
        if values == []:
            raise InputError(f"[grid] lists no value for {name}; give at least one, or drop it")
        axes.append([options_of({name: value}, folder, "[grid]") for value in as_list(values)])
        names = set().union(*axes[-1])
        if twice := names & taken:
            raise InputError(f"[grid] sets {min(twice)} twice; keep one")
        taken |= names
    return axes
