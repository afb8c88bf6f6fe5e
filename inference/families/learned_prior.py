"""The conjugate steps under a base measure with learned parts. Which part a component is from is never kept.

The arguments are `scale`, (d, d), Λ; `statistics`, of each component's events; `coefficients`, (K, m, d), ξ and any ψ;
and `scale_tril`, (K, d, d), the Cholesky factor of Σ. The first part is the vague prior.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...models.learned import all_parts
from ...models.linalg import cholesky
from ...models.priors import BaseMeasure
from ..numerics import niw, random
from ..numerics.keys import split_key
from ..numerics.niw import NormalInverseWishart, Regression


def _priors(base: BaseMeasure, scale: Array, diagonal: bool) -> tuple[Array, NormalInverseWishart]:
    """The parts' log weights and laws."""
    parts = all_parts(base, scale)
    scale_tril = niw.guarded_cholesky(parts.scale, parts.scale, diagonal)
    return parts.log_weights, NormalInverseWishart(parts.mean, cholesky(parts.precision), parts.dof, scale_tril)


def posteriors(
    base: BaseMeasure, scale: Array, statistics: Regression, diagonal: bool
) -> tuple[Float[Array, "parts K"], NormalInverseWishart]:
    """Return the log probability of each part given each component's events, and the (parts, K) conditional laws."""
    update = functools.partial(niw.update, statistics=statistics, diagonal=diagonal)
    laws = jax.lax.map(lambda part: update(*part), all_parts(base, scale)[1:])
    log_weights, priors = _priors(base, scale, diagonal)
    gain = niw.log_normalizer(laws, diagonal) - niw.log_normalizer(priors, diagonal)[:, None]
    return jax.nn.log_softmax(log_weights[:, None] + jnp.where(statistics.counts > 0, gain, 0), 0), laws


def part_conditional(
    base: BaseMeasure, scale: Array, coefficients: Array, scale_tril: Array, diagonal: bool
) -> Float[Array, "parts K"]:
    """Return the log probability of each part given each component's parameters."""
    log_weights, priors = _priors(base, scale, diagonal)

    def log_density(law: NormalInverseWishart) -> Array:
        return niw.log_density(jax.tree.map(lambda array: array[None], law), coefficients, scale_tril, diagonal)

    return jax.nn.log_softmax(log_weights[:, None] + jax.lax.map(log_density, priors), 0)


def _choose(key: Array, log_probability: Float[Array, "parts K"]) -> Array:
    running = jnp.cumsum(jnp.exp(log_probability), 0)
    return (running < random.uniform(key, running.shape[1:]) * running[-1]).sum(0)


def draw(key: Array, base: BaseMeasure, scale: Array, statistics: Regression, diagonal: bool) -> tuple[Array, Array]:
    """Return the log density with which `draw` gives each component's parameters."""
    part_key, draw_key = split_key(key)
    log_probability, laws = posteriors(base, scale, statistics, diagonal)
    part = _choose(part_key, log_probability)
    return niw.draw(draw_key, jax.tree.map(lambda array: array[part, jnp.arange(len(part))], laws), diagonal)


def log_density(
    base: BaseMeasure, scale: Array, statistics: Regression, coefficients: Array, scale_tril: Array, diagonal: bool
) -> Float[Array, "K"]:
    """The log density of `draw`."""
    log_probability, laws = posteriors(base, scale, statistics, diagonal)
    each = jax.lax.map(lambda law: niw.log_density(law, coefficients, scale_tril, diagonal), laws)
    return jax.nn.logsumexp(log_probability + each, 0)


def draw_vague(
    key: Array, base: BaseMeasure, scale: Array, coefficients: Array, scale_tril: Array, diagonal: bool
) -> Bool[Array, "K"]:
    """Draw each component's part, and return which are from the vague one. Only those say anything of Λ."""
    return _choose(key, part_conditional(base, scale, coefficients, scale_tril, diagonal)) == 0
