"""Run a piece of NumPyro code inside a kernel: draw its sites quickly, set them, and read their densities."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from . import random

Sites = dict[str, dict[str, Any]]


def _quick_draw(key: Array, law: Any, shape: tuple[int, ...]) -> Array | None:
    """A fast draw from a distribution that is built on Gamma variates, or None for any other distribution."""
    kind, limits = type(law), jnp.finfo(jnp.result_type(float))
    if kind in (dist.ExpandedDistribution, dist.Independent):
        return _quick_draw(key, law.base_dist, shape)
    if kind in (dist.Gamma, dist.Chi2):
        unit = jnp.exp(random.log_gamma(key, jnp.broadcast_to(law.concentration, shape)))
        return jnp.maximum(unit / law.rate, limits.tiny)
    if kind is dist.Beta:
        shapes = [jnp.broadcast_to(concentration, shape) for concentration in (law.concentration1, law.concentration0)]
        first, second = random.log_gamma(key, jnp.stack(shapes))
        return jnp.clip(jax.nn.sigmoid(first - second), limits.tiny, 1 - limits.eps)
    if kind is dist.Dirichlet:
        shares = jax.nn.softmax(random.log_gamma(key, jnp.broadcast_to(law.concentration, shape)))
        return jnp.maximum(shares, limits.tiny)
    if kind in (dist.TransformedDistribution, dist.InverseGamma) and law.base_dist.event_shape == law.event_shape:
        value: Any = _quick_draw(key, law.base_dist, shape)
        if value is None:
            return None
        for transform in law.transforms:
            value = transform(value)
        return value
    return None


def trace(
    function: Callable[..., Any],
    *arguments: Any,
    key: Array | None = None,
    values: Mapping[str, Any] | None = None,
    free: Mapping[str, Any] | None = None,
) -> tuple[Any, Sites]:
    """Call a function that declares NumPyro sites, and record them.

    Args:
        function: The function.
        *arguments: Its arguments.
        key: The random key for the sites that are given no value, and so are drawn.
        values: Values of sites, by name.
        free: Unconstrained values of sites, by name. They take precedence over `values`.

    Returns:
        The function's result, and its sample sites by name.
    """

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, law = site["name"], site["fn"]
        if free and name in free:
            return biject_to(law.support)(free[name])
        if values and name in values:
            return values[name]
        return _quick_draw(site["kwargs"]["rng_key"], law, law.shape(site["kwargs"]["sample_shape"]))

    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    # The block hides these sites from a NumPyro model that may be running around the kernel.
    with handlers.block(), handlers.trace() as found, handlers.substitute(substitute_fn=choose):  # noqa: SIM117
        with handlers.seed(rng_seed=key):
            result = function(*arguments)
    return result, {name: site for name, site in found.items() if site["type"] == "sample"}  # pyright: ignore[reportOptionalMemberAccess]


def values_of(sites: Sites) -> dict[str, Array]:
    """The value of each site of a `trace`, by name."""
    return {name: site["value"] for name, site in sites.items()}


def unconstrained(sites: Sites) -> dict[str, Array]:
    """The value of each site of a `trace`, by name, mapped from its support to the whole real line."""
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in sites.items()}


def sum_within(array: ArrayLike, axes: int) -> Array:
    """Sum over all axes but the first `axes`, which are kept."""
    return jnp.sum(array, tuple(range(axes, jnp.ndim(array))))


def log_density(sites: Sites, axes: int = 0) -> Any:
    """The joint log density of sites at their values.

    Args:
        sites: From `trace`.
        axes: How many leading axes to keep: 1 gives a density for each component of a plate.

    Returns:
        An array with those axes.
    """
    return sum(sum_within(site["fn"].log_prob(site["value"]), axes) for site in sites.values())


def log_jacobian(sites: Sites, free: Mapping[str, Array], axes: int = 0) -> Any:
    """The log Jacobian that turns `log_density` into the density of the unconstrained values.

    Args:
        sites: From `trace`.
        free: The unconstrained values, by name.
        axes: How many leading axes to keep.

    Returns:
        An array with those axes.
    """
    return sum(
        sum_within(biject_to(sites[name]["fn"].support).log_abs_det_jacobian(value, sites[name]["value"]), axes)
        for name, value in free.items()
    )
