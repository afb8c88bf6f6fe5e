"""Gibbs steps for Gaussian components: y ~ N(ξ, Σ)."""

from typing import Any

from jaxtyping import Array, Float

from ...models.distributions import log_diagonal
from ...models.families import Components, Gaussian
from ...models.linalg import invert_tril
from ...models.resolution import added_distance
from ...models.special import LOG_TWO_PI
from ..events.by_label import pick
from ..events.chunks import Chunk, add_rows
from ..numerics.arrays import matmul
from ..numerics.niw import guarded_cholesky
from .base import Labels, Latent, Score, Tables
from .regression import ConjugateKernel, RegressionKernel, quadratic_coefficients, stack_coefficients, with_one


class NormalEvents(RegressionKernel):
    """The event pass of normal components, whatever their prior is. The events have no latent variables."""

    def geometry(self, components: Components) -> Tables:
        coefficients, root = stack_coefficients(components), invert_tril(components.scale_tril)
        return {
            "coefficients": coefficients,
            "root": root,
            "whitening": root,
            "distance": quadratic_coefficients(root, components.location),
            "constant": -log_diagonal(components.scale_tril) - root.shape[-1] * LOG_TWO_PI / 2,
        }

    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        return Score(tables["constant"][:, None] - projections[0] / 2)

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        (coefficients,) = pick([tables["coefficients"]], labels)
        residual = self.design.unshifted(tables, chunk, labels) - coefficients[0]
        return (), self.design.terms(chunk, with_one(residual))

    def from_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        return Components(mean, guarded_cholesky(covariance, covariance, self.diagonal))


class GaussianKernel(NormalEvents, ConjugateKernel):
    """Normal components under the normal-inverse-Wishart prior."""

    model = Gaussian

    def unshifted_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        tables = self.geometry(components)
        white = matmul(tables["whitening"], chunk.values - components.location[..., None])
        constant = tables["constant"] - added_distance(tables["whitening"], chunk.resolution) / 2
        return constant[:, None] - add_rows(white.swapaxes(0, 1) ** 2) / 2
