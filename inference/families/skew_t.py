"""Gibbs steps for skew-t components: y = ξ + ψs + ε/√γ, with γ ~ Ga(ν/2, ν/2) (Hejblum et al. 2019).

In the notation of `skew_normal`, and with r = Q + (s − a)²/A, a sweep that needs no t CDF is:

1. The label given γ, rescaled, with s integrated out: `hold` and `score`.
2. s ~ N(a, A/γ), cut to s ≥ 0: `draw_latents`.
3. ν by Metropolis on log(ν − 1), with γ integrated out: proposed in `prepare`, and decided in `summarize`.
4. γ ~ Ga((ν + d + 1)/2, (ν + r)/2), in a second pass, since it must follow the new ν: `summarize`.
5. ξ, ψ and Σ, by regression of y on (1, s) with weights γ: `draw_components`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ...models.families import Components, SkewT, dof_prior
from ...models.priors import BaseMeasure
from ...models.resolution import added_distance
from ...models.special import LOG_TWO_PI, log_gamma_excess, stirling_remainder, student_deviate, student_log_cdf
from ..events.by_label import assigned_distances, pick
from ..events.chunks import Chunk, part_of, pass_over, stored
from ..numerics import random
from ..numerics.keys import fold_in, split_key
from ..numerics.normal_cdf import log1p, split_normal_cdf, student_to_normal
from .base import LabelledEvents, Labels, Latent, Score, Summary, Tables
from .regression import MOST_CANCELLATION, cancellation
from .skew_normal import (
    SkewNormalKernel,
    draw_shift,
    exact_projections,
    pick_tables,
    regression_rows,
    shift_conditional,
)

_STARTING_DOF = 15.0
_LEAST_DOF = 1 + 1e-6  # ν − 1 must survive rounding


def _log_excess(dof: Array) -> Array:
    """log(ν − 1)."""
    return jnp.log(jnp.maximum(dof, _LEAST_DOF) - 1)


def _dof_spread(dof: Array, size: Array, dimension: int) -> Array:
    """About the standard deviation of log(ν − 1) given this many events, from the Fisher information."""
    information = dimension * (dimension + 6) / 2 / ((dof + dimension) * (dof + 6)) * (1 - 1 / dof) ** 2
    return jax.lax.rsqrt(0.6 + size * information)


def _log_step_density(dof: Array, origin: Array, spread: Array) -> Array:
    """The density of ν when log(ν − 1) is normal about that of `origin`."""
    return norm.logpdf(_log_excess(dof), _log_excess(origin), spread) - _log_excess(dof)


def _step(key: Array, origin: Array, spread: Array) -> Array:
    """A draw from `_log_step_density`."""
    return jnp.maximum(1 + (origin - 1) * jnp.exp(spread * random.normal(key, origin.shape)), _LEAST_DOF)


def _student_part(tables: Tables, distance: Array) -> Array:
    """log 2 t_d(y), the density before its slant."""
    dof, dimension = tables["dof"][:, None], tables["root"].shape[-1]
    return tables["student_constant"][:, None] - (dof + dimension) / 2 * log1p(distance / dof)


def implied_precision(standard: Array, dof: Array, distance: Array, dimension: int) -> Array:
    """Return γ = u(ν + d)/(ν + Q), from the `standard` variable u of `SkewTKernel.hold`."""
    return standard * (dof + dimension) / (dof + distance)


def joint_distance(tables: Tables, values: Array, labels: Array, shift: Array, resolution: Any = None) -> Array:
    """Return r, (chunk,): the squared distance of each (y, s) under the event's component, with no digits lost."""
    residual = regression_rows(pick([tables["coefficients"]], labels)[0], values, shift)[2:]
    added = added_distance(tables["whitening"], resolution)[labels]
    return shift**2 + assigned_distances(tables["whitening"], labels, residual) + added


def dof_gain(picked: dict[str, Array], distance: Array, dimension: int) -> Array:
    """Return each event's log likelihood ratio for the proposed ν, from its r: (y, s) is a (d + 1)-variate t."""
    old, new = ((dof + dimension + 1) / 2 * log1p(distance / dof) for dof in (picked["dof"], picked["proposed_dof"]))
    return picked["normalizer_change"] + (old - new)


def precision_conditional(dof: Array, distance: Array, dimension: int) -> tuple[Array, Array]:
    """Return the shape and the rate of γ given each event's ν and r."""
    return (dof + dimension + 1) / 2, (dof + distance) / 2


def _draw_dof(key: Array, base: BaseMeasure, shape: tuple[int, ...]) -> Array:
    """ν from its prior."""
    return jnp.maximum(dof_prior(base).sample(key, shape), _LEAST_DOF)


def _proposal_spread(summary: Summary) -> Array:
    """How far a split-merge move's ν strays from that of the summary."""
    return 2 * _dof_spread(summary.extra, summary.regression.counts, summary.regression.origin.shape[-1])


class SkewTKernel(SkewNormalKernel):
    """The latent state is each event's γ, and a summary's `extra` is ν."""

    model = SkewT

    def geometry(self, components: Components) -> Tables:
        tables, dof = super().geometry(components), components.dof
        excess = log_gamma_excess(dof / 2, components.location.shape[1] / 2)
        return tables | {"dof": dof, "student_constant": tables["constant"] + excess}

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> Tables:
        tables, dof, dimension = self.tabulate(components), components.dof, components.location.shape[1] + 1
        spread = 2.4 * _dof_spread(dof, sizes, dimension)
        proposed = _step(key, dof, spread)
        back = _log_step_density(dof, proposed, 2.4 * _dof_spread(proposed, sizes, dimension))
        shape = (dof + dimension - 1) / 2
        tables |= {
            "cancellation": cancellation(tables["distance"], components),
            "proposed_dof": proposed,
            "log_hastings": back - _log_step_density(proposed, dof, spread),
            "normalizer_change": log_gamma_excess(proposed / 2, dimension / 2)
            - log_gamma_excess(dof / 2, dimension / 2),
            # Ga(u; m, m) = exp(this + m (log u − u + 1)) / u, and the last factor is the same for every label.
            "gamma_constant": (jnp.log(shape) - LOG_TWO_PI) / 2 - stirling_remainder(shape),
        }
        if self.holds_shape:
            tables["log_hastings"] = jnp.full(len(sizes), -jnp.inf)
        return tables

    def hold(self, tables: Tables, chunk: Chunk, labels: Labels, distance: Array, latent: Latent) -> Latent:
        """The label is drawn with u = γ(ν + Q)/(ν + d) held fixed, which is Ga(m, m) for m = (ν + d)/2.

        With γ itself fixed, an event on one component's tail has so small a γ that it can hardly
        ever move to a light-tailed component on top of it. Rare populations are just that.
        """
        (dof,) = pick([tables["dof"]], labels)
        standard = latent * (dof + jnp.maximum(distance, 0)) / (dof + len(chunk.values))
        return stored(lambda u: jnp.stack([u, jnp.log(u) - (u - 1)]), standard)

    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        dof, distance, dimension = tables["dof"][:, None], jnp.maximum(projections[0], 0), len(chunk.values)
        log_gamma = tables["gamma_constant"][:, None] + (dof + dimension) / 2 * held[1]
        tail, factor = split_normal_cdf(projections[1] * jnp.sqrt(implied_precision(held[0], dof, distance, dimension)))
        return Score(_student_part(tables, distance) + log_gamma + tail, factor)

    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        picked = pick_tables(tables, labels, "cancellation", "dof", "proposed_dof", "normalizer_change")
        values, distance = self.design.unshifted(tables, chunk, labels), jnp.maximum(distance, 0)
        precision = implied_precision(held[0], picked["dof"], distance, len(values))
        shift = draw_shift(key, picked, values, jnp.sqrt(precision))
        slant, sharpness = shift_conditional(picked, values, 1.0)
        # The expanded Q of a tight, distant component has lost too many digits to give r.
        joint = jax.lax.cond(
            picked["cancellation"].max() < MOST_CANCELLATION,
            lambda: distance + (shift * sharpness - slant) ** 2,
            lambda: joint_distance(tables, values, labels, shift, chunk.resolution),
        )
        return (shift, joint), dof_gain(picked, joint, len(values))[None]

    def summarize(
        self, key: Array, base: BaseMeasure, tables: Tables, labelled: LabelledEvents
    ) -> tuple[Latent, Summary]:
        accept_key, prior_key, precision_key = split_key(key, 3)
        old, new = tables["dof"], tables["proposed_dof"]
        log_priors: Any = dof_prior(base).log_prob(jnp.stack([old, new]))
        log_ratio = labelled.sums[:, 0] + log_priors[1] - log_priors[0] + tables["log_hastings"]
        dof = jnp.where(jnp.log(random.uniform(accept_key, old.shape)) < log_ratio, new, old)
        dof = jnp.where(labelled.counts > 0, dof, _draw_dof(prior_key, base, old.shape))

        def visit(chunk: Chunk) -> tuple[Array, Array]:
            labels, (shift, distance) = part_of((labelled.labels, labelled.drawn), chunk)
            event_dof, coefficients = pick([dof, tables["coefficients"]], labels)
            shape, rate = precision_conditional(event_dof, distance, len(chunk.values))
            precision = random.gamma(fold_in(precision_key, chunk.number), shape) / rate
            rows = regression_rows(coefficients, self.design.unshifted(tables, chunk, labels), shift)
            return precision, self.design.sums(chunk, rows * jnp.sqrt(precision), labels, len(dof))

        precision, sums = pass_over(visit, labelled.events)
        regression = self.design.statistics(tables, sums.T, labelled.counts, labelled.events.resolution)
        return precision, Summary(regression, dof)

    def draw_components(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        return super().draw_components(key, base, scale, summary)._replace(dof=summary.extra)

    def initial_latent(self, shape: tuple[int, ...]) -> Latent:
        return jnp.ones(shape)

    def typical_latent(self, tables: Tables, chunk: Chunk) -> Latent:
        dof = tables["dof"][0]
        return (dof + len(chunk.values)) / (dof + exact_projections(tables, chunk)[0][0])

    def redraw_latent(self, key: Array, tables: Tables, chunk: Chunk, labels: Labels) -> Latent:
        """Given the label alone, s is a t variate cut at zero; it sets the rate of γ."""
        shift_key, precision_key = split_key(key)
        picked, values = pick_tables(tables, labels, "dof"), self.design.unshifted(tables, chunk, labels)
        slant, sharpness = shift_conditional(picked, values, 1.0)
        distance = joint_distance(tables, values, labels, slant / sharpness, chunk.resolution)  # r at s = a is Q
        dof = picked["dof"]
        total = dof + len(values)
        lower = student_deviate(-slant * jnp.sqrt(total / (dof + distance)), total)
        deviate = random.truncated_deviate(random.uniform(shift_key, labels.shape), lower, total)
        distance = distance + (dof + distance) * jnp.expm1(deviate**2 / total)
        shape, rate = precision_conditional(dof, distance, len(values))
        return random.gamma(precision_key, shape) / rate

    def marginal_density(self, tables: Tables, chunk: Chunk) -> Score:
        """The t CDF is approximated by a normal one."""
        dof = tables["dof"][:, None]
        distance = jnp.maximum(self.design.distances(tables, chunk), 0)
        ratio = self.design.linear(tables, chunk, tables["slant"]) * jax.lax.rsqrt(dof + distance)
        tail, factor = split_normal_cdf(student_to_normal(ratio, dof + len(chunk.values)))
        return Score(_student_part(tables, distance) + tail, factor)

    def unshifted_log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        tables, dof = self.geometry(components), components.dof[:, None]
        distance, slant = exact_projections(tables, chunk)
        total = dof + len(chunk.values)
        return _student_part(tables, distance) + student_log_cdf(slant * jnp.sqrt(total / (dof + distance)), total)

    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        regression_key, step_key, prior_key = split_key(key, 3)
        counts = summary.regression.counts
        dof = _draw_dof(prior_key, base, counts.shape)
        if summary.extra is not None:
            dof = jnp.where(counts > 0, _step(step_key, summary.extra, _proposal_spread(summary)), dof)
        return self.draw_components(regression_key, base, scale, summary._replace(extra=dof))

    def log_proposal(self, base: BaseMeasure, scale: Array, summary: Summary, components: Components) -> Array:
        near = _log_step_density(components.dof, summary.extra, _proposal_spread(summary))
        of_dof = jnp.where(summary.regression.counts > 0, near, dof_prior(base).log_prob(components.dof))
        return super().log_proposal(base, scale, summary, components) + of_dof

    def from_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        shrink = 1 - 2 / _STARTING_DOF
        components = super().from_moments(mean, covariance * shrink, third * shrink**0.5)
        return components._replace(dof=jnp.full(len(mean), _STARTING_DOF, mean.dtype))
