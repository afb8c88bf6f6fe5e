"""The engine's steps for a `Family`: the fused pass, the parameters, and proposals for split-merge moves.

No latent variable outlives a sweep, since labels are drawn with all of them integrated out.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.linalg import invert_tril
from ...models.priors import BaseMeasure
from ..events.by_label import own_distances, pick, sum_by_label, sum_products
from ..events.chunks import Chunk, Events, add_rows, part_of, pass_over, products
from ..interfaces import INHERITED, defines
from ..numerics import random, sites
from ..numerics.niw import Regression, matmul
from . import custom_sites
from .density_only import DeclaredKernel, as_tables, from_tables
from .gaussian import (
    MOST_CANCELLATION,
    GaussianKernel,
    Score,
    Summary,
    as_regression,
    cancellation,
    quadratic_coefficients,
    with_one,
)
from .skew_normal import SkewNormalKernel


class CustomSummary(NamedTuple):
    """The regression, the components that the latent variables were drawn under, and the sums of `statistics`."""

    regression: Regression
    components: Any
    sums: Any


class Traits(NamedTuple):
    """Whether a family keeps the normal-inverse-Wishart prior; whether it is then conjugate; and if it has ψ."""

    inherits: bool
    is_conjugate: bool
    has_skew: bool


def where(chosen: Array, first: Any, second: Any) -> Any:
    """Each component from one of two sets."""
    return jax.tree.map(
        lambda one, other: jnp.where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other), first, second
    )


def own_components(tables: dict[str, Array], labels: Array, prefix: str = "") -> Components:
    """Each event's own component. The tables are picked one by one, so that an unread one costs nothing."""
    return jax.tree.map(lambda table: jnp.moveaxis(pick([table], labels)[0], -1, 0), from_tables(tables, prefix))


def _as_rows(statistics: Any) -> list[Float[Array, "F chunk"]]:
    return [own.reshape(len(own), -1).T for own in jax.tree.leaves(statistics)]


@functools.lru_cache(64)
def traits(kernel: "CustomKernel", dimension: int) -> Traits:
    """What a family's declaration and latent variables allow. Nothing is computed."""
    base, found = custom_sites.standard_base(dimension), []

    def look() -> None:
        own, declared = custom_sites.declare(kernel.family, base, base.scale, 1)
        latents = sites.trace(kernel.family.draw_latents, own, own.location, jnp.ones(1))[0]
        inherits = INHERITED in declared["covariance"]["infer"]
        found.append(Traits(inherits, inherits and bool({"precision", "shift"} & set(latents)), own.skew is not None))

    jax.eval_shape(look)
    return found[0]


@dataclasses.dataclass(frozen=True)
class CustomKernel(DeclaredKernel):
    """A family that walks takes a second, light pass, since its latent variables must follow the walk."""

    def plain(self, dimension: int) -> GaussianKernel:
        """The built-in kernel with the same regression."""
        return (SkewNormalKernel if traits(self, dimension).has_skew else GaussianKernel)(self.diagonal)

    def tabulate(self, components: Components) -> dict[str, Array]:
        whitening = invert_tril(components.scale_tril)
        distance = quadratic_coefficients(whitening, components.location)
        return as_tables(components) | {
            "whitening": whitening,
            "distance": distance,
            "cancellation": cancellation(distance, components),
            "constant": self._constants(components),
        }

    def _constants(self, components: Components) -> Float[Array, "K"]:
        return jax.vmap(self.family.log_constant)(components)

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> dict[str, Array]:
        if not self.family.walk:
            return self.tabulate(components)
        base = custom_sites.standard_base(components.location.shape[1])
        proposed, log_hastings = custom_sites.step(self.family, key, base, components, sizes, self.family.walk)
        tables = self.tabulate(components) | as_tables(proposed, "proposed") | {"log_hastings": log_hastings}
        return tables | {"constant_change": self._constants(proposed) - tables["constant"]}

    def _densities(self, components: Components, values: Array, distance: Array) -> Float[Array, "K chunk"]:
        return jax.vmap(self.family.log_density, (0, None, 0))(components, values.T, distance)

    def score(self, tables: dict[str, Array], values: Array, measures: list[Array], held: Any) -> Score:
        densities = self._densities(from_tables(tables), values, jnp.maximum(measures[0], 0))
        return Score(tables["constant"][:, None] + densities)

    def marginal_score(self, tables: dict[str, Array], values: Array) -> Score:
        return self.score(tables, values, self.measure(tables, values), ())

    def log_density(self, components: Components, values: Float[Array, "d chunk"]) -> Float[Array, "K chunk"]:
        white = matmul(invert_tril(components.scale_tril), values - components.location[..., None])
        densities = self._densities(components, values, add_rows(white.swapaxes(0, 1) ** 2))
        return self._constants(components)[:, None] + densities

    def own_distance(self, tables: dict[str, Array], values: Array, labels: Array) -> Float[Array, "chunk"]:
        """Each event's squared distance from its own component, with no digits lost."""
        return own_distances(tables["whitening"], labels, values - pick([tables["/location"]], labels)[0])

    def terms(self, own: Components, values: Array, latents: Any) -> tuple[Float[Array, "m+d chunk"], Any]:
        """Each event's weighted regressors and residual, and its terms of the family's own sums."""
        rows = values - own.location.T
        if own.skew is not None:
            shift = jnp.broadcast_to(latents.get("shift", 0.0), rows.shape[1:])
            rows = jnp.concatenate([shift[None], rows - own.skew.T * shift])
        rows = with_one(rows) * jnp.sqrt(latents.get("precision", 1.0))
        return rows, dict(self.family.statistics(own, values.T, latents))

    def _drawn_terms(
        self, key: Array, tables: dict[str, Array], values: Array, labels: Array, distance: Array
    ) -> tuple[Array, Any]:
        own = own_components(tables, labels)
        return self.terms(own, values, sites.trace(self.family.draw_latents, own, values.T, distance, key=key)[0])

    def complete(
        self, key: Array, tables: dict[str, Array], values: Array, labels: Array, held: Any
    ) -> tuple[Any, Float[Array, "F chunk"]]:
        distance = jax.lax.cond(
            pick([tables["cancellation"]], labels)[0].max() < MOST_CANCELLATION,
            lambda: jnp.maximum(held.distance, 0),
            lambda: self.own_distance(tables, values, labels),
        )
        if not self.family.walk:
            rows, statistics = self._drawn_terms(key, tables, values, labels, distance)
            return (), jnp.concatenate([products(rows), *_as_rows(statistics)])

        def density(prefix: str) -> Array:
            own = own_components(tables, labels, prefix)
            return jax.vmap(self.family.log_density)(own, values.T[:, None], distance[:, None]).T

        return distance, pick([tables["constant_change"]], labels)[0] + (density("proposed") - density(""))

    def summarize(
        self,
        key: Array,
        base: BaseMeasure,
        tables: dict[str, Array],
        events: Events,
        labels: Array,
        drawn: Any,
        sums: Float[Array, "K F"],
        counts: Float[Array, "K"],
    ) -> tuple[Any, Any]:
        accept_key, latent_key = jax.random.split(key)
        components, dimension = from_tables(tables), events.values.shape[1]
        if self.family.walk:
            proposed = from_tables(tables, "proposed")
            log_ratio = self._log_declared(base, proposed) - self._log_declared(base, components)
            log_ratio += sums[:, 0] + tables["log_hastings"]
            accepted = (jnp.log(random.uniform(accept_key, counts.shape)) < log_ratio) & (log_ratio < jnp.inf)
            components = where(accepted, proposed, components)
            tables = tables | as_tables(components)

            def visit(chunk: Chunk) -> tuple[tuple[()], Array]:
                (own, distance), own_key = part_of((labels, drawn), chunk), jax.random.fold_in(latent_key, chunk.number)
                rows, statistics = self._drawn_terms(own_key, tables, chunk.values, own, distance)
                further = [sum_by_label(terms, own, chunk.valid, len(counts)) for terms in _as_rows(statistics)]
                return (), jnp.concatenate([sum_products(rows, own, chunk.valid, len(counts)), *further])

            sums = pass_over(visit, events)[1].T
        one_event = jnp.zeros((dimension, 1)), jnp.zeros(1, int), jnp.ones(1)
        rows, statistics = jax.eval_shape(self._drawn_terms, key, tables, *one_event)
        (shapes, structure), pairs = jax.tree.flatten(statistics), rows.size * (rows.size + 1) // 2
        squares, *own = jnp.split(sums, np.cumsum([pairs, *(shape.size for shape in shapes)])[:-1], 1)
        own = [part.reshape(-1, *shape.shape[1:]) for part, shape in zip(own, shapes, strict=True)]
        regression = as_regression(squares, counts, self.coefficients(components))
        return (), CustomSummary(regression, components, jax.tree.unflatten(structure, own))

    def _fixed_scale(self, base: BaseMeasure) -> Array:
        return jnp.asarray(sites.trace(self.family.sample_scale, base)[0], float)

    def _log_declared(self, base: BaseMeasure, components: Components) -> Any:
        """Each component's log prior density, less the normal-inverse-Wishart part if that is inherited."""
        if traits(self, components.location.shape[1]).inherits:
            return sites.log_density(custom_sites.extra_sites(self.family, base, components)[1], 1)
        size, values = len(components.location), custom_sites.as_sites(self.family, components)
        return sites.log_density(
            custom_sites.declare(self.family, base, self._fixed_scale(base), size, values=values)[1], 1
        )

    def _regress(self, key: Array, base: BaseMeasure, scale: Array, regression: Regression) -> tuple[Any, Components]:
        """ξ, ψ and Σ from the regression; and components that are draws from the prior where it has no events."""
        shape_key, prior_key = jax.random.split(key)
        size, _, dimension = regression.origin.shape
        # The declaration's own inverse Wishart draws are not safe from rounding in float32.
        shapes = self.plain(dimension).draw(shape_key, base, scale, Summary(regression))
        if traits(self, dimension).inherits:
            return shapes, custom_sites.extra_sites(self.family, base, shapes, key=prior_key)[0]
        return shapes, custom_sites.declare(self.family, base, scale, size, key=prior_key)[0]

    def draw_scale(self, key: Array, base: Any, scale: Array, components: Components, occupied: Array) -> Array:
        if defines(self.family, "sample_scale"):
            return self._fixed_scale(base)
        return self.plain(len(scale)).draw_scale(key, base, scale, components, occupied)

    def draw(self, key: Array, base: BaseMeasure, scale: Array, summary: Any) -> Components:
        shape_key, own_key = jax.random.split(key)
        (shapes, empty), counts = self._regress(shape_key, base, scale, summary.regression), summary.regression.counts
        components = summary.components
        if traits(self, len(scale)).is_conjugate:
            components = custom_sites.with_extras(shapes, components)
        arguments = base, scale, components, counts, summary.sums
        return where(counts > 0, sites.trace(self.family.draw_parameters, *arguments, key=own_key)[0], empty)

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Any) -> Components:
        """The regression is only a proposal here, so the move is valid for a family that is not conjugate too."""
        shape_key, step_key = jax.random.split(key)
        (shapes, empty), counts = self._regress(shape_key, base, scale, summary.regression), summary.regression.counts
        if not isinstance(summary, CustomSummary):  # the slice sampler's new slots
            return empty
        names = custom_sites.extras_of(summary.components)
        near = custom_sites.step(self.family, step_key, base, summary.components, counts, names)[0]
        return where(counts > 0, custom_sites.with_extras(shapes, near), empty)

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Any, components: Components) -> Array:
        counts = summary.regression.counts
        of_shapes = self.plain(len(scale)).log_proposal(base, scale, Summary(summary.regression), components)
        near = of_shapes + custom_sites.log_step(self.family, base, summary.components, components, counts)
        prior = self._log_declared(base, components) + (of_shapes if traits(self, len(scale)).inherits else 0)
        return jnp.where(counts > 0, near, prior)

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        return custom_sites.with_typical_extras(
            self.family, self.plain(mean.shape[1]).match_moments(mean, covariance, third)
        )

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return self.plain(components.location.shape[1]).centers(components)

    def complexity(self, base: BaseMeasure, count: np.ndarray) -> np.ndarray:
        return self.plain(base.mean.shape[1]).complexity(base, count)
