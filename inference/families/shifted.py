"""Gibbs steps for components that lie at μ_jk = ξ_k + δ_jk in sample j, where δ_jk ~ N(0, τ²Σ_k).

The μ_jk are further coefficients of each component's conjugate regression, so they are drawn in one
block with ξ, ψ and Σ, and the split-merge move proposes them too. ξ then enters through the prior
alone. With the δ_jk as coefficients the regressors would be collinear, which float32 does not survive.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import xlogy

from ...models.families import Components
from ...models.priors import BaseMeasure
from ..events.by_label import pick, sum_by_label
from ..events.chunks import Chunk, add_rows
from ..numerics import niw
from ..numerics.arrays import matmul
from ..numerics.niw import NormalInverseWishart, Regression
from .base import ComponentDensity, Labels, Tables, require
from .regression import ConjugateKernel, Design, with_one

Density = TypeVar("Density", bound=ComponentDensity)


@dataclasses.dataclass(frozen=True)
class ShiftedDesign(Design):
    """A regression with an intercept for each sample: its coefficients are the family's m, and then each μ_j.

    Attributes:
        samples: How many samples there are.
    """

    samples: int

    def _membership(self, chunk: Chunk) -> Float[Array, "samples chunk"]:
        """One where an event is of a sample, and else zero."""
        return (chunk.sample == jnp.arange(self.samples)[:, None]).astype(chunk.values.dtype)

    def _by_sample(self, chunk: Chunk, rows: Float[Array, "r chunk"]) -> Float[Array, "samples*r chunk"]:
        """A copy of the rows for each sample, which is zero in the columns of the other samples' events."""
        return (self._membership(chunk)[:, None] * rows).reshape(-1, rows.shape[1])

    def coefficients(self, components: Components) -> Float[Array, "K m+samples d"]:
        return jnp.concatenate([super().coefficients(components), components.location[:, None] + components.shifts], 1)

    def components(self, coefficients: Float[Array, "K m+samples d"], scale_tril: Array) -> Components:
        shifts = coefficients[:, -self.samples :] - coefficients[:, :1]
        return super().components(coefficients[:, : -self.samples], scale_tril)._replace(shifts=shifts)

    def extend(self, tables: Tables, components: Components) -> Tables:
        """A shift adds to the distance a term that is linear in the event."""
        shifts, root = components.shifts, tables["root"]
        pull = matmul(matmul(shifts, root.mT), root)
        constant = (pull * (shifts + 2 * components.location[:, None])).sum(-1, keepdims=True)
        return tables | {
            "origin": self.coefficients(components),
            "shifts": shifts,
            "distance_change": jnp.concatenate([constant, -2 * pull], -1).reshape(len(shifts), -1),
        }

    def distances(self, tables: Tables, chunk: Chunk) -> Float[Array, "K chunk"]:
        change = matmul(tables["distance_change"], self._by_sample(chunk, with_one(chunk.values)))
        return super().distances(tables, chunk) + change

    def linear(self, tables: Tables, chunk: Chunk, form: Float[Array, "K d+1"]) -> Float[Array, "K chunk"]:
        change = (form[:, None, 1:] * tables["shifts"]).sum(-1)
        return super().linear(tables, chunk, form) - matmul(change, self._membership(chunk))

    def unshifted(self, tables: Tables, chunk: Chunk, labels: Labels) -> Float[Array, "d chunk"]:
        (shifts,) = pick([tables["shifts"]], labels)
        return chunk.values - add_rows(shifts * self._membership(chunk)[:, None])

    def terms(self, chunk: Chunk, rows: Array) -> Float[Array, "F chunk"]:
        return jnp.concatenate([super().terms(chunk, rows), self._by_sample(chunk, rows[0] * rows)])

    def sums(self, chunk: Chunk, rows: Array, labels: Labels, size: int) -> Float[Array, "F K"]:
        return sum_by_label(self.terms(chunk, rows), labels, chunk.valid, size)

    def statistics(
        self, tables: Tables, sums: Float[Array, "K F"], counts: Float[Array, "K"], resolution: Any = None
    ) -> Regression:
        """The intercept's row and column of the usual products are shared out between the samples."""
        regressors, dimension = tables["coefficients"].shape[1:]
        width = regressors + dimension
        pooled = super().statistics(tables, sums[:, : -self.samples * width], counts, resolution).gram
        each = sums[:, -self.samples * width :].reshape(len(sums), self.samples, width)
        means = regressors + np.arange(self.samples)  # the rows of the μ_j
        rest = np.append(np.arange(1, regressors), np.arange(regressors, width) + self.samples)
        gram = jnp.zeros((len(sums), width + self.samples, width + self.samples), sums.dtype)
        gram = gram.at[:, rest[:, None], rest].set(pooled[:, 1:, 1:]).at[:, means, means].set(each[..., 0])
        gram = gram.at[:, means[:, None], rest].set(each[..., 1:]).at[:, rest[:, None], means].set(each[..., 1:].mT)
        return Regression(counts, gram, tables["origin"])

    def conditional(
        self, base: BaseMeasure, scale: Array, statistics: Regression, diagonal: bool
    ) -> NormalInverseWishart:
        regressors, mean = statistics.origin.shape[1] - self.samples, jnp.asarray(base.mean)
        # Each row takes from the coefficients one quantity that is independent of the others: ξ, ψ, or a δ.
        contrasts = np.eye(regressors + self.samples)
        contrasts[regressors:, 0] = -1
        variance = jnp.append(base.variance[:regressors], jnp.full(self.samples, base.shift_variance))
        mean = jnp.concatenate([mean[:regressors], jnp.tile(mean[0], (self.samples, 1))])
        precision = matmul(contrasts.T / variance, contrasts)
        return niw.update(mean, precision, base.covariance_dof, scale, statistics, diagonal)

    def log_density(
        self, unshifted: Callable[[Components, Chunk], Array], components: Components, chunk: Chunk
    ) -> Float[Array, "K chunk"]:
        def one(component: Components) -> Array:
            (shift,) = pick([component.shifts], chunk.sample)
            alone = jax.tree.map(lambda array: array[None], component)
            return unshifted(alone, chunk._replace(values=chunk.values - shift))[0]

        return jax.vmap(one)(components)

    def started(self, components: Components) -> Components:
        size, dimension = components.location.shape
        return components._replace(shifts=jnp.zeros((size, self.samples, dimension), components.location.dtype))

    def averaged(self, centers: Float[Array, "K d"], components: Components) -> Float[Array, "K d"]:
        return centers + components.shifts.mean(1)

    def penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        variance = float(base.shift_variance)
        white = np.linalg.solve(components.scale_tril, np.asarray(components.shifts).mT)
        white = np.where(counts.T[:, None] > 0, white, 0)
        return ((white**2).sum() / variance + white.shape[1] * np.log1p(variance * counts).sum()) / 2

    def pair_credit(self, counts: Int[np.ndarray, "samples 2"]) -> float:
        """What each sample would gain from its own shares of the pair.

        Without it, two populations that never meet in a sample would be joined, however far apart.
        """
        independent = np.maximum(np.outer(counts.sum(1), counts.sum(0)), 1) / max(counts.sum(), 1)
        return xlogy(counts, counts / independent).sum()


def draw_shifts(key: Array, base: BaseMeasure, components: Components, statistics: Regression) -> Components:
    """Return the components with new shifts, drawn given all else from statistics that were taken about them."""
    end = statistics.origin.shape[1]
    means = np.arange(end - components.shifts.shape[1], end)
    precision = (statistics.gram[:, means, means] + 1 / base.shift_variance)[..., None]
    pull = statistics.gram[:, means, end:] - components.shifts / base.shift_variance
    noise = matmul(jax.random.normal(key, pull.shape), components.scale_tril.mT)
    return components._replace(shifts=components.shifts + pull / precision + noise * jax.lax.rsqrt(precision))


def with_shifts(kernel: ComponentDensity, samples: int) -> ConjugateKernel:
    """Return the kernel of a built-in family, with shifts for this many samples."""
    return dataclasses.replace(require(kernel, ConjugateKernel), design=ShiftedDesign(samples))


def suited_to(kernel: Density, components: Components) -> Density | ConjugateKernel:
    """Return the kernel, with shifts if these components have them."""
    return kernel if components.shifts is None else with_shifts(kernel, components.shifts.shape[-2])


def at_mean_place(components: Components, counts: Int[np.ndarray, "*draws samples K"]) -> Components:
    """Return components with no shifts, each where its `counts` of events are on average. ξ is far less certain."""
    if components.shifts is None:
        return components
    shares = (counts / np.maximum(counts.sum(-2, keepdims=True), 1)).astype(components.location.dtype)
    location = components.location + (shares.mT[..., None] * components.shifts).sum(-2)
    return components._replace(location=location, shifts=None)
