"""The parts that fits share in `fit.nc`: names of dimensions, and draws as arrays and back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..diagnostics.relabeling import is_over_components
from ..inference.events.standardize import Scaling
from ..inference.initialization.thresholds import Levels
from ..inference.kernels.blocked_gibbs import Draw
from ..models.families import Components

Groups = dict[str, xr.Dataset]
Loader = Callable[[str], xr.Dataset]  # from the name of one fit's group to that group

_EACH = ("chain", "draw")
_VECTOR, _MATRIX = (*_EACH, "component", "channel"), (*_EACH, "component", "channel", "channel_2")
_DIMENSIONS = {
    "location": _VECTOR,
    "skew": _VECTOR,
    "shifts": (*_EACH, "component", "sample", "channel"),
    "covariance": _MATRIX,
    "scale_tril": _MATRIX,
    "scale": (*_EACH, "channel", "channel_2"),
    **dict.fromkeys(("frequency", "expected_frequency"), (*_EACH, "sample", "population")),
    "labels": (*_EACH, "tracked_event"),
    "reference_population": ("component",),
    "leaf_events": ("tree_leaf",),
    "leaf_counts": ("tube", "tree_leaf"),
    "pooled_counts": ("chain", "thinned_draw", "tube", "component"),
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
    **dict.fromkeys(("weights", "expected_weights", "log_weights", "counts"), (*_EACH, "sample", "component")),
    **dict.fromkeys(("concentration", "sample_concentration", "log_density", "occupied"), _EACH),
    **dict.fromkeys(("tracked", "tracked_weight"), ("tracked_event",)),
    **dict.fromkeys(("center", "spread", "step", "resolution"), ("channel",)),
    **dict.fromkeys(("level", "width"), ("tied_value", "channel")),
    **dict.fromkeys(("limit", "pile", "tail"), ("side", "channel")),
}
_DRAW_ARRAYS = ("log_weights", "counts", "scale", "labels")
_HYPERPARAMETERS = ("concentration", "sample_concentration", "shared_weights", "expected_weights")


def make_dataset(arrays: Mapping[str, Any], coordinates: Mapping[str, Any]) -> xr.Dataset:
    """One group, from arrays of known names and those from `with_dimensions`. An array that is None is skipped."""
    dataset = xr.Dataset(
        {
            name: array if isinstance(array, tuple) else (_DIMENSIONS[name], array)
            for name, array in arrays.items()
            if array is not None
        }
    )
    return dataset.assign_coords({name: values for name, values in coordinates.items() if name in dataset.dims})


def with_dimensions(
    arrays: Mapping[str, Any] | None, prefix: str = "", leading: tuple[str, ...] = _EACH
) -> dict[str, Any]:
    """A variant's arrays with dimensions, of which those after the leading ones are called after the array."""
    return {
        prefix + name: ((*leading, *(f"{prefix}{name}_dim_{at}" for at in range(array.ndim - len(leading)))), array)
        for name, array in (arrays or {}).items()
    }


def site_arrays(fit: Any, components: Sequence[str]) -> dict[str, Any]:
    """A fit's `sites` with dimensions. A site's first axis over each mixture takes its name from `components`."""
    arrays = with_dimensions(fit.sites)
    for name, mixtures in fit.site_axes.items():
        dimensions = list(arrays[name][0])
        for axis, mixture in enumerate(mixtures, len(_EACH)):
            if mixture >= 0 and components[mixture] not in dimensions:
                dimensions[axis] = components[mixture]
        arrays[name] = tuple(dimensions), arrays[name][1]
    return arrays


def _prefixed(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _variant_arrays(draws: Draw, other: str = "", hyper: str = "") -> dict[str, Any]:
    """What a variant adds to the draws, under these prefixes."""
    arrays = with_dimensions(draws.components.other, other, (*_EACH, "component"))
    for name, array in draws.hyperparameters.items():
        if name in _HYPERPARAMETERS:
            arrays[name] = array
        else:
            inner = [f"{hyper}{name}_dim_{at}" for at in range(array.ndim - len(_EACH))]
            if is_over_components(name, array):
                inner[-1] = "component"
            arrays[hyper + name] = (*_EACH, *inner), array
    return arrays


def coordinates_of(draws: Draw, samples: Sequence[Any], markers: Sequence[str]) -> dict[str, Any]:
    """The coordinates of (chain, draw) draws whose rows of weights and whose channels have these names."""
    chains, length, _, size = draws.counts.shape
    return {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "sample": np.array(samples, object if isinstance(samples[0], str) else int),
        "component": np.arange(1, size + 1),
        "channel": np.array(markers, object),
        "channel_2": np.array(markers, object),
    }


def in_user_units(draws: Draw, scaling: Scaling) -> dict[str, Any]:
    """The variables of `posterior` for these draws, which `scaling` takes back to the user's units."""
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


def draws_to_arrays(draws: Draw) -> dict[str, Any]:
    """Draws as arrays by name, in the sampler's units."""
    arrays = draws.components._replace(other=None)._asdict() | _variant_arrays(draws, "other_", "hyper_")
    return arrays | {name: getattr(draws, name) for name in _DRAW_ARRAYS}


def draws_from_arrays(arrays: Mapping[str, Any]) -> Draw:
    """The inverse of `draws_to_arrays`."""
    components = Components(arrays["location"], arrays["scale_tril"], *map(arrays.get, Components._fields[2:]))
    return Draw(
        components=components._replace(other=_prefixed(arrays, "other_") or None),
        hyperparameters={name: arrays[name] for name in _HYPERPARAMETERS if name in arrays}
        | _prefixed(arrays, "hyper_"),
        **{name: arrays[name] for name in _DRAW_ARRAYS},
    )


def _array_fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name in _DIMENSIONS]


def fields_to_arrays(fit: Any) -> dict[str, Any]:
    """A fit's scaling, `stats`, `sites` and `site_axes`, and those of its fields that are plain arrays, by name."""
    arrays = fit.scaling._asdict() | {name: getattr(fit, name) for name in _array_fields(type(fit))}
    arrays |= with_dimensions(fit.site_axes, "axes_of_", ())
    return arrays | with_dimensions(fit.stats, "stat_") | with_dimensions(fit.sites, "site_")


def fields_from_arrays(kind: type, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `fields_to_arrays`, less the scaling."""
    fields = {name: arrays[name] for name in _array_fields(kind) if name in arrays}
    prefixes = {"stats": "stat_", "sites": "site_", "site_axes": "axes_of_"}
    return fields | {name: _prefixed(arrays, prefix) for name, prefix in prefixes.items()}


def tuple_from_arrays(kind: Any, arrays: Mapping[str, Any]) -> Any:
    """A named tuple of this class, from the arrays that are called like its fields."""
    return kind(*(arrays[name] for name in kind._fields))


def scaling_from_arrays(arrays: Mapping[str, Any]) -> Scaling:
    """The scaling of `fields_to_arrays`. A fit of format 1 has no resolution, which is one of 0."""
    return tuple_from_arrays(Scaling, {"resolution": np.zeros_like(arrays["spread"]), **arrays})


def arrays_of(dataset: xr.Dataset) -> dict[Any, Any]:
    """A group's variables by name."""
    return {name: array.to_numpy() for name, array in dataset.data_vars.items()}


def occupied_in_most_draws(draws: Draw) -> np.ndarray:
    """(K,), whether each component holds events in most draws of some chain."""
    return (draws.counts.any(2).mean(1) > 0.5).any(0)
