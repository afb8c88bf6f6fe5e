"""Gibbs steps for the components of named cell types; `models.cell_types` states the model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.cell_types import TypedGaussian, call_log_odds
from ...models.families import Components
from ..events.chunks import Chunk
from ..numerics import niw
from ..numerics.arrays import matmul
from ..numerics.keys import split_key
from .anchored import covariance_conditional, location_conditional
from .base import Labels, Latent, Score, Summary, Tables
from .gaussian import NormalEvents


def _channels(tables: Tables, chunk: Chunk) -> Chunk:
    """The chunk without the rows of its calls."""
    return chunk._replace(values=chunk.values[: tables["root"].shape[-1]])


class TypedKernel(NormalEvents):
    """An event's call, runner-up and firmness follow its channels. Events without them get the density of y alone."""

    model = TypedGaussian

    def geometry(self, components: Components) -> Tables:
        return super().geometry(components) | {"group": components.other["group"]}

    def project(self, tables: Tables, chunk: Chunk) -> list[Float[Array, "K chunk"]]:
        return super().project(tables, _channels(tables, chunk))

    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        exponent, calls = (
            super().score(tables, chunk, projections, held).exponent,
            chunk.values[tables["root"].shape[-1] :],
        )
        return Score(exponent + call_log_odds(tables["group"][:, None], *calls) if len(calls) else exponent)

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        return super().draw_latents(key, tables, _channels(tables, chunk), labels, distance, held)

    def draw_components(self, key: Array, base: Any, scale: Array, summary: Summary) -> Components:
        """Σ given μ, then μ given Σ and its own anchor. `base` is a `TypedBase`."""
        covariance_key, location_key = split_key(key)
        base, statistics = jax.tree.map(jnp.asarray, base), summary.regression
        scale_tril = niw.draw_covariance(covariance_key, *covariance_conditional(base, scale, statistics), False)
        mean, root = location_conditional(base, jnp.arange(len(base.group)), scale_tril, statistics)
        location = mean + matmul(root, jax.random.normal(location_key, (*mean.shape, 1)))[..., 0]
        return Components(location, scale_tril, other={"group": base.group.astype(location.dtype)})
