"""Events drawn from the posterior predictive law.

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
from ..inference.kernels.blocked_gibbs import Draw
from ..inference.kernels.multimer import Nested, pair_log_weights
from ..models.families import FAMILIES, Components
from .log_likelihood import Posterior, as_recorded, declared, family_of, one_draw, sharp_draw, weight_rows

REPLICATES = 39  # Their range is a 95% band: a fortieth falls outside it 2 times in 40.


def is_built_in(family: Any) -> bool:
    """Whether this is one of our families, and not a subclass with a law of its own."""
    return type(family) in FAMILIES.values()


def _draw_labels(rng: np.random.Generator, log_weights: Float[np.ndarray, "rows K"], row: np.ndarray) -> np.ndarray:
    """A component for each event, drawn from the event's `row` of the weights."""
    ends = softmax(log_weights.astype(float), 1).cumsum(1)
    # Each row's distribution function is stacked on the last, so that one search serves all events.
    found = np.searchsorted((ends + np.arange(len(ends))[:, None]).ravel(), row + rng.random(len(row)), "right")
    return np.clip(found - row * ends.shape[1], 0, ends.shape[1] - 1)


def draw_events(
    rng: np.random.Generator | np.random.RandomState, components: Components, labels: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n d"]:
    """Draw y = ξ + (ψ|u| + ε)/√γ from the built-in component of each label. JAX would compile anew for every count."""
    location, scale_tril, skew, dof = components[:4]
    offsets = rng.standard_normal((len(labels), location.shape[1]))
    for component in np.unique(labels):
        offsets[labels == component] = offsets[labels == component] @ scale_tril[component].T
    if skew is not None:
        offsets += skew[labels] * np.abs(rng.standard_normal((len(labels), 1)))
    if dof is not None:
        half = dof[labels].astype(float) / 2
        offsets /= np.sqrt(rng.gamma(half, 1 / half))[:, None]
    return location[labels] + offsets


@functools.partial(jax.jit, static_argnums=0)
def _sample(law: DeclaredKernel, key: Array, components: Components, labels: Array) -> Array:
    """An event from the component of each label, by the family's NumPyro distribution."""
    return law.family.distribution(jax.tree.map(lambda array: array[labels], components)).sample(key)


def _simulate_mixture(rng: np.random.Generator, family: Any, draw: Draw, row: np.ndarray) -> np.ndarray:
    """(n, d) standardised events from one draw of a mixture, one for each entry of `row`."""
    components = draw.components
    labels, shifts = _draw_labels(rng, draw.log_weights, row), components.shifts
    if is_built_in(family):
        events = draw_events(rng, components, labels)
    else:
        key = jax.random.key(rng.integers(2**31), impl="threefry2x32")
        events = np.asarray(_sample(declared(family), key, components._replace(shifts=None), labels))
    return events if shifts is None else events + shifts[labels, row]


def _simulate_nested(rng: np.random.Generator, draw: Nested, row: np.ndarray) -> np.ndarray:
    """(n, d) standardised events from one draw of the multimer model."""
    log_weights = pair_log_weights(draw)
    labels = np.divmod(_draw_labels(rng, log_weights.reshape(1, -1), row), log_weights.shape[1])
    return np.hstack(
        [draw_events(rng, part.components, part_labels) for part, part_labels in zip(draw, labels, strict=True)]
    )


def _simulate(rng: np.random.Generator, fit: Posterior, draw: Draw | Nested, row: np.ndarray) -> np.ndarray:
    """(n, d) events in the user's units, from one draw of a fit."""
    if isinstance(draw, Nested):
        events = _simulate_nested(rng, draw, row)
    else:
        events = _simulate_mixture(rng, family_of(fit), draw, row)
    return fit.scaling.center + fit.scaling.spread * as_recorded(fit, events)


def as_modelled(rng: np.random.Generator, fit: Posterior, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Make events comparable with `replicates`: spread their ties as for the fit, and blur them by its resolution.

    Args:
        rng: The source of randomness.
        fit: The posterior.
        values: (n, d), events in the user's units, like the result.
    """
    scaling = fit.scaling
    standard = as_recorded(fit, scaling.apply(values, rng, float))
    if scaling.resolution.any():
        standard += scaling.resolution * rng.standard_normal(standard.shape)
    return scaling.center + scaling.spread * standard


def replicates(
    rng: np.random.Generator, fit: Posterior, sample: Int[np.ndarray, "n"]
) -> Iterator[Float[np.ndarray, "n d"]]:
    """Simulate `REPLICATES` data sets, from draws that are spread evenly over the chains.

    Args:
        rng: The source of randomness.
        fit: The posterior.
        sample: (n,), the sample of each event to simulate, from 0.

    Yields:
        (n, d) events in the user's units. They are as wide as the fit's components, which include its resolution.
    """
    row, length = weight_rows(fit, sample), fit.log_density.shape[1]
    for number in np.linspace(0, fit.log_density.size - 1, REPLICATES).round().astype(int):
        yield _simulate(rng, fit, one_draw(fit, *divmod(int(number), length)), row)


def replicated_events(
    rng: np.random.Generator, fit: Posterior, sample: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "chain draw n d"]:
    """Simulate events under every draw, from the law whose density `log_likelihood` gives.

    Args:
        rng: The source of randomness.
        fit: The posterior.
        sample: (n,), the sample of each event to simulate, from 0.

    Returns:
        Events in the user's units. The fit's resolution is taken out, so they are like the events themselves.
    """
    row = weight_rows(fit, sample)
    events = np.empty((*fit.log_density.shape, len(sample), len(fit.scaling.center)), np.float32)
    for at in np.ndindex(fit.log_density.shape):
        events[at] = _simulate(rng, fit, sharp_draw(fit, *at), row)
    return events
