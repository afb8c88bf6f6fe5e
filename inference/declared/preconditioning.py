"""Find a point near a posterior mode, and a linear map under which the posterior there is about standard normal."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from ...models.distributions import log_diagonal
from ...models.families import Components
from ...models.linalg import invert_tril
from ..mcmc.chain import SamplerError
from ..numerics.arrays import matmul
from .convention import Declaration, Part
from .coordinates import Coordinates
from .density import Batches, log_posterior, run_on_all, site_values

_MATCHING_STEPS, _CLIMBING_STEPS = 400, 60
_MOST_WEIGHT = 200  # in events; a greater weight on one component would only slow the matching down
_DIFFERENCE = 2e-3
_LEAST_CURVATURE = 0.7  # about that of a coordinate which only its prior constrains
_MOST_DENSE = 2000


class Target(NamedTuple):
    """K components to start from, the largest first, and the (rows, K) events that each should hold."""

    components: Components
    counts: Any


class Preconditioner(NamedTuple):
    """An affine map from a sampler's position to the model's unconstrained coordinates.

    Attributes:
        origin: (size,), a point near a mode.
        root: (size, size), a square root of the inverse Hessian there; or (size,), if only its diagonal is kept.
        spare: For each normal site, a (K,) mask of the empty components; see `Coordinates`.
    """

    origin: Any
    root: Any
    spare: Mapping[str, Any]

    def coordinates(self, position: Array) -> Array:
        """`origin + root @ position`, for a (size,) position."""
        return self.origin + (self.root * position if self.root.ndim == 1 else matmul(self.root, position))


def preconditioned_log_posterior(
    declaration: Declaration, preconditioner: Preconditioner, batches: Batches, position: Array
) -> Array:
    """`log_posterior` at the coordinates to which the preconditioner maps a (size,) position."""
    return log_posterior(declaration, preconditioner.coordinates(position), preconditioner.spare, batches)


def _target_sites(declaration: Declaration, targets: Sequence[Target]) -> dict[str, Array]:
    """The targets' parameters, as values of the sites that have their names and shapes."""
    shapes, sites = declaration.outline.shapes, {}
    for part, (components, _) in zip(declaration.outline.parts, targets, strict=True):
        covariance = matmul(components.scale_tril, components.scale_tril.mT)
        if len(shapes.get(part.prefix + "covariance", ())) == 2:
            covariance = jnp.diagonal(covariance, axis1=1, axis2=2)
        for name, value in (components._asdict() | {"covariance": covariance}).items():
            if value is not None and shapes.get(part.prefix + name) == jnp.shape(value):
                sites[part.prefix + name] = value
    return sites


def _mismatch(part: Part, values: Mapping[str, Array], target: Target) -> Array:
    """About how much log density the target's events would lose under the sites' components and weights."""
    current, wanted = part.components(values), target.components
    whitening = invert_tril(wanted.scale_tril)
    relative = matmul(whitening, current.scale_tril)
    loss = (relative**2).sum((1, 2)) / 2 - log_diagonal(relative)
    for first, second in ((current.location, wanted.location), (current.skew, wanted.skew)):
        if first is not None:
            loss += (matmul(whitening, (first if second is None else first - second)[..., None]) ** 2).sum((1, 2)) / 2
    if current.dof is not None and wanted.dof is not None:
        loss += jnp.log(current.dof / wanted.dof) ** 2 / 10
    weight = jnp.minimum(target.counts.sum(0), _MOST_WEIGHT)
    shares = jax.nn.log_softmax(part.log_weights(values, len(target.counts)))
    return (weight * loss).sum() - (target.counts * shares).sum()


def _minimize(loss: Callable[[np.ndarray], Any], flat: np.ndarray, steps: int) -> np.ndarray:
    """L-BFGS on a compiled value and gradient. A step to where they are not finite is taken back."""
    best = np.inf, flat

    def guarded(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = (np.asarray(output, float) for output in loss(point.astype(flat.dtype)))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return (best[0] + abs(best[0]) + 1 if np.isfinite(best[0]) else 0.0), np.zeros_like(point)
        if value < best[0]:
            best = float(value), point.astype(flat.dtype)
        return float(value), gradient

    minimize(guarded, flat.astype(float), jac=True, method="L-BFGS-B", options={"maxiter": steps})
    if not np.isfinite(best[0]):
        raise SamplerError(
            "the model's density or its gradient is not finite at the start; check that its priors suit "
            "standardised events"
        )
    return best[1]


def _inverse_hessian_root(loss: Callable[[np.ndarray], Any], flat: np.ndarray) -> Float[np.ndarray, "size *size"]:
    """A square root of the inverse Hessian, from central differences of the gradient; its diagonal if large."""
    rows = []
    for index in range(len(flat)):
        step = (_DIFFERENCE * (np.arange(len(flat)) == index)).astype(flat.dtype)
        row = (np.asarray(loss(flat + step)[1], float) - np.asarray(loss(flat - step)[1], float)) / (2 * _DIFFERENCE)
        rows.append(np.nan_to_num(row if len(flat) <= _MOST_DENSE else row[index], posinf=0, neginf=0))
    curvature = np.array(rows)
    if curvature.ndim == 1:
        return np.maximum(np.abs(curvature), _LEAST_CURVATURE) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return eigenvectors * np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE) ** -0.5 @ eigenvectors.T


def preconditioners(
    declaration: Declaration, starts: Sequence[Sequence[Target]], batches: Batches, rng: np.random.Generator
) -> list[Preconditioner]:
    """Fit a preconditioner for each chain: match the sites to its targets, climb the posterior, take the Hessian.

    Args:
        declaration: The model.
        starts: For each chain, a target for each of the model's mixtures.
        batches: The events, or a weighted subsample.
        rng: The source of a little noise in the starting point.

    Returns:
        A preconditioner for each chain.

    Raises:
        SamplerError: If the density or its gradient is not finite at the start.
    """
    outline, dtype = declaration.outline, jnp.result_type(float)

    @jax.jit
    def guess(targets: Sequence[Target], spare: Mapping[str, Array], batches: Batches) -> Array:
        coordinates = Coordinates(spare=spare, start=_target_sites(declaration, targets))
        run_on_all(declaration, coordinates, batches)
        return outline.join(coordinates.position)

    @jax.jit
    @jax.value_and_grad
    def mismatch(flat: Array, targets: Sequence[Target], spare: Mapping[str, Array], batches: Batches) -> Array:
        values, log_prior = site_values(declaration, flat, spare, batches)
        parts = zip(outline.parts, targets, strict=True)
        return sum(_mismatch(part, values, target) for part, target in parts if part.dimension) - log_prior

    @jax.jit
    @jax.value_and_grad
    def depth(flat: Array, spare: Mapping[str, Array], batches: Batches) -> Array:
        return -log_posterior(declaration, flat, spare, batches)

    results = []
    for start in starts:
        targets = jax.tree.map(lambda array: np.asarray(array, dtype), tuple(start))
        spare = {
            part.prefix + name: target.counts.sum(0) == 0
            for part, target in zip(outline.parts, targets, strict=True)
            for name in ("location", "skew")
        }
        fixed = jax.device_put({"spare": spare, "batches": batches})
        # The noise tells apart spare components, and moves a skew off zero, where its gradient vanishes.
        flat = (np.asarray(guess(targets, **fixed)) + rng.normal(0, 0.02, outline.size)).astype(dtype)
        flat = _minimize(
            lambda point, targets=targets, fixed=fixed: mismatch(point, targets, **fixed), flat, _MATCHING_STEPS
        )
        loss = functools.partial(depth, **fixed)
        flat = _minimize(loss, flat, _CLIMBING_STEPS)
        results.append(Preconditioner(flat, _inverse_hessian_root(loss, flat).astype(dtype), spare))
    return results
