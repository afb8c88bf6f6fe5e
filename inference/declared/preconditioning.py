"""Coordinates near a mode, from components that a search found, and a metric in which that mode is round."""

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
from ..numerics.niw import matmul
from .convention import Declaration, Part
from .coordinates import Coordinates
from .density import Batches, log_posterior, run_on_all, site_values

_MATCHING_STEPS, _CLIMBING_STEPS = 400, 60
_MOST_PULL = 200  # in events; a stronger pull would only slow the matching down
_DIFFERENCE = 2e-3
_LEAST_CURVATURE = 0.7  # about that of a coordinate which only its prior holds
_MOST_DENSE = 2000


class Aim(NamedTuple):
    """K components to start from, the largest first, and the (rows, K) events that each should hold."""

    components: Components
    counts: Any


class Frame(NamedTuple):
    """A chain's coordinates are `origin + root @ position`. A vector as `root` stands for a diagonal matrix."""

    origin: Any
    root: Any
    spare: Mapping[str, Any]

    def coordinates(self, position: Array) -> Array:
        return self.origin + (self.root * position if self.root.ndim == 1 else matmul(self.root, position))


def framed_log_posterior(declaration: Declaration, frame: Frame, batches: Batches, position: Array) -> Array:
    """The log posterior at a position in the frame."""
    return log_posterior(declaration, frame.coordinates(position), frame.spare, batches)


def _aimed_sites(declaration: Declaration, aims: Sequence[Aim]) -> dict[str, Array]:
    shapes, sites = declaration.outline.shapes, {}
    for part, (components, _) in zip(declaration.outline.parts, aims, strict=True):
        covariance = matmul(components.scale_tril, components.scale_tril.mT)
        if len(shapes.get(part.prefix + "covariance", ())) == 2:
            covariance = jnp.diagonal(covariance, axis1=1, axis2=2)
        for name, value in (components._asdict() | {"covariance": covariance}).items():
            if value is not None and shapes.get(part.prefix + name) == jnp.shape(value):
                sites[part.prefix + name] = value
    return sites


def _mismatch(part: Part, values: Mapping[str, Array], aim: Aim) -> Array:
    """About what the aim's events would lose in log density, which holds for sites that are computed from others."""
    own, target = part.components(values), aim.components
    whitening = invert_tril(target.scale_tril)
    relative = matmul(whitening, own.scale_tril)
    loss = (relative**2).sum((1, 2)) / 2 - log_diagonal(relative)
    for first, second in ((own.location, target.location), (own.skew, target.skew)):
        if first is not None:
            loss += (matmul(whitening, (first if second is None else first - second)[..., None]) ** 2).sum((1, 2)) / 2
    if own.dof is not None and target.dof is not None:
        loss += jnp.log(own.dof / target.dof) ** 2 / 10
    pull = jnp.minimum(aim.counts.sum(0), _MOST_PULL)
    shares = jax.nn.log_softmax(part.log_weights(values, len(aim.counts)))
    return (pull * loss).sum() - (aim.counts * shares).sum()


def _descend(loss: Callable[[np.ndarray], Any], flat: np.ndarray, steps: int) -> np.ndarray:
    """L-BFGS on a compiled value and gradient. A step to where they are not finite is taken back."""
    best = np.inf, flat

    def guarded(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = (np.asarray(own, float) for own in loss(point.astype(flat.dtype)))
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


def _root(loss: Callable[[np.ndarray], Any], flat: np.ndarray) -> Float[np.ndarray, "size *size"]:
    """A root of the inverse curvature, from differences of the gradient."""
    rows = []
    for at in range(len(flat)):
        step = (_DIFFERENCE * (np.arange(len(flat)) == at)).astype(flat.dtype)
        row = (np.asarray(loss(flat + step)[1], float) - np.asarray(loss(flat - step)[1], float)) / (2 * _DIFFERENCE)
        rows.append(np.nan_to_num(row if len(flat) <= _MOST_DENSE else row[at], posinf=0, neginf=0))
    curvature = np.array(rows)
    if curvature.ndim == 1:
        return np.maximum(np.abs(curvature), _LEAST_CURVATURE) ** -0.5
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes * np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5 @ axes.T


def frames(
    declaration: Declaration, starts: Sequence[Sequence[Aim]], batches: Batches, rng: np.random.Generator
) -> list[Frame]:
    """A frame for each start, which has an aim for each of the model's mixtures."""
    outline, dtype = declaration.outline, jnp.result_type(float)

    @jax.jit
    def guess(aims: Sequence[Aim], spare: Mapping[str, Array], batches: Batches) -> Array:
        coordinates = Coordinates(spare=spare, aim=_aimed_sites(declaration, aims))
        run_on_all(declaration, coordinates, batches)
        return outline.join(coordinates.position)

    @jax.jit
    @jax.value_and_grad
    def mismatch(flat: Array, aims: Sequence[Aim], spare: Mapping[str, Array], batches: Batches) -> Array:
        values, log_prior = site_values(declaration, flat, spare, batches)
        parts = zip(outline.parts, aims, strict=True)
        return sum(_mismatch(part, values, aim) for part, aim in parts if part.dimension) - log_prior

    @jax.jit
    @jax.value_and_grad
    def depth(flat: Array, spare: Mapping[str, Array], batches: Batches) -> Array:
        return -log_posterior(declaration, flat, spare, batches)

    found = []
    for start in starts:
        aims = jax.tree.map(lambda array: np.asarray(array, dtype), tuple(start))
        spare = {
            part.prefix + name: aim.counts.sum(0) == 0
            for part, aim in zip(outline.parts, aims, strict=True)
            for name in ("location", "skew")
        }
        fixed = jax.device_put({"spare": spare, "batches": batches})
        # The noise tells apart spare components, and moves a skew off zero, where its gradient vanishes.
        flat = (np.asarray(guess(aims, **fixed)) + rng.normal(0, 0.02, outline.size)).astype(dtype)
        flat = _descend(lambda own, aims=aims, fixed=fixed: mismatch(own, aims, **fixed), flat, _MATCHING_STEPS)
        loss = functools.partial(depth, **fixed)
        flat = _descend(loss, flat, _CLIMBING_STEPS)
        found.append(Frame(flat, _root(loss, flat).astype(dtype), spare))
    return found
