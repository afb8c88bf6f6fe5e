"""Gibbs steps for skew-t components: y = ξ + ψs + ε/√γ, with γ ~ Ga(ν/2, ν/2)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ...models.families import Components, Gaussian, SkewT, dof_prior
from ...models.priors import BaseMeasure
from ...models.special import LOG_TWO_PI, log_gamma_excess, stirling_remainder, student_deviate, student_log_cdf
from ..events.by_label import own_distances, pick
from ..events.chunks import Chunk, Events, part_of, pass_over, stored
from ..numerics import random
from ..numerics.normal_cdf import log1p, split_normal_cdf, student_to_normal
from .gaussian import MOST_CANCELLATION, Held, Score, Summary, cancellation
from .skew_normal import SkewNormalKernel, draw_shift, own_tables, regression_rows, shift_conditional

_STARTING_DOF = 15.0
_LEAST_DOF = 1 + 1e-6  # ν − 1 must survive rounding


def _log_excess(dof: Array) -> Array:
    return jnp.log(jnp.maximum(dof, _LEAST_DOF) - 1)


def _dof_spread(dof: Array, size: Array, dimension: int) -> Array:
    """About the standard deviation of log(ν − 1) given this many events, from the Fisher information."""
    information = dimension * (dimension + 6) / 2 / ((dof + dimension) * (dof + 6)) * (1 - 1 / dof) ** 2
    return jax.lax.rsqrt(0.6 + size * information)


def _log_step_density(dof: Array, origin: Array, spread: Array) -> Array:
    """The density of ν when log(ν − 1) is normal about that of `origin`."""
    return norm.logpdf(_log_excess(dof), _log_excess(origin), spread) - _log_excess(dof)


def _step(key: Array, origin: Array, spread: Array) -> Array:
    return jnp.maximum(1 + (origin - 1) * jnp.exp(spread * jax.random.normal(key, origin.shape)), _LEAST_DOF)


def _student_part(tables: dict[str, Array], distance: Array) -> Array:
    """log 2 t_d(y), the density before its slant."""
    dof, dimension = tables["dof"][:, None], tables["root"].shape[-1]
    return tables["student_constant"][:, None] - (dof + dimension) / 2 * log1p(distance / dof)


def implied_precision(standard: Array, dof: Array, distance: Array, dimension: int) -> Array:
    """γ from u, under a component with this ν and Q."""
    return standard * (dof + dimension) / (dof + distance)


def joint_distance(tables: dict[str, Array], values: Array, labels: Array, shift: Array) -> Array:
    """r, the squared distance of (y, s) under the event's own component."""
    residual = regression_rows(pick([tables["coefficients"]], labels)[0], values, shift)[2:]
    return shift**2 + own_distances(tables["whitening"], labels, residual)


def dof_gain(own: dict[str, Array], distance: Array, dimension: int) -> Array:
    """Each event's log likelihood ratio for the proposed ν: (y, s) is a (d + 1)-variate t."""
    old, new = ((dof + dimension + 1) / 2 * log1p(distance / dof) for dof in (own["dof"], own["proposed_dof"]))
    return own["normalizer_change"] + (old - new)


def precision_conditional(dof: Array, distance: Array, dimension: int) -> tuple[Array, Array]:
    """The shape and rate of γ given the label and s."""
    return (dof + dimension + 1) / 2, (dof + distance) / 2


@dataclasses.dataclass(frozen=True)
class SkewTKernel(SkewNormalKernel):
    """The first pass draws labels and s given a rescaled γ, which needs no t CDF. Then ν takes a Metropolis
    step with γ integrated out, so a second pass must draw γ again before the regression."""

    model: ClassVar[type[Gaussian]] = SkewT

    def initial_latent(self, shape: tuple[int, ...]) -> Array:
        return jnp.ones(shape)  # γ

    def starting_latent(self, tables: dict[str, Array], values: Array) -> Array:
        dof = tables["dof"][0]
        return (dof + len(values)) / (dof + self.exact_geometry(tables, values)[0][0])

    def tabulate(self, components: Components) -> dict[str, Array]:
        tables, dof = super().tabulate(components), components.dof
        excess = log_gamma_excess(dof / 2, components.location.shape[1] / 2)
        return tables | {"dof": dof, "student_constant": tables["constant"] + excess}

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> dict[str, Array]:
        tables, dof, dimension = self.tabulate(components), components.dof, components.location.shape[1] + 1
        spread = 2.4 * _dof_spread(dof, sizes, dimension)
        proposed = _step(key, dof, spread)
        back = _log_step_density(dof, proposed, 2.4 * _dof_spread(proposed, sizes, dimension))
        shape = (dof + dimension - 1) / 2
        return tables | {
            "cancellation": cancellation(tables["distance"], components),
            "proposed_dof": proposed,
            "log_hastings": back - _log_step_density(proposed, dof, spread),
            "normalizer_change": log_gamma_excess(proposed / 2, dimension / 2)
            - log_gamma_excess(dof / 2, dimension / 2),
            # Ga(u; m, m) = exp(this + m (log u − u + 1)) / u, and the last factor is the same for every label.
            "gamma_constant": (jnp.log(shape) - LOG_TWO_PI) / 2 - stirling_remainder(shape),
        }

    def hold(self, tables: dict[str, Array], values: Array, labels: Array, distance: Array, latent: Array) -> Any:
        """The label is drawn with u = γ(ν + Q)/(ν + d) held fixed, which is Ga(m, m) for m = (ν + d)/2.

        With γ itself fixed, an event on one component's tail has so small a γ that it can hardly
        ever move to a light-tailed component on top of it. Rare populations are just that.
        """
        (dof,) = pick([tables["dof"]], labels)
        standard = latent * (dof + jnp.maximum(distance, 0)) / (dof + len(values))
        return stored(lambda u: jnp.stack([u, jnp.log(u) - (u - 1)]), standard)

    def score(self, tables: dict[str, Array], values: Array, measures: list[Array], held: Array) -> Score:
        dof, distance = tables["dof"][:, None], jnp.maximum(measures[0], 0)
        log_gamma = tables["gamma_constant"][:, None] + (dof + len(values)) / 2 * held[1]
        tail, factor = split_normal_cdf(measures[1] * jnp.sqrt(implied_precision(held[0], dof, distance, len(values))))
        return Score(_student_part(tables, distance) + log_gamma + tail, factor)

    def marginal_score(self, tables: dict[str, Array], values: Array) -> Score:
        dof = tables["dof"][:, None]
        distance = jnp.maximum(self.distances(tables, values), 0)
        ratio = self.slants(tables, values) * jax.lax.rsqrt(dof + distance)
        tail, factor = split_normal_cdf(student_to_normal(ratio, dof + len(values)))
        return Score(_student_part(tables, distance) + tail, factor)

    def complete(
        self, key: Array, tables: dict[str, Array], values: Array, labels: Array, held: Held
    ) -> tuple[Any, Float[Array, "F chunk"]]:
        own = own_tables(tables, labels, "cancellation", "dof", "proposed_dof", "normalizer_change")
        values, near = self.unshifted(tables, values, labels), jnp.maximum(held.distance, 0)
        shift = draw_shift(key, own, values, jnp.sqrt(implied_precision(held.latent[0], own["dof"], near, len(values))))
        slant, sharpness = shift_conditional(own, values, 1.0)
        # r is Q + (s − a)²/A, but the expanded Q of a tight, distant component has lost too many digits.
        distance = jax.lax.cond(
            own["cancellation"].max() < MOST_CANCELLATION,
            lambda: near + (shift * sharpness - slant) ** 2,
            lambda: joint_distance(tables, values, labels, shift),
        )
        return (shift, distance), dof_gain(own, distance, len(values))[None]

    def summarize(
        self,
        key: Array,
        base: BaseMeasure,
        tables: dict[str, Array],
        events: Events,
        labels: Array,
        drawn: tuple[Array, Array],
        sums: Float[Array, "K F"],
        counts: Float[Array, "K"],
    ) -> tuple[Array, Summary]:
        accept_key, prior_key, precision_key = jax.random.split(key, 3)
        prior, old, new = dof_prior(base), tables["dof"], tables["proposed_dof"]
        log_priors: Any = prior.log_prob(jnp.stack([old, new]))
        log_ratio = sums[:, 0] + log_priors[1] - log_priors[0] + tables["log_hastings"]
        dof = jnp.where(jnp.log(random.uniform(accept_key, old.shape)) < log_ratio, new, old)
        dof = jnp.where(counts > 0, dof, jnp.maximum(prior.sample(prior_key, old.shape), _LEAST_DOF))
        dimension = events.values.shape[1]

        def visit(chunk: Chunk) -> tuple[Array, Array]:
            own, (shift, distance) = part_of((labels, drawn), chunk)
            own_dof, coefficients = pick([dof, tables["coefficients"]], own)
            shape, rate = precision_conditional(own_dof, distance, dimension)
            precision = random.gamma(jax.random.fold_in(precision_key, chunk.number), shape) / rate
            local = self.for_samples(tables, chunk.sample)
            rows = regression_rows(coefficients, self.unshifted(local, chunk.values, own), shift) * jnp.sqrt(precision)
            return precision, self.regression_sums(local, rows, own, chunk.valid)

        precision, sums = pass_over(visit, events)
        return precision, Summary(self.regression(tables, sums.T, counts), dof)

    def draw(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        return super().draw(key, base, scale, summary)._replace(dof=summary.dof)

    def _proposal_spread(self, summary: Summary) -> Array:
        return 2 * _dof_spread(summary.dof, summary.regression.counts, summary.regression.origin.shape[-1])

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        regression_key, step_key, prior_key = jax.random.split(key, 3)
        near = _step(step_key, summary.dof, self._proposal_spread(summary))
        from_prior = jnp.maximum(dof_prior(base).sample(prior_key, near.shape), _LEAST_DOF)
        dof = jnp.where(summary.regression.counts > 0, near, from_prior)
        return self.draw(regression_key, base, scale, summary._replace(dof=dof))

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Summary, components: Components) -> Array:
        near = _log_step_density(components.dof, summary.dof, self._proposal_spread(summary))
        of_dof = jnp.where(summary.regression.counts > 0, near, dof_prior(base).log_prob(components.dof))
        return super().log_proposal(base, scale, summary, components) + of_dof

    def log_density(self, components: Components, values: Float[Array, "d chunk"]) -> Float[Array, "K chunk"]:
        tables, dof = self.tabulate(components), components.dof[:, None]
        distance, slant = self.exact_geometry(tables, values)
        total = dof + len(values)
        return _student_part(tables, distance) + student_log_cdf(slant * jnp.sqrt(total / (dof + distance)), total)

    def redraw_latent(self, key: Array, tables: dict[str, Array], values: Array, labels: Array) -> Array:
        """Given the label alone, s is a t variate cut at zero; it sets the rate of γ."""
        shift_key, precision_key = jax.random.split(key)
        own, values = own_tables(tables, labels, "dof"), self.unshifted(tables, values, labels)
        slant, sharpness = shift_conditional(own, values, 1.0)
        distance = joint_distance(tables, values, labels, slant / sharpness)  # r at s = a is Q
        dof = own["dof"]
        total = dof + len(values)
        lower = student_deviate(-slant * jnp.sqrt(total / (dof + distance)), total)
        deviate = random.truncated_deviate(random.uniform(shift_key, labels.shape), lower, total)
        distance = distance + (dof + distance) * jnp.expm1(deviate**2 / total)
        shape, rate = precision_conditional(dof, distance, len(values))
        return random.gamma(precision_key, shape) / rate

    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        shrink = 1 - 2 / _STARTING_DOF
        components = super().match_moments(mean, covariance * shrink, third * shrink**0.5)
        return components._replace(dof=jnp.full(len(mean), _STARTING_DOF, mean.dtype))
