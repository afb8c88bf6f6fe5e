"""The engine's steps for a `Family` in which a value on a detector's limit counts as "at least this".

A value is integrated out if it lies exactly on one of the events' `limits`. A sweep leaves at most one so in each
event, where families have closed forms. An event's other censored values are then at their last draws, strictly beyond
their limits; see `kernels.imputation`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import BaseMeasure
from ..events.by_label import rows_of
from ..events.chunks import Chunk
from ..numerics import sites
from ..numerics.arrays import matmul
from ..numerics.keys import split_key
from .base import LabelledEvents, Labels, Latent, Score, Summary, Tables
from .custom import CustomKernel, pick_components


def on_limits(values: Float[Array, "n d"], limits: Float[Array, "2 d"]) -> Float[Array, "n d"]:
    """Return 1 where a value lies exactly on its upper limit, −1 on its lower, and 0 elsewhere."""
    return (values == limits[1]).astype(values.dtype) - (values == limits[0]).astype(values.dtype)


def least_depth(values: Any) -> Any:
    """Return a step from each of these values that rounding cannot undo."""
    return 4 * jnp.finfo(values.dtype).eps * (1 + abs(values))


@dataclasses.dataclass(frozen=True)
class CensoredKernel(CustomKernel):
    """The kernel of a family that has `log_censored`. Its later steps get the true values, as `draw_depth` has them."""

    def tabulate(self, components: Components) -> Tables:
        tables = super().tabulate(components)
        return tables | {"inverse": matmul(tables["whitening"].mT, tables["whitening"])}

    def _densities(self, components: Components, whitening: Array, chunk: Chunk, distance: Array) -> Array:
        densities = super()._densities(components, whitening, chunk, distance)
        if chunk.limits is None:
            return densities
        values = chunk.values.T
        censored = on_limits(values, chunk.limits)

        def of_one(component: Components, inverse: Array) -> Array:
            whole = self.family.log_censored(component, values, censored, inverse)
            return whole - self.family.log_constant(component)

        return jnp.where(censored.any(1), jax.vmap(of_one)(components, matmul(whitening.mT, whitening)), densities)

    def marginal_density(self, tables: Tables, chunk: Chunk) -> Score:
        """All of an event's censored values are integrated out, whatever draws stand for them."""
        if chunk.limits is not None:
            chunk = chunk._replace(values=jnp.clip(chunk.values, *jnp.asarray(chunk.limits)[..., None]))
        return super().marginal_density(tables, chunk)

    def true_values(self, key: Array, tables: Tables, chunk: Chunk, labels: Labels) -> Float[Array, "d chunk"]:
        """Return the chunk's values, with a draw given its event's label for each that lies on a limit."""
        values = chunk.values.T
        censored = on_limits(values, chunk.limits)
        arguments = pick_components(tables, labels), values, censored, rows_of(tables["inverse"], labels)
        depth = sites.trace(self.family.draw_depth, *arguments, key=key)[0]
        # Inverting a distribution function fails only so far out in a tail that the depth is all but 0.
        depth = jnp.where(jnp.isfinite(depth), depth, 0)
        return (values + censored * jnp.maximum(depth[:, None], least_depth(values))).T

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        """A family that walks keeps the true values for its second pass."""
        if chunk.limits is None:
            return super().draw_latents(key, tables, chunk, labels, distance, held)
        depth_key, latent_key = split_key(key)
        values = self.true_values(depth_key, tables, chunk, labels)
        distance = self.exact_distance(tables, values, labels)
        drawn, terms = super().draw_latents(latent_key, tables, chunk._replace(values=values), labels, distance, held)
        return ((drawn, values) if self.family.walk else drawn), terms

    def summarize(
        self, key: Array, base: BaseMeasure, tables: Tables, labelled: LabelledEvents
    ) -> tuple[Latent, Summary]:
        if self.family.walk and labelled.events.limits is not None:
            drawn, values = labelled.drawn
            labelled = labelled._replace(events=labelled.events._replace(values=values), drawn=drawn)
        return super().summarize(key, base, tables, labelled)
