"""The density of a fixed Gaussian mixture at many points, its gradient, and the climb to its modes."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

_CELLS = 2**21  # points × components at a time
_MOST_STEPS = 300
_ARRIVED = 1e-4  # the length of a last step, in local standard deviations


class NormalMixture:
    """A fixed Gaussian mixture, in NumPy's float64.

    The quadratic forms of all components are one matrix product with the points' monomials.

    Args:
        weights: (K,).
        means: (K, d).
        covariances: (K, d, d).
    """

    def __init__(
        self, weights: Float[np.ndarray, "K"], means: Float[np.ndarray, "K d"], covariances: Float[np.ndarray, "K d d"]
    ) -> None:
        self.weights, self.means = np.asarray(weights, float), np.asarray(means, float)
        self.covariances = np.asarray(covariances, float)
        self.precisions = np.linalg.inv(self.covariances)
        # Expanded about the mixture's centre, the forms do not cancel for data far from zero.
        self._origin = np.median(self.means, 0)
        offsets, dimension = self.means - self._origin, self.means.shape[1]
        self._pulls = (self.precisions @ offsets[..., None])[..., 0]
        self._pairs = first, second = np.triu_indices(dimension)
        log_volume = np.linalg.slogdet(self.covariances)[1] + dimension * math.log(2 * math.pi)
        constant = np.log(np.maximum(self.weights, 1e-300)) - (log_volume + (self._pulls * offsets).sum(1)) / 2
        quadratic = -self.precisions[:, first, second] * np.where(first == second, 0.5, 1)
        self._coefficients = np.column_stack([constant, self._pulls, quadratic]).T

    def _blocks(self, points: Float[np.ndarray, "n d"]) -> Iterator[Float[np.ndarray, "block K"]]:
        """log(weight × density) of each component, for some points at a time."""
        rows = max(1, _CELLS // max(self._coefficients.shape))
        for first in range(0, max(1, len(points)), rows):
            centred = points[first : first + rows] - self._origin
            monomials = np.column_stack(
                [np.ones(len(centred)), centred, centred[:, self._pairs[0]] * centred[:, self._pairs[1]]]
            )
            yield monomials @ self._coefficients

    def log_density(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n"]:
        """The log density at each of the points (n, d), with shape (n,)."""
        parts = []
        for block in self._blocks(points):
            peak = block.max(1)
            parts.append(peak + np.log(_exp(block - peak[:, None]).sum(1)))
        return np.concatenate(parts)

    def classify(self, points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, "n"]:
        """The most probable component, from 0, of each of the points (n, d), with shape (n,)."""
        return np.concatenate([block.argmax(1) for block in self._blocks(points)])

    def shares(self, points: Float[np.ndarray, "n d"]) -> Iterator[Float[np.ndarray, "block K"]]:
        """Yield the responsibilities of the components for the points (n, d), in blocks of shape (block, K)."""
        for block in self._blocks(points):
            mass = _exp(block - block.max(1, keepdims=True))
            yield mass / mass.sum(1, keepdims=True)

    def slope(self, points: Float[np.ndarray, "n d"]) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n d d"]]:
        """The exact gradient of the log density, and the local precision.

        Args:
            points: (n, d).

        Returns:
            The gradients, (n, d), and the components' precisions averaged by their responsibilities, (n, d, d).
        """
        dimension = points.shape[1]
        table = np.column_stack([self._pulls, self.precisions.reshape(len(self.weights), -1)])
        mixed = np.concatenate([shares @ table for shares in self.shares(points)])
        precision = mixed[:, dimension:].reshape(-1, dimension, dimension)
        return mixed[:, :dimension] - (precision @ (points - self._origin)[..., None])[..., 0], precision

    def climb(self, starts: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """The mode that each start leads to, all at once.

        A step is the gradient over the local precision. That is the fixed-point iteration of Cron
        et al., and an EM step, so it never goes down and needs no line search.

        Args:
            starts: (n, d).

        Returns:
            (n, d), the modes.
        """
        points, moving = np.array(starts, float), np.arange(len(starts))
        for _ in range(_MOST_STEPS):
            gradient, precision = self.slope(points[moving])
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            points[moving] += step
            moving = moving[(step * gradient).sum(1) > _ARRIVED**2]
            if not len(moving):
                break
        return points


def _exp(exponent: np.ndarray) -> np.ndarray:
    """exp, with a floor: subnormal results are slow, and negligible beside the largest term, which is 1."""
    return np.exp(np.maximum(exponent, -200))
