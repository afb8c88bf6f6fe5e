"""A run in a pickle. A user's family goes with its code, since another process may be unable to import that."""

import dataclasses
import pickle
from typing import Any, NamedTuple

import cloudpickle

from ...inference.families import FAMILIES
from ...inference.interfaces import name_of
from ...populations.mixture import MixtureFit
from ..options.variant_files import variant_modules
from ..run.run_data import Contents


class _PackedFamily(NamedTuple):
    """Two pickles of a family.

    Attributes:
        by_name: The usual kind, or None if there is none. It is tried first, as it keeps the class that is in use.
        by_value: With the code of what cannot be imported.
    """

    by_name: bytes | None
    by_value: bytes


def _pack(family: Any) -> Any:
    if type(family) in FAMILIES.values():
        return family
    try:
        by_name = pickle.dumps(family)
    except (pickle.PicklingError, AttributeError, TypeError):
        by_name = None
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in variant_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _PackedFamily(by_name, cloudpickle.dumps(family))
    except Exception as error:
        raise pickle.PicklingError(
            f"the variant {name_of(family)} cannot be pickled ({error}); "
            "write the result with result.save(folder), and open it with cb.load(folder, model=...)"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _unpack(family: Any) -> Any:
    if not isinstance(family, _PackedFamily):
        return family
    try:
        return pickle.loads(family.by_name or family.by_value)
    except (ImportError, AttributeError):
        return pickle.loads(family.by_value)


def _with_families(contents: Contents, change: Any) -> Contents:
    fits = [
        dataclasses.replace(fit, family=change(fit.family)) if isinstance(fit, MixtureFit) else fit
        for fit in contents.fits
    ]
    return dataclasses.replace(contents, fits=fits)


def packed(contents: Contents) -> Contents:
    """The run in a form that `pickle` can carry to any process. It is of no other use until it is `unpacked`."""
    return _with_families(contents, _pack)


def unpacked(contents: Contents) -> Contents:
    """The inverse of `packed`."""
    return _with_families(contents, _unpack)
