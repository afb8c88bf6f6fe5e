"""Normal components whose events may be off scale, written as a user's `Family` would be."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ...models import Components
from ..interfaces import Family

_PASSES = 3  # over the channels, if some event has several censored values


class CensoredNormal(Family):
    """The true values are N(ξ, Σ). One that reaches a detector's limit is only known to be at least that far out."""

    name: ClassVar[str] = "censored-normal"

    def distribution(self, components: Components) -> dist.Distribution:
        return dist.MultivariateNormal(components.location, scale_tril=components.scale_tril, validate_args=False)

    def log_constant(self, component: Components) -> Array:
        return -jnp.log(math.sqrt(2 * math.pi) * jnp.diagonal(component.scale_tril)).sum()

    def log_density(self, component: Components, values: Array, distance: Array) -> Float[Array, "n"]:
        return -distance / 2

    def draw_latents(self, own: Components, values: Array, distance: Array) -> Mapping[str, Any]:
        """The true values are normal as they are, so the regression draws ξ and Σ."""
        return {"precision": jnp.ones_like(distance)}

    def draw_depth(self, component: Components, values: Array, censored: Array, inverse: Array) -> Any:
        """Given the other channels, the censored one is normal, and cut at its limit."""
        row = (censored[..., None] * inverse).sum(1)
        precision = jnp.where(censored.any(1), (row * censored).sum(1), 1)
        center = (row * (component.location - values)).sum(1) / precision
        return numpyro.sample("depth", dist.TruncatedNormal(center, precision**-0.5, low=0.0))

    def log_censored(self, component: Components, values: Array, censored: Array, inverse: Array) -> Float[Array, "n"]:
        """The mean-field lower bound, with a cut normal for each censored value.

        It is exact for an event with one such value, and for any event if Σ is diagonal.
        """
        recorded, sides = (values - component.location).T, censored.T
        channels, count = jnp.argsort(~sides.any(1)), sides.any(1).sum()

        def update(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """Move one channel's censored values to their means, given the other channels."""
            (means, terms), channel = carry, channels[turn % count]
            side, spread = sides[channel], inverse[channel, channel] ** -0.5
            center = means[channel] - spread**2 * (inverse[channel, :, None] * means).sum(0)
            beyond = side * (center - recorded[channel]) / spread
            log_tail = norm.logcdf(beyond)
            # The inverse Mills ratio. Its bounds take over where float32 cannot tell the two logarithms apart.
            ratio = jnp.clip(jnp.exp(norm.logpdf(beyond) - log_tail), -beyond, jnp.abs(beyond) + 1)
            mean = jnp.where(side == 0, recorded[channel], center + side * spread * ratio)
            term = jnp.where(side == 0, 0, jnp.log(spread) + log_tail - norm.logpdf(ratio))
            return means.at[channel].set(mean), terms.at[channel].set(term)

        passes = jnp.where(jnp.abs(sides).sum(0).max() > 1, _PASSES, 1)
        start = jnp.where(sides * recorded < 0, 0, recorded), jnp.zeros_like(recorded)
        means, terms = jax.lax.fori_loop(0, passes * count, update, start)
        distance = (means * jnp.matmul(inverse, means, precision="highest")).sum(0)
        return self.log_constant(component) - distance / 2 + terms.sum(0)
