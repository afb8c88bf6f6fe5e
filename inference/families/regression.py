"""What the built-in families share: given its latent variables an event is normal, y ~ N(ξ + ψs, Σ/γ).

So ξ, ψ and Σ follow from a conjugate regression of y on m regressors, (1) or (1, s), with weights γ.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models.families import Components, Gaussian
from ...models.priors import BaseMeasure
from ...models.resolution import added_distance
from ..events.by_label import sum_products
from ..events.chunks import Chunk, products
from ..numerics import niw
from ..numerics.arrays import matmul
from ..numerics.keys import split_key
from ..numerics.niw import NormalInverseWishart, Regression
from . import learned_prior
from .base import LabelledEvents, Labels, Latent, MomentMatching, SearchableFamily, Summary, Tables

MOST_CANCELLATION = 1e5  # float32 then leaves an error of about 0.005 in a squared distance


def with_one(values: Float[Array, "d chunk"]) -> Float[Array, "d+1 chunk"]:
    """Return the events under a row of ones."""
    return jnp.pad(values, ((1, 0), (0, 0)), constant_values=1)


def quadratic_coefficients(root: Float[Array, "K r d"], location: Float[Array, "K d"]) -> Float[Array, "K pairs"]:
    """Return |root (y − location)|² as coefficients on the `products` of (1, y), so that one product gives all K."""
    affine = jnp.concatenate([-matmul(root, location[..., None]), root], -1)
    first, second = np.triu_indices(affine.shape[-1])
    return matmul(affine.mT, affine)[:, first, second] * np.where(first == second, 1, 2)


def squared_distances(tables: Tables, values: Float[Array, "d chunk"], resolution: Any) -> Float[Array, "K chunk"]:
    """Return each event's squared distance from each component, by the tables `distance` and `whitening`."""
    coefficients = tables["distance"]
    if resolution is not None:
        coefficients = coefficients.at[:, 0].add(added_distance(tables["whitening"], resolution))
    return matmul(coefficients, products(with_one(values)))


def cancellation(distance: Float[Array, "K pairs"], components: Components) -> Float[Array, "K"]:
    """Return the size of the terms that cancel in these `quadratic_coefficients`, for an event near each component."""
    reach = jnp.abs(components.location) + (0 if components.shifts is None else jnp.abs(components.shifts).max(1))
    return (jnp.abs(distance) * products(with_one(reach.T)).T).sum(1)


def stack_coefficients(components: Components) -> Float[Array, "K m d"]:
    """Return the regression's coefficients: ξ, and ψ if the components have it."""
    if components.skew is None:
        return components.location[:, None]
    return jnp.stack([components.location, components.skew], 1)


def as_regression(
    sums: Float[Array, "K pairs"], counts: Array, origin: Float[Array, "K m d"], resolution: Any = None
) -> Regression:
    """Unfold the sums of `products` of (regressors, residual from the coefficients `origin`) into matrices.

    At a resolution, the scatter of the residuals gains R times the sum of the weights γ.
    """
    size = sum(origin.shape[1:])
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(sums.shape[1])
    gram = sums[:, np.maximum(position, position.T)]
    if resolution is not None:
        gram += gram[:, :1, :1] * jnp.diag(jnp.pad(resolution**2, (origin.shape[1], 0)))
    return Regression(counts, gram, origin)


def empty_summary(like: Components, count: int) -> Summary:
    """Return the summary of `count` components that hold no events, and have the parameters of `like`."""
    regressors, dimension = stack_coefficients(like).shape[1:]
    size = regressors + dimension
    return Summary(
        Regression(jnp.zeros(count), jnp.zeros((count, size, size)), jnp.zeros((count, regressors, dimension)))
    )


@dataclasses.dataclass(frozen=True)
class Design:
    """The regression of components that lie at the same place in every sample. `ShiftedDesign` lets them move.

    Below, `rows` are (m + d, chunk): each event's regressors over its residual, times √γ.
    """

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        """Return all coefficients of each component."""
        return stack_coefficients(components)

    def components(self, coefficients: Float[Array, "K m d"], scale_tril: Float[Array, "K d d"]) -> Components:
        """Return the components with these `coefficients` and Cholesky factors of Σ."""
        return Components(coefficients[:, 0], scale_tril, coefficients[:, 1] if coefficients.shape[1] > 1 else None)

    def extend(self, tables: Tables, components: Components) -> Tables:
        """Return a family's `geometry` with whatever the methods below need."""
        return tables

    def distances(self, tables: Tables, chunk: Chunk) -> Float[Array, "K chunk"]:
        """Return each event's squared distance from each component."""
        return squared_distances(tables, chunk.values, chunk.resolution)

    def linear(self, tables: Tables, chunk: Chunk, form: Float[Array, "K d+1"]) -> Float[Array, "K chunk"]:
        """Return each component's linear `form` of (1, y) at each event."""
        return matmul(form, with_one(chunk.values))

    def unshifted(self, tables: Tables, chunk: Chunk, labels: Labels) -> Float[Array, "d chunk"]:
        """Return the events less whatever their sample adds to their component's location."""
        return chunk.values

    def terms(self, chunk: Chunk, rows: Array) -> Float[Array, "F chunk"]:
        """Return what each event adds to its component's sums."""
        return products(rows)

    def sums(self, chunk: Chunk, rows: Array, labels: Labels, size: int) -> Float[Array, "F K"]:
        """Return the `terms` summed over the events of each of `size` components."""
        return sum_products(rows, labels, chunk.valid, size)

    def statistics(
        self, tables: Tables, sums: Float[Array, "K F"], counts: Float[Array, "K"], resolution: Any = None
    ) -> Regression:
        """Return the sufficient statistics, from the sums of `terms` over all events and from their resolution."""
        return as_regression(sums, counts, tables["coefficients"], resolution)

    def conditional(
        self, base: BaseMeasure, scale: Array, statistics: Regression, diagonal: bool
    ) -> NormalInverseWishart:
        """Return the law of the `coefficients` and Σ given the statistics and Λ, under the vague prior."""
        return niw.posterior(base, scale, statistics, diagonal)

    def log_density(
        self, unshifted: Callable[[Components, Chunk], Array], components: Components, chunk: Chunk
    ) -> Float[Array, "K chunk"]:
        """Return the log densities, from a function that knows nothing of shifts."""
        return unshifted(components, chunk)

    def started(self, components: Components) -> Components:
        """Return components that have only a family's parameters, with starting values for the design's."""
        return components

    def averaged(self, centers: Float[Array, "K d"], components: Components) -> Float[Array, "K d"]:
        """Return these points of the components, moved to where the samples have them on average."""
        return centers

    def penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """Return the design's part of `SearchableFamily.penalty`."""
        return 0.0

    def pair_credit(self, counts: Int[np.ndarray, "samples 2"]) -> float:
        """Return by how much `SearchableFamily.pair_penalty` is lower than the penalty."""
        return 0.0


@dataclasses.dataclass(frozen=True)
class RegressionKernel(MomentMatching):
    """The event pass of such a family. It defines `geometry`, `score`, `draw_latents` and `from_moments`.

    Attributes:
        design: Whether the components shift between samples.
        holds_shape: Reject every Metropolis step of ν, for new samples under components that stay as they were drawn.
        model: The family's NumPyro declaration, which takes `diagonal`.
    """

    design: Design = dataclasses.field(default_factory=Design)
    holds_shape: bool = False
    model: ClassVar[type[Gaussian]]

    @abstractmethod
    def geometry(self, components: Components) -> Tables:
        """Return the tables of `tabulate`, as if there were no shifts.

        They include `coefficients`, from `stack_coefficients`; `root`, (K, r, d), such that the squared distance is
        |root (y − ξ)|²; `distance`, its `quadratic_coefficients`; and `whitening`, the inverse of Σ's factor.
        """

    @abstractmethod
    def from_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        """Return the components of `match_moments`, without shifts."""

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        """Return the regression coefficients of each component."""
        return self.design.coefficients(components)

    def tabulate(self, components: Components) -> Tables:
        return self.design.extend(self.geometry(components), components)

    def project(self, tables: Tables, chunk: Chunk) -> list[Float[Array, "K chunk"]]:
        return [self.design.distances(tables, chunk)]

    def summarize(
        self, key: Array, base: BaseMeasure, tables: Tables, labelled: LabelledEvents
    ) -> tuple[Latent, Summary]:
        return (), Summary(self.design.statistics(tables, labelled.sums, labelled.counts, labelled.events.resolution))

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        return self.design.started(self.from_moments(mean, covariance, third))


class ConjugateKernel(RegressionKernel, SearchableFamily):
    """Such a family under the normal-inverse-Wishart prior, whose conditional is also its split-merge proposal.

    Beside the methods of `RegressionKernel`, it defines `unshifted_log_density`.
    """

    @abstractmethod
    def unshifted_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        """Return `log_density`, as if there were no shifts."""

    def draw_scale(self, key: Array, base: BaseMeasure, scale: Array, components: Components, occupied: Array) -> Array:
        if base.learned is not None:
            key, part_key = split_key(key)
            parameters = self.coefficients(components), components.scale_tril
            occupied &= learned_prior.draw_vague(part_key, base, scale, *parameters, self.diagonal)
        return super().draw_scale(key, base, scale, components, occupied)

    def draw_components(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        if base.learned is not None:
            return self.design.components(*learned_prior.draw(key, base, scale, summary.regression, self.diagonal))
        law = self.design.conditional(base, scale, summary.regression, self.diagonal)
        return self.design.components(*niw.draw(key, law, self.diagonal))

    def log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        return self.design.log_density(self.unshifted_log_density, components, chunk)

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        return self.draw_components(key, base, scale, summary)

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Summary, components: Components) -> Array:
        parameters = self.coefficients(components), components.scale_tril
        if base.learned is not None:
            return learned_prior.log_density(base, scale, summary.regression, *parameters, self.diagonal)
        law = self.design.conditional(base, scale, summary.regression, self.diagonal)
        return niw.log_density(law, *parameters, self.diagonal)

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return self.design.averaged(components.location, components)

    def penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """For each parameter, half the logarithm of how many times the events raise its precision."""
        dimension, sizes = base.mean.shape[1], counts.sum(0)
        variances = np.asarray(base.variance)[: 1 if components.skew is None else 2]
        coefficients = sum(np.log1p(variance * sizes / 2) for variance in variances)
        entries = dimension if self.diagonal else dimension * (dimension + 1) / 2
        each = (dimension * coefficients + entries * np.log1p(sizes / (dimension + 1 + float(base.shrinkage)))) / 2
        return each.sum() + self.design.penalty(base, components, counts)

    def pair_penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples 2"]) -> float:
        return self.penalty(base, components, counts) - self.design.pair_credit(counts)
