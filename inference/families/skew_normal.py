"""Gibbs steps for skew-normal components: y = ξ + ψs + ε, with a half-normal shift s and ε ~ N(0, Σ).

With Ω = Σ + ψψ', A = 1/(1 + ψ'Σ⁻¹ψ), a = ψ'Ω⁻¹(y − ξ) and Q = (y − ξ)'Ω⁻¹(y − ξ), a sweep is:

1. The label, with s integrated out: ∝ w |Ω|^(−1/2) exp(−Q/2) Φ(a/√A), in `score`.
2. s ~ N(a, A), cut to s ≥ 0, in `draw_latents`.
3. ξ, ψ and Σ, by regression of y on (1, s).

At a resolution, Q gains tr(Σ⁻¹R). It is Σ there and not Ω, since the cloud is averaged over with s held fixed.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.distributions import log_diagonal
from ...models.families import Components, SkewNormal
from ...models.linalg import invert_tril
from ...models.resolution import added_distance
from ...models.special import LOG_TWO_PI
from ..events.by_label import pick
from ..events.chunks import Chunk, add_rows, stored
from ..numerics import random
from ..numerics.arrays import matmul
from ..numerics.niw import guarded_cholesky
from ..numerics.normal_cdf import split_normal_cdf
from .base import Labels, Latent, Score, Tables
from .regression import ConjugateKernel, quadratic_coefficients, stack_coefficients, with_one

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
_HALF_NORMAL_THIRD = _HALF_NORMAL_MEAN * (4 / math.pi - 1)


def regression_rows(coefficients: Float[Array, "2 d chunk"], values: Array, shift: Array) -> Float[Array, "d+2 chunk"]:
    """Return the regressors (1, s) over the residual y − ξ − ψs, from each event's ξ and ψ, y and s."""
    return with_one(jnp.concatenate([shift[None], values - coefficients[0] - coefficients[1] * shift]))


def pick_tables(tables: Tables, labels: Labels, *extra: str) -> dict[str, Float[Array, "... chunk"]]:
    """Return the entries of each event's component in the tables that s needs, and in the `extra` ones."""
    names = ("coefficients", "slant", "shift_precision", *extra)
    return dict(zip(names, pick([tables[name] for name in names], labels), strict=True))


def shift_conditional(picked: dict[str, Array], values: Array, root_precision: Any) -> tuple[Array, Array]:
    """Give the law of s, which is N(a, A/γ) cut at zero.

    Args:
        picked: From `pick_tables`.
        values: (d, chunk), the events.
        root_precision: (chunk,) or one number, √γ.

    Returns:
        Two (chunk,) arrays: the mean in standard deviations, and one over that deviation.
    """
    slant = add_rows(picked["slant"][1:] * (values - picked["coefficients"][0]))
    return slant * root_precision, picked["shift_precision"] * root_precision


def draw_shift(key: Array, picked: dict[str, Array], values: Array, root_precision: Any) -> Float[Array, "chunk"]:
    """Draw s from its `shift_conditional`."""
    mean, sharpness = shift_conditional(picked, values, root_precision)
    return stored(lambda mean: random.positive_normal(random.uniform(key, mean.shape), mean) / sharpness, mean)


def exact_projections(tables: Tables, chunk: Chunk) -> tuple[Array, Array]:
    """Return Q and a/√A, each (K, chunk), for a few components. The events are centred first, so nothing cancels."""
    white = matmul(tables["root"], chunk.values - tables["coefficients"][:, 0, :, None])
    distance = add_rows(white.swapaxes(0, 1) ** 2) + added_distance(tables["whitening"], chunk.resolution)[:, None]
    return distance, white[:, -1] * tables["shift_precision"][:, None]


class SkewNormalKernel(ConjugateKernel):
    """Labels are drawn with s integrated out, and s given the labels, so no latent variable outlives a sweep."""

    model = SkewNormal

    def geometry(self, components: Components) -> Tables:
        """The distance is Q, and the slant is a/√A as a linear form of (1, y)."""
        whitening = invert_tril(components.scale_tril)
        white_skew = matmul(whitening, components.skew[..., None])
        gain = 1 + (white_skew**2).sum((1, 2))  # 1/A
        along = matmul(white_skew.mT, whitening) / gain[:, None, None]  # a = along · (y − ξ)
        root = jnp.concatenate([whitening - white_skew * along, along], 1)  # root'root = Ω⁻¹
        slant = along[:, 0] * jnp.sqrt(gain)[:, None]
        half_log_det = log_diagonal(components.scale_tril) + jnp.log(gain) / 2
        return {
            "coefficients": stack_coefficients(components),
            "whitening": whitening,
            "root": root,
            "distance": quadratic_coefficients(root, components.location),
            "slant": jnp.concatenate([-(slant * components.location).sum(1, keepdims=True), slant], 1),
            "shift_precision": jnp.sqrt(gain),
            "constant": math.log(2) - half_log_det - whitening.shape[-1] * LOG_TWO_PI / 2,
        }

    def project(self, tables: Tables, chunk: Chunk) -> list[Float[Array, "K chunk"]]:
        return [self.design.distances(tables, chunk), self.design.linear(tables, chunk, tables["slant"])]

    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        distance, slant = projections
        tail, factor = split_normal_cdf(slant)
        return Score(tables["constant"][:, None] - distance / 2 + tail, factor)

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        picked, values = pick_tables(tables, labels), self.design.unshifted(tables, chunk, labels)
        shift = draw_shift(key, picked, values, 1.0)
        return (), self.design.terms(chunk, regression_rows(picked["coefficients"], values, shift))

    def unshifted_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        tables = self.geometry(components)
        distance, slant = exact_projections(tables, chunk)
        tail, factor = split_normal_cdf(slant)
        return tables["constant"][:, None] - distance / 2 + tail + jnp.log(factor)

    def from_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        """`third` is c · ψ · ψ'C⁻¹ψ, where c is the half-normal's third central moment."""
        whitening = invert_tril(guarded_cholesky(covariance, covariance))
        length = jnp.linalg.norm(matmul(whitening, third[..., None]), axis=1) + 1e-6
        # The skew may explain most of the variance along it, but must leave Σ positive.
        reach = jnp.minimum(jnp.cbrt(length / _HALF_NORMAL_THIRD), math.sqrt(0.85 / _HALF_NORMAL_VARIANCE))
        skew = third / length * reach
        noise = covariance - _HALF_NORMAL_VARIANCE * skew[:, :, None] * skew[:, None, :]
        return Components(mean - _HALF_NORMAL_MEAN * skew, guarded_cholesky(noise, covariance, self.diagonal), skew)

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return self.design.averaged(components.location + _HALF_NORMAL_MEAN * components.skew, components)
