"""Bayesian EM for the posterior mode of a Dirichlet process Gaussian mixture, from many starts."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlog1py
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..models.families import Components
from ..models.priors import BaseMeasure, GammaPrior, Priors
from .events.categorical import relative_mass
from .events.chunks import Chunk, Events, pack, pass_over, products
from .families.gaussian import GaussianKernel
from .families.regression import with_one
from .numerics import niw
from .numerics.arrays import matmul
from .numerics.kmeans import rough_kmeans
from .numerics.normal_mixture import NormalMixture
from .runtime import use_compilation_cache

_LEAST_EVENTS = 0.5  # a component that expects fewer is empty
_EVENTS_FOR_START = 8192


@dataclasses.dataclass(frozen=True, eq=False)
class PosteriorMode:
    """The best mode found, in the units of the events, without its empty components and with the largest first.

    Attributes:
        weights: (K,).
        means: (K, d).
        covariances: (K, d, d).
        labels: (n,), each event's most probable component, from 1.
        log_posteriors: (starts,), where each start ended, up to one constant.
        converged: Whether the best start met the tolerance.
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    labels: np.ndarray
    log_posteriors: np.ndarray
    converged: bool

    def predict(self, events: ArrayLike) -> np.ndarray:
        """Assign events to the components of the mode.

        Args:
            events: (n, d), in the units of the fitted events.

        Returns:
            (n,), each event's most probable component, from 1.
        """
        return NormalMixture(self.weights, self.means, self.covariances).classify(np.asarray(events, float)) + 1


class Estimate(NamedTuple):
    """Components in stick order, and their K − 1 sticks."""

    components: Components
    sticks: Any

    @property
    def weights(self) -> Array:
        """(K,), the weights that the sticks give."""
        return jnp.append(self.sticks, 1) * jnp.cumprod(jnp.pad(1 - self.sticks, (1, 0), constant_values=1))


@jax.jit
def improve(estimate: Estimate, base: BaseMeasure, concentration: float, events: Events) -> tuple[Estimate, Array]:
    """Take one EM step.

    Args:
        estimate: The current estimate.
        base: The base measure, with Λ fixed at its `scale`.
        concentration: α, 1 or more.
        events: The standardised events.

    Returns:
        The new estimate, and the terms of the log posterior before the step: one for each chunk, then one for the
        prior. The caller adds them in double precision.
    """
    family, (size, dimension) = GaussianKernel(), estimate.components.location.shape
    tables, log_weights = family.tabulate(estimate.components), jnp.log(estimate.weights + 1e-37)

    def visit(chunk: Chunk) -> tuple[Array, Array]:
        mass, peak = relative_mass(family.marginal_density(tables, chunk).exponent + log_weights[:, None], 1.0)
        total = mass.sum(0)
        sums = matmul(products(with_one(chunk.values)), (mass * chunk.valid / total).T)
        return jnp.where(chunk.valid, peak + jnp.log(total), 0).sum(), sums

    log_likelihood, sums = pass_over(visit, events)
    # With the largest first, the sticks' prior is at its highest, so sorting is an ascent too.
    sums = sums.T[jnp.argsort(-sums[0])]
    counts, (first, second) = sums[:, 0], np.triu_indices(dimension + 1)
    gram = jnp.zeros((size, dimension + 1, dimension + 1)).at[:, first, second].set(sums).at[:, second, first].set(sums)
    statistics = niw.Regression(counts, gram, jnp.zeros((size, 1, dimension)))
    law = niw.posterior(base, base.scale, statistics, False)
    mode = Components(law.mean[:, 0], law.scale_tril * lax.rsqrt(law.dof + dimension + 2)[:, None, None])
    sticks = counts / jnp.maximum(lax.cumsum(counts, reverse=True) + concentration - 1, 1e-30)
    prior = niw.posterior(base, base.scale, jax.tree.map(jnp.zeros_like, statistics), False)
    component_log_prior = niw.log_density(prior, tables["coefficients"], estimate.components.scale_tril, False)
    log_prior = component_log_prior.sum() + xlog1py(concentration - 1, -estimate.sticks).sum()
    return Estimate(mode, jnp.minimum(sticks[:-1], 1)), jnp.append(log_likelihood, log_prior)


def _random_start(rng: np.random.Generator, values: np.ndarray, size: int) -> Estimate:
    """Equal components on the centres of a few k-means steps."""
    subsample = values[rng.permutation(len(values))[:_EVENTS_FOR_START]].astype(float)
    labels = rough_kmeans(subsample, min(size, len(subsample)), rng, trials=1)[0]
    means = np.array([subsample[labels == label].mean(0) for label in np.unique(labels)])
    spread = np.sqrt((subsample - means[np.unique(labels, return_inverse=True)[1]]).var(0) + 1e-3)
    sticks = 1 / np.maximum(len(means) - np.arange(size - 1) + 1e-3, 1.001)
    components = Components(means[np.arange(size) % len(means)], np.tile(np.diag(spread), (size, 1, 1)))
    return jax.tree.map(lambda array: array.astype(values.dtype), Estimate(components, sticks))


def posterior_mode(
    events: ArrayLike,
    *,
    components: int = 64,
    starts: int = 10,
    priors: Priors | None = None,
    seed: int = 0,
    tolerance: float = 1e-5,
    iterations: int = 500,
) -> PosteriorMode:
    """The highest mode that EM reaches from several random starts: the baseline of Lin et al.

    The hyperparameters are held at their prior means, since the joint density of a scale and
    its empty components has no mode. A concentration below 1 has none either, and is refused.

    Args:
        events: (n, d), finite numbers.
        components: The truncation.
        starts: How many starts.
        priors: As in `gate`.
        seed: The same seed gives the same result.
        tolerance: A start ends when a step gains less log posterior than this for each event.
        iterations: The most steps for each start.

    Returns:
        The best mode, with the label of each event.
    """
    events = np.asarray(events, float)
    if events.ndim != 2 or len(events) < 2 or not np.isfinite(events).all() or not np.ptp(events, axis=0).all():
        raise ValueError("events must be finite numbers, with a row for each event and no constant column")
    if components < 2 or min(starts, iterations) < 1:
        raise ValueError("components must be at least 2, and starts and iterations at least 1")
    center, spread, dtype = events.mean(0), events.std(0), jnp.result_type(float)
    prior = (priors or Priors()).resolve(center, spread, len(events)).standardized(center, spread)
    base, concentration = prior.base, prior.concentration
    if isinstance(concentration, GammaPrior):
        concentration = concentration.shape / concentration.rate
    if concentration < 1:
        raise ValueError(f"with a concentration of {concentration:g} the posterior has no mode; make it at least 1")
    use_compilation_cache()
    values, rng = ((events - center) / spread).astype(dtype), np.random.default_rng(seed)
    base, packed = jax.tree.map(lambda value: jnp.asarray(value, dtype), base), pack(values)
    ends = []
    for _ in range(starts):
        estimate, log_posterior, gain = _random_start(rng, values, components), -np.inf, np.inf
        for _ in range(iterations):
            estimate, terms = improve(estimate, base, float(concentration), packed)
            previous, log_posterior = log_posterior, np.asarray(terms).sum(dtype=float)
            if not (gain := log_posterior - previous) > tolerance * len(events):
                break
        ends.append((np.nan_to_num(log_posterior, nan=-np.inf), estimate, gain <= tolerance * len(events)))
    _, best, converged = max(ends, key=lambda end: end[0])
    weights = np.asarray(best.weights, float)
    kept = weights * len(events) >= _LEAST_EVENTS
    tril: Float[np.ndarray, "K d d"] = spread[:, None] * np.asarray(best.components.scale_tril)[kept]
    found = weights[kept] / weights[kept].sum(), center + spread * np.asarray(best.components.location)[kept]
    mixture = NormalMixture(*found, tril @ tril.mT)
    log_posteriors = np.array([end[0] for end in ends])
    return PosteriorMode(*found, mixture.covariances, mixture.classify(events) + 1, log_posteriors, bool(converged))
