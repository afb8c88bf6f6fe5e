"""Counts as values for the regression: Laplace's approximation of their likelihood.

The logarithm of a count is no use at zero, and adding a constant makes tubes of different sizes look different. So
each count's Poisson or binomial likelihood is replaced by the normal one that has the same slope and curvature at the
mode of its log rate, as in penalised quasi-likelihood (Breslow and Clayton 1993). For large counts that is the
logarithm, with variance 1/count. A zero says as much as the count that was expected in its place.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

_ROUNDS = 30
_LEAST_VARIANCE = 0.01  # Between tubes, in the pilot fit.


def working_values(
    counts: Float[np.ndarray, "features tubes"],
    totals: Float[np.ndarray, "features tubes"],
    design: Float[np.ndarray, "tubes columns"],
    coefficient_sd: Float[np.ndarray, "columns"],
    is_binomial: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate each count's likelihood by a normal one, around the mode of a pilot regression.

    Args:
        counts: They need not be whole.
        totals: Out of how many. A total of 0 marks a value that does not exist.
        design: The regression's.
        coefficient_sd: Of the normal prior on each coefficient.
        is_binomial: Whether the values are log odds of binomial counts, or else log rates of Poisson ones.

    Returns:
        The values and their variances, each (features, tubes). Those that do not exist are finite but meaningless.
    """
    observed = totals > 0
    totals = np.where(observed, totals, 1)

    def smoothed_log(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
        return np.log(counts + 0.5) - np.log(totals - counts + 0.5 if is_binomial else totals)

    def linearize(mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = totals * (expit(mode) if is_binomial else np.exp(mode))
        information = expected * expit(-mode) if is_binomial else expected
        return mode + (counts - expected) / information, 1 / information

    centre = smoothed_log(counts.sum(1), totals.sum(1))[:, None]
    mode, between = smoothed_log(counts, totals), np.ones((len(counts), 1))
    tubes = observed.sum(1, keepdims=True)
    inflation = tubes / np.maximum(tubes - design.shape[1], 1)
    for _ in range(_ROUNDS):
        values, noise = linearize(mode)
        weights = observed / (between + noise)
        precision = np.einsum("ft,ti,tj->fij", weights, design, design) + np.diag(coefficient_sd**-2.0)
        coefficients = np.linalg.solve(precision, ((weights * (values - centre)) @ design)[..., None])[..., 0]
        fitted = centre + coefficients @ design.T
        residuals = values - fitted
        mode = mode + np.clip(fitted + between * weights * residuals - mode, -1, 1)
        excess = np.average(inflation * residuals**2 - noise, 1, np.where(tubes > 0, weights**2, 1), keepdims=True)
        between = (between + np.maximum(excess, _LEAST_VARIANCE)) / 2
    return linearize(mode)
