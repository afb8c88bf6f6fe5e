"""A run as ArviZ's groups: those of `fit.nc` that it reads, and on request a log likelihood and replicates.

- The events that are scored depend only on the events and on the `seed` of `to_arviz`, not on the run's.
- Rounded values, and piles on an axis limit, are scored where the fit spread them. That depends on the run's seed, so
  give the runs that you compare the same one.
- In a sequence, each event is scored by its own sample's fit, given the earlier samples.
- After `predict`, the components have not seen the events. Average the densities over the draws for a held-out score.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...cytometry import InputError
from ...cytometry.limits import require_memory
from ...cytometry.names import make_unique
from ...diagnostics import log_likelihood as pointwise
from ...diagnostics.arviz_adapter import is_version_1
from ...diagnostics.posterior_predictive import replicated_events
from ...inference.runtime import use_compilation_cache
from ...populations.datasets import Groups
from ..options.settings import Settings
from ..run.run_data import Contents
from ..run.study_events import Tubes, standardize
from . import netcdf

_DEFAULT_EVENTS = 2000
_SCORE = "at a resolution this is a penalised score, and no density; compare runs by the group log_likelihood"
_TAKEN = ("events", "event", "event_sample", "event_row", "chain", "draw", "channel", "sample")


def groups(
    contents: Contents,
    events: Callable[[], Tubes],
    log_likelihood: Any,
    posterior_predictive: Any,
    seed: Any,
    drop_empty: bool,
) -> Groups:
    """See `Result.to_arviz`. `events` is called only for the log likelihood and the replicates."""
    if not contents.kind.has_draws:
        raise InputError(f"{contents.kind.title} draws no posterior; gate with another model")
    count = _event_count({"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive})
    if (seed := Settings.checked("seed", seed)) and not count:
        raise InputError("seed chooses the events of the log likelihood; drop it, or pass log_likelihood=True")
    found = {name: group for name, group in netcdf.groups(contents).items() if not name.endswith("sampler")}
    _describe_fits(contents, found)
    if drop_empty:
        _drop_empty(contents, found)
    if len(contents.fits) > 1:
        _join_fits(contents, found)
    if count:
        found |= _pointwise(contents, all_events(contents, events), count, seed, bool(posterior_predictive))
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


def _event_count(asked: Mapping[str, Any]) -> int:
    """How many events these options ask for. They share them, since LOO-PIT needs both of each event."""
    given = {name: value for name, value in asked.items() if not isinstance(value, bool | np.bool_)}
    for name, value in given.items():
        if not isinstance(value, numbers.Integral) or int(value) < 1:
            raise InputError(f"{name} is {value!r}; give True, or a number of events from 1")
    if len(counts := set(map(int, given.values()))) > 1:
        raise InputError(f"{' and '.join(given)} are of the same events; give one number")
    return counts.pop() if counts else _DEFAULT_EVENTS if any(asked.values()) else 0


def _describe_fits(contents: Contents, found: Groups) -> None:
    """Say which population each component stands for, and how each fit was sampled."""
    settings, prefixes = contents.record["settings"], netcdf.prefixes(contents)
    for fit, about, first, prefix in zip(
        contents.fits, contents.record["fits"], contents.first_populations, prefixes, strict=True
    ):
        facts = {"sampler": settings.get("sampler", "blocked"), "warmup": settings["warmup"], "thin": about["thin"]}
        facts |= {f"split_merge_{name}": count for name, count in about.get("split_merge", {}).items()}
        found[f"{prefix}sample_stats"] = found[f"{prefix}sample_stats"].assign_attrs(facts)
        if fit.scaling.resolution.any():
            found[f"{prefix}sample_stats"]["log_density"].attrs["note"] = _SCORE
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
        parts = [found[prefix + group].sel(draw=found["posterior"]["draw"]) for prefix in netcdf.prefixes(contents)]
        names = [
            name for name, array in parts[0].data_vars.items() if array.ndim == 2 and all(name in p for p in parts)
        ]
        joined = xr.concat(
            [part[names] for part in parts], found["posterior"]["sample"], combine_attrs="drop_conflicts"
        )
        joined = joined.transpose("chain", "draw", "sample")
        found[group] = found[group].assign(joined.data_vars) if group in found else joined


def _pointwise(contents: Contents, tubes: Tubes, count: int, seed: int, replicates: bool) -> Groups:
    """Each event is scored, and replicated, by its own sample's fit. It counts as it was fitted, with ties broken."""
    count, markers = min(count, len(tubes.values)), contents.preprocessing.markers
    shape = len(contents.fits[0].log_density), netcdf.shared_draws(contents)
    per_event = 24 + (8 * len(markers) if replicates else 0)
    require_memory(per_event * count * shape[0] * shape[1], "the log likelihood", "ask for fewer events")
    use_compilation_cache()
    rng = np.random.default_rng(seed)
    chosen = np.sort(rng.choice(len(tubes.values), count, replace=False))
    densities, observed, replicated, start = [], [], [], 0
    for fit, part in zip(contents.fits, tubes.each() if len(contents.fits) > 1 else [tubes], strict=True):
        local_rows = chosen[(start <= chosen) & (chosen < start + len(part.values))] - start
        start += len(part.values)
        if len(local_rows):
            values = standardize(fit.scaling, part, contents.record["settings"]["seed"])[local_rows]
            densities.append(pointwise.log_likelihood(fit, values, part.sample[local_rows])[:, : shape[1]])
            observed.append(fit.scaling.center + fit.scaling.spread * pointwise.as_recorded(fit, values))
            if replicates:
                replicated.append(_replicated(rng, fit, part.sample[local_rows])[:, : shape[1]])
    where = {
        "event": np.arange(count),
        "event_sample": ("event", np.array(tubes.names, object)[tubes.sample[chosen]]),
        "event_row": ("event", np.concatenate([np.flatnonzero(rows) for rows in tubes.usable])[chosen]),
    }
    each = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    on_channels = where | {"channel": np.array(markers, object)}
    found = {
        "log_likelihood": xr.Dataset({"events": ((*each, "event"), np.concatenate(densities, -1))}, each | where),
        "observed_data": xr.Dataset({"events": (("event", "channel"), np.concatenate(observed))}, on_channels),
    }
    if not replicates:
        return found
    events = (*each, "event", "channel"), np.concatenate(replicated, 2)
    return _by_channel(found | {"posterior_predictive": xr.Dataset({"events": events}, each | on_channels)}, markers)


def _replicated(rng: np.random.Generator, fit: Any, sample: np.ndarray) -> np.ndarray:
    try:
        return replicated_events(rng, fit, sample)
    except NotImplementedError:
        raise InputError("the family's distribution has no method called sample; add it for replicates") from None


def _by_channel(found: Groups, markers: Sequence[str]) -> Groups:
    """The pointwise groups with a variable for each channel, since LOO-PIT takes only one number for an event.

    It leaves out whole events, so all channels share the log likelihood. ArviZ 0.23 finds that as the only variable of
    its group. 1.x looks for it under each observed variable's name, and fails on one that has several channels,
    so there `events` becomes a coordinate.
    """
    names = make_unique([*_TAKEN, *(marker.replace("/", "_") for marker in markers)])[len(_TAKEN) :]
    split = dict(found)
    for group in ("observed_data", "posterior_predictive"):
        events = found[group]["events"]
        channels = {name: events.isel(channel=at, drop=True) for at, name in enumerate(names)}
        split[group] = xr.Dataset(channels | {"events": events}).set_coords(["events"] if is_version_1() else [])
    if is_version_1():
        split["log_likelihood"] = found["log_likelihood"].assign(
            dict.fromkeys(names, found["log_likelihood"]["events"])
        )
    return split
