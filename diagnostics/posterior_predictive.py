"""Events drawn from the posterior predictive law, for checks of one channel at a time.

The built-in families are drawn in NumPy, so that saving a run compiles nothing.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from ..inference.families.density_only import DeclaredKernel
from ..models.families import FAMILIES, Components
from ..populations.mixture import Fit
from ..populations.multimer import NestedFit, draw_at, pair_log_weights
from .log_likelihood import declared, weight_rows

REPLICATES = 39  # A fortieth like them is the lowest or the highest one time in twenty.


def is_built_in(family: Any) -> bool:
    """Whether this is one of our families, and not a subclass with a law of its own."""
    return type(family) in FAMILIES.values()


def _labels(rng: np.random.Generator, log_weights: Float[np.ndarray, "rows K"], row: np.ndarray) -> np.ndarray:
    ends = softmax(log_weights.astype(float), 1).cumsum(1)
    # Each row's distribution function is stacked on the last, so that one search serves all events.
    found = np.searchsorted((ends + np.arange(len(ends))[:, None]).ravel(), row + rng.random(len(row)), "right")
    return np.clip(found - row * ends.shape[1], 0, ends.shape[1] - 1)


def _margins(rng: np.random.Generator, components: Components, labels: np.ndarray) -> Float[np.ndarray, "n d"]:
    """ξ + (ψ|u| + ε) / √γ. Each channel has its exact law, but their noise is drawn as if independent."""
    spread = np.linalg.norm(components.scale_tril.astype(float), axis=-1)[labels]
    centred = spread * rng.standard_normal(spread.shape, np.float32)
    if components.skew is not None:
        centred += components.skew[labels] * np.abs(rng.standard_normal((len(labels), 1)))
    if components.dof is not None:
        half = components.dof[labels, None].astype(float) / 2
        centred /= np.sqrt(rng.gamma(half, 1 / half))
    return components.location[labels] + centred


@functools.partial(jax.jit, static_argnums=0)
def _sample(law: DeclaredKernel, key: Array, components: Components, labels: Array) -> Array:
    return law.family.distribution(jax.tree.map(lambda array: array[labels], components)).sample(key)


def _of_mixture(rng: np.random.Generator, fit: Fit, at: tuple[int, int], row: np.ndarray) -> np.ndarray:
    components = jax.tree.map(lambda array: array[at], fit.draws.components)
    labels, shifts = _labels(rng, fit.draws.log_weights[at], row), components.shifts
    if is_built_in(fit.family):
        events = _margins(rng, components, labels)
    else:
        key = jax.random.key(rng.integers(2**31), impl="threefry2x32")
        events = np.asarray(_sample(declared(fit.family), key, components._replace(shifts=None), labels))
    return events if shifts is None else events + shifts[labels, row]


def _of_nested(rng: np.random.Generator, fit: NestedFit, at: tuple[int, int], row: np.ndarray) -> np.ndarray:
    draw = draw_at(fit.draws, *at)
    log_weights = pair_log_weights(draw)
    labels = np.divmod(_labels(rng, log_weights.reshape(1, -1), row), log_weights.shape[1])
    return np.hstack([_margins(rng, part.components, own) for part, own in zip(draw, labels, strict=True)])


def replicates(
    rng: np.random.Generator, fit: Fit | NestedFit, sample: Int[np.ndarray, "n"]
) -> Iterator[Float[np.ndarray, "n d"]]:
    """`REPLICATES` sets of events of these samples, in the user's units, from draws spread over the chains."""
    row, length = weight_rows(fit, sample), fit.log_density.shape[1]
    for number in np.linspace(0, fit.log_density.size - 1, REPLICATES).round().astype(int):
        at = divmod(int(number), length)
        events = _of_mixture(rng, fit, at, row) if isinstance(fit, Fit) else _of_nested(rng, fit, at, row)
        yield fit.scaling.center + fit.scaling.spread * events
