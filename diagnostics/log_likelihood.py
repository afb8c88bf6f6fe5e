"""Each event's exact log density under each draw, with the labels summed out.

The sampler's own densities approximate the skew-t's distribution function. That is harmless for labelling events,
but not for comparing families, so these come from the declared laws.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp

from ..inference.families.density_only import DeclaredKernel
from ..inference.numerics.fingerprint import fingerprint
from ..models.families import Components, Gaussian
from ..populations.mixture import Fit
from ..populations.multimer import NestedFit, draw_at, pair_log_weights

_BATCH = 256  # one compiled size serves any number of events
_UNDERFLOW = 1e-280


def declared(family: Any) -> DeclaredKernel:
    """Any family, even one that cannot be hashed, as a static argument of compiled code."""
    return DeclaredKernel(family=family, identity=fingerprint(family))


@functools.partial(jax.jit, static_argnums=0)
def _log_prob(law: DeclaredKernel, components: Components, values: Float[Array, "batch d"]) -> Array:
    """One component at a time: a law may solve a system for each event, and large batches of those can block XLA."""
    return jax.lax.map(lambda component: law.family.distribution(component).log_prob(values), components).T


def _under_each(
    law: DeclaredKernel, components: Components, values: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n K"]:
    dtype, count = jnp.result_type(float), len(values)
    components = jax.device_put(components)
    batches = values[np.arange(count + -count % _BATCH) % count].astype(dtype).reshape(-1, _BATCH, values.shape[1])
    return np.concatenate([np.asarray(_log_prob(law, components, batch), float) for batch in batches])[:count]


def _of_mixture(
    law: DeclaredKernel, fit: Fit, at: tuple[int, ...], values: np.ndarray, row: np.ndarray
) -> Float[np.ndarray, "n"]:
    components = jax.tree.map(lambda array: array[at], fit.draws.components)
    log_weights = fit.draws.log_weights[at].astype(float)
    log_weights -= logsumexp(log_weights, 1, keepdims=True)  # `predict` drops the components of no population
    group, terms = row * (components.shifts is not None), log_weights[row]
    for own in np.unique(group):
        terms[group == own] += _under_each(law, components.of_sample(own), values[group == own])
    return np.asarray(logsumexp(terms, 1))


def _of_nested(law: DeclaredKernel, fit: NestedFit, at: tuple[int, ...], values: np.ndarray) -> Float[np.ndarray, "n"]:
    """The sum over pairs is a matrix product, but for the few events so far out that it underflows."""
    draw, markers = draw_at(fit.draws, *at), fit.markers
    log_weights = pair_log_weights(draw).astype(float)
    second = _under_each(law, draw.multimer.components, values[:, markers:])
    first = np.zeros((len(values), 1))
    if markers:
        first = _under_each(law, draw.phenotype.components, values[:, :markers])
    peaks = first.max(1, keepdims=True), second.max(1, keepdims=True)
    total = (np.exp(first - peaks[0]) @ np.exp(log_weights) * np.exp(second - peaks[1])).sum(1)
    found = np.log(np.maximum(total, _UNDERFLOW)) + (peaks[0] + peaks[1])[:, 0]
    for event in np.flatnonzero(total < _UNDERFLOW):
        found[event] = logsumexp(first[event, :, None] + log_weights + second[event])
    return found


def weight_rows(fit: Fit | NestedFit, sample: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """The row of weights that each event follows: its sample's, or the only one."""
    return sample * (isinstance(fit, Fit) and fit.draws.log_weights.shape[2] > 1)


def log_likelihood(
    fit: Fit | NestedFit, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "chain draw n"]:
    """Of standardised events, as densities in the user's units."""
    found, row = np.empty((*fit.log_density.shape, len(values))), weight_rows(fit, sample)
    law = declared(fit.family if isinstance(fit, Fit) else Gaussian())
    for at in np.ndindex(fit.log_density.shape):
        found[at] = _of_mixture(law, fit, at, values, row) if isinstance(fit, Fit) else _of_nested(law, fit, at, values)
    return found - np.log(fit.scaling.spread).sum()
