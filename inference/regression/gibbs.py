"""A Gibbs sampler for `models.regression.hierarchical_regression`.

A Student t is a normal whose precision has a gamma factor. Given those factors, a feature's coefficients and its
donors' effects are jointly normal. The scales and degrees of freedom take Metropolis steps with the factors integrated
out. The sampler is in NumPy, with the chains along the first axis: the arrays are so small that a whole run takes less
time than JAX would need to compile one sweep.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from ...models.regression import RegressionData, RegressionPrior

CHAINS, WARMUP, DRAWS = 4, 150, 500


class Spread(NamedTuple):
    """The law of the residuals of tubes, or of the effects of donors. The fields are the declaration's sites."""

    trend: Float[np.ndarray, "chain 2"]
    scatter: Float[np.ndarray, "chain"]
    log_scale: Float[np.ndarray, "chain features"]
    log_dof: Float[np.ndarray, "chain"]

    @property
    def dof(self) -> Float[np.ndarray, "chain 1 1"]:
        """ν."""
        return 2 + np.exp(self.log_dof)[:, None, None]

    def variance(self, noise: np.ndarray | float) -> np.ndarray:
        """The squared scale of each residual, given its (features, units) known noise."""
        return np.exp(2 * self.log_scale)[..., None] + noise


class State(NamedTuple):
    """The parameters. Without donors `donor_effects` has no columns, and outside a composition `offsets` are 0."""

    coefficients: Float[np.ndarray, "chain features columns"]
    donor_effects: Float[np.ndarray, "chain features donors"]
    offsets: Float[np.ndarray, "chain tubes"]
    tube: Spread
    donor: Spread


class Info(NamedTuple):
    """The normal law from which each coefficient was drawn. Averaging over it gives far tails that draws cannot."""

    mean: Float[np.ndarray, "chain features columns"]
    variance: Float[np.ndarray, "chain features columns"]


class Draws(NamedTuple):
    """A run. `mean` and `variance` are as in `Info`, and `spread` is the scale of the tubes' residuals."""

    coefficients: Float[np.ndarray, "chain draw features columns"]
    mean: Float[np.ndarray, "chain draw features columns"]
    variance: Float[np.ndarray, "chain draw features columns"]
    spread: Float[np.ndarray, "chain draw features"]
    dof: Float[np.ndarray, "chain draw"]


Kernel = Callable[[np.random.Generator, State, np.ndarray], tuple[State, Info]]


def _accepts(rng: np.random.Generator, log_ratio: np.ndarray) -> np.ndarray:
    return rng.standard_exponential(log_ratio.shape) > -log_ratio


def _log_likelihood(spread: Spread, squares: np.ndarray, noise: np.ndarray | float, observed: np.ndarray) -> np.ndarray:
    """(chain, features), the Student t log density of residuals that have these squares, less a constant."""
    dof, variance = spread.dof, spread.variance(noise)
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(dof) / 2
    terms = constant - np.log(variance) / 2 - (dof + 1) / 2 * np.log(1 + squares / (dof * variance))
    return np.einsum("cfu,fu->cf", terms, observed)


def draw_trend(rng: np.random.Generator, spread: Spread, size: np.ndarray, prior: RegressionPrior) -> Spread:
    """Draw the line of log scale on size, and then the variance around it, from their conjugate conditionals."""
    regressors = np.column_stack([np.ones_like(size), size])
    prior_precision = np.array(prior.trend_sd) ** -2.0
    precision = np.diag(prior_precision) + regressors.T @ regressors / spread.scatter[:, None, None]
    pull = prior_precision * prior.trend_mean + spread.log_scale @ regressors / spread.scatter[:, None]
    trend = _draw_normal(rng, precision, pull)[0]
    rate = prior.scatter_rate + ((spread.log_scale - trend @ regressors.T) ** 2).sum(1) / 2
    scatter = rate / rng.standard_gamma(prior.scatter_shape + len(size) / 2, rate.shape)
    return spread._replace(trend=trend, scatter=scatter)


def draw_spread(
    rng: np.random.Generator,
    spread: Spread,
    residuals: Float[np.ndarray, "chain features units"],
    noise: np.ndarray | float,
    observed: Float[np.ndarray, "features units"],
    size: Float[np.ndarray, "features"],
    prior: RegressionPrior,
) -> tuple[Spread, np.ndarray]:
    """Update the law of some residuals, and return it with a draw of each one's precision."""
    squares, chains = residuals**2, len(residuals)
    current = _log_likelihood(spread, squares, noise, observed)

    # Each feature's scale alone.
    centre, scatter = spread.trend[:, :1] + spread.trend[:, 1:] * size, spread.scatter[:, None]
    step = 2.4 / np.sqrt(observed.sum(1) + 1 / scatter)
    log_scale = spread.log_scale + step * rng.standard_normal(current.shape)
    proposed = _log_likelihood(spread._replace(log_scale=log_scale), squares, noise, observed)
    log_prior_ratio = ((spread.log_scale - centre) ** 2 - (log_scale - centre) ** 2) / (2 * scatter)
    accepted = _accepts(rng, proposed - current + log_prior_ratio)
    spread = spread._replace(log_scale=np.where(accepted, log_scale, spread.log_scale))
    current = np.where(accepted, proposed, current)

    # All scales together, with ν. Steps of many sizes serve both data that pin these down and data that do not.
    step = np.exp(rng.uniform(np.log(1 / np.sqrt(observed.sum())), 0, (2, chains)))
    rise, dof_rise = step * rng.standard_normal((2, chains)) * [[0.7], [3.0]]
    moved = Spread(
        spread.trend + np.outer(rise, [1, 0]),
        spread.scatter,
        spread.log_scale + rise[:, None],
        spread.log_dof + dof_rise,
    )

    def log_prior(spread: Spread) -> np.ndarray:
        intercept = (spread.trend[:, 0] - prior.trend_mean[0]) / prior.trend_sd[0]
        return -(intercept**2 + ((spread.log_dof - prior.log_dof_mean) / prior.log_dof_sd) ** 2) / 2

    gain = (_log_likelihood(moved, squares, noise, observed) - current).sum(1)
    accepted = _accepts(rng, gain + log_prior(moved) - log_prior(spread))
    spread = Spread(*(np.where(accepted, new.T, old.T).T for new, old in zip(moved, spread, strict=True)))

    spread = draw_trend(rng, spread, size, prior)
    factors = rng.standard_gamma((spread.dof + 1) / 2, squares.shape)
    return spread, observed * 2 * factors / (spread.dof * spread.variance(noise) + squares)


def _draw_normal(rng: np.random.Generator, precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, Info]:
    """A draw from each N(precision⁻¹ pull, precision⁻¹), with its marginal moments."""
    covariance = np.linalg.inv(precision)
    mean = np.einsum("...ij,...j->...i", covariance, pull)
    deviation = np.einsum("...ij,...j->...i", np.linalg.cholesky(covariance), rng.standard_normal(mean.shape))
    return mean + deviation, Info(mean, np.einsum("...ii->...i", covariance))


def _donor_indicators(data: RegressionData) -> Float[np.ndarray, "tubes donors"]:
    if data.donor is None:
        return np.zeros((len(data.design), 0))
    return np.eye(data.donor.max() + 1)[data.donor]


def build_kernel(data: RegressionData, prior: RegressionPrior = RegressionPrior()) -> Kernel:  # noqa: B008
    """Make one sweep.

    Args:
        data: As in the declaration, like `prior`.

    Returns:
        A function of a generator, a `State` and the (features, tubes) values, which gives the next state and its
        `Info`. The values may have a first axis of chains too.
    """
    design, of_donor, observed = data.design, _donor_indicators(data), data.observed.astype(float)
    (tubes, columns), donors = design.shape, of_donor.shape[1]
    design_products = np.einsum("ti,tj->tij", design, design).reshape(tubes, -1)
    donor_products = np.einsum("td,tj->tdj", of_donor, design).reshape(tubes, -1)
    every_donor = np.ones((len(observed), donors))

    def kernel(rng: np.random.Generator, state: State, values: np.ndarray) -> tuple[State, Info]:
        coefficients, donor_effects, offsets, tube, donor = state
        residuals = values - coefficients @ design.T - donor_effects @ of_donor.T
        tube, weights = draw_spread(rng, tube, residuals - offsets[:, None], data.noise, observed, data.size, prior)
        if data.is_composition:
            precision = weights.sum(1) + prior.offset_sd**-2
            offsets = (
                (weights * residuals).sum(1) + np.sqrt(precision) * rng.standard_normal(offsets.shape)
            ) / precision

        weighted = weights * (values - offsets[:, None])
        precision = (weights @ design_products).reshape(*coefficients.shape, columns)
        precision, pull = precision + np.diag(data.coefficient_sd**-2.0), weighted @ design
        if not donors:
            coefficients, info = _draw_normal(rng, precision, pull)
            return State(coefficients, donor_effects, offsets, tube, donor), info

        # The coefficients with the donors' effects integrated out, and then those effects.
        donor, donor_weights = draw_spread(rng, donor, donor_effects, 0.0, every_donor, data.size, prior)
        donor_precision, donor_pull = weights @ of_donor + donor_weights, weighted @ of_donor
        cross = (weights @ donor_products).reshape(*donor_effects.shape, columns)
        slopes = cross / donor_precision[..., None]
        precision = precision - slopes.swapaxes(-1, -2) @ cross
        coefficients, info = _draw_normal(rng, precision, pull - np.einsum("cfdj,cfd->cfj", slopes, donor_pull))
        mean = donor_pull / donor_precision - np.einsum("cfdj,cfj->cfd", slopes, coefficients)
        donor_effects = mean + rng.standard_normal(mean.shape) / np.sqrt(donor_precision)

        if data.is_composition:
            # What all of a donor's effects have in common can pass to its tubes' offsets without changing the fit.
            precision = donor_weights.sum(1) + of_donor.sum(0) / prior.offset_sd**2
            pull = (donor_weights * donor_effects).sum(1) - offsets @ of_donor / prior.offset_sd**2
            passed = (pull + np.sqrt(precision) * rng.standard_normal(pull.shape)) / precision
            donor_effects, offsets = donor_effects - passed[:, None], offsets + passed @ of_donor.T
        return State(coefficients, donor_effects, offsets, tube, donor), info

    return kernel


def init(rng: np.random.Generator, values: np.ndarray, data: RegressionData, chains: int) -> State:
    """A start with no effects, and with scales scattered around those of the (features, tubes) values."""
    features, tubes = values.shape
    variance = ((values**2 + data.noise) * data.observed).sum(1) / data.observed.sum(1)
    log_scale = np.log(variance) / 2 + rng.normal(0, 0.5, (chains, 1))
    trend = np.column_stack([log_scale.mean(1), np.zeros(chains)])
    spread = Spread(trend, np.ones(chains), log_scale, rng.normal(2, 0.5, chains))
    donor_effects = np.exp(log_scale)[..., None] * rng.normal(0, 0.5, (chains, 1, _donor_indicators(data).shape[1]))
    coefficients = np.zeros((chains, features, data.design.shape[1]))
    return State(coefficients, donor_effects, np.zeros((chains, tubes)), spread, spread)


def sample(rng: np.random.Generator, values: np.ndarray, data: RegressionData, draws: int = DRAWS) -> Draws:
    """Draw from the posterior.

    Args:
        rng: The source of randomness.
        values: (features, tubes), centred on each feature's mean. Those that are not observed must be finite.
        data: As in the declaration.
        draws: How many to keep from each chain.

    Returns:
        The draws.
    """
    kernel, state, kept = build_kernel(data), init(rng, values, data, CHAINS), []
    for sweep in range(WARMUP + draws):
        state, info = kernel(rng, state, values)
        if sweep >= WARMUP:
            draw = state.coefficients, *info, np.exp(state.tube.log_scale), state.tube.dof[:, 0, 0]
            kept.append([part.astype(np.float32) for part in draw])
    return Draws(*(np.stack(parts, 1) for parts in zip(*kept, strict=True)))
