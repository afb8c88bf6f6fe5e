"""`fit.nc`: the groups of all of a run's fits, in one file."""

import functools
import io
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr
from xarray.backends import H5NetCDFStore

from ...populations.base import Fit
from ...populations.datasets import Groups
from ..fitting.registry import fitter_of
from ..run.run_data import Contents


def prefixes(contents: Contents) -> list[str]:
    """What the names of each fit's groups start with: nothing, if the run has only one."""
    count = len(contents.record["fits"])
    return [f"fit{number}_" for number in range(1, count + 1)] if count > 1 else [""]


def shared_draws(contents: Contents) -> int:
    """How many draws every fit has in each chain. Each stops by itself, so what joins them takes only so many."""
    return min(fit.frequency.shape[1] for fit in contents.fits)


def groups(contents: Contents) -> Groups:
    """The groups of a run by name. Several fits each have their own, and `posterior` then joins their frequencies."""
    frequencies: list[xr.Dataset] = []
    found, markers = {}, contents.preprocessing.markers
    fits = zip(contents.fits, contents.record["fits"], contents.first_populations, prefixes(contents), strict=True)
    for fit, facts, first, prefix in fits:
        datasets = fit.to_datasets(facts["samples"], markers, first)
        found |= {prefix + name: dataset for name, dataset in datasets.items()}
        if "posterior" in datasets:
            frequencies.append(datasets["posterior"][["frequency"]])
    if len(frequencies) > 1:
        frequencies = [part.isel(draw=slice(shared_draws(contents))) for part in frequencies]
        return {"posterior": xr.concat(frequencies, "sample", join="outer", fill_value=0.0), **found}
    return found


def _is_compressible(array: xr.DataArray) -> bool:
    """Whether compressing it pays. Draws of real numbers shrink by a quarter, in as long as the chains took."""
    return array.size > 10_000 and not (array.dtype.kind == "f" and "draw" in array.dims)


def write(contents: Contents, path: Path) -> None:
    """Write a run's fits to this file."""
    # HDF5 crashes the process if the disk fills under it, so it writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        for group, dataset in groups(contents).items():
            encoding = {name: {"zlib": True, "complevel": 1} for name in dataset if _is_compressible(dataset[name])}
            dataset.dump_to_store(H5NetCDFStore(file, group, mode="w"), encoding=encoding)
    path.write_bytes(image.getvalue())  # A view of the buffer in a traceback crashes Python 3.12 at exit.


def read(path: Path, contents: Contents, model: Any = None) -> list[Fit]:
    """From this file, the fits that a run's record describes. `model` is the code of its variant, if given."""

    def load(prefix: str, group: str) -> xr.Dataset:
        return xr.load_dataset(path, group=prefix + group, engine="h5netcdf")

    loaders = [functools.partial(load, prefix) for prefix in prefixes(contents)]
    return fitter_of(contents.kind).read_fits(loaders, contents.record["settings"], model)
