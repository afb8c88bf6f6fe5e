"""A fit's posterior as values of a model's sites, for NumPyro's `Predictive`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import handlers

from .convention import COMPONENT_SITES, ConventionError, name_of, saved_name
from .coordinates import LEAST_WEIGHT

_PREFIXES = ("", "phenotype_", "multimer_")
_MIXTURE_SITES = tuple(prefix + name for prefix in _PREFIXES for name in ("weights", *COMPONENT_SITES, "shifts"))


def sticks_of(log_weights: Float[Array, "*draws K"]) -> Float[Array, "*draws K-1"]:
    """Invert stick-breaking: (..., K) log weights give the (..., K − 1) fractions broken off what remains."""
    log_weights = jnp.maximum(log_weights, np.log(LEAST_WEIGHT))
    left = jax.lax.cumlogsumexp(log_weights, log_weights.ndim - 1, reverse=True)
    return jnp.clip(jnp.exp(log_weights - left)[..., :-1], LEAST_WEIGHT, 1 - jnp.finfo(left.dtype).eps)


def _arrays(posterior: Any) -> dict[str, np.ndarray]:
    """Each variable, with the chains one after another."""
    group = getattr(posterior, "posterior", posterior)
    if not hasattr(group, "data_vars"):
        raise TypeError(f"the posterior is a {type(posterior).__name__}; give what Result.to_arviz() returns")
    variables = {
        str(name): variable for name, variable in group.data_vars.items() if {"chain", "draw"} <= set(variable.dims)
    }
    if not variables:
        raise ValueError("the posterior has no chain and draw dimensions; select with lists, as in sel(draw=[0, 10])")
    return {
        name: np.concatenate(variable.transpose("chain", "draw", ...).to_numpy())
        for name, variable in variables.items()
    }


def _as_site(name: str, shape: tuple[int, ...], arrays: Mapping[str, np.ndarray]) -> Any:
    """The draws of a site, in its shape if they can take it, or None."""
    prefix = next(candidate for candidate in reversed(_PREFIXES) if name.startswith(candidate))
    kind, draws = name.removeprefix(prefix), arrays.get(saved_name(name), arrays.get(name))
    if kind == "scale_tril" and prefix + "covariance" in arrays:
        return jnp.linalg.cholesky(arrays[prefix + "covariance"])
    weights = arrays.get(prefix + "shared_weights", arrays.get(prefix + "weights"))
    if kind == "sticks" and weights is not None and shape == (weights[0].size - 1,):
        # Any that were saved are in the sampler's order, which relabeling has changed.
        return sticks_of(jnp.log(weights.reshape(len(weights), -1)))
    if draws is None or draws.shape[1:] == shape:
        return draws
    if kind in ("covariance", "scale") and draws.shape[1:-1] == shape:
        return np.diagonal(draws, axis1=-2, axis2=-1)
    if (kind == "weights" and draws.shape[2:] == shape) or (kind == "dof" and not shape):
        return draws[:, 0] if (draws == draws[:, :1]).all() else draws
    return draws


def posterior_sites(
    posterior: Any, model: Callable[..., Any], *arguments: Any, condition_deterministic: bool = False, **options: Any
) -> dict[str, Array]:
    """Posterior draws as values of a model's sites, under which `Predictive` simulates events in the user's units.

    Args:
        posterior: From `Result.to_arviz()`, or one of its posterior groups.
        model: The model that was fitted.
        *arguments: The positional arguments that `Predictive` will call the model with.
        condition_deterministic: What `Predictive` will be given. It must be True if the model computes its
            weights or components from other sites, in any way but by breaking `sticks`.
        **options: The keyword arguments that `Predictive` will call the model with. `components` must be the fit's.

    Returns:
        For each site that the posterior has, an array with the draws of all chains along its first axis.
    """
    arrays, sites, shapes, computed = _arrays(posterior), {}, {}, []

    def trace(key: Array, given: Mapping[str, Any]) -> dict[str, Any]:
        with numpyro.validation_enabled(False):
            return handlers.trace(handlers.substitute(handlers.seed(model, key), dict(given))).get_trace(
                *arguments, **options
            )

    def outline(key: Array) -> None:
        for name, site in trace(key, {}).items():
            if site["type"] in ("sample", "deterministic") and name != "events":
                shapes[name] = jnp.shape(site["value"])
                if site["type"] == "deterministic":
                    computed.append(name)

    jax.eval_shape(outline, key := jax.random.key(0))
    for name, shape in shapes.items():
        if (draws := _as_site(name, shape, arrays)) is not None and draws.shape[1:] == shape:
            sites[name] = jnp.asarray(draws)
        elif name in _MIXTURE_SITES:
            found = "none" if draws is None else f"draws of shape {draws.shape[1:]}"
            raise ConventionError(
                f"{name_of(model)}: the site {name!r} has shape {shape}, but the posterior has {found}; "
                "give it the family, the components and the samples of the fit"
            )
    for name in _MIXTURE_SITES:
        is_used = name in shapes or name.replace("covariance", "scale_tril") in shapes
        if name in arrays and not is_used and arrays[name].any():
            raise ConventionError(f"{name_of(model)}: it has no site {name!r}, which the fit has; give the fit's model")
    if not condition_deterministic and (computed := [name for name in computed if name in _MIXTURE_SITES]):
        ends = {name: draws[np.array([0, -1])] for name, draws in sites.items()}
        free = {name: draws for name, draws in ends.items() if name not in computed}
        recomputed = jax.jit(jax.vmap(lambda values: {name: trace(key, values)[name]["value"] for name in computed}))(
            free
        )
        for name in computed:
            if not np.allclose(recomputed[name], ends[name], rtol=1e-3, atol=1e-5):
                raise ConventionError(
                    f"{name_of(model)}: it computes {name!r} from sites that are not relabeled or not in the user's "
                    "units; pass condition_deterministic=True, here and to Predictive"
                )
    return sites
