"""A run as ArviZ's groups: those of `fit.nc` that it reads, and on request a pointwise log likelihood."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ...cytometry import InputError
from ...cytometry.limits import require_memory
from ...diagnostics import log_likelihood as pointwise
from ...inference.runtime import use_compilation_cache
from ...populations.datasets import Groups
from ..options.settings import Settings
from ..run.run_data import Contents
from ..run.study_events import Tubes, standardize
from . import netcdf

_DEFAULT_EVENTS = 2000


def groups(contents: Contents, events: Callable[[], Tubes], log_likelihood: Any, seed: Any, drop_empty: bool) -> Groups:
    """See `Result.to_arviz`. `events` is called only for the log likelihood."""
    if not contents.kind.has_draws:
        raise InputError(f"{contents.kind.title} draws no posterior; gate with another model")
    count, seed = _event_count(log_likelihood), Settings.checked("seed", seed)
    if seed and not count:
        raise InputError("seed chooses the events of the log likelihood; drop it, or pass log_likelihood=True")
    found = {name: group for name, group in netcdf.groups(contents).items() if not name.endswith("sampler")}
    _describe_fits(contents, found)
    if drop_empty:
        _drop_empty(contents, found)
    if len(contents.fits) > 1:
        _join_fits(contents, found)
    if count:
        found |= _pointwise(contents, all_events(contents, events), count, seed)
    about = {"inference_library": "cytobayes", "inference_library_version": contents.record["versions"]["cytobayes"]}
    return {name: group.assign_attrs(about) for name, group in found.items()}


def with_sample_dim(found: Groups, name: Any) -> Groups:
    """The groups with this name for their dimension `sample`."""
    if not isinstance(name, str) or not name:
        raise InputError(f'sample_dim is {name!r}; give a name, such as "tube"')
    if name == "sample":
        return found
    if any(name in group.variables or name in group.dims for group in found.values()):
        raise InputError(f"sample_dim is {name!r}, which already names something in the draws; give another name")
    return {key: group.rename(sample=name) if "sample" in group.dims else group for key, group in found.items()}


def all_events(contents: Contents, events: Callable[[], Tubes]) -> Tubes:
    """Refuse the subsample that a run on several hosts keeps, in which rare populations are too common."""
    tubes = events()
    if len(tubes.values) < sum(entry["finite_events"] for entry in contents.record["inputs"]):
        raise InputError("this needs all events, and a run on several hosts keeps only some; load the saved run")
    return tubes


def _event_count(asked: Any) -> int:
    if isinstance(asked, bool | np.bool_):
        return _DEFAULT_EVENTS if asked else 0
    if not isinstance(asked, numbers.Integral) or int(asked) < 1:
        raise InputError(f"log_likelihood is {asked!r}; give True, or a number of events from 1")
    return int(asked)


def _describe_fits(contents: Contents, found: Groups) -> None:
    """Say which population each component stands for, and how each fit was sampled."""
    settings, prefixes = contents.record["settings"], netcdf.prefixes(contents)
    for fit, about, first, prefix in zip(
        contents.fits, contents.record["fits"], contents.first_populations, prefixes, strict=True
    ):
        facts = {"sampler": settings.get("sampler", "blocked"), "warmup": settings["warmup"], "thin": about["thin"]}
        facts |= {f"split_merge_{name}": count for name, count in about.get("split_merge", {}).items()}
        found[f"{prefix}sample_stats"] = found[f"{prefix}sample_stats"].assign_attrs(facts)
        if constants := fit.constant_data(first):
            coordinates = {dimension: found[f"{prefix}posterior"][dimension] for dimension, _ in constants.values()}
            found[f"{prefix}constant_data"] = xr.Dataset(constants, coordinates)


def _drop_empty(contents: Contents, found: Groups) -> None:
    for fit, prefix in zip(contents.fits, netcdf.prefixes(contents), strict=True):
        kept = fit.components_in_use()
        for name in [name for name in found if name.startswith(prefix)]:
            found[name] = found[name].isel(kept, missing_dims="ignore")


def _join_fits(contents: Contents, found: Groups) -> None:
    """The numbers that every sample's fit has go where ArviZ looks, along `sample`."""
    for group in ("posterior", "sample_stats"):
        parts = [found[prefix + group] for prefix in netcdf.prefixes(contents)]
        names = [
            name for name, array in parts[0].data_vars.items() if array.ndim == 2 and all(name in p for p in parts)
        ]
        joined = xr.concat(
            [part[names] for part in parts], found["posterior"]["sample"], combine_attrs="drop_conflicts"
        )
        joined = joined.transpose("chain", "draw", "sample")
        found[group] = found[group].assign(joined.data_vars) if group in found else joined


def _pointwise(contents: Contents, tubes: Tubes, count: int, seed: int | None) -> Groups:
    """Each event is scored by its own sample's fit, at the value that was fitted, with its ties broken."""
    count, shape = min(count, len(tubes.values)), contents.fits[0].log_density.shape
    require_memory(24 * count * shape[0] * shape[1], "the log likelihood", "ask for fewer events")
    use_compilation_cache()
    chosen = np.sort(np.random.default_rng(seed).choice(len(tubes.values), count, replace=False))
    densities, observed, start = [], [], 0
    for fit, part in zip(contents.fits, tubes.each() if len(contents.fits) > 1 else [tubes], strict=True):
        local_rows = chosen[(start <= chosen) & (chosen < start + len(part.values))] - start
        start += len(part.values)
        if len(local_rows):
            values = standardize(fit.scaling, part, contents.record["settings"]["seed"])[local_rows]
            densities.append(pointwise.log_likelihood(fit, values, part.sample[local_rows]))
            observed.append(fit.scaling.center + fit.scaling.spread * values)
    where = {
        "event": np.arange(count),
        "event_sample": ("event", np.array(tubes.names, object)[tubes.sample[chosen]]),
        "event_row": ("event", np.concatenate([np.flatnonzero(rows) for rows in tubes.usable])[chosen]),
    }
    each = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    channels = {"channel": np.array(contents.preprocessing.markers, object)}
    return {
        "log_likelihood": xr.Dataset({"events": ((*each, "event"), np.concatenate(densities, -1))}, each | where),
        "observed_data": xr.Dataset({"events": (("event", "channel"), np.concatenate(observed))}, where | channels),
    }
