"""Laws fitted to posterior draws, to serve as the next sample's prior (Hejblum et al., section 3.2 and appendix B).

The structured normal-inverse-Wishart law is an exponential family. So each point is reduced once to its sufficient
statistics, and either step of EM is one matrix product with them.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import digamma, gammaln

# The likelihood of identical points has no maximum, so every concentration has a ceiling.
_MOST_SHAPE = 1e6
_MOST_DOF = 1e7
_MOST_PRECISION = 1e8
# The share of a raw second moment below which a spread about the mean is rounding error.
_ROUNDING = 1e-13
# The precision that the MAP estimate gives a part of one point.
_LONE_PRECISION = 0.1
# A part that holds less than this share of one point is dropped.
_LEAST_POINTS = 1e-9
_CHUNK = 512


class SniwMixture(NamedTuple):
    """In each part, Σ ~ inverse Wishart(dof, scale) and coefficients ~ matrix normal(mean, precision⁻¹, Σ).

    In a diagonal mixture, each variance is inverse Gamma((dof − d + 1)/2, scale_ii/2) instead.

    Attributes:
        weights: (M,), π, which sum to 1.
        mean: (M, m, d), of ξ, or of ξ and ψ.
        precision: (M, m, m), B in appendix B.
        dof: (M,), λ, from d + 1 to 1e7.
        scale: (M, d, d), Λ.
        log_objective: After each iteration, the weighted log likelihood, plus for MAP the log prior less its
            maximum. Removing a part that is no point's most probable changes the model, and starts the trace anew.
        part: (N,), each point's most probable part. Every part has a point.
    """

    weights: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    dof: np.ndarray
    scale: np.ndarray
    log_objective: np.ndarray
    part: np.ndarray


class _Laws(NamedTuple):
    """The parts. `power` is the dof of a full Σ, or twice the inverse Gamma shape of a diagonal one."""

    mean: np.ndarray
    precision: np.ndarray
    power: np.ndarray
    scale: np.ndarray


def fit_gamma(draws: ArrayLike) -> tuple[float, float]:
    """Fit a Gamma distribution by maximum likelihood.

    Args:
        draws: Positive numbers, of any shape.

    Returns:
        The shape and the rate. Constant draws get a shape of 1e6.
    """
    draws = np.asarray(draws, float).ravel()
    if not (np.isfinite(draws).all() and (draws >= 0).all() and draws.any()):
        raise ValueError("a Gamma law needs draws that are finite and positive")
    # A small draw may have underflowed to 0 in single precision.
    draws = np.where(draws > 0, draws, np.finfo(np.float32).tiny)
    gap = math.log(draws.mean()) - np.log(draws).mean()

    def slope(shape: float) -> float:
        return math.log(shape) - digamma(shape) - gap

    # log(a) − digamma(a) lies between 1/(2a) and 1/a, which brackets the root.
    shape: Any = _MOST_SHAPE if slope(_MOST_SHAPE) >= 0 else brentq(slope, 0.4 / gap, 1.1 / gap)
    return float(shape), float(shape / draws.mean())


class _Family:
    """The law for m rows of coefficients in d dimensions: its statistics, its density and its estimates."""

    def __init__(self, size: int, dimension: int, diagonal: bool) -> None:
        self.size, self.dimension, self.diagonal = size, dimension, diagonal
        # Σ is one inverse Wishart block, or d blocks of one entry.
        self.block = 1 if diagonal else dimension
        self.offsets = np.arange(dimension) % self.block
        self.rows, self.columns = np.diag_indices(dimension) if diagonal else np.triu_indices(dimension)
        self.ends = np.cumsum([len(self.rows), size * dimension, size * size, 1])
        # The prior of the precision is |B|^(−exponent/2) exp(−floor tr(B⁻¹)/2).
        self.exponent = 2 * dimension + size + 1
        self.floor = _LONE_PRECISION * (self.exponent - dimension)

    def statistics(self, coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each point, with C its coefficients: the free entries of Σ⁻¹, CΣ⁻¹, CΣ⁻¹C' and log |Σ|."""
        covariance = np.asarray(covariance, float)
        if self.diagonal:
            covariance = covariance * np.eye(self.dimension)
        try:
            log_det = _log_det(covariance)
        except np.linalg.LinAlgError:
            raise ValueError("a covariance is not positive definite; multiply its factors in float64") from None
        inverse = _inverse(covariance)
        pulled = coefficients @ inverse
        square = pulled @ coefficients.swapaxes(1, 2)
        # Both steps see this ridge, so it bounds the precision and EM still climbs one objective.
        ridge = self.dimension / _MOST_PRECISION + _ROUNDING * np.trace(square, axis1=1, axis2=2)
        square += ridge[:, None, None] * np.eye(self.size)
        return _side_by_side(inverse[:, self.rows, self.columns], pulled, square, log_det)

    def log_density(self, laws: _Laws, statistics: np.ndarray) -> np.ndarray:
        """(M, N), the log density of each point under each part."""
        pulled = laws.precision @ laws.mean
        quadratic = (laws.scale + laws.mean.swapaxes(1, 2) @ pulled)[:, self.rows, self.columns]
        natural = _side_by_side(
            quadratic * np.where(self.rows == self.columns, -0.5, -1),
            pulled,
            -laws.precision / 2,
            -(laws.power + self.size + self.block + 1) / 2,
        )
        constant = (
            self.dimension / 2 * (_log_det(laws.precision) - self.size * math.log(2 * math.pi))
            + laws.power / 2 * (_log_det(laws.scale) - self.dimension * math.log(2))
            - gammaln((laws.power[:, None] - self.offsets) / 2).sum(1)
            - self.dimension * (self.block - 1) / 4 * math.log(math.pi)
        )
        return natural @ statistics.T + constant[:, None]

    def log_prior(self, laws: _Laws) -> np.ndarray:
        """(M,), the log prior less its maximum, so that losing a part never lowers the objective."""
        relative = np.linalg.eigvalsh(laws.precision) * self.exponent / self.floor
        of_precision = -self.exponent / 2 * (np.log(relative) + 1 / relative - 1).sum(1)
        return of_precision - len(self.rows) * np.log(laws.power / (self.block + 1))

    def maximise(self, averages: np.ndarray, prior_share: np.ndarray) -> _Laws:
        """The laws that maximise the mean log density at these mean statistics, plus a share of the log prior."""
        entries, pulled, square, log_det = np.split(averages, self.ends[:-1], axis=1)
        pulled, square = pulled.reshape(-1, self.size, self.dimension), square.reshape(-1, self.size, self.size)
        inverse = np.zeros((len(averages), self.dimension, self.dimension))
        inverse[:, self.rows, self.columns] = inverse[:, self.columns, self.rows] = entries
        mean = np.linalg.solve(inverse, pulled.swapaxes(1, 2)).swapaxes(1, 2)
        precision = self._best_precision(square - mean @ pulled.swapaxes(1, 2), prior_share[:, None])
        power = self._best_power(_log_det(inverse) + log_det[:, 0], prior_share)
        return _Laws(mean, precision, power, power[:, None, None] * _inverse(inverse))

    def _best_precision(self, spread: np.ndarray, prior_share: np.ndarray) -> np.ndarray:
        """B shares its axes with the spread, and on each solves spread·B² − linear·B − constant = 0."""
        values, axes = np.linalg.eigh(_symmetric(spread))
        values = np.maximum(values, np.maximum(self.dimension / _MOST_PRECISION, _ROUNDING * values[:, -1:]))
        linear, constant = self.dimension - prior_share * self.exponent, prior_share * self.floor
        # Of the two forms of the positive root, take the one that does not cancel.
        total = np.abs(linear) + np.sqrt(linear**2 + 4 * values * constant)
        roots = np.where(linear > 0, total / (2 * values), 2 * constant / total)
        return _symmetric((axes * roots[:, None]) @ axes.swapaxes(1, 2))

    def _best_power(self, gap: np.ndarray, prior_share: np.ndarray) -> np.ndarray:
        """Bisect the slope of the objective, with Λ at its best. Times the power it falls, so it has one root."""
        low = np.full(len(gap), self.block + 1.0)
        high = np.full(len(gap), _MOST_DOF - self.dimension + self.block)
        for _ in range(40):
            power = np.sqrt(low * high)
            expected = self.dimension * np.log(power / 2) - digamma((power[:, None] - self.offsets) / 2).sum(1)
            rising = expected - 2 * len(self.rows) * prior_share / power > gap
            low, high = np.where(rising, power, low), np.where(rising, high, power)
        return low


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return _symmetric(np.linalg.inv(matrices))


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2)).sum(1)


def _side_by_side(*arrays: np.ndarray) -> np.ndarray:
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


def _memberships(log_joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each part's probability for each point, and each point's log density."""
    peak = log_joint.max(0)
    # Far points must count for exactly nothing: their statistics may be huge, and subnormal numbers are slow.
    relative = log_joint - peak
    odds = np.exp(relative, out=np.zeros_like(relative), where=relative > -100)
    total = odds.sum(0)
    return odds / total, peak + np.log(total)


def _check(coefficients: np.ndarray, covariance: np.ndarray, start: np.ndarray, weights: np.ndarray) -> None:
    if coefficients.ndim != 3 or not coefficients.size:
        raise ValueError(f"the coefficients must have shape (points, rows, channels), not {coefficients.shape}")
    count, _, dimension = coefficients.shape
    if covariance.shape != (count, dimension, dimension) or not start.shape == weights.shape == (count,):
        raise ValueError(f"each of the {count} points needs a {dimension} × {dimension} covariance, label and weight")
    if not (np.isfinite(coefficients).all() and np.isfinite(covariance).all()):
        raise ValueError("the coefficients and covariances must be finite")
    if start.dtype.kind not in "iu" or start.min() < 0:
        raise ValueError("the starting labels must be whole numbers from 0")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("the weights must be finite, not negative, and not all 0")


def fit_sniw_mixture(
    coefficients: ArrayLike,
    covariance: ArrayLike,
    start: ArrayLike,
    *,
    diagonal: bool = False,
    estimate: Literal["map", "ml"] = "map",
    weights: ArrayLike | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> SniwMixture:
    """Fit a mixture of structured normal-inverse-Wishart laws to draws of components, by EM.

    Either estimate keeps λ from d + 1 to 1e7, and B below 1e8. Parts keep the order of their starting labels.

    The MAP estimate takes from appendix B the uniform prior on the weights, the flat prior on the means, and the
    bound λ ≥ d + 1. It departs from the other priors there, whose tails are exponential. In a posterior, λ and B
    are about a component's number of events, and those tails hold them to a few thousand however many there are:

    - λ has a Pareto tail in place of Exp(1), whose exponent is the number of free entries of Σ.
    - B is inverse Wishart with 2d degrees of freedom in place of Wishart(100 I, 4).
    - Λ has a flat prior in place of Wishart(L, d + 2). Λ grows with λ, so that prior too is exponential in λ.

    These cost a part about two of its points at any scale: λ and B shrink by about 2/n for n points. A part of one
    point is vague, with λ = d + 1 and B = 0.1 I, where maximum likelihood puts it at the ceilings.

    Args:
        coefficients: (N, m, d), ξ, or ξ and ψ.
        covariance: (N, d, d), Σ.
        start: (N,), each point's starting part, from 0.
        diagonal: Fit the law of a diagonal Σ, and read only the diagonals.
        estimate: "map", or "ml" for maximum likelihood.
        weights: (N,), what each point counts for; only ratios matter. A part's prior is weighted like its starting
            points, so that light points give it a small weight but not a flat law.
        tolerance: Stop when an iteration gains less than this for each unit of weight.
        max_iterations: Stop after this many, or as soon after as every part has a point.

    Returns:
        The fitted mixture, with each point's most probable part.
    """
    if estimate not in ("map", "ml"):
        raise ValueError(f"the estimate must be 'map' or 'ml', not {estimate!r}")
    coefficients, covariance, start = np.asarray(coefficients, float), np.asarray(covariance), np.asarray(start)
    weights = np.ones(start.shape) if weights is None else np.asarray(weights, float)
    _check(coefficients, covariance, start, weights)
    count, size, dimension = coefficients.shape
    family = _Family(size, dimension, diagonal)
    centre = np.median(coefficients, axis=0)
    statistics = np.empty((count, family.ends[-1]))
    for first in range(0, count, _CHUNK):
        rows = slice(first, first + _CHUNK)
        statistics[rows] = family.statistics(coefficients[rows] - centre, covariance[rows])

    responsibilities = (np.unique(start[weights > 0])[:, None] == start) * weights
    point_weight = responsibilities @ weights / responsibilities.sum(1)
    trace: list[float] = []
    iterations, previous = 0, None
    while True:
        alive = responsibilities.sum(1) > _LEAST_POINTS * point_weight
        responsibilities, point_weight = responsibilities[alive], point_weight[alive]
        totals = responsibilities.sum(1)
        prior_weight = point_weight if estimate == "map" else np.zeros_like(point_weight)
        shares = totals / totals.sum()
        laws = family.maximise(responsibilities @ statistics / totals[:, None], prior_weight / totals)
        log_joint = family.log_density(laws, statistics) + np.log(shares)[:, None]
        memberships, log_density = _memberships(log_joint)
        trace.append(log_density @ weights + family.log_prior(laws) @ prior_weight)
        iterations += 1
        gain = trace[-1] - trace[-2] if len(trace) > 1 else math.inf
        if iterations >= max_iterations or gain < tolerance * weights.sum():
            if previous and gain < min(0, tolerance * weights.sum()):  # rounding, in a part at the ceilings
                shares, laws, log_joint, point_weight = previous
                trace.pop()
            part = log_joint.argmax(0)
            occupied = np.unique(part[weights > 0])
            if len(occupied) == len(shares):
                dof = laws.power + dimension - family.block
                return SniwMixture(shares, laws.mean + centre, laws.precision, dof, laws.scale, np.array(trace), part)
            memberships, point_weight, trace = _memberships(log_joint[occupied])[0], point_weight[occupied], []
        responsibilities, previous = memberships * weights, (shares, laws, log_joint, point_weight)
