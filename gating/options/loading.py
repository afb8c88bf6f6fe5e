"""What a user brings to a model: variants, found in their file or module and described for `run.json`, and priors."""

import functools
import hashlib
import importlib
import inspect
import json
import os
import tomllib
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import numpyro.distributions as dist

from ...cytometry import InputError
from ...cytometry.readers.text_encoding import read_text
from ...inference.families import FAMILIES, PARTS
from ...inference.interfaces import Family, Weights, name_of
from ...inference.numerics.fingerprint import attributes, user_methods
from ...inference.validation.interface import describe_error
from ...inference.weights import PRIORS
from ...inference.weights.pitman_yor import PitmanYor
from ...models import MultimerPriors, Priors
from ...models.families import Gaussian
from .models import MODELS
from .option import flag, options_of
from .table import ModelOptions
from .variant_files import module_of

_REGISTERED = {"model": FAMILIES | PARTS, "weights": PRIORS}
# The table lists the choices for `--help`, which cannot import the engine. Those that the engine registers count too.
BUILT_IN_NAMES = {
    option: tuple(dict.fromkeys([*options_of(ModelOptions)[option].choices, *parts]))
    for option, parts in _REGISTERED.items()
}
_LONGEST = 200  # characters of a parameter in the record


def _import(name: str, origin: str) -> types.ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{origin}: {name!r} is neither a .py file nor a module's name; give FILE.py:NAME")
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"{origin}: no module {name!r} is installed; for a file, give FILE.py:NAME") from None
        raise InputError(f"{origin}: {describe_error(error, None)}; correct it") from error


def _find(option: str, text: str) -> Any:
    choices = ", ".join(BUILT_IN_NAMES[option])
    origin, (place, _, name) = f"{flag(option)} {text}", text.rpartition(":")
    if option == "weights" and PitmanYor.name in (text, place):
        try:
            return PitmanYor(float(name) if place else None)
        except ValueError:
            raise InputError(f"{origin}: the discount is {name!r}; give a number from 0 to below 1") from None
    if text in _REGISTERED[option]:
        return _REGISTERED[option][text]
    if not place or not name.isidentifier():
        raise InputError(f"{flag(option)} is {text!r}; choose one of {choices}, or your own as FILE.py:NAME")
    module = module_of(Path(place).expanduser(), origin) if place.endswith(".py") else _import(place, origin)
    if not hasattr(module, name):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise InputError(
            f"{origin}: {place} defines no {name}; name one of its own ({', '.join(defined) or 'it has none'})"
        )
    return getattr(module, name)


def is_family(part: Any) -> bool:
    """Whether this is a component family, and not a whole model."""
    return isinstance(part, Family | Gaussian)


def load_part(option: str, given: Any) -> Any:
    """Find a user's variant, and refuse one of the wrong kind.

    Args:
        option: "model" or "weights".
        given: The part itself, its class, or text such as "FILE.py:NAME".

    Returns:
        The family, NumPyro model or `Weights`. A class is called without arguments.
    """
    part = _find(option, given) if isinstance(given, str) else given
    kind = part if isinstance(part, type) else type(part)
    origin = f"{flag(option)} {given if isinstance(given, str) else getattr(part, '__name__', kind.__name__)}"
    if option == "weights" and not issubclass(kind, Weights):
        remedy = "give it as --model" if issubclass(kind, Family) else "derive a class from cytobayes.inference.Weights"
        raise InputError(
            f"{origin} is no prior on the weights; {remedy}, or choose {' or '.join(BUILT_IN_NAMES[option])}"
        )
    if option == "model" and not issubclass(kind, Family | Gaussian) and (kind is part or not callable(part)):
        choices = ", ".join(BUILT_IN_NAMES[option])
        remedy = (
            "give it as --weights" if issubclass(kind, Weights) else "derive a class from cytobayes.inference.Family"
        )
        raise InputError(f"{origin} is neither a family nor a NumPyro model; {remedy}, or choose one of {choices}")
    try:
        return part() if kind is part else part
    except Exception as error:
        raise InputError(
            f"{origin} cannot be made without arguments ({describe_error(error, {_file_of(kind) or ''})}); "
            "give it defaults, or name an instance"
        ) from error


def _file_of(definition: Any) -> str | None:
    try:
        return inspect.getsourcefile(definition)
    except (OSError, TypeError):
        return None


def _source(part: Any, definition: Any) -> tuple[str | None, str]:
    """The name of the part's file and that file's checksum; or in a notebook, the checksum of the part's own code."""
    functions = [definition] if inspect.isfunction(definition) else user_methods(part)
    if (file := _file_of(definition)) and "ipykernel" not in file and Path(file).is_file():
        return Path(file).name, hashlib.sha256(Path(file).read_bytes()).hexdigest()
    digest = hashlib.sha256()
    for function in functions:
        try:
            digest.update(inspect.getsource(function).encode())
        except OSError:
            constants = [value for value in function.__code__.co_consts if not inspect.iscode(value)]
            digest.update(function.__code__.co_code + repr((function.__code__.co_names, constants)).encode())
    return None, digest.hexdigest()


def _plain(value: Any) -> Any:
    """A parameter as JSON, or else in words that are the same from run to run."""
    if isinstance(value, dist.Distribution):
        arguments = [f"{name}={_plain(getattr(value, name, None))}" for name in value.arg_constraints]
        return f"{type(value).__name__}({', '.join(arguments)})"[:_LONGEST]
    plain = np.asarray(value).tolist() if hasattr(value, "shape") and hasattr(value, "dtype") else value
    try:
        text = json.dumps(plain, allow_nan=False)
    except (TypeError, ValueError):
        return str(plain) if isinstance(plain, float) else name_of(value)
    return json.loads(text) if len(text) <= _LONGEST else text[:_LONGEST]


def describe_part(option: str, part: Any) -> dict[str, Any]:
    """What `run.json` says of the `part` that `load_part` gave for this option.

    Returns:
        Its `kind` (family, model or weights), `name` and `parameters`; and its `definition`, `file` and `sha256`.
    """
    inner, bound = (part.func, part.keywords) if isinstance(part, functools.partial) else (part, {})
    inner = inspect.unwrap(inner)
    definition = inner if inspect.isfunction(inner) else type(inner)
    given = bound if inspect.isfunction(inner) else attributes(inner) | bound
    name, (file, checksum) = name_of(inner), _source(inner, definition)
    if type(part) is PitmanYor:
        given = {"discount": "Beta(1, 3)" if part.discount is None else part.discount}
    elif type(part) not in _REGISTERED[option].values() and name in (*BUILT_IN_NAMES[option], *MODELS):
        name = f"custom {name}"
    return {
        "kind": "weights" if option == "weights" else "family" if is_family(part) else "model",
        "name": name,
        "parameters": {key: _plain(value) for key, value in given.items() if key != "diagonal" and key[:1] != "_"},
        "definition": definition.__name__,
        "file": file,
        "sha256": checksum,
    }


def names_code(saved: Mapping[str, Any]) -> bool:
    """Whether `Settings` would import something for these saved settings, as it does for none that `gate` writes."""
    return any(
        option in saved and option not in saved.get("variants", {}) and saved[option] not in (*names, *MODELS)
        for option, names in BUILT_IN_NAMES.items()
    )


def source_of(described: Mapping[str, Any]) -> str:
    """How the command line would name a part that `describe_part` described."""
    if described["name"] in PARTS:
        return described["name"]
    return f"{described['file'] or 'FILE.py'}:{described['definition']}"


Kind = TypeVar("Kind", Priors, MultimerPriors)


def as_priors(kind: type[Kind], priors: Kind | Mapping[str, Any] | str | os.PathLike[str] | None) -> Kind:
    """Priors of this kind from themselves, a dict of their fields, a TOML file of those, or None for the defaults."""
    if priors is None or isinstance(priors, kind):
        return priors or kind()
    if not isinstance(priors, Mapping | str | os.PathLike):
        raise InputError(f"priors is a {type(priors).__name__}; give {kind.__name__}, a dict or a TOML file")
    try:
        return kind.from_dict(priors if isinstance(priors, Mapping) else tomllib.loads(read_text(priors)))
    except OSError as error:
        raise InputError(f"{priors}: {error.strerror}; check the path of the prior file") from None
    except ValueError as error:
        raise InputError(f"{'priors' if isinstance(priors, Mapping) else priors}: {error}") from None
