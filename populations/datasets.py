"""Each kind of fit as groups of `fit.nc`, and back.

`posterior` and `sample_stats` are for ArviZ, in the user's units. Those that end in `sampler` are for loading.

`fit.nc`: the groups of all of a run's fits, in one file.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...cytometry import InputError
from ...inference.events.standardize import Scaling
from ...inference.flowpeaks import FlowPeaks
from ...inference.initialization.thresholds import Levels
from ...inference.kernels.blocked_gibbs import Draw
from ...inference.kernels.multimer import Nested
from ...models.families import FAMILIES, Components, Gaussian
from ...models.learned import LearnedParts
from ...populations.merge_tree import Tree
from ...populations.mixture import Fit
from ...populations.multimer import NestedFit
from ...populations.sequential import Memory
from ..options.variants import saved_family
from ..run.run_data import Contents
from . import netcdf

Groups = dict[str, xr.Dataset]
Loader = Callable[[str], dict[str, Any]]

_EACH = ("chain", "draw")
_VECTOR, _MATRIX = (*_EACH, "component", "channel"), (*_EACH, "component", "channel", "channel_2")
_DIMENSIONS = {
    "location": _VECTOR,
    "skew": _VECTOR,
    "shifts": (*_EACH, "component", "sample", "channel"),
    "covariance": _MATRIX,
    "scale_tril": _MATRIX,
    "scale": (*_EACH, "channel", "channel_2"),
    "frequency": (*_EACH, "sample", "population"),
    "labels": (*_EACH, "tracked_event"),
    **dict.fromkeys(("reference_population", "leaf_events"), ("component",)),
    "merges": ("merge", "branch"),
    "least_log_density": (),
    "subtype": (*_EACH, "phenotype_component", "component"),
    "part_log_weights": ("any_part",),
    "part_mean": ("part", "row", "channel"),
    "part_precision": ("part", "row", "row_2"),
    "part_scale": ("part", "channel", "channel_2"),
    **dict.fromkeys(("part_dof", "earlier_population", "earlier_share", "earlier_dof"), ("part",)),
    "earlier_concentration": ("gamma_parameter",),
    "earlier_populations": (),
    "modes": ("population", "channel"),
    **dict.fromkeys(Levels._fields, ("colour",)),
    **dict.fromkeys(("dof", "shared_weights", "leaf", "permutations"), (*_EACH, "component")),
    **dict.fromkeys(("weights", "log_weights", "counts"), (*_EACH, "sample", "component")),
    **dict.fromkeys(("concentration", "sample_concentration", "log_density", "occupied"), _EACH),
    **dict.fromkeys(("tracked", "tracked_weight"), ("tracked_event",)),
    **dict.fromkeys(("center", "spread", "step"), ("channel",)),
    **dict.fromkeys(("level", "width"), ("tied_value", "channel")),
    **dict.fromkeys(("limit", "pile", "tail"), ("side", "channel")),
}
_PEAK_DIMENSIONS = {
    **dict.fromkeys(("middle", "span"), ("channel",)),
    **dict.fromkeys(("counts", "peak", "population"), ("component",)),
    **dict.fromkeys(("converged", "tol", "h", "h0"), ()),
    "centers": ("component", "channel"),
    "covariances": ("component", "channel", "channel_2"),
    "level": ("component", "component_2"),
    "peaks": ("summit", "channel"),
}
_DRAW_ARRAYS = ("log_weights", "counts", "scale", "labels")
_HYPERPARAMETERS = ("concentration", "sample_concentration", "shared_weights")


def _dataset(arrays: Mapping[str, Any], coordinates: Mapping[str, Any]) -> xr.Dataset:
    """Arrays of known names, and those that come with their dimensions, from `_named`."""
    dataset = xr.Dataset(
        {
            name: array if isinstance(array, tuple) else (_DIMENSIONS[name], array)
            for name, array in arrays.items()
            if array is not None
        }
    )
    return dataset.assign_coords({name: values for name, values in coordinates.items() if name in dataset.dims})


def _named(arrays: Mapping[str, Any] | None, prefix: str = "", leading: tuple[str, ...] = _EACH) -> dict[str, Any]:
    """A variant's arrays with dimensions, of which those after the leading ones are called after the array."""
    return {
        prefix + name: ((*leading, *(f"{prefix}{name}_dim_{at}" for at in range(array.ndim - len(leading)))), array)
        for name, array in (arrays or {}).items()
    }


def _prefixed(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _variant_arrays(draws: Draw, other: str = "", hyper: str = "") -> dict[str, Any]:
    """What a variant adds to the draws, under these prefixes. A hyperparameter's last axis, if any, is over slots."""
    arrays = _named(draws.components.other, other, (*_EACH, "component"))
    for name, array in draws.hyperparameters.items():
        if name in _HYPERPARAMETERS:
            arrays[name] = array
        else:
            inner = [f"{hyper}{name}_dim_{at}" for at in range(array.ndim - 3)] + ["component"] * (array.ndim > 2)
            arrays[hyper + name] = (*_EACH, *inner), array
    return arrays


def _coordinates(draws: Draw, samples: Sequence[Any], markers: Sequence[str]) -> dict[str, Any]:
    chains, length, _, size = draws.counts.shape
    return {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "sample": np.array(samples, object if isinstance(samples[0], str) else int),
        "component": np.arange(1, size + 1),
        "channel": np.array(markers, object),
        "channel_2": np.array(markers, object),
    }


def _in_user_units(draws: Draw, scaling: Scaling) -> dict[str, Any]:
    tril = draws.components.scale_tril
    units = np.outer(scaling.spread, scaling.spread).astype(tril.dtype)
    location, _, skew, dof, _, shifts = scaling.to_user_units(draws.components._replace(scale_tril=1.0))
    return {
        "weights": np.exp(draws.log_weights),
        "location": location,
        "skew": skew,
        "covariance": tril @ tril.mT * units,
        "dof": dof,
        "shifts": shifts,
        "scale": draws.scale * units,
        **_variant_arrays(draws),
    }


def _as_arrays(draws: Draw) -> dict[str, Any]:
    arrays = draws.components._replace(other=None)._asdict() | _variant_arrays(draws, "other_", "hyper_")
    return arrays | {name: getattr(draws, name) for name in _DRAW_ARRAYS}


def _as_draws(arrays: Mapping[str, Any]) -> Draw:
    components = Components(arrays["location"], arrays["scale_tril"], *map(arrays.get, Components._fields[2:]))
    return Draw(
        components=components._replace(other=_prefixed(arrays, "other_") or None),
        hyperparameters={name: arrays[name] for name in _HYPERPARAMETERS if name in arrays}
        | _prefixed(arrays, "hyper_"),
        **{name: arrays[name] for name in _DRAW_ARRAYS},
    )


def _own_fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name in _DIMENSIONS]


def _own_arrays(fit: Any) -> dict[str, Any]:
    arrays = fit.scaling._asdict() | {name: getattr(fit, name) for name in _own_fields(type(fit))}
    return arrays | _named(fit.stats, "stat_") | _named(fit.sites, "site_")


def _own_values(kind: type, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `_own_arrays`, less the scaling."""
    own = {name: arrays[name] for name in _own_fields(kind) if name in arrays}
    return own | {"stats": _prefixed(arrays, "stat_"), "sites": _prefixed(arrays, "site_")}


def _as_tuple(kind: Any, arrays: Mapping[str, Any]) -> Any:
    return kind(*(arrays[name] for name in kind._fields))


def mixture_groups(fit: Fit, samples: Sequence[str], markers: Sequence[str], first: int) -> Groups:
    """The groups of a fit whose populations are numbered from `first`."""
    coordinates = _coordinates(fit.draws, samples, markers) | {"population": first + np.arange(fit.frequency.shape[-1])}
    arrays = {
        "posterior": {"frequency": fit.frequency} | _in_user_units(fit.draws, fit.scaling) | _named(fit.sites),
        "sample_stats": {"log_density": fit.log_density, "occupied": fit.occupied} | _named(fit.stats),
        "sampler": _as_arrays(fit.draws) | _own_arrays(fit) | fit.tree._asdict(),
    }
    if fit.memory is not None:
        arrays["sampler"] |= {f"part_{name}": value for name, value in fit.memory.parts._asdict().items()}
        arrays["sampler"] |= {f"earlier_{name}": getattr(fit.memory, name) for name in Memory._fields[1:]}
    return {name: _dataset(own, coordinates) for name, own in arrays.items()}


def mixture_fit(load: Loader, family: Gaussian) -> Fit:
    """The inverse of `mixture_groups`."""
    arrays = load("sampler")
    own = _own_values(Fit, arrays)
    if "part_mean" in arrays:
        parts = LearnedParts(*(arrays[f"part_{name}"] for name in LearnedParts._fields))
        memory = Memory(parts, *(arrays[f"earlier_{name}"] for name in Memory._fields[1:]))
        own["memory"] = memory._replace(populations=int(memory.populations))
    return Fit(family, _as_tuple(Scaling, arrays), _as_draws(arrays), tree=_as_tuple(Tree, arrays), **own)


def nested_groups(fit: NestedFit, samples: Sequence[str], markers: Sequence[str]) -> Groups:
    """In `posterior`, each mixture's variables start with its name, as the sites of `multimer_mixture` do."""
    coordinates = _coordinates(fit.draws.multimer, samples, markers) | {"population": np.arange(len(fit.modes)) + 1}
    groups = {
        "posterior": _dataset({"frequency": fit.frequency} | _named(fit.sites), coordinates),
        "sample_stats": _dataset(
            {name: fit.traces[name] for name in ("log_density", "occupied")} | _named(fit.stats), coordinates
        ),
        "sampler": _dataset(_own_arrays(fit) | fit.levels._asdict(), {}),
    }
    for part, draws, own in zip(Nested._fields, fit.draws, (slice(fit.markers), slice(fit.markers, None)), strict=True):
        groups[f"{part}_sampler"] = _dataset(_as_arrays(draws), {})
        if not markers[own]:
            continue
        scaling = fit.scaling._replace(center=fit.scaling.center[own], spread=fit.scaling.spread[own])
        rows = list(range(1, draws.counts.shape[2] + 1))
        dataset = _dataset(_in_user_units(draws, scaling), _coordinates(draws, rows, markers[own]))
        names = {name: f"{part}_{name}" for name in (*dataset.data_vars, "component", "channel", "channel_2")}
        if part == "phenotype":
            dataset = dataset.squeeze("sample", drop=True).rename(names)
        else:
            dataset = dataset.rename(names | {"sample": "phenotype_component"})
        groups["posterior"] = groups["posterior"].assign(dataset.data_vars)
    return groups


def nested_fit(load: Loader) -> NestedFit:
    """The inverse of `nested_groups`."""
    arrays, draws = load("sampler"), Nested(*(_as_draws(load(f"{part}_sampler")) for part in Nested._fields))
    own = _own_values(NestedFit, arrays)
    return NestedFit(_as_tuple(Scaling, arrays), _as_tuple(Levels, arrays), draws, **own)


def peak_groups(fit: FlowPeaks, markers: Sequence[str]) -> Groups:
    """The one group of a flowPeaks fit, in the user's units."""
    arrays = {name: (dimensions, getattr(fit, name)) for name, dimensions in _PEAK_DIMENSIONS.items()}
    return {"flowpeaks": xr.Dataset(arrays, {"channel": np.array(markers, object)})}


def peak_fit(load: Loader) -> FlowPeaks:
    """The inverse of `peak_groups`."""
    return FlowPeaks(**{name: array if array.ndim else array.item() for name, array in load("flowpeaks").items()})


def _prefix(index: int, fits: int) -> str:
    return f"fit{index + 1}_" if fits > 1 else ""


def groups(contents: Contents) -> dict[str, xr.Dataset]:
    """The groups of `fit.nc`. Several fits each have their own, and `posterior` joins their frequencies."""
    if contents.model == "multimer":
        samples = contents.record["fits"][0]["samples"]
        return netcdf.nested_groups(contents.fits[0], samples, contents.preprocessing.markers)
    if contents.model == "flowpeaks":
        return {
            _prefix(index, len(contents.fits)) + name: dataset
            for index, fit in enumerate(contents.fits)
            for name, dataset in netcdf.peak_groups(fit, contents.preprocessing.markers).items()
        }
    found, frequencies, first = {}, [], 1
    for index, (fit, about) in enumerate(zip(contents.fits, contents.record["fits"], strict=True)):
        own = netcdf.mixture_groups(fit, about["samples"], contents.preprocessing.markers, first)
        if type(fit.family) in FAMILIES.values():  # so a NumPyro variant that keeps one of ours needs no code later
            own["sampler"].attrs |= {"family": fit.family.name, "diagonal": int(fit.family.diagonal)}
        found |= {_prefix(index, len(contents.fits)) + name: dataset for name, dataset in own.items()}
        frequencies.append(own["posterior"][["frequency"]])
        first += 0 if contents.is_sequence else fit.frequency.shape[-1]
    if len(contents.fits) > 1:
        found = {"posterior": xr.concat(frequencies, "sample", join="outer", fill_value=0.0), **found}
    return found


def write(contents: Contents, path: Path) -> None:
    """Write `fit.nc`."""
    tree = groups(contents)
    packed = {"zlib": True, "complevel": 1}
    encoding = {
        f"/{group}": {name: packed for name, array in dataset.data_vars.items() if array.size > 10_000}
        for group, dataset in tree.items()
    }
    xr.DataTree.from_dict(tree).to_netcdf(path, engine="h5netcdf", encoding=encoding)  # pyright: ignore[reportArgumentType]


def read(path: Path, contents: Contents, model: Any = None) -> list[Any]:
    """The fits that a run's record describes."""

    def load(prefix: str, group: str) -> dict[Any, np.ndarray]:
        dataset = xr.load_dataset(path, group=prefix + group, engine="h5netcdf")
        return {name: array.to_numpy() for name, array in dataset.data_vars.items()}

    fits = len(contents.record["fits"])
    loaders = [functools.partial(load, _prefix(index, fits)) for index in range(fits)]
    if contents.model in ("multimer", "flowpeaks"):
        if model is not None:
            raise InputError(f"the run is a {contents.model} fit, which needs no code of yours; drop --model")
        return list(map(netcdf.nested_fit if contents.model == "multimer" else netcdf.peak_fit, loaders))
    with xr.open_dataset(path, group=_prefix(0, fits) + "sampler", engine="h5netcdf") as dataset:
        name, diagonal = dataset.attrs.get("family"), bool(dataset.attrs.get("diagonal"))
    family = saved_family(contents.record["settings"], name and FAMILIES[name](diagonal), model)
    return [netcdf.mixture_fit(loader, family) for loader in loaders]
