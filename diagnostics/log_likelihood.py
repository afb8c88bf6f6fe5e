"""Each event's exact log density under each draw, with the labels summed out.

The sampler's own densities approximate the skew-t's distribution function. That is harmless for labelling events,
but not for comparing families, so these come from the declared laws. A resolution widens the fitted covariances, and
that is undone here, so that fits at different resolutions are densities of the same events.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp

from ..inference.events.standardize import Scaling
from ..inference.families import kernel_for, limits_for
from ..inference.families.density_only import DeclaredKernel
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.kernels.multimer import Nested, pair_log_weights
from ..inference.numerics.fingerprint import fingerprint
from ..inference.predictive import responsibilities
from ..models.censoring import censored_sides
from ..models.families import Components, Gaussian
from ..models.resolution import sharpened

_BATCH = 256  # one compiled size serves any number of events
_UNDERFLOW = 1e-280


class Posterior(Protocol):
    """What the predictive checks need of a fit. One whose components are not Gaussian also has a `family`.

    Attributes:
        scaling: From the user's units to the sampler's.
        draws: Of a mixture or of the multimer model, as arrays that start with (chain, draw).
        log_density: (chain, draw).
    """

    @property
    def scaling(self) -> Scaling: ...

    @property
    def draws(self) -> Draw | Nested: ...

    @property
    def log_density(self) -> np.ndarray: ...


def family_of(fit: Posterior) -> Any:
    """The family of a fit's components. Those of the multimer model are Gaussian."""
    return getattr(fit, "family", Gaussian())


def as_recorded(fit: Posterior, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Standardised events, with any values that the fit's family takes as censored put on their limits."""
    limits = limits_for(family_of(fit), fit.scaling)
    return values if limits is None else np.clip(values, *limits)


def one_draw(fit: Posterior, chain: int, index: int) -> Draw | Nested:
    """The draw at this index of this chain: the fit's arrays without their first two axes."""
    return jax.tree.map(lambda array: array[chain, index], fit.draws)


def sharp_draw(fit: Posterior, chain: int, index: int) -> Draw | Nested:
    """`one_draw`, with the fit's resolution taken out of its covariances. The multimer model has none."""
    if isinstance(draw := one_draw(fit, chain, index), Nested):
        return draw
    return draw._replace(components=sharpened(draw.components, fit.scaling.resolution))


def declared(family: Any) -> DeclaredKernel:
    """Wrap a family, even one that cannot be hashed, so that it can be a static argument of compiled code."""
    return DeclaredKernel(family=family, identity=fingerprint(family))


@functools.partial(jax.jit, static_argnums=0)
def _log_prob(law: DeclaredKernel, components: Components, values: Float[Array, "batch d"]) -> Array:
    """One component at a time: a law may solve a system for each event, and large batches of those can block XLA."""
    return jax.lax.map(lambda component: law.family.distribution(component).log_prob(values), components).T


def _component_log_densities(
    law: DeclaredKernel, components: Components, values: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n K"]:
    """Each event's log density under each component, in batches of one size."""
    dtype, count = jnp.result_type(float), len(values)
    components = jax.device_put(components)
    batches = values[np.arange(count + -count % _BATCH) % count].astype(dtype).reshape(-1, _BATCH, values.shape[1])
    return np.concatenate([np.asarray(_log_prob(law, components, batch), float) for batch in batches])[:count]


def _mixture_log_density(
    law: DeclaredKernel, draw: Draw, values: Float[np.ndarray, "n d"], row: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """Under one draw of a mixture, in which each event follows its `row` of the weights and shifts."""
    log_weights = draw.log_weights.astype(float)
    log_weights -= logsumexp(log_weights, 1, keepdims=True)  # `predict` drops the components of no population
    terms = log_weights[row]
    shift_row = np.zeros_like(row) if draw.components.shifts is None else row
    for sample in np.unique(shift_row):
        in_sample = shift_row == sample
        terms[in_sample] += _component_log_densities(law, draw.components.of_sample(sample), values[in_sample])
    return np.asarray(logsumexp(terms, 1))


def _nested_log_density(law: DeclaredKernel, draw: Nested, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n"]:
    """Under one draw of the multimer model, summed over the pairs of a phenotype and a multimer component."""
    markers = draw.phenotype.components.location.shape[1]
    log_weights = pair_log_weights(draw).astype(float)
    multimer = _component_log_densities(law, draw.multimer.components, values[:, markers:])
    phenotype = np.zeros((len(values), 1))
    if markers:
        phenotype = _component_log_densities(law, draw.phenotype.components, values[:, :markers])
    # The sum is a matrix product. The few events for which that underflows are then redone in logarithms.
    peaks = phenotype.max(1, keepdims=True), multimer.max(1, keepdims=True)
    total = (np.exp(phenotype - peaks[0]) @ np.exp(log_weights) * np.exp(multimer - peaks[1])).sum(1)
    log_density = np.log(np.maximum(total, _UNDERFLOW)) + (peaks[0] + peaks[1])[:, 0]
    for event in np.flatnonzero(total < _UNDERFLOW):
        log_density[event] = logsumexp(phenotype[event, :, None] + log_weights + multimer[event])
    return log_density


def _censored_log_likelihood(
    fit: Posterior, values: Float[np.ndarray, "n d"], row: Int[np.ndarray, "n"], limits: Float[np.ndarray, "2 d"]
) -> Float[np.ndarray, "chain draw n"]:
    """By the family's `log_censored`. A censored value has a probability and no density, so no change of units."""
    draws: Any = jax.tree.map(lambda array: array.reshape(fit.log_density.size, *array.shape[2:]), fit.draws)
    log_weights = draws.log_weights - logsumexp(draws.log_weights, -1, keepdims=True)
    kernel = kernel_for(family_of(fit))
    standard = responsibilities.log_densities(kernel, draws.components, log_weights, values, row, limits=limits)
    is_measured = censored_sides(values, limits.astype(values.dtype)) == 0
    return standard.reshape(*fit.log_density.shape, -1) - is_measured @ np.log(fit.scaling.spread)


def weight_rows(fit: Posterior, sample: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """Find the row of the weights that each event follows.

    Args:
        fit: The posterior.
        sample: (n,), each event's sample, from 0.

    Returns:
        (n,), the event's sample if the fit has weights for each, else 0.
    """
    if isinstance(fit.draws, Nested) or fit.draws.log_weights.shape[2] == 1:
        return np.zeros_like(sample)
    return sample


def log_likelihood(
    fit: Posterior, values: Float[np.ndarray, "n d"], sample: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "chain draw n"]:
    """Compute each event's log density under each draw.

    Args:
        fit: The posterior.
        values: (n, d), the events in the sampler's standardised units.
        sample: (n,), each event's sample, from 0.

    Returns:
        (chain, draw, n), log densities with respect to the user's units.
    """
    law, row = declared(family_of(fit)), weight_rows(fit, sample)
    if (limits := limits_for(family_of(fit), fit.scaling)) is not None:
        return _censored_log_likelihood(fit, values, row, limits)
    log_densities = np.empty((*fit.log_density.shape, len(values)))
    for chain, index in np.ndindex(fit.log_density.shape):
        draw = sharp_draw(fit, chain, index)
        if isinstance(draw, Nested):
            log_densities[chain, index] = _nested_log_density(law, draw, values)
        else:
            log_densities[chain, index] = _mixture_log_density(law, draw, values, row)
    return log_densities - np.log(fit.scaling.spread).sum()
