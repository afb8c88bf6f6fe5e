"""A dependent Dirichlet process by logistic stick-breaking, written as a user's `DependentWeights` would be."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import log_sigmoid, sigmoid, softplus
from jaxtyping import Array, Float
from numpyro import handlers

from ..interfaces import DependentWeights, Hyperparameters

_INTERCEPT_SCALE = 3.0
_NEWTON_STEPS = 6
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def _dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


def _break_sticks(log_taken: Array, log_left: Array) -> Float[Array, "samples K"]:
    """The log weights, from the (K − 1, samples) shares that each stick takes and leaves."""
    return (jnp.pad(log_taken, ((0, 1), (0, 0))) + jnp.pad(log_left.cumsum(0), ((1, 0), (0, 0)))).T


def _logits(log_weights: Float[Array, "samples K"]) -> Float[Array, "K-1 samples"]:
    """Each weight's log odds against all later ones."""
    return log_weights.T[:-1] - jax.lax.cumlogsumexp(log_weights.T, reverse=True)[1:]


def _binomial_gain(old: Array, new: Array, stopped: Array, passed: Array) -> Array:
    """What the events that stop at a stick and that pass it gain in log likelihood, when its logit changes."""

    def rise(start: Array, step: Array) -> Array:
        """Of the softplus. The form for short steps stays accurate in float32 when millions of events multiply it."""
        short = jnp.log1p(sigmoid(start) * jnp.expm1(jnp.clip(step, -1, 1)))
        return jnp.where(jnp.abs(step) < 1, short, softplus(start + step) - softplus(start))

    return -stopped * rise(-old, old - new) - passed * rise(old, new - old)


def _accepted(name: str, log_ratio: Array) -> Array:
    return -numpyro.sample(name, dist.Exponential(jnp.ones_like(log_ratio))) < log_ratio  # pyright: ignore[reportOperatorIssue]


@dataclasses.dataclass(frozen=True)
class LogisticSticks(DependentWeights):
    """In sample j, stick k takes the share whose logit is N(β₀ₖ + xⱼ'βₖ, σₖ²). The intercept β₀ₖ is N(−log α, 3²).

    σₖ is how far samples with the same covariates differ. Without it, every event would count as a replicate.

    Attributes:
        effect_scale: The prior standard deviation of each covariate's effect on a logit.
        variance_scale: σₖ² is inverse Gamma, with shape 1 and this scale.
    """

    effect_scale: float = 2.0
    variance_scale: float = 0.05
    name: ClassVar[str] = "logistic-sticks"

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"{name} is {value!r}; give a positive number")

    # The declaration. The coefficients are in units of their prior standard deviations.

    def design(self, covariates: Array) -> Float[Array, "samples 1+C"]:
        """Return the matrix that takes a stick's coefficients to the means of its logits."""
        return jnp.pad(self.effect_scale * covariates, ((0, 0), (1, 0)), constant_values=_INTERCEPT_SCALE)

    def prior_mean(self, hyperparameters: Hyperparameters, covariates: Array) -> Float[Array, "1+C"]:
        """Return that of a stick's coefficients."""
        return (
            jnp.zeros(1 + covariates.shape[1]).at[0].set(-jnp.log(hyperparameters["concentration"]) / _INTERCEPT_SCALE)
        )

    def sample_sticks(self, hyperparameters: Hyperparameters, count: int, covariates: Array) -> dict[str, Any]:
        """Declare `count` sticks, and return their sites by name, each with a row for each stick."""
        mean = self.prior_mean(hyperparameters, covariates)
        with numpyro.plate("stick", count):
            coefficients: Any = numpyro.sample("coefficients", dist.Normal(mean).to_event(1))
            variance: Any = numpyro.sample("variance", dist.InverseGamma(1.0, self.variance_scale))
            center = _dot(coefficients, self.design(covariates).T)
            logits = numpyro.sample("logits", dist.Normal(center, jnp.sqrt(variance)[:, None]).to_event(1))
        return {"coefficients": coefficients, "variance": variance, "logits": logits}

    def sample_log_weights_at(self, hyperparameters: Hyperparameters, size: int, covariates: Array) -> Array:
        coefficients, variance, logits = self.sample_sticks(hyperparameters, size - 1, covariates).values()
        # The sticks are independent, so their mean shares give the mean weights.
        center = _dot(coefficients, self.design(covariates).T)
        nodes = center[..., None] + jnp.sqrt(variance)[:, None, None] * _NODES
        log_node_weights = np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())
        shares = (jax.nn.logsumexp(log_sigmoid(sign * nodes) + log_node_weights, -1) for sign in (1, -1))
        numpyro.deterministic("expected_weights", jnp.exp(_break_sticks(*shares)))
        return _break_sticks(log_sigmoid(logits), log_sigmoid(-logits))

    # The steps. Given the labels, each stick is a binomial regression of its own.

    def _regression(self, covariates: Array, offsets: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The normal law of the coefficients less their prior mean, given the (K − 1, samples) logits less theirs.

        Returns:
            The axes along which they are independent, as rows; and each stick's mean and variance along those.
        """
        design = self.design(covariates)
        strengths, axes = jnp.linalg.eigh(_dot(design.T, design))
        total = jnp.maximum(strengths, 0) + variance[:, None]
        return axes.T, _dot(offsets, _dot(design, axes)) / total, variance[:, None] / total

    def log_density_at(self, hyperparameters: Hyperparameters, covariates: Array, last: Mapping[str, Array]) -> Array:
        """The logits' density with the coefficients integrated out. No order changes their Jacobian, Π πₖ."""
        offsets = _logits(last["log_weights"]) + jnp.log(hyperparameters["concentration"])
        variance = last["variance"]
        axes, mean, doubt = self._regression(covariates, offsets, variance)
        residuals = offsets - _dot(_dot(mean, axes), self.design(covariates).T)
        return (jnp.log(doubt).sum() - (mean**2).sum() - (residuals**2 / variance[:, None]).sum()) / 2

    def draw_sites(
        self, hyperparameters: Hyperparameters, counts: Array, covariates: Array, last: Mapping[str, Array]
    ) -> Mapping[str, Any]:
        stopped, passed = counts.T[:-1], jax.lax.cumsum(counts.T, reverse=True)[1:]
        logits, intercept = _logits(last["log_weights"]), -jnp.log(hyperparameters["concentration"])

        axes, mean, doubt = self._regression(covariates, logits - intercept, last["variance"])
        along_axes: Any = numpyro.sample("along_axes", dist.Normal(mean, jnp.sqrt(doubt)))
        coefficients = self.prior_mean(hyperparameters, covariates) + _dot(along_axes, axes)
        center = _dot(coefficients, self.design(covariates).T)
        scale = self.variance_scale + ((logits - center) ** 2).sum(1) / 2
        variance: Any = numpyro.sample("variance", dist.InverseGamma(1 + len(counts) / 2, scale))
        logits = self.draw_logits(logits, center, variance[:, None], stopped, passed)

        # A stick that few events reach would creep through its prior by those steps, so it is offered a draw from it.
        with handlers.scope(prefix="fresh"):
            fresh = self.sample_sticks(hyperparameters, len(logits), covariates)
        is_fresh = _accepted("takes_fresh", _binomial_gain(logits, fresh["logits"], stopped, passed).sum(1))
        drawn = {"coefficients": coefficients, "variance": variance, "logits": logits}
        return {name: jnp.where(is_fresh, fresh[name].T, value.T).T for name, value in drawn.items()}

    def draw_logits(self, logits: Array, center: Array, variance: Array, stopped: Array, passed: Array) -> Array:
        """Take a Metropolis step of each logit, with a logistic proposal at the mode of its conditional."""

        def curvature(point: Array) -> Array:
            return (stopped + passed) * sigmoid(point) * sigmoid(-point) + 1 / variance

        def newton(_: int, point: Array) -> Array:
            slope = stopped * sigmoid(-point) - passed * sigmoid(point) + (center - point) / variance
            return point + jnp.clip(slope / curvature(point), -1, 1)

        measured, precision = jnp.log((stopped + 0.5) / (passed + 0.5)), stopped * passed / (stopped + passed + 1)
        start = (precision * measured + center / variance) / (precision + 1 / variance)
        mode = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start)
        law = dist.Logistic(mode, 0.6 * jax.lax.rsqrt(curvature(mode)))
        proposed: Any = numpyro.sample("proposed_logits", law)
        log_ratio = _binomial_gain(logits, proposed, stopped, passed) + law.log_prob(logits) - law.log_prob(proposed)
        log_ratio += ((logits - center) ** 2 - (proposed - center) ** 2) / (2 * variance)
        return jnp.where(_accepted("takes_proposed", log_ratio) & jnp.isfinite(proposed), proposed, logits)
