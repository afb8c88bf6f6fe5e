"""Transforms that the user chooses for single channels."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from ..raw_events import Recording
from ..transforms import MAX_WIDTH, Arcsinh, Logicle, Transform
from .panel import named_columns

_FORMS = "logicle, logicle:WIDTH, arcsinh, arcsinh:COFACTOR or none"


class Choice(NamedTuple):
    """A kind of transform, and its cofactor or width unless that is left to the data."""

    kind: str
    parameter: float | None = None

    @classmethod
    def like(cls, scale: Transform) -> "Choice":
        """The choice that gave this transform. A logicle's width is fitted again."""
        if isinstance(scale, Arcsinh):
            return cls("arcsinh", scale.cofactor)
        return cls("logicle" if isinstance(scale, Logicle) else "none")


def parse_overrides(transforms: Mapping[str, Any] | Sequence[str] | None) -> list[tuple[str, Choice]]:
    """From `{"CD4": "arcsinh:500"}`, or from `["CD4=arcsinh:500"]` as a command line gives it."""
    if transforms is None:
        return []
    if isinstance(transforms, Mapping):
        return [(str(name), _parse(str(name), choice)) for name, choice in transforms.items()]
    pairs = []
    for text in transforms if isinstance(transforms, list | tuple) else [transforms]:
        name, _, choice = str(text).rpartition("=")
        if not name.strip():
            raise InputError(f"the transform {text!r} names no channel; write it as CD4=arcsinh:500")
        pairs.append((name.strip(), _parse(name.strip(), choice)))
    return pairs


def _parse(name: str, choice: Any) -> Choice:
    is_cofactor = isinstance(choice, numbers.Real) and not isinstance(choice, bool)
    kind, colon, number = (f"arcsinh:{choice}" if is_cofactor else str(choice)).lower().partition(":")
    kind = {"linear": "none", "asinh": "arcsinh"}.get(kind.strip(), kind.strip())
    if kind not in ("logicle", "arcsinh", "none") or (kind == "none" and colon):
        raise InputError(f"unknown transform {choice!r} for {name}; choose {_FORMS}")
    if not colon:
        return Choice(kind)
    try:
        parameter = float(number)
    except ValueError:
        parameter = math.nan
    if kind == "arcsinh" and not 0 < parameter < math.inf:
        raise InputError(f"the cofactor of {name} is {number!r}; give a positive number, such as 150 or 5")
    if kind == "logicle" and not 0 <= parameter <= MAX_WIDTH:
        raise InputError(f"the logicle width of {name} is {number!r}; give a number of decades from 0 to {MAX_WIDTH:g}")
    return Choice(kind, parameter)


def by_column(overrides: Sequence[tuple[str, Choice]], recording: Recording) -> dict[int, Choice]:
    try:
        columns = named_columns(recording, [name for name, _ in overrides])
    except InputError as error:
        raise InputError(f"{error} (a transform can be chosen once for each channel that is used)") from None
    return {at: choice for at, (_, choice) in zip(columns, overrides, strict=True)}
