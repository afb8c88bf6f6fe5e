"""A `Family`'s components as the sites of its declaration: their prior, and steps of those that it adds."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import BaseMeasure, Priors
from ..interfaces import Family
from ..numerics import sites
from ..numerics.arrays import matmul
from ..numerics.keys import fold_in

SHAPE_SITES = ("location", "covariance", "skew")
_USUAL_STEP = 3.0
_LONGEST_STEP = 2.5
_DRAWS_FOR_MEDIAN = 63


def standard_base(dimension: int) -> BaseMeasure:
    """Return the default prior on this many standardised channels, for when only shapes or a start are needed."""
    return Priors().resolve(np.zeros(dimension), np.ones(dimension), 1).base


def declare(family: Family, base: BaseMeasure, scale: Any, size: int, **choices: Any) -> tuple[Components, sites.Sites]:
    """Run the declaration of `size` components given Λ; return them and their sites. `choices` go to `sites.trace`."""

    def in_plate() -> Components:
        with numpyro.plate("component", size):
            return family.sample_components(base._replace(learned=None), jnp.asarray(scale, float))

    return sites.trace(in_plate, **choices)


def extras_of(components: Components) -> dict[str, Array]:
    """Return the extras, which are the parameters other than ξ, Σ and ψ, by name."""
    return ({} if components.dof is None else {"dof": components.dof}) | dict(components.other or {})


def with_extras(components: Components, source: Components) -> Components:
    """Return the components with the extras of `source`."""
    return components._replace(dof=source.dof, other=source.other)


def as_sites(family: Family, components: Components) -> dict[str, Array]:
    """Return the values of the family's sites that give these components, by name."""
    covariance = matmul(components.scale_tril, components.scale_tril.mT)
    shape = {
        "location": components.location,
        "covariance": jnp.diagonal(covariance, axis1=-2, axis2=-1) if family.diagonal else covariance,
        "skew": components.skew,
    }
    return {name: value for name, value in shape.items() if value is not None} | extras_of(components)


def extra_sites(
    family: Family, base: BaseMeasure, components: Components, **choices: Any
) -> tuple[Components, sites.Sites]:
    """Return the components and the sites of their extras. Any that they and `choices` lack are drawn."""
    size, values = len(components.location), as_sites(family, components)
    declared, found = declare(family, base, base.scale, size, values=values, **choices)
    return with_extras(components, declared), {name: site for name, site in found.items() if name not in SHAPE_SITES}


def with_typical_extras(family: Family, components: Components) -> Components:
    """Return the components with each extra at about its prior median."""
    size, dimension = components.location.shape
    base = standard_base(dimension)
    many = jax.tree.map(lambda array: jnp.repeat(array[:1], _DRAWS_FOR_MEDIAN, 0), components)
    drawn = sites.unconstrained(extra_sites(family, base, many)[1])
    free = {name: jnp.repeat(jnp.median(draws, 0, keepdims=True), size, 0) for name, draws in drawn.items()}
    return extra_sites(family, base, components, free=free)[0]


def _spread(family: Family, name: str, sizes: Any, like: Array) -> Array:
    length = jnp.minimum(family.walk.get(name, _USUAL_STEP) * jax.lax.rsqrt(sizes + 1), _LONGEST_STEP)
    return length.reshape(-1, *[1] * (like.ndim - 1))


def step(
    family: Family, key: Array, base: BaseMeasure, components: Components, sizes: Any, names: Any
) -> tuple[Components, Float[Array, "K"]]:
    """Take a normal step of some extras, on their unconstrained scale.

    Args:
        family: The family.
        key: A random key.
        base: The prior on the components.
        components: Where the step begins.
        sizes: (K,), the components' numbers of events. More of them make a shorter step.
        names: The extras that move.

    Returns:
        The moved components, and the log of each one's Hastings factor.
    """
    before = extra_sites(family, base, components)[1]
    old: Mapping[str, Array] = sites.unconstrained({name: before[name] for name in names})
    new = {
        name: value + _spread(family, name, sizes, value) * jax.random.normal(fold_in(key, at), value.shape)
        for at, (name, value) in enumerate(old.items())
    }
    moved, after = extra_sites(family, base, components, free=new)
    return moved, sites.log_jacobian(after, new, 1) - sites.log_jacobian(before, old, 1)


def log_step(family: Family, base: BaseMeasure, origin: Components, components: Components, sizes: Any) -> Any:
    """Return the (K,) log density with which a `step` of all extras leads from `origin` to the components."""
    before, after = (extra_sites(family, base, end)[1] for end in (origin, components))
    old, new = sites.unconstrained(before), sites.unconstrained(after)
    terms = [norm.logpdf(value, old[name], _spread(family, name, sizes, value)) for name, value in new.items()]
    return sum(sites.sum_within(term, 1) for term in terms) - sites.log_jacobian(after, new, 1)
