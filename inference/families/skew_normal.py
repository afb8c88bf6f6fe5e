"""Gibbs steps for skew-normal components: y = ξ + ψs + ε, with a half-normal shift s."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.distributions import log_diagonal
from ...models.families import Components, Gaussian, SkewNormal
from ...models.linalg import invert_tril
from ...models.special import LOG_TWO_PI
from ..events.by_label import pick
from ..events.chunks import add_rows, stored
from ..numerics import random
from ..numerics.niw import guarded_cholesky, matmul
from ..numerics.normal_cdf import split_normal_cdf
from .gaussian import GaussianKernel, Score, quadratic_coefficients, with_one

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
_HALF_NORMAL_THIRD = _HALF_NORMAL_MEAN * (4 / math.pi - 1)


def regression_rows(coefficients: Float[Array, "2 d chunk"], values: Array, shift: Array) -> Float[Array, "d+2 chunk"]:
    """The regressors (1, s) over the residual y − ξ − ψs."""
    return with_one(jnp.concatenate([shift[None], values - coefficients[0] - coefficients[1] * shift]))


def own_tables(tables: dict[str, Array], labels: Array, *extra: str) -> dict[str, Array]:
    """Each event's own entries of the tables that s needs, and of any others."""
    names = ("coefficients", "slant", "shift_precision", *extra)
    return dict(zip(names, pick([tables[name] for name in names], labels), strict=True))


def shift_conditional(own: dict[str, Array], values: Array, root_precision: Any) -> tuple[Array, Array]:
    """Given √γ, s is normal and cut at zero: its mean in standard deviations, and one over that deviation."""
    slant = add_rows(own["slant"][1:] * (values - own["coefficients"][0]))
    return slant * root_precision, own["shift_precision"] * root_precision


def draw_shift(key: Array, own: dict[str, Array], values: Array, root_precision: Any) -> Array:
    """s given the label and √γ."""
    mean, sharpness = shift_conditional(own, values, root_precision)
    return stored(lambda mean: random.positive_normal(random.uniform(key, mean.shape), mean) / sharpness, mean)


@dataclasses.dataclass(frozen=True)
class SkewNormalKernel(GaussianKernel):
    """Labels are drawn with s integrated out, and s given the labels, so no state outlives a sweep."""

    model: ClassVar[type[Gaussian]] = SkewNormal
    regressors: ClassVar[int] = 2

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        return jnp.stack([components.location, components.skew], 1)

    def from_coefficients(self, coefficients: Float[Array, "K m d"], scale_tril: Array) -> Components:
        return Components(coefficients[:, 0], scale_tril, coefficients[:, 1])

    def tabulate(self, components: Components) -> dict[str, Array]:
        """With Ω = Σ + ψψ' and A = 1/(1 + ψ'Σ⁻¹ψ): the distance Q under Ω, and the slant a/√A."""
        whitening = invert_tril(components.scale_tril)
        white_skew = matmul(whitening, components.skew[..., None])
        gain = 1 + (white_skew**2).sum((1, 2))  # 1/A
        along = matmul(white_skew.mT, whitening) / gain[:, None, None]  # a = along · (y − ξ)
        root = jnp.concatenate([whitening - white_skew * along, along], 1)  # root'root = Ω⁻¹
        slant = along[:, 0] * jnp.sqrt(gain)[:, None]
        half_log_det = log_diagonal(components.scale_tril) + jnp.log(gain) / 2
        return {
            "coefficients": self.coefficients(components),
            "whitening": whitening,
            "root": root,
            "distance": quadratic_coefficients(root, components.location),
            "slant": jnp.concatenate([-(slant * components.location).sum(1, keepdims=True), slant], 1),
            "shift_precision": jnp.sqrt(gain),
            "constant": math.log(2) - half_log_det - whitening.shape[-1] * LOG_TWO_PI / 2,
        }

    def slants(self, tables: dict[str, Array], values: Array) -> Float[Array, "K chunk"]:
        """Each event's a/√A under each component."""
        return matmul(tables["slant"], with_one(values))

    def measure(self, tables: dict[str, Array], values: Array) -> list[Float[Array, "K chunk"]]:
        return [self.distances(tables, values), self.slants(tables, values)]

    def score(self, tables: dict[str, Array], values: Array, measures: list[Array], held: Any) -> Score:
        tail, factor = split_normal_cdf(measures[1])
        return Score(super().score(tables, values, measures, held).exponent + tail, factor)

    def complete(
        self, key: Array, tables: dict[str, Array], values: Array, labels: Array, held: Any
    ) -> tuple[Any, Float[Array, "F chunk"]]:
        own, values = own_tables(tables, labels), self.unshifted(tables, values, labels)
        rows = regression_rows(own["coefficients"], values, draw_shift(key, own, values, 1.0))
        return (), self.regression_terms(tables, rows)

    def exact_geometry(self, tables: dict[str, Array], values: Array) -> tuple[Array, Array]:
        """Q and a/√A for a few components, from centred events, so that nothing cancels."""
        white = matmul(tables["root"], values - tables["coefficients"][:, 0, :, None])
        return add_rows(white.swapaxes(0, 1) ** 2), white[:, -1] * tables["shift_precision"][:, None]

    def log_density(self, components: Components, values: Float[Array, "d chunk"]) -> Float[Array, "K chunk"]:
        tables = self.tabulate(components)
        distance, slant = self.exact_geometry(tables, values)
        tail, factor = split_normal_cdf(slant)
        return tables["constant"][:, None] - distance / 2 + tail + jnp.log(factor)

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        """`third` is c · ψ · ψ'C⁻¹ψ, where c is the half-normal's third central moment."""
        whitening = invert_tril(guarded_cholesky(covariance, covariance))
        length = jnp.linalg.norm(matmul(whitening, third[..., None]), axis=1) + 1e-6
        # The skew may explain most of the variance along it, but must leave Σ positive.
        reach = jnp.minimum(jnp.cbrt(length / _HALF_NORMAL_THIRD), math.sqrt(0.85 / _HALF_NORMAL_VARIANCE))
        skew = third / length * reach
        noise = covariance - _HALF_NORMAL_VARIANCE * skew[:, :, None] * skew[:, None, :]
        return Components(mean - _HALF_NORMAL_MEAN * skew, guarded_cholesky(noise, covariance, self.diagonal), skew)

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return components.location + _HALF_NORMAL_MEAN * components.skew
