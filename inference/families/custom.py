"""The engine's steps for a `Family`: the fused pass, the parameters, and proposals for split-merge moves.

No latent variable outlives a sweep, since labels are drawn with all of them integrated out. At a resolution, the
family's methods get each event's `equivalent_events` and its distance, so they need know nothing of it.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models.families import Components
from ...models.linalg import invert_tril
from ...models.priors import BaseMeasure
from ...models.resolution import added_distance, equivalent_events
from ..events.by_label import assigned_distances, pick, rows_of, sum_by_label, sum_products
from ..events.chunks import Chunk, Events, add_rows, part_of, pass_over, products
from ..interfaces import INHERITED, censors, defines
from ..numerics import random, sites
from ..numerics.arrays import matmul
from ..numerics.keys import fold_in, split_key
from ..numerics.niw import Regression
from . import custom_sites
from .base import LabelledEvents, Labels, Latent, Score, SearchableFamily, Summary, Tables
from .density_only import as_tables, from_tables
from .gaussian import GaussianKernel
from .regression import (
    MOST_CANCELLATION,
    ConjugateKernel,
    as_regression,
    cancellation,
    quadratic_coefficients,
    squared_distances,
    stack_coefficients,
    with_one,
)
from .skew_normal import SkewNormalKernel


class Extra(NamedTuple):
    """A summary's `extra`: the components that the latent variables were drawn under, and the sums of `statistics`."""

    components: Components
    sums: Any


class Traits(NamedTuple):
    """What a family's code allows.

    Attributes:
        inherits: It keeps the normal-inverse-Wishart prior.
        is_conjugate: It does, and is normal given its latent variables.
        has_skew: It has ψ.
        takes_resolution: It is conjugate, and leaves ξ, ψ and Σ to the regression. Any other is scored as at 0, and
            so is one that censors, since a widened Σ would put the true values too far out.
    """

    inherits: bool
    is_conjugate: bool
    has_skew: bool
    takes_resolution: bool


def _choose(chosen: Array, first: Any, second: Any) -> Any:
    """Each component from the first set where it is `chosen`, and else from the second."""
    return jax.tree.map(
        lambda one, other: jnp.where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other), first, second
    )


def pick_components(tables: Tables, labels: Array, prefix: str = "") -> Components:
    """Return each event's component, in rows. The tables are picked one by one, so an unread one costs nothing."""
    return jax.tree.map(lambda table: jnp.moveaxis(pick([table], labels)[0], -1, 0), from_tables(tables, prefix))


def _as_rows(statistics: Any) -> list[Float[Array, "F chunk"]]:
    """Each of a family's `statistics`, with the events last."""
    return [terms.reshape(len(terms), -1).T for terms in jax.tree.leaves(statistics)]


@functools.lru_cache(64)
def traits(kernel: "CustomKernel", dimension: int) -> Traits:
    """Return what a family's declaration and latent variables allow on this many channels. Nothing is computed."""
    family, base, found = kernel.family, custom_sites.standard_base(dimension), []

    def keeps_shapes(component: Components, latents: Any) -> bool:
        sums = family.statistics(component, component.location, latents)
        drawn = sites.trace(family.draw_parameters, base, base.scale, component, jnp.ones(1), sums)[0]
        return all(new is old for new, old in zip(drawn[:3], component[:3], strict=True))

    def look() -> None:
        component, declared = custom_sites.declare(family, base, base.scale, 1)
        latents = sites.trace(family.draw_latents, component, component.location, jnp.ones(1))[0]
        inherits = "covariance" in declared and INHERITED in declared["covariance"]["infer"]
        is_conjugate, has_skew = inherits and bool({"precision", "shift"} & set(latents)), component.skew is not None
        # On one channel, no event can be moved outwards and keep its place along ψ.
        takes_resolution = is_conjugate and keeps_shapes(component, latents) and (dimension > 1 or not has_skew)
        found.append(Traits(inherits, is_conjugate, has_skew, takes_resolution and not censors(family)))

    jax.eval_shape(look)
    return found[0]


@dataclasses.dataclass(frozen=True)
class CustomKernel(SearchableFamily):
    """The kernel of a user's family. One that walks takes a second pass, as its latent variables must follow the walk.

    Attributes:
        family: The `Family`.
        identity: Its `fingerprint`, by which kernels are compared.
    """

    family: Any = dataclasses.field(default=None, compare=False)
    identity: Hashable = dataclasses.field(default=None, repr=False)
    uses_declaration = True

    def _built_in(self, dimension: int) -> ConjugateKernel:
        """The built-in kernel with the same regression."""
        return (SkewNormalKernel if traits(self, dimension).has_skew else GaussianKernel)(self.diagonal)

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        """Return ξ, and ψ if the components have it."""
        return stack_coefficients(components)

    def tabulate(self, components: Components) -> Tables:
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

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> Tables:
        if not self.family.walk:
            return self.tabulate(components)
        base = custom_sites.standard_base(components.location.shape[1])
        proposed, log_hastings = custom_sites.step(self.family, key, base, components, sizes, self.family.walk)
        tables = self.tabulate(components) | as_tables(proposed, "proposed") | {"log_hastings": log_hastings}
        return tables | {"constant_change": self._constants(proposed) - tables["constant"]}

    def _resolution(self, events: Events | Chunk) -> Any:
        """That of the events, if the family can take one."""
        resolution = events.resolution
        return resolution if resolution is not None and traits(self, len(resolution)).takes_resolution else None

    def _shown(self, chunk: Chunk, components: Components, whitening: Array) -> Float[Array, "chunk d"]:
        """The events as the family is to see them under one component, or each under its own."""
        if (resolution := self._resolution(chunk)) is None:
            return chunk.values.T
        return equivalent_events(chunk.values.T, components, whitening, resolution)

    def _densities(self, components: Components, whitening: Array, chunk: Chunk, distance: Array) -> Array:
        """The family's (K, chunk) log densities, less their constants."""

        def of_one(component: Components, whitening: Array, distance: Array) -> Array:
            return self.family.log_density(component, self._shown(chunk, component, whitening), distance)

        return jax.vmap(of_one)(components, whitening, distance)

    def project(self, tables: Tables, chunk: Chunk) -> list[Float[Array, "K chunk"]]:
        return [squared_distances(tables, chunk.values, self._resolution(chunk))]

    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        densities = self._densities(from_tables(tables), tables["whitening"], chunk, jnp.maximum(projections[0], 0))
        return Score(tables["constant"][:, None] + densities)

    def log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        whitening = invert_tril(components.scale_tril)
        white = matmul(whitening, chunk.values - components.location[..., None])
        distance = add_rows(white.swapaxes(0, 1) ** 2) + added_distance(whitening, self._resolution(chunk))[:, None]
        return self._constants(components)[:, None] + self._densities(components, whitening, chunk, distance)

    def exact_distance(
        self, tables: Tables, values: Array, labels: Array, resolution: Any = None
    ) -> Float[Array, "chunk"]:
        """Return the squared distance of each of the (d, chunk) values from its component, with no digits lost."""
        whitening, residual = tables["whitening"], values - pick([tables["/location"]], labels)[0]
        return assigned_distances(whitening, labels, residual) + added_distance(whitening, resolution)[labels]

    def terms(self, picked: Components, values: Array, latents: Any) -> tuple[Float[Array, "m+d chunk"], Any]:
        """Give what each event adds to its component's sums.

        Args:
            picked: From `pick_components`.
            values: (d, chunk), the events.
            latents: From the family's `draw_latents`.

        Returns:
            The regressors over the residual, times √γ; and the family's `statistics`, each (chunk, ...).
        """
        rows = values - picked.location.T
        if picked.skew is not None:
            shift = jnp.broadcast_to(latents.get("shift", 0.0), rows.shape[1:])
            rows = jnp.concatenate([shift[None], rows - picked.skew.T * shift])
        rows = with_one(rows) * jnp.sqrt(latents.get("precision", 1.0))
        return rows, dict(self.family.statistics(picked, values.T, latents))

    def _drawn_terms(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Array, distance: Array
    ) -> tuple[Array, Any]:
        picked = pick_components(tables, labels)
        shown = self._shown(chunk, picked, rows_of(tables["whitening"], labels))
        latents = sites.trace(self.family.draw_latents, picked, shown, distance, key=key)[0]
        return self.terms(picked, chunk.values, latents)

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        """A family that walks draws them in `summarize`, and here gives each event's log ratio for the step."""
        accurate = jax.lax.cond(
            pick([tables["cancellation"]], labels)[0].max() < MOST_CANCELLATION,
            lambda: jnp.maximum(distance, 0),
            lambda: self.exact_distance(tables, chunk.values, labels, self._resolution(chunk)),
        )
        if not self.family.walk:
            rows, statistics = self._drawn_terms(key, tables, chunk, labels, accurate)
            return (), jnp.concatenate([products(rows), *_as_rows(statistics)])

        def density(prefix: str) -> Array:
            picked = pick_components(tables, labels, prefix)
            shown = self._shown(chunk, picked, rows_of(tables["whitening"], labels))
            return jax.vmap(self.family.log_density)(picked, shown[:, None], accurate[:, None]).T

        return accurate, pick([tables["constant_change"]], labels)[0] + (density("proposed") - density(""))

    def summarize(
        self, key: Array, base: BaseMeasure, tables: Tables, labelled: LabelledEvents
    ) -> tuple[Latent, Summary]:
        accept_key, latent_key = split_key(key)
        components, sums, counts = from_tables(tables), labelled.sums, labelled.counts
        if self.family.walk:
            proposed = from_tables(tables, "proposed")
            log_ratio = self._log_declared(base, proposed) - self._log_declared(base, components)
            log_ratio += sums[:, 0] + tables["log_hastings"]
            accepted = (jnp.log(random.uniform(accept_key, counts.shape)) < log_ratio) & (log_ratio < jnp.inf)
            components = _choose(accepted, proposed, components)
            tables = tables | as_tables(components)

            def visit(chunk: Chunk) -> tuple[tuple[()], Array]:
                labels, distance = part_of((labelled.labels, labelled.drawn), chunk)
                chunk_key = fold_in(latent_key, chunk.number)
                rows, statistics = self._drawn_terms(chunk_key, tables, chunk, labels, distance)
                further = [sum_by_label(terms, labels, chunk.valid, len(counts)) for terms in _as_rows(statistics)]
                return (), jnp.concatenate([sum_products(rows, labels, chunk.valid, len(counts)), *further])

            sums = pass_over(visit, labelled.events)[1].T
        # The sums lie side by side, and one event's terms show where each begins.
        one_event = (
            Chunk(None, jnp.zeros((components.location.shape[1], 1)), None, None),
            jnp.zeros(1, int),
            jnp.ones(1),
        )
        rows, statistics = jax.eval_shape(self._drawn_terms, key, tables, *one_event)
        (shapes, structure), pairs = jax.tree.flatten(statistics), rows.size * (rows.size + 1) // 2
        squares, *further = jnp.split(sums, np.cumsum([pairs, *(shape.size for shape in shapes)])[:-1], 1)
        further = [part.reshape(-1, *shape.shape[1:]) for part, shape in zip(further, shapes, strict=True)]
        regression = as_regression(squares, counts, stack_coefficients(components), self._resolution(labelled.events))
        return (), Summary(regression, Extra(components, jax.tree.unflatten(structure, further)))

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
        shape_key, prior_key = split_key(key)
        size, _, dimension = regression.origin.shape
        # The declaration's own inverse Wishart draws are not safe from rounding in float32.
        shapes = self._built_in(dimension).draw_components(shape_key, base, scale, Summary(regression))
        if traits(self, dimension).inherits:
            return shapes, custom_sites.extra_sites(self.family, base, shapes, key=prior_key)[0]
        return shapes, custom_sites.declare(self.family, base, scale, size, key=prior_key)[0]

    def draw_scale(self, key: Array, base: BaseMeasure, scale: Array, components: Components, occupied: Array) -> Array:
        if defines(self.family, "sample_scale"):
            return self._fixed_scale(base)
        return self._built_in(len(scale)).draw_scale(key, base, scale, components, occupied)

    def draw_components(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        shape_key, parameter_key = split_key(key)
        (shapes, empty), counts = self._regress(shape_key, base, scale, summary.regression), summary.regression.counts
        components = summary.extra.components
        if traits(self, len(scale)).is_conjugate:
            components = custom_sites.with_extras(shapes, components)
        arguments = base, scale, components, counts, summary.extra.sums
        return _choose(counts > 0, sites.trace(self.family.draw_parameters, *arguments, key=parameter_key)[0], empty)

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        """The regression is only a proposal here, so the move is valid for a family that is not conjugate too."""
        shape_key, step_key = split_key(key)
        (shapes, empty), counts = self._regress(shape_key, base, scale, summary.regression), summary.regression.counts
        if summary.extra is None:
            return empty
        names = custom_sites.extras_of(summary.extra.components)
        near = custom_sites.step(self.family, step_key, base, summary.extra.components, counts, names)[0]
        return _choose(counts > 0, custom_sites.with_extras(shapes, near), empty)

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Summary, components: Components) -> Array:
        counts = summary.regression.counts
        of_shapes = self._built_in(len(scale)).log_proposal(base, scale, Summary(summary.regression), components)
        near = of_shapes + custom_sites.log_step(self.family, base, summary.extra.components, components, counts)
        prior = self._log_declared(base, components) + (of_shapes if traits(self, len(scale)).inherits else 0)
        return jnp.where(counts > 0, near, prior)

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        return custom_sites.with_typical_extras(
            self.family, self._built_in(mean.shape[1]).match_moments(mean, covariance, third)
        )

    def centers(self, components: Components) -> Float[Array, "K d"]:
        return self._built_in(components.location.shape[1]).centers(components)

    def penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        return self._built_in(base.mean.shape[1]).penalty(base, components, counts)
