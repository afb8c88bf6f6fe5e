"""Gibbs steps for Gaussian components, and the regression that the skewed families build on."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models.distributions import log_diagonal
from ...models.families import Components, Gaussian
from ...models.linalg import invert_tril
from ...models.priors import BaseMeasure
from ...models.special import LOG_TWO_PI
from ..events.by_label import pick, sum_products
from ..events.chunks import Chunk, Events, add_rows, products
from ..numerics import niw
from ..numerics.niw import Regression, matmul
from . import learned_prior

MOST_CANCELLATION = 1e5  # float32 then leaves an error of about 0.005 in a squared distance


class Summary(NamedTuple):
    """What the events say of each component: the regression, and ν where the family has it."""

    regression: Regression
    dof: Any = None


class Score(NamedTuple):
    """(K, chunk) densities as exp(exponent) · factor."""

    exponent: Any
    factor: Any = 1.0


class Held(NamedTuple):
    """Each event's squared distance from its new component, and what `hold` gave for it."""

    distance: Any
    latent: Any


def quadratic_coefficients(rows: Float[Array, "K r d"], location: Float[Array, "K d"]) -> Float[Array, "K pairs"]:
    """|rows (y − location)|² as coefficients on `products` of (1, y), so that one product gives all K."""
    affine = jnp.concatenate([-matmul(rows, location[..., None]), rows], -1)
    first, second = np.triu_indices(affine.shape[-1])
    return matmul(affine.mT, affine)[:, first, second] * np.where(first == second, 1, 2)


def cancellation(distance: Float[Array, "K pairs"], components: Components) -> Float[Array, "K"]:
    """The size of the terms that cancel in `quadratic_coefficients` for an event near each component."""
    reach = jnp.abs(components.location) + (0 if components.shifts is None else jnp.abs(components.shifts).max(1))
    return (jnp.abs(distance) * products(with_one(reach.T)).T).sum(1)


def with_one(values: Float[Array, "d chunk"]) -> Float[Array, "d+1 chunk"]:
    """The events under a row of ones."""
    return jnp.pad(values, ((1, 0), (0, 0)), constant_values=1)


def as_regression(sums: Float[Array, "K pairs"], counts: Array, origin: Float[Array, "K m d"]) -> Regression:
    """Unfold the sums of `products` into symmetric matrices."""
    size = sum(origin.shape[1:])
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(sums.shape[1])
    return Regression(counts, sums[:, np.maximum(position, position.T)], origin)


@dataclasses.dataclass(frozen=True)
class GaussianKernel:
    """A component family, as the engine sees it.

    A sweep calls `prepare` once; `measure`, `hold`, `score` and `complete` for each chunk; then
    `summarize`,
    `draw_scale` and `draw`. `tables` are `prepare`'s arrays, by component, and `latent` is the
    family's own per-event state. The remaining methods serve the start and split-merge moves.
    """

    diagonal: bool = False
    model: ClassVar[type[Gaussian]] = Gaussian
    regressors: ClassVar[int] = 1

    @property
    def uses_declaration(self) -> bool:
        """Whether NumPyro's distributions are evaluated on the events."""
        return False

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        """The regression coefficients of each component."""
        return components.location[:, None]

    def from_coefficients(self, coefficients: Float[Array, "K m d"], scale_tril: Array) -> Components:
        """The inverse of `coefficients`."""
        return Components(coefficients[:, 0], scale_tril)

    def initial_latent(self, shape: tuple[int, ...]) -> Any:
        """Per-event state of this shape, before any sweep."""
        return ()

    def starting_latent(self, tables: dict[str, Array], values: Array) -> Any:
        """A typical latent state for events that are labelled with the first component."""
        return ()

    def tabulate(self, components: Components) -> dict[str, Array]:
        """What evaluating the components on many events needs."""
        dimension = components.location.shape[1]
        return {
            "coefficients": self.coefficients(components),
            "distance": quadratic_coefficients(invert_tril(components.scale_tril), components.location),
            "constant": -log_diagonal(components.scale_tril) - dimension * LOG_TWO_PI / 2,
        }

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> dict[str, Array]:
        """The tables of one sweep. `sizes` are the expected counts, by which a proposal may be scaled."""
        return self.tabulate(components)

    def for_samples(self, tables: dict[str, Array], sample: Int[Array, "chunk"]) -> dict[str, Array]:
        """The tables for a chunk whose events are of these samples."""
        return tables

    def distances(self, tables: dict[str, Array], values: Array) -> Float[Array, "K chunk"]:
        """Each event's squared distance from each component."""
        return matmul(tables["distance"], products(with_one(values)))

    def unshifted(self, tables: dict[str, Array], values: Array, labels: Array) -> Float[Array, "d chunk"]:
        """The events less whatever their sample adds to their own component's location."""
        return values

    def regression_terms(self, tables: dict[str, Array], rows: Float[Array, "m+d chunk"]) -> Float[Array, "F chunk"]:
        """What each event adds to its component's sums, from its weighted regressors and residual."""
        return products(rows)

    def regression_sums(
        self, tables: dict[str, Array], rows: Array, labels: Array, valid: Array
    ) -> Float[Array, "F K"]:
        """`regression_terms`, summed by label."""
        return sum_products(rows, labels, valid, len(tables["coefficients"]))

    def regression(self, tables: dict[str, Array], sums: Float[Array, "K F"], counts: Array) -> Regression:
        """The statistics, from the sums of `regression_terms`."""
        return as_regression(sums, counts, tables["coefficients"])

    def conditional(self, base: BaseMeasure, scale: Array, statistics: Regression) -> niw.NormalInverseWishart:
        """The law of the coefficients and Σ, under the vague prior."""
        return niw.posterior(base, scale, statistics, self.diagonal)

    def measure(self, tables: dict[str, Array], values: Array) -> list[Float[Array, "K chunk"]]:
        """The matrix products that `score` needs, with the `distances` first."""
        return [self.distances(tables, values)]

    def hold(self, tables: dict[str, Array], values: Array, labels: Array, distance: Array, latent: Any) -> Any:
        """What stays fixed while an event's label is drawn, from its latent state and its own squared distance."""
        return ()

    def score(self, tables: dict[str, Array], values: Array, measures: list[Array], held: Any) -> Score:
        """Each component's density of each event, given what is held. It may be given only some components."""
        return Score(tables["constant"][:, None] - measures[0] / 2)

    def marginal_score(self, tables: dict[str, Array], values: Array) -> Score:
        """Each component's density with no latent state. Where it is approximate, no kernel may use it."""
        return self.score(tables, values, self.measure(tables, values), ())

    def complete(
        self, key: Array, tables: dict[str, Array], values: Array, labels: Array, held: Any
    ) -> tuple[Any, Float[Array, "F chunk"]]:
        """Draw the rest given the labels and a `Held`; return those that `summarize` needs, and rows to sum."""
        (coefficients,) = pick([tables["coefficients"]], labels)
        return (), self.regression_terms(tables, with_one(self.unshifted(tables, values, labels) - coefficients[0]))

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
    ) -> tuple[Any, Summary]:
        """The next sweep's latent state, and the sufficient statistics. It may take a further pass."""
        return (), Summary(self.regression(tables, sums, counts))

    def draw_scale(self, key: Array, base: Any, scale: Array, components: Components, occupied: Array) -> Array:
        """The hyperparameter Λ, given the occupied components."""
        if getattr(base, "learned", None) is not None:
            key, part_key = jax.random.split(key)
            parameters = self.coefficients(components), components.scale_tril
            occupied &= learned_prior.draw_vague(part_key, base, scale, *parameters, self.diagonal)
        return niw.draw_scale(key, base, components.scale_tril, occupied, self.diagonal)

    def draw(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        """The components, from their conditional."""
        if base.learned is not None:
            return self.from_coefficients(*learned_prior.draw(key, base, scale, summary.regression, self.diagonal))
        law = self.conditional(base, scale, summary.regression)
        return self.from_coefficients(*niw.draw(key, law, self.diagonal))

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        """Components that suit a summary, with a known density. With no events this is the prior."""
        return self.draw(key, base, scale, summary)

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Summary, components: Components) -> Array:
        """The log density of `propose`, for each component."""
        parameters = self.coefficients(components), components.scale_tril
        if base.learned is not None:
            return learned_prior.log_density(base, scale, summary.regression, *parameters, self.diagonal)
        law = self.conditional(base, scale, summary.regression)
        return niw.log_density(law, *parameters, self.diagonal)

    def log_density(self, components: Components, values: Float[Array, "d chunk"]) -> Float[Array, "K chunk"]:
        """The exact density with no latent state, for a few components."""
        white = matmul(invert_tril(components.scale_tril), values - components.location[..., None])
        return self.tabulate(components)["constant"][:, None] - add_rows(white.swapaxes(0, 1) ** 2) / 2

    def chunk_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        """`log_density`, for a family that needs the events' samples too."""
        return self.log_density(components, chunk.values)

    def redraw_latent(self, key: Array, tables: dict[str, Array], values: Array, labels: Array) -> Any:
        """The latent state given the labels alone, after a move that integrated it out."""
        return ()

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        """Components with about these moments. `third` is E[x · x'C⁻¹x], for centred x."""
        return Components(mean, niw.guarded_cholesky(covariance, covariance, self.diagonal))

    def centers(self, components: Components) -> Float[Array, "K d"]:
        """A point near the middle of each component."""
        return components.location

    def charge(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """What the start takes from the log likelihood of a pair of components, to compare them with one."""
        return self.prior_charge(base, components, counts)

    def prior_charge(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """Roughly what the prior charges, in log density, for these components."""
        return self.complexity(base, counts.sum(0)).sum()

    def complexity(self, base: BaseMeasure, count: np.ndarray) -> np.ndarray:
        """Roughly what the prior charges, in log density, for a component that holds this many events."""
        dimension = base.mean.shape[1]
        coefficients = sum(np.log1p(variance * count / 2) for variance in np.asarray(base.variance)[: self.regressors])
        entries = dimension if self.diagonal else dimension * (dimension + 1) / 2
        return (dimension * coefficients + entries * np.log1p(count / (dimension + 1))) / 2
