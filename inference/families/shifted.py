"""Gibbs steps for components that lie at μ_jk = ξ_k + δ_jk in sample j, where δ_jk ~ N(0, τ²Σ_k).

The μ_jk are further coefficients of each component's conjugate regression, so they are drawn in one
block with ξ, ψ and Σ, and the split-merge move proposes them too. ξ then enters through the prior
alone. With the δ_jk as coefficients the regressors would be collinear, which float32 does not survive.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import xlogy

from ...models.families import Components
from ...models.linalg import invert_tril
from ...models.priors import BaseMeasure
from ..events.by_label import pick, sum_by_label
from ..events.chunks import Chunk, add_rows
from ..numerics import niw
from ..numerics.niw import NormalInverseWishart, Regression, matmul
from .gaussian import GaussianKernel, with_one
from .skew_normal import SkewNormalKernel
from .skew_t import SkewTKernel


def _by_sample(tables: dict[str, Array], rows: Float[Array, "r chunk"]) -> Float[Array, "samples*r chunk"]:
    """A copy of the rows for each sample, which is zero in the columns of the other samples' events."""
    return (tables["in_sample"][:, None] * rows).reshape(-1, rows.shape[1])


@dataclasses.dataclass(frozen=True)
class ShiftedKernel(GaussianKernel):
    """Shifts for the kernel that follows it among a class's bases.

    Attributes:
        samples: How many samples there are.
        holds_shape: Leave ν as it is, for new samples under components that stay as they were drawn.
    """

    samples: int = 2
    holds_shape: bool = False

    def coefficients(self, components: Components) -> Float[Array, "K m+samples d"]:
        return jnp.concatenate([super().coefficients(components), components.location[:, None] + components.shifts], 1)

    def from_coefficients(self, coefficients: Float[Array, "K m+samples d"], scale_tril: Array) -> Components:
        shifts = coefficients[:, self.regressors :] - coefficients[:, :1]
        return super().from_coefficients(coefficients, scale_tril)._replace(shifts=shifts)

    def tabulate(self, components: Components) -> dict[str, Array]:
        """A shift adds to the distance a term that is linear in the event."""
        tables, shifts = super().tabulate(components), components.shifts
        root = tables["root"] if "root" in tables else invert_tril(components.scale_tril)
        pull = matmul(matmul(shifts, root.mT), root)
        constant = (pull * (shifts + 2 * components.location[:, None])).sum(-1, keepdims=True)
        return tables | {
            "coefficients": tables["coefficients"][:, : self.regressors],
            "origin": tables["coefficients"],
            "shifts": shifts,
            "distance_change": jnp.concatenate([constant, -2 * pull], -1).reshape(len(shifts), -1),
        }

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> dict[str, Array]:
        tables = super().prepare(key, components, sizes)
        return tables | {"log_hastings": jnp.full(len(sizes), -jnp.inf)} if self.holds_shape else tables

    def for_samples(self, tables: dict[str, Array], sample: Int[Array, "chunk"]) -> dict[str, Array]:
        return tables | {"in_sample": (sample == jnp.arange(self.samples)[:, None]).astype(tables["shifts"].dtype)}

    def distances(self, tables: dict[str, Array], values: Array) -> Float[Array, "K chunk"]:
        change = matmul(tables["distance_change"], _by_sample(tables, with_one(values)))
        return super().distances(tables, values) + change

    def unshifted(self, tables: dict[str, Array], values: Array, labels: Array) -> Float[Array, "d chunk"]:
        (own,) = pick([tables["shifts"]], labels)
        return values - add_rows(own * tables["in_sample"][:, None])

    def regression_terms(self, tables: dict[str, Array], rows: Float[Array, "m+d chunk"]) -> Float[Array, "F chunk"]:
        return jnp.concatenate([super().regression_terms(tables, rows), _by_sample(tables, rows[0] * rows)])

    def regression_sums(
        self, tables: dict[str, Array], rows: Array, labels: Array, valid: Array
    ) -> Float[Array, "F K"]:
        return sum_by_label(self.regression_terms(tables, rows), labels, valid, len(tables["shifts"]))

    def regression(self, tables: dict[str, Array], sums: Float[Array, "K F"], counts: Array) -> Regression:
        """The intercept's row and column of the usual products are shared out between the samples."""
        size, width = self.regressors, sum(tables["coefficients"].shape[1:])
        pooled = super().regression(tables, sums[:, : -self.samples * width], counts).gram
        each = sums[:, -self.samples * width :].reshape(len(sums), self.samples, width)
        own = size + np.arange(self.samples)
        rest = np.append(np.arange(1, size), np.arange(size, width) + self.samples)
        gram = jnp.zeros((len(sums), width + self.samples, width + self.samples), sums.dtype)
        gram = gram.at[:, rest[:, None], rest].set(pooled[:, 1:, 1:]).at[:, own, own].set(each[..., 0])
        gram = gram.at[:, own[:, None], rest].set(each[..., 1:]).at[:, rest[:, None], own].set(each[..., 1:].mT)
        return Regression(counts, gram, tables["origin"])

    def conditional(self, base: BaseMeasure, scale: Array, statistics: Regression) -> NormalInverseWishart:
        size, mean = self.regressors, jnp.asarray(base.mean)
        # Each row takes from the coefficients one quantity that is independent of the others: ξ, ψ, or a δ.
        contrasts = np.eye(size + self.samples)
        contrasts[size:, 0] = -1
        variance = jnp.append(base.variance[:size], jnp.full(self.samples, base.shift_variance))
        mean = jnp.concatenate([mean[:size], jnp.tile(mean[0], (self.samples, 1))])
        precision = matmul(contrasts.T / variance, contrasts)
        return niw.update(mean, precision, base.covariance_dof, scale, statistics, self.diagonal)

    def draw_shifts(self, key: Array, base: BaseMeasure, components: Components, statistics: Regression) -> Components:
        """The shifts alone, given all else, from statistics that were taken about these components."""
        own = self.regressors + np.arange(self.samples)
        precision = (statistics.gram[:, own, own] + 1 / base.shift_variance)[..., None]
        pull = statistics.gram[:, own, own[-1] + 1 :] - components.shifts / base.shift_variance
        noise = matmul(jax.random.normal(key, pull.shape), components.scale_tril.mT)
        return components._replace(shifts=components.shifts + pull / precision + noise * jax.lax.rsqrt(precision))

    def chunk_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        plain = without_shifts(self)

        def one(own: Components) -> Array:
            (shift,) = pick([own.shifts], chunk.sample)
            return plain.log_density(jax.tree.map(lambda array: array[None], own), chunk.values - shift)[0]

        return jax.vmap(one)(components)

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        shifts = jnp.zeros((len(mean), self.samples, mean.shape[1]), mean.dtype)
        return super().match_moments(mean, covariance, third)._replace(shifts=shifts)

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return super().centers(components) + components.shifts.mean(1)

    def prior_charge(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """Roughly what the prior charges, in log density, for these components and their shifts."""
        variance = float(base.shift_variance)
        white = np.linalg.solve(components.scale_tril, np.asarray(components.shifts).mT)
        white = np.where(counts.T[:, None] > 0, white, 0)
        shifts = (white**2).sum() / variance + white.shape[1] * np.log1p(variance * counts).sum()
        return super().prior_charge(base, components, counts) + shifts / 2

    def charge(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """A pair is scored under shares that all samples have in common, so what each sample's own would gain is
        given back. Otherwise two populations that never meet in a sample would be joined, however far apart."""
        independent = np.maximum(np.outer(counts.sum(1), counts.sum(0)), 1) / max(counts.sum(), 1)
        return self.prior_charge(base, components, counts) - xlogy(counts, counts / independent).sum()


@dataclasses.dataclass(frozen=True)
class _ShiftedSkewNormal(ShiftedKernel, SkewNormalKernel):
    def slants(self, tables: dict[str, Array], values: Array) -> Float[Array, "K chunk"]:
        change = (tables["slant"][:, None, 1:] * tables["shifts"]).sum(-1)
        return super().slants(tables, values) - matmul(change, tables["in_sample"])


@dataclasses.dataclass(frozen=True)
class _ShiftedSkewT(_ShiftedSkewNormal, SkewTKernel):
    pass


_SHIFTED: dict[type, type[ShiftedKernel]] = {
    GaussianKernel: ShiftedKernel,
    SkewNormalKernel: _ShiftedSkewNormal,
    SkewTKernel: _ShiftedSkewT,
}


def with_shifts(kernel: GaussianKernel, samples: int) -> ShiftedKernel:
    """The kernel of a built-in family, with shifts for this many samples."""
    return _SHIFTED[type(kernel)](kernel.diagonal, samples)


def without_shifts(kernel: ShiftedKernel) -> GaussianKernel:
    """The inverse of `with_shifts`."""
    return next(plain for plain, shifted in _SHIFTED.items() if shifted is type(kernel))(kernel.diagonal)


def suited_to(kernel: GaussianKernel, components: Components) -> GaussianKernel:
    """The kernel, with shifts if these components have them."""
    return kernel if components.shifts is None else with_shifts(kernel, components.shifts.shape[-2])


def at_mean_place(components: Components, counts: Int[np.ndarray, "*draws samples K"]) -> Components:
    """Components with no shifts, each where its events are on average. ξ itself is far less certain."""
    if components.shifts is None:
        return components
    shares = (counts / np.maximum(counts.sum(-2, keepdims=True), 1)).astype(components.location.dtype)
    location = components.location + (shares.mT[..., None] * components.shifts).sum(-2)
    return components._replace(location=location, shifts=None)
