"""A hashable fingerprint of a user's `Family` or `Weights`, so that compiled code is reused only while it is valid."""

import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]


def _user_classes(part: Any) -> list[type]:
    """The part's class and those of its bases that are not this package's, from the most derived."""
    first, *rest = type(part).__mro__[:-1]
    return [first, *(kind for kind in rest if kind.__module__.partition(".")[0] != _PACKAGE)]


def user_methods(part: Any) -> list[types.FunctionType]:
    """The methods that the user wrote for a part (a `Family` or `Weights` instance), without inherited defaults."""
    members = (inspect.unwrap(member) for kind in _user_classes(part) for member in vars(kind).values())
    return [member for member in members if isinstance(member, types.FunctionType)]


def fingerprint(part: Any) -> Hashable:
    """Summarise everything that a part's compiled code depends on.

    So a class need be neither frozen nor hashable, and an edit in a notebook takes effect.

    Args:
        part: An instance of a user's `Family` or `Weights` class.

    Returns:
        A hashable value that changes with the part's class, its attributes, and the variables that its methods read.
    """
    modules = {kind.__module__ for kind in _user_classes(part)}
    seen: dict[int, Any] = {}  # it holds each object, so that no id is used twice

    def visit(value: Any) -> Hashable:
        if isinstance(value, bool | int | float | str | bytes | types.NoneType | types.ModuleType):
            return type(value), value
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return value.shape, str(value.dtype), hashlib.sha256(np.asarray(value).tobytes()).digest()
        if isinstance(value, Mapping):
            return tuple((str(name), visit(entry)) for name, entry in value.items())
        if isinstance(value, list | tuple):
            return tuple(map(visit, value))
        if id(value) in seen:
            return None
        seen[id(value)] = value
        if isinstance(value, property):
            return visit(value.fget)
        if hasattr(value, "__wrapped__"):
            return visit(value.__wrapped__)
        if isinstance(value, type | types.FunctionType):
            return (value, visit(_contents(value))) if value.__module__ in modules else value
        if type(value).__module__ in modules:
            return visit(type(value).__mro__), visit(attributes(value))
        if not jax.tree_util.all_leaves([value]):  # a NumPyro distribution, for one
            return type(value), visit(jax.tree.leaves(value))
        if isinstance(value, types.SimpleNamespace):
            return visit(vars(value))
        return value if isinstance(value, Hashable) else repr(value)

    return visit(part)


def attributes(part: Any) -> dict[str, Any]:
    """The attributes of an instance by name, whether it keeps them in a dict or in slots."""
    slots = {name: getattr(part, name) for name in getattr(part, "__slots__", ()) if hasattr(part, name)}
    return getattr(part, "__dict__", {}) | slots


def _contents(value: type | types.FunctionType) -> Any:
    """The members of a class; or the code, defaults and outer variables of a function."""
    if isinstance(value, type):
        return {name: member for name, member in vars(value).items() if not name.startswith(("__", "_abc_"))}
    return [value.__code__, value.__defaults__, list(_variables(value))]


def _variables(function: types.FunctionType) -> Iterator[Any]:
    """The values of the global and closure variables that a function reads."""
    yield from (function.__globals__.get(name) for name in _global_names(function.__code__))
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            yield None


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [
        name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _global_names(constant)
    ]
    return (*(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"), *inner)
