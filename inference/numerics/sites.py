"""Run a piece of NumPyro code inside a kernel: draw its sites quickly, set them, and read their densities."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from . import random

Sites = dict[str, dict[str, Any]]


def _quick_draw(key: Array, law: Any, shape: tuple[int, ...]) -> Array | None:
    """A draw from a law that is made of Gamma variates, of which JAX's own cost more than a sweep. Else None."""
    kind, limits = type(law), jnp.finfo(jnp.result_type(float))
    if kind in (dist.ExpandedDistribution, dist.Independent):
        return _quick_draw(key, law.base_dist, shape)
    if kind in (dist.Gamma, dist.Chi2):
        unit = jnp.exp(random.log_gamma(key, jnp.broadcast_to(law.concentration, shape)))
        return jnp.maximum(unit / law.rate, limits.tiny)
    if kind is dist.Beta:
        shapes = [jnp.broadcast_to(own, shape) for own in (law.concentration1, law.concentration0)]
        first, second = random.log_gamma(key, jnp.stack(shapes))
        return jnp.clip(jax.nn.sigmoid(first - second), limits.tiny, 1 - limits.eps)
    if kind is dist.Dirichlet:
        shares = jax.nn.softmax(random.log_gamma(key, jnp.broadcast_to(law.concentration, shape)))
        return jnp.maximum(shares, limits.tiny)
    if kind in (dist.TransformedDistribution, dist.InverseGamma) and law.base_dist.event_shape == law.event_shape:
        value: Any = _quick_draw(key, law.base_dist, shape)
        for transform in law.transforms if value is not None else ():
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
    """What a call returns, and its sample sites.

    A site takes its entry of `values`; or of `free`, which is on the whole real line; or else a draw.
    """

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, law = site["name"], site["fn"]
        if name in (free or {}):
            return biject_to(law.support)((free or {})[name])
        if name in (values or {}):
            return (values or {})[name]
        return _quick_draw(site["kwargs"]["rng_key"], law, law.shape(site["kwargs"]["sample_shape"]))

    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    # The block hides these sites from a NumPyro model that may be running around the kernel.
    with handlers.block(), handlers.trace() as found, handlers.substitute(substitute_fn=choose):  # noqa: SIM117
        with handlers.seed(rng_seed=key):
            result = function(*arguments)
    return result, {name: site for name, site in found.items() if site["type"] == "sample"}  # pyright: ignore[reportOptionalMemberAccess]


def values_of(sites: Sites) -> dict[str, Array]:
    """Each site's value."""
    return {name: site["value"] for name, site in sites.items()}


def unconstrained(sites: Sites) -> dict[str, Array]:
    """Each site's value on the whole real line."""
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in sites.items()}


def sum_within(array: Any, axes: int) -> Array:
    """The sum over all axes but the first few."""
    return jnp.sum(array, tuple(range(axes, jnp.ndim(array))))


def log_density(sites: Sites, axes: int = 0) -> Any:
    """The sum of the sites' log densities, which keeps this many leading axes."""
    return sum(sum_within(site["fn"].log_prob(site["value"]), axes) for site in sites.values())


def log_jacobian(sites: Sites, free: Mapping[str, Array], axes: int = 0) -> Any:
    """What `log_density` gains when it is the density of these values of `unconstrained`."""
    return sum(
        sum_within(biject_to(sites[name]["fn"].support).log_abs_det_jacobian(value, sites[name]["value"]), axes)
        for name, value in free.items()
    )
