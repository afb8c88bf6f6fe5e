"""`fit.nc`: groups that ArviZ reads, in the user's units, and the sampler's own numbers for loading."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..diagnostics.posterior import Fit
from ..inference.chain import Draw
from ..inference.scaling import Scaling
from ..models.families import FAMILIES, Components
from .contents import Contents
from .settings import Settings

_EACH = ("chain", "draw")
_VECTOR, _MATRIX = (*_EACH, "component", "channel"), (*_EACH, "component", "channel", "channel_2")
_DIMENSIONS = {
    "location": _VECTOR,
    "skew": _VECTOR,
    "covariance": _MATRIX,
    "scale_tril": _MATRIX,
    "scale": (*_EACH, "channel", "channel_2"),
    "frequency": (*_EACH, "sample", "population"),
    "labels": (*_EACH, "tracked_event"),
    "reference_population": ("component",),
    "least_log_density": (),
    **dict.fromkeys(("dof", "shared_weights", "component_population"), (*_EACH, "component")),
    **dict.fromkeys(("weights", "log_weights", "counts"), (*_EACH, "sample", "component")),
    **dict.fromkeys(("concentration", "sample_concentration", "log_density", "occupied"), _EACH),
    **dict.fromkeys(("tracked", "tracked_weight"), ("tracked_event",)),
    **dict.fromkeys(("center", "spread", "step"), ("channel",)),
    **dict.fromkeys(("level", "width"), ("tied_value", "channel")),
    **dict.fromkeys(("limit", "pile", "tail"), ("side", "channel")),
}
_HYPERPARAMETERS = ("concentration", "sample_concentration", "shared_weights")


def _dataset(arrays: Mapping[str, Any], coordinates: Mapping[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset({name: (_DIMENSIONS[name], array) for name, array in arrays.items() if array is not None})
    return dataset.assign_coords({name: values for name, values in coordinates.items() if name in dataset.dims})


def _fit_groups(fit: Fit, samples: Sequence[str], markers: Sequence[str], first: int) -> dict[str, xr.Dataset]:
    draws, spread = fit.draws, fit.scaling.spread
    chains, length, size = fit.population.shape
    coordinates = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "sample": np.array(samples, object),
        "component": np.arange(1, size + 1),
        "population": first + np.arange(fit.frequency.shape[-1]),
        "channel": np.array(markers, object),
        "channel_2": np.array(markers, object),
    }
    tril = draws.components.scale_tril
    units = np.outer(spread, spread).astype(tril.dtype)
    location, _, skew, dof = fit.scaling.to_user_units(draws.components._replace(scale_tril=1.0))
    posterior = {
        "frequency": fit.frequency,
        "weights": np.exp(draws.log_weights),
        "location": location,
        "skew": skew,
        "covariance": tril @ tril.mT * units,
        "dof": dof,
        "scale": draws.scale * units,
        **draws.hyperparameters,
    }
    sampler = {
        **draws.components._asdict(),
        **draws.hyperparameters,
        **fit.scaling._asdict(),
        **{name: getattr(draws, name) for name in ("log_weights", "counts", "scale", "labels")},
        **{name: getattr(fit, name) for name in _own_fields()},
        "component_population": fit.population,
    }
    statistics = {"log_density": fit.log_density, "occupied": fit.occupied}
    arrays = {"posterior": posterior, "sample_stats": statistics, "sampler": sampler}
    return {name: _dataset(own, coordinates) for name, own in arrays.items()}


def _own_fields() -> list[str]:
    return [field.name for field in dataclasses.fields(Fit) if field.name in _DIMENSIONS]


def _prefix(index: int, fits: int) -> str:
    return f"fit{index + 1}_" if fits > 1 else ""


def groups(contents: Contents) -> dict[str, xr.Dataset]:
    """The groups of `fit.nc`. Separate fits each have their own, and `posterior` joins their frequencies."""
    found, frequencies, first = {}, [], 1
    for index, (fit, about) in enumerate(zip(contents.fits, contents.record["fits"], strict=True)):
        own = _fit_groups(fit, about["samples"], contents.preprocessing.markers, first)
        found |= {_prefix(index, len(contents.fits)) + name: dataset for name, dataset in own.items()}
        frequencies.append(own["posterior"][["frequency"]])
        first += fit.frequency.shape[-1]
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


def read(path: Path, settings: Settings, fits: int) -> list[Fit]:
    """The fits of `fit.nc`."""
    family, found = FAMILIES[settings.model](diagonal=settings.covariance == "diagonal"), []
    for index in range(fits):
        dataset = xr.load_dataset(path, group=_prefix(index, fits) + "sampler", engine="h5netcdf")
        arrays: dict[Any, Any] = {name: array.to_numpy() for name, array in dataset.data_vars.items()}
        draws = Draw(
            components=Components(arrays["location"], arrays["scale_tril"], arrays.get("skew"), arrays.get("dof")),
            hyperparameters={name: arrays[name] for name in _HYPERPARAMETERS if name in arrays},
            **{name: arrays[name] for name in ("log_weights", "counts", "scale", "labels")},
        )
        scaling = Scaling(*(arrays[name] for name in Scaling._fields))
        found.append(
            Fit(
                family,
                scaling,
                draws,
                arrays["component_population"],
                **{name: arrays[name] for name in _own_fields()},
            )
        )
    return found
