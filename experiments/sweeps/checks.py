"""Refuse a bad value before anything runs, and find which cells can share compiled code."""

import inspect
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...cytometry import InputError, read_study
from ...cytometry.errors import NoEventsError
from ...cytometry.readers.dispatch import load
from ...gating.gate import fitter_for
from ...gating.options.loading import BUILT_IN_NAMES, as_priors
from ...gating.options.option import NAMES
from ...gating.options.settings import SETTINGS, Settings
from ...gating.options.table import GateOptions
from ...gating.run.selection import screen_of
from ...models import Priors
from .fingerprints import forget_old_code
from .fitting import inputs_of
from .grid import VARIANT_OPTIONS, Cell
from .spec import DEFAULTS, PATH_OPTIONS, require_known

_READING = set(inspect.signature(read_study).parameters)
_EARLIER_RUNS = ("prior", "warm_start")


def check_settings(cells: Sequence[Cell]) -> None:
    """Put each cell's options to the checks of `gate`, which load its variants."""
    checked = set()
    for cell in cells:
        if cell.job["seed"] != cells[0].job["seed"]:
            continue
        options = cell.job["options"]
        for name, value in options.items():
            _check_kind(name, value)
        try:
            if (key := json.dumps(options)) not in checked:
                checked.add(key)
                forget_old_code(cell.job["checksums"])
                _check_together(GateOptions(**options))
            as_priors(Priors, cell.job["priors"])
        except InputError as error:
            raise InputError(f"{error} (in the cell {cell.describe()})") from None


def _check_together(options: GateOptions) -> None:
    """What `gate` checks before it reads any events, but for earlier runs, which are slow to open."""
    screen_of(options, options.offsets)
    if any(getattr(options, name) for name in (*_EARLIER_RUNS, "parent")):
        Settings.among(vars(options))
    else:
        fitter_for(options)


def _check_kind(name: str, value: Any) -> None:
    """What Python would take for something else: the text "false" is true, and true is 1."""
    is_switch = SETTINGS[name].is_switch if name in SETTINGS else isinstance(DEFAULTS[name], bool)
    if is_switch and not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}; make it true or false")
    if isinstance(value, list) and name in SETTINGS and SETTINGS[name].typed_as != NAMES:
        raise InputError(f"{name} is {value!r}; give one value, or list them under [grid]")
    is_text = name in (*VARIANT_OPTIONS, *PATH_OPTIONS)
    if (is_text and not isinstance(value, str)) or (isinstance(value, bool) and not is_switch):
        raise InputError(f"{name} cannot be {value!r}; see the options of gate")
    choices = BUILT_IN_NAMES.get(name, SETTINGS[name].choices) if name in SETTINGS else ()
    if choices and isinstance(value, str) and ":" not in value and not value.isdecimal():
        if name in VARIANT_OPTIONS and value.endswith(".py"):
            raise InputError(f"{name} is {value!r}; add the name of your part, as in FILE.py:NAME")
        require_known(value, choices, f"choice of {name}")


def group_by_shape(cells: Sequence[Cell]) -> list[list[Cell]]:
    """Read each study once, which checks its channels and its truth; and group the cells that compile alike."""
    sizes: dict[str, tuple[int, ...]] = {}
    groups: dict[str, list[Cell]] = {}
    suited = set()
    for cell in cells:
        options = cell.job["options"]
        reading = {name: value for name, value in options.items() if name in (*_READING, *_EARLIER_RUNS)}
        try:
            if (key := json.dumps([cell.data, reading])) not in sizes:
                sizes[key] = _size(cell.job | {"options": reading})
            if (size := sizes[key]) and (pair := (key, json.dumps(cell.job["priors"]))) not in suited:
                suited.add(pair)
                Priors(**cell.job["priors"]).resolve(np.zeros(size[1]), np.ones(size[1]), size[2])
        except (ValueError, TypeError, LookupError, ArithmeticError, MemoryError, AttributeError) as error:
            remedy = "" if isinstance(error, InputError) else "; check its options and arguments"
            raise InputError(f"{error}{remedy} (in the cell {cell.describe()})") from None
        # Real numbers reach the compiled code as arguments, and event counts are padded to a power of two.
        fixed = {
            name: value for name, value in options.items() if name not in _READING and not isinstance(value, float)
        }
        shape = [fixed, cell.job["precision"], size and [*size[:2], (size[2] - 1).bit_length()]]
        groups.setdefault(json.dumps(shape, sort_keys=True), []).append(cell)
    return list(groups.values())


def _size(job: dict[str, Any]) -> tuple[int, ...]:
    """The samples, channels and events; or nothing, if only the cell can tell."""
    try:
        events, options, _ = inputs_of(job)
        if any(name in options for name in _EARLIER_RUNS):
            return ()
        study = read_study(events, **options)
    except InputError:
        if all(map(_is_readable, job["source"].get("files", ()))):
            raise
        return ()  # A damaged file is no fault of the spec, and fails only its own cells.
    return len(study.samples), len(study.channels), sum(len(sample.events) for sample in study.samples)


def _is_readable(path: str) -> bool:
    try:
        return not load(path, path, raw=True).faults
    except NoEventsError:
        return True
    except InputError:
        return False
