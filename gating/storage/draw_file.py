"""`fit.nc`: the groups of all of a run's fits, in one file."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...cytometry import InputError
from ...models.families import FAMILIES
from ..options.variants import saved_family
from ..run.run_data import Contents
from . import netcdf as draw_groups


def _prefix(index: int, fits: int) -> str:
    return f"fit{index + 1}_" if fits > 1 else ""


def groups(contents: Contents) -> dict[str, xr.Dataset]:
    """The groups of `fit.nc`. Several fits each have their own, and `posterior` joins their frequencies."""
    if contents.model == "multimer":
        samples = contents.record["fits"][0]["samples"]
        return draw_groups.nested_groups(contents.fits[0], samples, contents.preprocessing.markers)
    if contents.model == "flowpeaks":
        return {
            _prefix(index, len(contents.fits)) + name: dataset
            for index, fit in enumerate(contents.fits)
            for name, dataset in draw_groups.peak_groups(fit, contents.preprocessing.markers).items()
        }
    found, frequencies, first = {}, [], 1
    for index, (fit, about) in enumerate(zip(contents.fits, contents.record["fits"], strict=True)):
        own = draw_groups.mixture_groups(fit, about["samples"], contents.preprocessing.markers, first)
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
        return list(map(draw_groups.nested_fit if contents.model == "multimer" else draw_groups.peak_fit, loaders))
    with xr.open_dataset(path, group=_prefix(0, fits) + "sampler", engine="h5netcdf") as dataset:
        name, diagonal = dataset.attrs.get("family"), bool(dataset.attrs.get("diagonal"))
    family = saved_family(contents.record["settings"], name and FAMILIES[name](diagonal), model)
    return [draw_groups.mixture_fit(loader, family) for loader in loaders]
