"""Priors from any of the forms that the commands take."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from ...cytometry import InputError
from ...models import MultimerPriors, Priors

Kind = TypeVar("Kind", Priors, MultimerPriors)


def as_priors(kind: type[Kind], priors: Kind | Mapping[str, Any] | str | os.PathLike[str] | None) -> Kind:
    """Priors of this kind from themselves, a dict of their fields, a TOML file of those, or None for the defaults."""
    if priors is None or isinstance(priors, kind):
        return priors or kind()
    if not isinstance(priors, Mapping | str | os.PathLike):
        raise InputError(f"priors is a {type(priors).__name__}; give {kind.__name__}, a dict or a TOML file")
    try:
        return kind.from_dict(
            priors if isinstance(priors, Mapping) else tomllib.loads(Path(priors).read_text("utf-8-sig"))
        )
    except OSError as error:
        raise InputError(f"{priors}: {error.strerror}; check the path of the prior file") from None
    except ValueError as error:
        raise InputError(f"{'priors' if isinstance(priors, Mapping) else priors}: {error}") from None
