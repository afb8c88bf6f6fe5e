"""From a regression's draws to findings: effects within a composition, tail probabilities and discoveries."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

FALSE_DISCOVERY_RATE = 0.05
_NEGLIGIBLE = 0.02  # A log fold change this small counts as none.
_TYPICAL_CHANGE = 1.0  # The standard deviation of the log fold changes that are real.
_SHIFTS, _SHARES = 400, 10  # The sizes of the grid.


class Effect(NamedTuple):
    """Draws of one effect on each feature, and the mean and variance of the normal law that each came from."""

    draws: Float[np.ndarray, "draws features"]
    mean: Float[np.ndarray, "draws features"]
    variance: Float[np.ndarray, "draws features"]

    def widened(self, rng: np.random.Generator, variance: Float[np.ndarray, "features"]) -> "Effect":
        """The effect with a further, independent error of this variance."""
        error = np.sqrt(variance) * rng.standard_normal(self.draws.shape)
        return Effect(self.draws + error, self.mean, self.variance + variance)

    def tail_probability(self) -> Float[np.ndarray, "features"]:
        """Twice the posterior probability of the less likely sign. Under wide priors it serves as a p-value."""
        score = self.mean.astype(float) / np.sqrt(self.variance)
        return 2 * np.minimum(ndtr(score).mean(0), ndtr(-score).mean(0))


def _draw_unchanged(
    rng: np.random.Generator, estimate: np.ndarray, variance: np.ndarray, draws: int
) -> Bool[np.ndarray, "draws features"]:
    """Sets of unchanged populations. Their effects are one unknown shift, and the others' scatter around it."""
    shifts = np.linspace(estimate.min(), estimate.max(), _SHIFTS)
    # Of unchanged populations: a Beta(2, 1) prior, above a half. Without a majority no shift could be preferred.
    shares = 0.5 + (np.arange(_SHARES) + 0.5) / (2 * _SHARES)
    squares, wide = (estimate - shifts[:, None]) ** 2, variance + _TYPICAL_CHANGE**2
    unchanged = np.log(shares)[:, None, None] - (squares / variance + np.log(variance)) / 2
    changed = np.log1p(-shares)[:, None, None] - (squares / wide + np.log(wide)) / 2
    log_posterior = (np.logaddexp(unchanged, changed).sum(-1) + np.log(shares)[:, None]).ravel()
    posterior = np.exp(log_posterior - log_posterior.max())
    cells = rng.choice(len(posterior), draws, p=posterior / posterior.sum())
    log_odds = (unchanged - changed).reshape(len(posterior), -1)[cells] + rng.logistic(size=(draws, len(estimate)))
    # Even where nearly all have changed, the reference is no single population's accident.
    fewest = max(2, len(estimate) // 4)
    return (log_odds > 0) | (log_odds >= np.sort(log_odds, 1)[:, [-fewest]])


def against_unchanged(rng: np.random.Generator, effect: Effect) -> tuple[Effect, Float[np.ndarray, "features"]]:
    """Measure each population's log fold change against those of the others that did not change.

    Frequencies fix the log fold changes only up to one shift for all. The shift is taken to be where most of them
    agree. Which populations those are is uncertain, so each draw has a set of its own.

    Args:
        rng: The source of randomness.
        effect: On three populations or more, with any common shift.

    Returns:
        Each effect less the precision-weighted mean over the other unchanged populations, and each population's
        probability of being among the unchanged.
    """
    conditional_variance = effect.variance.mean(0, dtype=float)
    centred = effect.mean - np.average(effect.mean, 1, 1 / conditional_variance, keepdims=True)
    variance = conditional_variance + centred.var(0) + _NEGLIGIBLE**2
    unchanged = _draw_unchanged(rng, centred.mean(0), variance, len(centred))
    weights = unchanged / variance

    def over_others(terms: np.ndarray) -> np.ndarray:
        return terms.sum(1, keepdims=True) - terms

    total = over_others(weights)
    relative = Effect(
        effect.draws - over_others(weights * effect.draws) / total,
        effect.mean - over_others(weights * effect.mean) / total,
        effect.variance + over_others(weights**2 * effect.variance) / total**2,
    )
    return relative, unchanged.mean(0)


def q_values(tail_probabilities: Float[np.ndarray, "tests"]) -> Float[np.ndarray, "tests"]:
    """Adjust for many tests, by Benjamini and Hochberg's rule in two stages.

    The second stage counts as true nulls only those that the first did not reject, so the two agree on whether there
    is any discovery.

    Args:
        tail_probabilities: NaN for what was not tested.

    Returns:
        Values that are at most `FALSE_DISCOVERY_RATE` for the discoveries, and NaN for what was not tested.
    """
    tested = np.flatnonzero(np.isfinite(tail_probabilities))
    order = tested[np.argsort(tail_probabilities[tested])]
    per_null = np.minimum.accumulate((tail_probabilities[order] / np.arange(1, len(order) + 1))[::-1])[::-1]
    nulls = max(1, np.count_nonzero(per_null * len(order) > FALSE_DISCOVERY_RATE))
    adjusted = np.full(len(tail_probabilities), np.nan)
    adjusted[order] = np.clip(per_null * nulls, tail_probabilities[order], 1)
    return adjusted
